"""Lévy measures of infinite activity: tempered stable and variance gamma.

Jumps larger than a cutoff are drawn exactly, by thinning. The rest become a Gaussian of
equal variance (Asmussen and Rosiński, 2001).
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.autodiff import tree_stop_gradient
from mvjax._base.checks import check_positive, check_real, is_traced
from mvjax._base.numerics import array_namespace
from mvjax._equation.laws.law import BuiltInLaw
from mvjax._equation.laws.levy import HEADROOM, LevyMeasure, Source
from mvjax._equation.laws.rules import Rule, unit_rule
from mvjax._equation.measure import Measure

# The default cutoff leaves `_DRAWN` jumps to draw on each side, in the time in which jumps of the
# tempering's own size come once. But in one `noise_dt` they stay between the other two numbers.
_DRAWN, _FEWEST, _MOST = 16, 1 / 8, 8


def _default_cutoff(intensity: Any, decay: Any, alpha: Any, noise_dt: Any) -> Any:
    """A cutoff with no unit of x or t. The arrays have an entry for each side."""
    xp = array_namespace(intensity, decay, alpha, noise_dt)
    power, active = xp.maximum(alpha, 1e-3), intensity > 0

    def above(count: Any) -> Any:
        """The size, over 1 / decay, that `count` jumps exceed in that time."""
        size = xp.exp(-xp.log1p(power * count) / power)
        return xp.maximum(size, xp.maximum(1e-3 * 1e-9**alpha, 1e-12))

    fine, affordable = above(_DRAWN), 0
    if noise_dt is not None:
        # The jumps of the tempering's own size in one `noise_dt`.
        times = xp.where(active, intensity * decay**alpha * noise_dt, 1)
        fine = above(xp.maximum(_DRAWN, _FEWEST / times))
        affordable = xp.maximum(above(_MOST / times), xp.log(times / _MOST))
    fine = xp.where(active | ~active.any(), fine / decay, xp.inf).min()
    return xp.maximum(fine, xp.where(active, affordable / decay, 0).max())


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
            The default follows the measure's own scale, and keeps the jumps in one `noise_dt` few.
        compensated: True integrates against Ñ. False, against N, needs alpha < 1.
    """

    intensity: Any
    decay: Any
    alpha: Any
    cutoff: Any
    compensated: bool = eqx.field(static=True)

    def __init__(
        self, intensity: Any, decay: Any, alpha: Any, cutoff: Any = None, compensated: bool = True
    ) -> None:
        self.intensity = check_real("intensity", intensity, at_least=0)
        self.decay = check_positive("decay", decay)
        self.alpha = check_real("alpha", alpha, at_least=0)
        self.cutoff = None if cutoff is None else check_positive("cutoff", cutoff)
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
        self, sigma: Any, nu: Any, theta: Any = 0.0, cutoff: Any = None, compensated: bool = True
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

    @functools.cached_property
    def cutoff(self) -> Any:
        measure = self.measure
        if measure.cutoff is not None:
            return lax.stop_gradient(measure.cutoff)
        parts = (
            measure.intensity * np.ones(2),
            measure.decay * np.ones(2),
            measure.alpha,
            self.noise_dt,
        )
        cutoff = _default_cutoff(*tree_stop_gradient(parts))
        return cutoff if is_traced(cutoff) else float(cutoff)

    @property
    def marks(self) -> _Envelope:
        intensity, decay = self._sides
        alpha, cutoff = self.measure.alpha, self.cutoff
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
        return self._large_rule(48)

    def fine_rule(self, count: int) -> Rule:
        return Rule(*self._large_rule(4, count // 8))

    def small_rule(self) -> tuple[Array, Array]:
        u, weights = unit_rule(24)
        return self._in_logs(-u, weights, np.full((2, 1), 7.0))

    def _large_rule(self, *size: int) -> tuple[Array, Array]:
        return self._in_logs(
            *unit_rule(*size), jnp.log1p(40 / (self._sides[1] * self.cutoff))[:, None]
        )

    def _in_logs(self, u: np.ndarray, weights: np.ndarray, width: Any) -> tuple[Array, Array]:
        """The sizes cutoff × exp(width × u) on both sides, and their masses."""
        intensity, decay = (side[:, None] for side in self._sides)
        cutoff, alpha, logs = self.cutoff, self.measure.alpha, width * u
        size = cutoff * jnp.exp(logs)
        mass = intensity * cutoff**-alpha * jnp.exp(-decay * size - alpha * logs) * width * weights
        return (size * np.array([[-1], [1]])).ravel(), mass.ravel()

    def _small_moment(self, order: int) -> Array:
        """∫ |z|^order ν(dz) below the cutoff, for each side."""
        intensity, decay = self._sides
        cutoff, s = self.cutoff, order - self.measure.alpha
        u, weights = unit_rule(48)
        # The integral of u^(s-1) is exact. Only the smooth remainder needs the rule.
        remainder = (jnp.expm1(-decay[:, None] * cutoff * u) * u ** (s - 1) * weights).sum(axis=1)
        return intensity * cutoff**s * (1 / s + remainder)

    def small_jumps(self) -> tuple[Any, Any]:
        drift = None if self.compensated else jnp.diff(self._small_moment(1))[0]
        return drift, jnp.sqrt(self._small_moment(2).sum())
