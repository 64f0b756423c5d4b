"""The solution: how it is kept, put into the model, and judged."""
