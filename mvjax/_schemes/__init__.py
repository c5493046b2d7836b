"""One file for each scheme: one step, and its declared orders."""
