"""A jump-adapted Milstein scheme of strong order 1."""

from typing import ClassVar

from jax import Array

from mvjax._equation.measure import Measure
from mvjax._equation.model import fails_to_commute, milstein_term
from mvjax._solver.step import Cloud, Fault, JacobianTamed, Step, flagged


class TamedMilstein(JacobianTamed):
    """Strong order 1: the scheme for accurate paths.

    Each particle takes Milstein steps from one of its jumps to the next. The noise must
    commute, as scalar noise does, and diagonal noise whose g_k depends on x_k alone. A run
    with other noise raises. If g depends on `mu`, a further error of size √(Δ/N) remains.
    It refuses common noise, common jumps, random batches and a stable process's increments.
    """

    strong_order: ClassVar[float] = 1.0
    weak_order: ClassVar[float] = 1.0
    takes_common_noise: ClassVar[bool] = False

    def step(self, step: Step, cloud: Cloud) -> Cloud:
        varies = step.has("x_in_diffusion")

        def clashes(x: Array, mu: Measure) -> Array:
            return fails_to_commute(step.diffusion(step.t, x, mu)[0], x, step.dt)

        def flow(x: Array, mu: Measure, t: Array, h: Array, dw: Array) -> Array:
            change = step.drift(t, x, mu) * h + step.noise(t, x, mu, dw)
            if varies:
                change += milstein_term(*step.diffusion(t, x, mu), dw, h)
            return x + change

        if varies and step.dw()[..., 0].size > 1:
            cloud = flagged(cloud, Fault.NOT_COMMUTING, step.each(clashes, cloud))
        return step.between_jumps(cloud, flow)
