"""Distances, convergence, ergodicity, invariant measures and the paper's assumptions."""
