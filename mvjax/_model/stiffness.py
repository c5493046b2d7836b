"""How fast a model's drift acts on a cloud, and a step that can follow it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.compiling import compiled
from mvjax._model.dynamics import Dynamics
from mvjax._model.jumps import jump_sources
from mvjax._model.model import Model
from mvjax._model.traits import trial_measure

_PROBED = 256


def stiffness(model: Model, cloud: Any, t: float = 0.0) -> float:
    """How fast the drift typically pulls the cloud's points together or apart, per unit time."""
    points = np.resize(
        np.random.default_rng(0).permutation(cloud[:100_000]), (_PROBED, *cloud.shape[1:])
    )
    size = np.abs(points).max() or 1.0
    nudge = np.random.default_rng(1).choice([-1e-3, 1e-3], points.shape) * size
    slopes = np.asarray(_slopes(model, t, points, nudge.astype(points.dtype)))
    slopes = slopes[np.isfinite(slopes)]
    return float(np.quantile(slopes, 0.75)) if slopes.size else 0.0


@compiled
def _slopes(model: Model, t: float, points: Any, nudge: Any) -> Array:
    dynamics = Dynamics(model, points.shape[1:], points.dtype)
    time, mu = jnp.zeros((), points.dtype) + t, trial_measure(points)

    def slope(x: Array, h: Array) -> Array:
        def drift(x: Array) -> Array:
            return dynamics.local_drift(time, x) + dynamics.untamed_drift(time, x, mu)

        return jnp.abs(drift(x + h) - drift(x)).max() / jnp.abs(h).max()

    return jax.vmap(slope)(points, nudge)


def first_step(model: Model, cloud: Any, t: float = 0.0) -> float:
    """A power of two at which an order 2 scheme is stable and roughly right."""
    rates = [s.rate for s in jump_sources(model)]
    speed = max(stiffness(model, cloud, t), min(float(sum(rates)), 1.0)) or 1.0
    return float(2.0 ** np.floor(np.log2(0.5 / speed)))
