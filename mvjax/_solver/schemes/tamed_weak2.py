"""A Strang splitting of weak order 2."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._equation.measure import Measure
from mvjax._equation.model import curvature_term, milstein_term, noise_term
from mvjax._solver.step import Cloud, JacobianTamed, Step


class TamedWeak2(JacobianTamed):
    """Weak order 2: the scheme for expectations, invariant measures and fitting.

    A step is half the drift, the first half's jumps, the diffusion, the second half's jumps,
    and half the drift again. Each part is solved to second order, the mean field included.
    Its order needs g to be twice differentiable. It refuses common noise, common jumps,
    random batches, and stable noise whose size depends on the state.
    """

    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float] = 2.0
    takes_common_noise: ClassVar[bool] = False
    takes_stable_increments: ClassVar[bool] = True
    longest_stage: ClassVar[float] = 0.5
    drift_stages: ClassVar[int] = 2
    splits_noise: ClassVar[bool] = True

    def step(self, step: Step, cloud: Cloud) -> Cloud:
        first, second = step.halves()
        half = step.h / 2
        middle = step.t + half
        dw = step.dw() if step.has("diffusion") else None

        cloud = _drift(step, cloud, step.t, half)
        mu = step.measure(cloud)
        if step.has("mu_in_noise"):
            mu = _law_halfway(first, cloud, middle, mu, dw)
        cloud = first.add_jumps(cloud, middle, mu)
        if dw is not None:
            cloud = _diffuse(step, cloud, middle, mu, dw)
        cloud = second.add_jumps(cloud, middle, mu)
        return _drift(step, cloud, middle, half)

    def respond(self, local: Array, rest: Array) -> tuple[Array, Array]:
        z = (local + rest) / 2
        half = z + z**2 / 2
        return half * (2 + half), jnp.abs(1 + half) ** 2


def _drift(step: Step, cloud: Cloud, t: Array, h: Array) -> Cloud:
    """The midpoint rule for the whole system, so that the law moves with the particles."""

    def velocity(t: Array, at: Cloud) -> Array:
        return step.each(lambda x, mu: step.drift(t, x, mu), at)

    halfway = cloud.moved(cloud.x + h / 2 * velocity(t, cloud))
    return cloud.moved(cloud.x + h * velocity(t + h / 2, halfway))


def _law_halfway(first: Step, cloud: Cloud, t: Array, mu: Measure, dw: Array | None) -> Measure:
    """An Euler guess at the law when half of the noise has acted."""
    guess = cloud
    if dw is not None:

        def move(x: Array, mu: Measure, dw: Array) -> Array:
            g, _ = first.diffusion(t, x, mu)
            return x + noise_term(g(x), dw * 0.5**0.5, x)

        guess = cloud.moved(first.each(move, cloud, dw, mu=mu))
    return first.measure(first.add_jumps(guess, t, mu, at=cloud))


def _diffuse(step: Step, cloud: Cloud, t: Array, mu: Measure, dw: Array) -> Cloud:
    """The simplified order 2 weak Taylor step for dx = g dB."""
    m = dw[..., 0].size
    varies = step.has("x_in_diffusion")
    signs = step.spare_signs(m) if varies and m > 1 else None
    antisymmetric = (np.tri(m, k=-1).T - np.tri(m, k=-1)).astype(dw.dtype)

    def move(x: Array, mu: Measure, dw: Array, signs: Array | None) -> Array:
        g, at = step.diffusion(t, x, mu)
        change = noise_term(g(at), dw, x)
        if varies:
            areas = None if signs is None else step.h * antisymmetric * jnp.outer(signs, signs)
            change += milstein_term(g, at, dw, step.h, areas) + curvature_term(g, at, dw, step.h)
        return x + change

    return cloud.moved(step.each(move, cloud, dw, signs, mu=mu))
