"""Lévy measures of infinite activity: tempered stable and variance gamma.

Jumps larger than a cutoff are drawn exactly, by thinning. The rest become a Gaussian of
equal variance (Asmussen and Rosiński, 2001).
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from mvjax._base.checks import check_positive, check_real, is_traced
from mvjax._laws.law import BuiltInLaw
from mvjax._laws.levy import HEADROOM, LevyMeasure, Source
from mvjax._measure.measure import Measure


def _unit_rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    u, weights = legendre.leggauss(nodes)
    return (u + 1) / 2, weights / 2


class _Envelope(BuiltInLaw):
    """A measure above the tempered stable one that has a closed-form inverse CDF.

    It is a power law from the cutoff to the knee, and exponential beyond. Arrays have one
    entry for each side: down, then up.
    """

    height: Array
    decay: Array
    alpha: Array
    cutoff: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return ()

    @property
    def knee(self) -> Array:
        return jnp.maximum(self.cutoff, 1 / self.decay)

    @property
    def power(self) -> Array:
        return jnp.where(jnp.abs(self.alpha) < 1e-7, 1e-7, self.alpha)  # 0 is a smooth limit.

    @property
    def far_mass(self) -> Array:
        return self.height * self.knee ** (-1 - self.alpha) / self.decay

    @property
    def mass(self) -> Array:
        near = jnp.expm1(self.power * jnp.log(self.knee / self.cutoff)) / self.power
        return self.far_mass + self.height * self.knee**-self.alpha * near

    def log_density(self, side: Array, size: Array) -> Array:
        knee = self.knee[side]
        power = (1 + self.alpha) * jnp.log(jnp.minimum(size, knee))
        return jnp.log(self.height[side]) - power - self.decay[side] * jnp.maximum(size - knee, 0)

    def _invert(self, upper: Array, p: Array) -> Array:
        total = self.mass.sum()
        below, above = total * jnp.where(upper, 1 - p, p), total * jnp.where(upper, p, 1 - p)
        side = ((above <= self.mass[1]) & (self.mass[1] > 0)).astype(int)
        beyond = jnp.where(side, above, below)
        knee, far_mass = self.knee[side], self.far_mass[side]
        far = knee + jnp.log(far_mass / beyond) / self.decay[side]
        excess = (beyond - far_mass) * knee**self.alpha / self.height[side]
        near = knee * jnp.exp(-jnp.log1p(self.power * excess) / self.power)
        return (2 * side - 1) * jnp.where(beyond < far_mass, far, near)

    def mean(self) -> None:
        return None


class TemperedStable(LevyMeasure):
    """ν(dz) = intensity · exp(-decay |z|) / |z|^(1 + alpha) dz, also known as CGMY.

    Args:
        intensity: A number, or a pair for (downward, upward) jumps. One side may be 0.
        decay: A positive number, or a pair.
        alpha: From 0 up to, but not including, 2.
        cutoff: Jumps smaller than this become a Gaussian. The cost grows like cutoff^-alpha.
        compensated: True integrates against Ñ. False, against N, needs alpha < 1.
    """

    intensity: Any
    decay: Any
    alpha: Any
    cutoff: Any
    compensated: bool = eqx.field(static=True)

    def __init__(
        self, intensity: Any, decay: Any, alpha: Any, cutoff: Any = 0.01, compensated: bool = True
    ) -> None:
        self.intensity = check_real("intensity", intensity, at_least=0)
        self.decay = check_positive("decay", decay)
        self.alpha = check_real("alpha", alpha, at_least=0)
        self.cutoff = check_positive("cutoff", cutoff)
        self.compensated = bool(compensated)

    def __check_init__(self) -> None:
        if {jnp.shape(self.intensity), jnp.shape(self.decay)} - {(), (2,)}:
            raise ValueError("Pass intensity and decay each as one number or a (down, up) pair.")
        limit = 2 if self.compensated else 1
        if not is_traced(self.alpha) and self.alpha >= limit:
            raise ValueError(
                f"alpha={self.alpha} makes the small jumps diverge. Choose alpha < {limit}"
                + ("." if self.compensated else ", or compensated=True.")
            )

    def _source(self) -> Source:
        return _Tempered(self)


class VarianceGamma(TemperedStable):
    """The jumps of theta G + sigma W(G), where the gamma clock G has variance `nu` at time 1.

    With `compensated=False` the process has the drift `theta`. `cutoff` is as in
    `TemperedStable`.
    """

    def __init__(
        self, sigma: Any, nu: Any, theta: Any = 0.0, cutoff: Any = 0.01, compensated: bool = True
    ) -> None:
        sigma, nu = check_positive("sigma", sigma), check_positive("nu", nu)
        tilt = check_real("theta", theta) * nu / 2
        root = (tilt**2 + sigma**2 * nu / 2) ** 0.5
        super().__init__(1 / nu, [1 / (root - tilt), 1 / (root + tilt)], 0.0, cutoff, compensated)


class _Tempered(Source[TemperedStable]):
    thinned = True

    @property
    def _sides(self) -> tuple[Array, Array]:
        return self.measure.intensity * jnp.ones(2), self.measure.decay * jnp.ones(2)

    @property
    def marks(self) -> _Envelope:
        intensity, decay = self._sides
        alpha, cutoff = self.measure.alpha, self.measure.cutoff
        height = HEADROOM * intensity * jnp.exp(-decay * cutoff)
        return _Envelope(*lax.stop_gradient((height, decay, alpha, cutoff)))

    @property
    def rate(self) -> Array:
        return self.marks.mass.sum()

    @property
    def count_parameters(self) -> Any:
        return self.measure.intensity, self.measure.decay, self.measure.alpha

    def acceptance(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        side, size = (z > 0).astype(int), jnp.abs(z)
        intensity, decay = self._sides
        exponent = -decay[side] * size - (1 + self.measure.alpha) * jnp.log(size)
        return intensity[side] * jnp.exp(exponent - self.marks.log_density(side, size))

    def quadrature(self) -> tuple[Array, Array]:
        """Gauss-Legendre in log |z|, out to where the tempering is exp(-40)."""
        intensity, decay = (side[:, None] for side in self._sides)
        cutoff = lax.stop_gradient(self.measure.cutoff)
        u, weights = _unit_rule(48)
        width = jnp.log1p(40 / (decay * cutoff))
        size = cutoff * jnp.exp(width * u)
        mass = intensity * jnp.exp(-decay * size) * size**-self.measure.alpha * width * weights
        return (size * np.array([[-1], [1]])).ravel(), mass.ravel()

    def _small_moment(self, order: int) -> Array:
        """∫ |z|^order ν(dz) below the cutoff, for each side."""
        intensity, decay = self._sides
        cutoff, s = lax.stop_gradient(self.measure.cutoff), order - self.measure.alpha
        u, weights = _unit_rule(48)
        # The integral of u^(s-1) is exact. Only the smooth remainder needs the rule.
        remainder = (jnp.expm1(-decay[:, None] * cutoff * u) * u ** (s - 1) * weights).sum(axis=1)
        return intensity * cutoff**s * (1 / s + remainder)

    def small_jumps(self) -> tuple[Any, Any]:
        drift = None if self.compensated else jnp.diff(self._small_moment(1))[0]
        return drift, jnp.sqrt(self._small_moment(2).sum())
