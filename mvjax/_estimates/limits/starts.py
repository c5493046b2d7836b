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
    box_of,
    integer_coordinates,
    model_trace_key,
    step_and_spread,
)

_DISTANCES = 2 ** np.arange(1, 30, 0.5)  # In spreads.
_INSIDE = 0.99  # No start lies further than this share of the way to a wall.


def far_starts(model: Model, clouds: list[Any]) -> list[Any]:
    """Collapse some clouds to a point above, and widen others below."""
    x = clouds[0]
    centre, spread = x.mean(axis=0, dtype=float), step_and_spread(model, x)[1]
    walls = (
        np.reshape(side, centre.shape) for side in box_of(model, centre.shape, x.dtype).limits()
    )
    bottom, top = (centre + _INSIDE * (side - centre) for side in walls)

    def start(side: int) -> Any:
        points = np.clip(centre + np.multiply.outer(_DISTANCES, side * spread), bottom, top)
        return _turning_point(model, x, centre, points)

    high, low = start(1), np.clip(start(-1) + 1.5 * (x - centre), bottom, top)
    if (integers := integer_coordinates(model)) is not None:  # Other values may have no meaning.
        high, low = np.where(integers, x.max(axis=0), high), np.where(integers, x, low)
    return _replaced(clouds, high, low)


def near_starts(clouds: list[Any]) -> list[Any]:
    """Collapse some clouds to their own extremes, which keeps them in the model's domain."""
    return _replaced(clouds, clouds[0].max(axis=0), clouds[0].min(axis=0))


def _replaced(clouds: list[Any], high: ArrayLike, low: ArrayLike) -> list[Any]:
    high, low = (np.broadcast_to(a, clouds[0].shape).astype(clouds[0].dtype) for a in (high, low))
    return [*[high] * 4, *[low] * 4, *clouds[8:]]


def _turning_point(model: Model, x: Array, centre: Any, points: np.ndarray) -> Any:
    """Of ever farther `points`, one past where the drift turns back, or in the next basin."""
    drifts = _drift_at(model, model_trace_key(model, Frame.of(x)), points.astype(x.dtype), len(x))
    outward = np.asarray(drifts) * (points - centre)
    turned = np.logical_or.accumulate(outward < 0)
    beyond = turned & (outward > 0)
    notch = np.where(beyond.any(axis=0), beyond.argmax(axis=0) + 1, turned.argmax(axis=0))
    return np.take_along_axis(points, np.minimum(notch, len(points) - 1)[None], 0)[0]


@partial(filter_jit, fast_compile=True)
@without_effects
def _drift_at(model: Model, trace_key: TraceKey, points: Any, n: int) -> Array:
    """The drift of a cloud that has collapsed to each of the points."""
    dynamics, t = (
        Dynamics(model, Frame(points.shape[1:], points.dtype, n)),
        jnp.zeros((), points.dtype),
    )
    return jax.vmap(lambda x: dynamics.mean_velocity(t, x, SampleMeasure(x[None], n, model)))(
        points
    )
