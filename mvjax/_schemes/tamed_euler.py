"""The tamed Euler scheme of Sun, Zhang and Song."""

from typing import Any, ClassVar

from jax import Array

from mvjax._schemes.euler import Euler
from mvjax._schemes.taming import divided


class TamedEuler(Euler):
    """Euler's step with b1 replaced by b1 / (1 + √Δ |x|^q). The default.

    The taming leaves a bias of order √Δ. For accurate expectations use `TamedWeak2`.
    """

    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float] = 0.5

    def tame(self, dt: Array, drift: Array, x: Array, growth: Any) -> Array:
        return divided(drift, x, growth, dt)
