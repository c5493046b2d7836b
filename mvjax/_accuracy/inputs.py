"""What rounding takes from a user's numbers on their way in."""

from typing import Any

import numpy as np

from mvjax._accuracy.findings import USE_FLOAT64
from mvjax._accuracy.verdict import ROUNDING
from mvjax._base.checks import is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.trees import evenly
from mvjax._laws.interface import is_law, landmarks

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


def check_rounding(name: str, points: Any, dtype: Any, spread: Any = None) -> None:
    """Warn if `dtype` cannot hold a law or `(N[, d])` points that matter on the scale `spread`."""
    points = None if is_traced(points) else landmarks(points) if is_law(points) else points
    if not isinstance(points, np.ndarray):
        return
    lost = lost_spread(points, points.shape[1:], dtype)
    share = np.square(
        lost
        / np.hypot(lost, np.ravel(points.std(axis=0) if spread is None else spread)).clip(1e-300)
    )
    if (worst := np.nan_to_num(share).max()) > ROUNDING:
        warn_of_accuracy(
            f"Rounding {name} to {np.dtype(dtype).name} changes a variance by about {worst:.0%} "
            f"or more. {USE_FLOAT64} Or measure x from a nearer origin."
        )


def blur_of(ts: np.ndarray, t0: float, dtype: Any) -> float:
    """How far rounding moves the times `ts`, as a share of their usual gap, up to 1."""
    gap = (ts[-1] - min(t0, ts[0])) / len(ts)
    return float(min(np.abs(ts - ts.astype(dtype)).max() / gap, 1)) if gap > 0 else 0.0


def is_coarse(t0: float, t1: float, dt: float, dtype: Any) -> bool:
    """Whether the clock's floats are too far apart to count steps by."""
    return bool(np.spacing(np.dtype(dtype).type(max(abs(t0), abs(t1)))) > dt / 4)
