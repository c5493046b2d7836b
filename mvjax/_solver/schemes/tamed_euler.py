"""The tamed Euler scheme of Sun, Zhang and Song."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.linalg import VectorField
from mvjax._solver.schemes.euler import Euler
from mvjax._solver.step import divided, norm_to_the


class TamedEuler(Euler):
    """Euler's step with b1 replaced by b1 / (1 + √Δ |x|^q). The default.

    The taming leaves a bias of order √Δ. For accurate expectations use `TamedWeak2`. The
    formula takes x and t to be in units near 1, and a run in other units warns.
    """

    strong_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float] = 0.5

    def tame(self, dt: Array, drift: Array, x: Array, growth: ArrayLike) -> Array:
        return divided(drift, x, growth, dt)

    def noise_factor(self, dt: Array, level: VectorField, x: Array, growth: ArrayLike) -> Array:
        """(1 + Δ |x|^4r)^(-1/4). Far out, it divides g² as a drift with q = 2r is divided."""
        power = jnp.sqrt(dt) * norm_to_the(2 * growth, x)
        return jnp.broadcast_to(lax.rsqrt(jnp.hypot(1, power)), x.shape)
