"""A Strang splitting of weak order 2."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._model.dynamics import noise_term
from mvjax._noise.brownian import area_signs
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.ito import curvature_term, milstein_term
from mvjax._schemes.jumps import add_jumps
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.step import Step
from mvjax._schemes.taming import capped


class TamedWeak2(Scheme):
    """Weak order 2: the scheme for expectations, invariant measures and fitting.

    A step is half the drift, the first half's jumps, the diffusion, the second half's jumps,
    and half the drift again. Each part is solved to second order, the mean field included.
    It needs g to be twice differentiable, and it refuses common noise and random batches.
    """

    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float] = 2.0

    def tame(self, dt: Array, drift: Array, x: Array, growth: Any) -> Array:
        return capped(drift, x, growth, dt / 2)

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
            return x + noise_term(first.dynamics.diffusion(t, x, mu), dw * 0.5**0.5, x)

        guess = cloud.moved(lift(move, mu, cloud.x, dw))
    return first.measure(add_jumps(first, guess, t, mu, at=cloud.x))


def _diffuse(step: Step, cloud: Cloud, t: Array, mu: Measure, dw: Array) -> Cloud:
    """The simplified order 2 weak Taylor step for dx = g dB."""
    m = dw[..., 0].size
    varies = step.traits.diffusion_depends_on_x()
    signs = area_signs(step.field, m) if varies and m > 1 else None
    antisymmetric = (np.tri(m, k=-1).T - np.tri(m, k=-1)).astype(dw.dtype)

    def move(mu: Measure, x: Array, dw: Array, signs: Array | None) -> Array:
        def g(x: Array) -> Array:
            return step.dynamics.diffusion(t, x, mu)

        change = noise_term(g(x), dw, x)
        if varies:
            areas = None if signs is None else step.h * antisymmetric * jnp.outer(signs, signs)
            change += milstein_term(g, x, dw, step.h, areas) + curvature_term(g, x, dw, step.h)
        return x + change

    return cloud.moved(lift(move, mu, cloud.x, dw, signs))
