"""The speed of `cvar_portfolio` against general and specialised solvers."""
