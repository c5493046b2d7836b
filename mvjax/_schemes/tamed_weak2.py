"""A Strang splitting of weak order 2."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._model.dynamics import noise_term
from mvjax._model.ito import curvature_term, milstein_term
from mvjax._noise.brownian import area_signs
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.guarded import Guarded
from mvjax._schemes.jumps import add_jumps
from mvjax._schemes.step import Step


class TamedWeak2(Guarded):
    """Weak order 2: the scheme for expectations, invariant measures and fitting.

    A step is half the drift, the first half's jumps, the diffusion, the second half's jumps,
    and half the drift again. Each part is solved to second order, the mean field included.
    Its order needs g to be twice differentiable. It refuses common noise, common jumps,
    random batches, and stable noise whose size depends on the state.
    """

    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float] = 2.0
    takes_stable_increments: ClassVar[bool] = True
    longest_stage: ClassVar[float] = 0.5
    drift_stages: ClassVar[int] = 2
    splits_noise: ClassVar[bool] = True

    def step(self, step: Step, cloud: Cloud) -> Cloud:
        step.refuse_common_noise()
        first, second = step.halves()
        half = step.h / 2
        middle = step.t + half
        dw = step.dw() if step.dynamics.has_diffusion else None

        cloud = _drift(step, cloud, step.t, half)
        mu = step.measure(cloud)
        if step.traits.noise_depends_on_law():
            mu = _law_halfway(first, cloud, middle, mu, dw)
        cloud = add_jumps(first, cloud, middle, mu, at=None)
        if dw is not None:
            cloud = _diffuse(step, cloud, middle, mu, dw)
        cloud = add_jumps(second, cloud, middle, mu, at=None)
        return _drift(step, cloud, middle, half)

    def respond(self, local: Array, rest: Array) -> tuple[Array, Array]:
        z = (local + rest) / 2
        half = z + z**2 / 2
        return half * (2 + half), jnp.abs(1 + half) ** 2


def _drift(step: Step, cloud: Cloud, t: Array, h: Array) -> Cloud:
    """The midpoint rule for the whole system, so that the law moves with the particles."""

    def velocity(t: Array, at: Cloud) -> Array:
        return lift(lambda mu, x: step.drift(t, x, mu), step.measure(at), at.x)

    halfway = cloud.moved(cloud.x + h / 2 * velocity(t, cloud))
    return cloud.moved(cloud.x + h * velocity(t + h / 2, halfway))


def _law_halfway(first: Step, cloud: Cloud, t: Array, mu: Measure, dw: Array | None) -> Measure:
    """An Euler guess at the law when half of the noise has acted."""
    guess = cloud
    if dw is not None:

        def move(mu: Measure, x: Array, dw: Array) -> Array:
            g = first.calmed(first.dynamics.diffusion, t, x, mu)
            return x + noise_term(g(x), dw * 0.5**0.5, x)

        guess = cloud.moved(lift(move, mu, cloud.x, dw))
    return first.measure(add_jumps(first, guess, t, mu, at=cloud.x))


def _diffuse(step: Step, cloud: Cloud, t: Array, mu: Measure, dw: Array) -> Cloud:
    """The simplified order 2 weak Taylor step for dx = g dB."""
    m = dw[..., 0].size
    varies = step.traits.diffusion_depends_on_x()
    signs = area_signs(step.field, m) if varies and m > 1 else None
    antisymmetric = (np.tri(m, k=-1).T - np.tri(m, k=-1)).astype(dw.dtype)

    def move(mu: Measure, x: Array, dw: Array, signs: Array | None) -> Array:
        g, at = step.calmed(step.dynamics.diffusion, t, x, mu), step.steadied(t, x, mu)
        change = noise_term(g(at), dw, x)
        if varies:
            areas = None if signs is None else step.h * antisymmetric * jnp.outer(signs, signs)
            change += milstein_term(g, at, dw, step.h, areas) + curvature_term(g, at, dw, step.h)
        return x + change

    return cloud.moved(lift(move, mu, cloud.x, dw, signs))
