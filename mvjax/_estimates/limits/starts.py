"""Starts above and below x0, placed by the drift itself, so that no unit or origin enters."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import filter_jit
from mvjax._compiler.usercode import TraceKey
from mvjax._equation.model import (
    Dynamics,
    Frame,
    Model,
    SampleMeasure,
    model_trace_key,
    step_and_spread,
)

_DISTANCES = 2 ** np.arange(1, 30, 0.5)  # In spreads.


def far_starts(model: Model, clouds: list[Any]) -> list[Any]:
    """Collapse some clouds to a point above, and widen others below."""
    x = clouds[0]
    centre, spread = x.mean(axis=0, dtype=float), step_and_spread(model, x)[1]
    high, low = (centre + _reach(model, x, centre, side * spread) for side in (1, -1))
    return _replaced(clouds, high, low + 1.5 * (x - centre))


def near_starts(clouds: list[Any]) -> list[Any]:
    """Collapse some clouds to their own extremes, which keeps them in the model's domain."""
    return _replaced(clouds, clouds[0].max(axis=0), clouds[0].min(axis=0))


def _replaced(clouds: list[Any], high: ArrayLike, low: ArrayLike) -> list[Any]:
    high, low = (np.broadcast_to(a, clouds[0].shape).astype(clouds[0].dtype) for a in (high, low))
    return [*[high] * 4, *[low] * 4, *clouds[8:]]


def _reach(model: Model, x: Array, centre: Any, direction: Any) -> Any:
    """A move past where the drift turns back, and into the next basin if there is one."""
    moves = np.multiply.outer(_DISTANCES, direction)
    trace_key, points = model_trace_key(model, Frame.of(x)), (centre + moves).astype(x.dtype)
    outward = np.asarray(_drift_at(model, trace_key, points, len(x))) * moves
    turned = np.logical_or.accumulate(outward < 0)
    beyond = turned & (outward > 0)
    notch = np.where(beyond.any(axis=0), beyond.argmax(axis=0) + 1, turned.argmax(axis=0))
    return _DISTANCES.take(notch, mode="clip") * direction


@partial(filter_jit, fast_compile=True)
@without_effects
def _drift_at(model: Model, trace_key: TraceKey, points: Array, n: int) -> Array:
    """The drift of a cloud that has collapsed to each of the points."""
    dynamics, t = (
        Dynamics(model, Frame(points.shape[1:], points.dtype, n)),
        jnp.zeros((), points.dtype),
    )
    return jax.vmap(lambda x: dynamics.mean_velocity(t, x, SampleMeasure(x[None], n, model)))(
        points
    )
