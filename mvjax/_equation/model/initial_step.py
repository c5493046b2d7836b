"""How fast a model's drift acts on a cloud, and a step that can follow it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.numerics import centre_and_spread, ulp_of
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import filter_jit
from mvjax._compiler.usercode import TraceKey
from mvjax._equation.measure import Measure
from mvjax._equation.model.dynamics import Dynamics
from mvjax._equation.model.jacobians import DriftJacobians, drift_jacobians, fd_step_for
from mvjax._equation.model.jumps import jump_sources
from mvjax._equation.model.model import Model
from mvjax._equation.model.sample import Sample
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.tracing import model_trace_key

_PROBED = 128
_ROUNDS = 40


def first_step(model: Model, cloud: Any, t: float = 0.0, *, implicit: bool = False) -> float:
    """A power of two at which a scheme is stable and roughly right, in any units."""
    return step_and_spread(model, cloud, t, implicit=implicit)[0]


def step_and_spread(
    model: Model, cloud: Any, t: float = 0.0, *, implicit: bool = False
) -> tuple[float, np.ndarray]:
    """`first_step`, and the cloud's spread, or where it has none, how far that step moves it.

    Each then depends on the other, so they are found by fixed-point iteration.
    """
    rng = np.random.default_rng(0)
    points = np.resize(rng.permutation(cloud[:100_000]), (_PROBED, *cloud.shape[1:]))
    bare = np.ptp(points, axis=0) == 0
    jitter, guess = (bare * rng.normal(size=points.shape)).astype(points.dtype), 1.0
    probe = partial(_probe, model, model_trace_key(model, Frame.of(cloud)), t, points, jitter)
    for _ in range(_ROUNDS):
        jacobians, spread, noise = jax.device_get(probe(guess, len(cloud)))
        with np.errstate(all="ignore"):
            mixing = float(np.nan_to_num(np.square(noise / spread), posinf=0).max())
        jump_rate = float(sum(s.rate for s in jump_sources(model) if s.tail_index is None))
        step = 0.5 / (_speed(jacobians, implicit) or jump_rate or mixing or 0.5 / guess)
        if not bare.any() or 0.4 < step / guess < 2.5:
            break
        guess = float(np.sqrt(guess * max(step, guess / 2**40)))
    return float(2.0 ** np.floor(np.log2(step))), spread.reshape(cloud.shape[1:])


def _speed(jacobians: DriftJacobians, implicit: bool) -> float:
    """The fastest rate that a step must follow.

    An implicit one may skip all of b1's but the slowest.
    """
    rates, rest = (
        np.abs(np.linalg.eigvals(np.nan_to_num(m.astype(float))))
        for m in (jacobians.local + jacobians.rest, jacobians.rest)
    )
    fastest = rates.max()
    if implicit and fastest:
        fastest = max(rest.max(), rates[0][rates[0] > 1e-7 * fastest].min(initial=fastest))
    return float(np.hypot(fastest, np.nan_to_num(jacobians.bend)))


@partial(filter_jit, fast_compile=True)
@without_effects
def _probe(
    model: Model, trace_key: TraceKey, t: float, points: Any, jitter: Any, dt: float, n: int
) -> tuple[DriftJacobians, Array, Array]:
    dynamics = Dynamics(model, Frame(points.shape[1:], points.dtype, n))
    time, h = (jnp.asarray(value, points.dtype) for value in (t, dt))
    sample = Sample.of(points, model)

    def rates(x: Array, mu: Measure) -> tuple[Array, Array]:
        return dynamics.noise_level(time, x, mu), jnp.abs(dynamics.mean_velocity(time, x, mu))

    noise, speed = (rate.mean(axis=0) for rate in sample.each(rates, sample.measure(n, model)))
    points += jitter * (noise * jnp.sqrt(h) + speed * h)
    x = points.reshape(len(points), -1)
    spread = centre_and_spread(x)[1]
    fd_step = fd_step_for(spread, ulp_of(x).mean(axis=0), 0 * spread, 0 * spread)
    jacobians = drift_jacobians(
        dynamics, time, sample._replace(points=points), n, fd_step, mean_jumps=True
    )
    return jacobians, spread, noise.ravel()
