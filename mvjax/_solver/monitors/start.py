"""What rounding to the run's dtype takes from the spread of x0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.trees import subsample
from mvjax._equation.laws import is_law, typical_points
from mvjax._solver.monitors.monitor import USE_FLOAT64, ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History

_THRESHOLD = 0.02
_LOOKED_AT = 1024  # Particles.


class StartMonitor(Monitor):
    cause = "start"

    def measure_inputs(self, run: RunInfo) -> np.ndarray:
        return _lost_spread(run.x0, run.frame.shape, run.frame.dtype)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return not stats.ever(stats.is_narrow, after_start=True)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """The share of each sample's variance that is left of the rounding."""
        decayed = jnp.cumsum(jnp.nan_to_num(history.decay) * history.steps, axis=0)
        left = measured.inputs * jnp.exp(-decayed)
        shares = jnp.nan_to_num((left / jnp.hypot(left, history.stats.spread)) ** 2)
        return history.worst(shares.max(axis=-1), _THRESHOLD)

    def message(self, error: ErrorReport) -> str:
        return (
            f"x0 loses its spread when it is rounded to {error.dtype}, so the variance near "
            f"t={error.t:.6g} is off by {error.amount}. "
        ) + error.precision_advice("x from a nearer origin")


def _lost_spread(x0: PyTree, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """The standard deviation of each coordinate's rounding error, for a law or for particles."""
    dim = int(np.prod(shape))
    points = (
        None if dtype == np.float64 or is_traced(x0) else typical_points(x0) if is_law(x0) else x0
    )
    if not isinstance(points, np.ndarray) or points.dtype == dtype:
        return np.zeros(dim, dtype)
    points = subsample(points.reshape(-1, dim), _LOOKED_AT)
    with np.errstate(all="ignore"):
        error = points - points.astype(dtype)
        return (error - error[0]).std(axis=0).astype(dtype)


def check_rounding(name: str, points: Any, dtype: DTypeLike, spread: Any = None) -> None:
    """Warn if `dtype` cannot hold a law or `(N[, d])` points that matter on the scale `spread`."""
    points = None if is_traced(points) else typical_points(points) if is_law(points) else points
    if not isinstance(points, np.ndarray):
        return
    lost = _lost_spread(points, points.shape[1:], dtype)
    share = np.square(
        lost
        / np.hypot(lost, np.ravel(points.std(axis=0) if spread is None else spread)).clip(1e-300)
    )
    if (worst := np.nan_to_num(share).max()) > _THRESHOLD:
        warn_of_accuracy(
            f"Rounding {name} to {np.dtype(dtype).name} changes a variance by about {worst:.0%} "
            f"or more. {USE_FLOAT64} Or measure x from a nearer origin."
        )
