"""The Euler-Maruyama scheme."""

from typing import Any, ClassVar

from jax import Array

from mvjax._measure.lifting import lift
from mvjax._measure.measure import Measure
from mvjax._model.dynamics import noise_term
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.jumps import with_jumps
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.step import Step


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

    def tame(self, dt: Array, drift: Array, x: Array, growth: Any) -> Array:
        return drift

    def step(self, step: Step, cloud: Cloud) -> Cloud:
        dynamics, t, mu = step.dynamics, step.t, step.measure(cloud)
        dw = step.dw() if dynamics.has_diffusion else None
        common_dw = step.dw(common=True) if dynamics.has_common_noise else None

        def move(mu: Measure, x: Array, dw: Array | None, jump: Array) -> Array:
            change = step.drift(t, x, mu) * step.h + jump
            at = step.steadied(t, x, mu)
            if dw is not None:
                change += noise_term(step.calmed(dynamics.diffusion, t, x, mu)(at), dw, x)
            if common_dw is not None:
                g0 = step.calmed(dynamics.common_diffusion, t, x, mu)
                change += noise_term(g0(at), common_dw, x)
            return x + change

        return with_jumps(step, cloud, mu, lambda x, jumps: lift(move, mu, x, dw, jumps))
