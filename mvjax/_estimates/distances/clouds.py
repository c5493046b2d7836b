"""Weighted clouds of points, checked. They are NumPy arrays unless they are traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.checks import is_traced
from mvjax._base.numerics import array_namespace, safe_root
from mvjax._compiler.runtime import error_if
from mvjax._equation.laws import Discrete, PointMass, quadrature_rule


class Points(NamedTuple):
    points: Any  # (N, d)
    weights: Any  # (N,) with sum 1, or None if they are equal.

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def masses(self) -> Any:
        size = len(self.points)
        return np.full(size, 1 / size) if self.weights is None else self.weights


def as_cloud(name: str, points: Any, weights: Any) -> Points:
    if isinstance(points, Discrete | PointMass) and weights is None:
        points, weights = quadrature_rule(points)  # type: ignore[misc]
    x = array_namespace(points).asarray(points)
    if x.dtype.kind not in "fiub":
        raise TypeError(f"{name} is not an array of real numbers. Pass particles, as in sol.final.")
    if x.ndim not in {1, 2} or x.size == 0:
        raise ValueError(f"{name} has shape {x.shape}. Pass a cloud, (N,) or (N, d), not empty.")
    x = x.reshape(len(x), -1) * 1.0 if x.dtype.kind != "f" else x.reshape(len(x), -1)
    if not is_traced(x) and not np.isfinite(x).all():
        row = np.flatnonzero(~np.isfinite(x).all(axis=1))[0]
        raise ValueError(f"{name}[{row}] is not finite. Remove the points with NaN or inf.")
    if weights is None:
        return Points(x, None)
    w = jnp.asarray(weights) if is_traced(weights) else np.asarray(weights, float)
    if w.shape != x.shape[:1]:
        raise ValueError(
            f"{name}_weights has shape {w.shape}. Pass one for each of {len(x)} points."
        )
    if not is_traced(w) and not (np.isfinite(w).all() and w.min() >= 0 and w.max() > 0):
        raise ValueError(
            f"{name}_weights must be finite, not negative and not all 0. Correct them."
        )
    return Points(x, w / abs(w.sum()))


def checked_at_run_time(distance: Any, throw: bool, *clouds: Points) -> Array:
    """Make the checks that tracing put off. Concrete clouds have passed them already."""
    bad: Any = False
    for points, weights in clouds:
        if is_traced(points):
            bad |= ~jnp.isfinite(points).all()
        if is_traced(weights):
            bad |= ~(weights >= 0).all()

    def fail() -> None:
        raise ValueError("A point is not finite, or a weight is negative. Correct the clouds.")

    return (
        error_if(jnp.asarray(distance), bad, fail) if throw else jnp.where(bad, jnp.nan, distance)
    )


def power_mean(gaps: Any, masses: Any, p: float) -> Any:
    """(Σ masses |gaps|^p)^(1/p) over rows of gaps: no overflow, and a finite gradient at 0."""
    xp = array_namespace(gaps, masses)
    if masses is not None:
        gaps = xp.where(masses[:, None] > 0, gaps, 0)
    largest = abs(xp.maximum(gaps.max(), -gaps.min()))  # Never -0.
    scaled = gaps / xp.where(largest > 0, largest, 1)
    squares = scaled[:, 0] ** 2 if gaps.shape[1] == 1 else (scaled**2).sum(axis=1)
    costs = squares if p == 2 else safe_root(squares, 2 / p)
    return largest * safe_root(costs.mean() if masses is None else (masses * costs).sum(), p)
