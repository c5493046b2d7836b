"""Run-and-tumble particles on a line, a simple model of swimming bacteria."""

from typing import Any

from jax import Array

from mvjax._equation.laws import CompoundPoisson, Discrete, PointMass
from mvjax._equation.measure import Measure
from mvjax._equation.model import Model


class RunAndTumble(Model):
    """Swimmers that reverse at random and are drawn to their centre. The direction s is ±1.

        dq = (v s - κ (q - E q)) dt + σ dB,    ds = -2 s dN,    N at the rate λ

    The variance settles at v² / (κ (κ + 2λ)) + σ² / 2κ. For σ = 0 the density is a multiple of
    (1 - (κ q / v)²)^(λ/κ - 1), so for λ < κ they pile up at its edges.
    """

    speed: float = 1.0
    rate: float = 0.5
    attraction: float = 1.0
    sigma: float = 0.1

    def mean_field_drift(self, t: Array, x: Any, mu: Measure) -> Any:
        pull = self.attraction * (mu["place"].mean() - x["place"])
        return {"place": self.speed * x["direction"].astype(float) + pull}

    def diffusion(self, t: Array, x: Any, mu: Measure) -> Any:
        return {"place": self.sigma}

    def levy_measure(self) -> CompoundPoisson:
        return CompoundPoisson(self.rate, PointMass(0.0), compensated=False)

    def jump(self, t: Array, x: Any, mu: Measure, z: Array) -> Any:
        return {"direction": -2 * x["direction"]}

    def initial_law(self) -> Any:
        return {"place": PointMass(0.0), "direction": Discrete([-1, 1])}
