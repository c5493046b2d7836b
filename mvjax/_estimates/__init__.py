"""Numbers about a model: its limits, its convergence rates, its theorems, and distances."""
