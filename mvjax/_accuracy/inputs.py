"""What rounding takes from a user's numbers on their way in."""

from typing import Any

import numpy as np

from mvjax._base.checks import is_traced
from mvjax._laws.interface import is_law, landmarks
from mvjax._model.sample import evenly

_LOOKED_AT = 1024


def lost_spread(x0: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The standard deviation of each coordinate's rounding error, for a law or for points."""
    dim = int(np.prod(shape))
    points = None if dtype == np.float64 or is_traced(x0) else landmarks(x0) if is_law(x0) else x0
    if not isinstance(points, np.ndarray) or points.dtype == dtype:
        return np.zeros(dim, dtype)
    points = evenly(points.reshape(-1, dim), _LOOKED_AT)
    with np.errstate(all="ignore"):
        error = points - points.astype(dtype)
        return (error - error[0]).std(axis=0).astype(dtype)


def blur_of(ts: np.ndarray, t0: float, dtype: Any) -> float:
    """How far rounding moves the times `ts`, as a share of their usual gap, up to 1."""
    gap = (ts[-1] - min(t0, ts[0])) / len(ts)
    return float(min(np.abs(ts - ts.astype(dtype)).max() / gap, 1)) if gap > 0 else 0.0


def is_coarse(t0: float, t1: float, dt: float, dtype: Any) -> bool:
    """Whether the clock's floats are too far apart to count steps by."""
    return bool(np.spacing(np.dtype(dtype).type(max(abs(t0), abs(t1)))) > dt / 4)
