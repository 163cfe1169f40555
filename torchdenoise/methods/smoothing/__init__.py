"""Local smoothing: convolutions, diffusions and total variation."""
