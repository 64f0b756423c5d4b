"""The convergence rates and the experiments of the paper by Lan and Zhou."""
