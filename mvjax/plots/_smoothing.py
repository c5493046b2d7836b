"""Kernel density estimates, binned so that millions of points take no longer than a histogram."""

import numpy as np

_FARTHEST = 50  # In interquartile ranges.


def extent(points: np.ndarray) -> np.ndarray:
    """`(d, 2)` limits that hold all but the far outliers of `(N, d)` points."""
    low, high = np.quantile(points, [0.0005, 0.9995], axis=0)
    lower, upper = np.quantile(points, [0.25, 0.75], axis=0)
    reach = np.where(upper > lower, _FARTHEST * (upper - lower), np.inf)
    low, high = np.maximum(low, lower - reach), np.minimum(high, upper + reach)
    margin = np.where(high > low, 0.12 * (high - low), np.where(low == 0, 0.5, np.abs(low) / 2))
    return np.stack([low - margin, high + margin], axis=1)


def piles(x: np.ndarray) -> list[float]:
    """The ends of a cloud at which many particles lie exactly, as an absorbing wall leaves them."""
    ends = [end for end in (x.min(), x.max()) if (x == end).sum() > max(2, len(x) / 200)]
    others = x[~np.isin(x, ends)][:1000]
    return ends if len(np.unique(others)) > max(1, len(others) / 2) else []


def smooth_density(points: np.ndarray, limits: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The grid's axes and the density on it, by a Gaussian kernel with Silverman's width."""
    from scipy.ndimage import gaussian_filter

    count, dim = points.shape
    counts, edges = np.histogramdd(points, 512 if dim == 1 else 160, limits.tolist())
    cell = np.array([edge[1] - edge[0] for edge in edges])
    middle = np.ptp(np.quantile(points, [0.25, 0.75], axis=0), axis=0)
    spread = points.std(axis=0)
    spread = np.where((middle > 0) & (spread > 2 * middle), middle / 1.349, spread)  # Outliers.
    width = 0.9 * spread * count ** (-1 / (dim + 4))
    density = gaussian_filter(counts, np.maximum(width / cell, 1), mode="constant")
    return [(edge[1:] + edge[:-1]) / 2 for edge in edges], density / (count * cell.prod())
