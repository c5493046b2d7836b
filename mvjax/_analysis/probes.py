"""Questions about a model that choose a scheme, a step and a size for it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._core.compiling import compiled
from mvjax._core.dependence import dependence
from mvjax._core.dynamics import Dynamics, jump_sources
from mvjax._core.measure import Measure
from mvjax._core.model import Model
from mvjax._engine.solve import solve
from mvjax._schemes.base import Scheme
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._schemes.tamed_weak2 import TamedWeak2

_PROBED = 256


def accurate_scheme(model: Model, shape: tuple[int, ...]) -> Scheme:
    """TamedWeak2 if it accepts the model, and otherwise TamedEuler."""
    dynamics = Dynamics(model, shape, jnp.result_type(float))
    rough = dynamics.has_common_noise or dynamics.uses_random_batches()
    return TamedWeak2() if not rough and dynamics.diffusion_is_differentiable() else TamedEuler()


def weak_order(scheme: Scheme, model: Model) -> float:
    """The scheme's weak order on this model. Without taming it is at least 1."""
    return scheme.weak_order if model.growth else max(scheme.weak_order, 1.0)


def draw_particles(x0: Any, n: int | None, key: Array) -> np.ndarray:
    """The particles that `solve` would start from."""
    return np.asarray(solve(Model(), x0, n=n, t1=0.0, dt=1.0, key=key).final)


def depends_on_time(model: Model, shape: tuple[int, ...]) -> bool:
    dynamics = Dynamics(model, shape, jnp.result_type(float))
    t, x, mu = dynamics.example()
    return bool(dependence(lambda t: dynamics.all_coefficients(t, x, mu), t))


def sums_over_pairs(model: Model, shape: tuple[int, ...]) -> bool:
    """Whether a step costs O(N²)."""
    seen = []

    class Spying(Measure):
        def _stream(self, f: Callable[[Array], Any]) -> Any:
            seen.append(True)
            return super()._stream(f)

    dynamics = Dynamics(model, shape, jnp.result_type(float))
    jax.eval_shape(lambda: dynamics.all_coefficients(*dynamics.example(kind=Spying)))
    return bool(seen) or dynamics.pairwise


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
    dynamics = Dynamics(model, points.shape[1:], points.dtype, len(points))
    time, _, mu = dynamics.example(points)

    def slope(x: Array, h: Array) -> Array:
        def drift(x: Array) -> Array:
            return dynamics.local_drift(time + t, x) + dynamics.untamed_drift(time + t, x, mu)

        return jnp.abs(drift(x + h) - drift(x)).max() / jnp.abs(h).max()

    return jax.vmap(slope)(points, nudge)


def first_step(model: Model, cloud: Any, t: float = 0.0) -> float:
    """A power of two at which an order 2 scheme is stable and roughly right."""
    rates = [s._proposal_rate for s in jump_sources(model)]
    speed = max(stiffness(model, cloud, t), min(float(sum(rates)), 1.0)) or 1.0
    return float(2.0 ** np.floor(np.log2(0.5 / speed)))
