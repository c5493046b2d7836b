"""Wasserstein distances: exact, by Sinkhorn's method, and sliced.

Each returns W_p and never its power, and works under `jit` and `grad`. `clouds` checks the input
once, so the methods get `(N, d)` points with weights that sum to 1. No method stands in for
another unasked.
"""

from mvjax._estimates.distances.clouds import as_cloud
from mvjax._estimates.distances.floor import sampling_floor
from mvjax._estimates.distances.wasserstein import Method, wasserstein

__all__ = ["Method", "as_cloud", "sampling_floor", "wasserstein"]
