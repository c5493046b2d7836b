"""The Euler-Maruyama scheme."""

from typing import ClassVar

from jax import Array

from mvjax._equation.measure import Measure
from mvjax._solver.step import Cloud, Scheme, Step


class Euler(Scheme):
    """x + b Δ + g ΔB + ∫ γ Ñ, with every coefficient taken at the step's left point.

    Nothing is tamed, so a superlinear drift can blow up. It is here for comparison.
    """

    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float] = 1.0
    takes_random_batches: ClassVar[bool] = True
    takes_common_jumps: ClassVar[bool] = True
    takes_stable_increments: ClassVar[bool] = True
    takes_jumps_in_turn: ClassVar[bool] = False

    def step(self, step: Step, cloud: Cloud) -> Cloud:
        def change(x: Array, mu: Measure, dw: Array) -> Array:
            return step.drift(step.t, x, mu) * step.h + step.noise(step.t, x, mu, dw)

        return step.move(cloud, change)
