"""The α-stable Lévy measure: by exact increments where γ is linear in z, and else jump by jump."""

import functools
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import check_positive, check_real, is_traced
from mvjax._base.numerics import safe_root
from mvjax._equation.laws.continuous import Normal
from mvjax._equation.laws.law import BuiltInLaw
from mvjax._equation.laws.levy import HEADROOM, LevyMeasure, Source
from mvjax._equation.laws.rules import Rule, unit_rule
from mvjax._equation.measure import Measure

_SIGNS = np.array([-1, 1])
# At α = 1, compensating the jumps up to this size gives Nolan's S1.
_TRUNCATION = math.exp(1 - np.euler_gamma)
_E_FOLDS = 14  # The quadrature covers so many e-folds of the mass, and one node the rest.
_USUAL_NOISE_DT = 2.0**-6  # Outside a run.


class Stable(LevyMeasure):
    """The jumps of an α-stable process L. If symmetric, E exp(iuL_t) = exp(-t |scale u|^alpha).

    L_1 has SciPy's `levy_stable(alpha, skew, scale=scale)` law, which is Nolan's S1. It has no
    variance. For alpha > 1 the jumps are compensated, and the mean is 0. For alpha ≤ 1 there is
    neither a mean nor a compensator, and the jumps are added as they come.

    Args:
        alpha: Above 0 and below 2.
        scale: A number. If `jump` is linear in z, also a vector, for independent coordinates.
        skew: From -1, for downward jumps alone, to 1.
        cutoff: If `jump` is not linear in z, smaller jumps become a Gaussian. The default leaves
            one jump in each `noise_dt`. If it is linear, the increments are exact.
    """

    alpha: Any
    scale: Any
    skew: Any
    cutoff: Any
    compensated: bool = eqx.field(static=True, repr=False)

    def __init__(self, alpha: Any, scale: Any = 1.0, skew: Any = 0.0, cutoff: Any = None) -> None:
        self.alpha, self.skew = check_real("alpha", alpha), check_real("skew", skew)
        self.scale = check_real("scale", scale, at_least=0)
        self.cutoff = None if cutoff is None else check_positive("cutoff", cutoff)
        self.compensated = True  # It has an effect only for alpha > 1.
        if jnp.ndim(self.alpha) or jnp.ndim(self.skew) or jnp.ndim(self.scale) > 1:
            raise ValueError("Pass Stable one alpha, one skew, and a number or a vector as scale.")
        if not is_traced(alpha) and not 0 < self.alpha < 2:
            raise ValueError(
                f"alpha={alpha} is out of range. Choose 0 < alpha < 2. The limit alpha = 2 is a "
                "Brownian motion: return √2 × scale from diffusion."
            )
        if not is_traced(skew) and abs(self.skew) > 1:
            raise ValueError(f"skew={skew} is out of range. Choose it from -1 to 1.")

    def _source(self) -> Source:
        return StableIncrements(self) if jnp.ndim(self.scale) else _JumpByJump(self)


class _Stable(Source[Stable]):
    @property
    def out_of_range(self) -> Any:
        m = self.measure
        return ~jnp.all((m.alpha > 0) & (m.alpha < 2) & (jnp.abs(m.skew) <= 1) & (m.scale >= 0))

    @property
    def tail_index(self) -> Any:
        return self.measure.alpha

    @property
    def _noise_dt(self) -> Any:
        return _USUAL_NOISE_DT if self.noise_dt is None else self.noise_dt


class StableIncrements(_Stable):
    """A stable source that is drawn as one exact increment for each substep, and has no events.

    Its quadrature only tells how large a step's noise usually is.
    """

    whole_increments = True

    @property
    def compensated(self) -> bool:
        return False

    @property
    def rate(self) -> float:
        return 0.0

    @property
    def marks(self) -> Any:
        return Normal(0.0, np.ones(jnp.shape(self.measure.scale)))

    @property
    def count_parameters(self) -> Any:
        return ()

    def quadrature(self) -> tuple[Any, Any]:
        size = self.measure.scale * self._noise_dt ** (1 / self.measure.alpha - 0.5)
        return jnp.stack([-size, size]), np.ones(2)

    def fine_rule(self, count: int) -> Rule:
        return Rule(*self.quadrature())

    def increment(self, h: Array, upper: Array, p: Array, wait: Array) -> Array:
        """L_h, from a two-sided uniform number and an exponential one, along the last axis.

        This is the method of Chambers, Mallows and Stuck (1976). Their angle is measured from the
        nearer end of its range, so that the tails keep their digits.
        """
        alpha, scale = self.measure.alpha, jnp.asarray(self.measure.scale, p.dtype)[..., None]
        side, angle = jnp.where(upper, 1, -1).astype(p.dtype), jnp.pi * p
        is_one, skew = alpha == 1, self.measure.skew * side
        z = _standard(alpha, jnp.where(is_one, 0, skew), angle, wait, h)
        if not is_traced(self.measure.skew) and self.measure.skew == 0:
            return scale * side * z
        lever = 1 + skew * (1 - 2 * p)
        logarithm = jnp.log(
            wait * jnp.sin(angle) / (lever * jnp.where(scale * h > 0, scale * h, 1))
        )
        skewed = h * (lever * jnp.cos(angle) / jnp.sin(angle) - 2 / jnp.pi * skew * logarithm)
        return scale * side * jnp.where(is_one, skewed, z)


def _standard(alpha: Any, skew: Array, angle: Array, wait: Array, h: Array) -> Array:
    """Chambers, Mallows and Stuck's formula for the upper half of the angles.

    At α = 1, skew is 0.
    """
    sine, cosine = jnp.sin(jnp.pi * alpha / 2), jnp.sin(jnp.pi * (1 - alpha) / 2)
    a, b = (1 + skew) * sine, cosine - skew * sine**2 / jnp.where(cosine == 0, 1, cosine)
    first = a * jnp.cos(alpha * angle) - b * jnp.sin(alpha * angle)
    second = a * jnp.cos((1 - alpha) * angle) + b * jnp.sin((1 - alpha) * angle)
    logs = jnp.log(jnp.where(h > 0, h, 1) / jnp.sin(angle)) + (1 - alpha) * jnp.log(second / wait)
    return jnp.where(h > 0, first * jnp.exp(logs / alpha), 0)


class _Pareto(BuiltInLaw):
    """The sizes above a cutoff, of which the share `up` is positive."""

    alpha: Array
    cutoff: Array
    up: Array

    def _invert(self, upper: Array, p: Array) -> Array:
        below, above = jnp.where(upper, 1 - p, p), jnp.where(upper, p, 1 - p)
        is_up = (above <= self.up) & (self.up > 0)
        beyond = jnp.where(is_up, above / self.up, below / (1 - self.up))
        return jnp.where(is_up, 1, -1) * self.cutoff * beyond ** (-1 / self.alpha)

    def mean(self) -> None:
        return None


class _JumpByJump(_Stable):
    """Jumps above the cutoff are drawn. The rest become a Gaussian of equal variance."""

    thinned = True

    def if_linear(self) -> Source:
        return StableIncrements(self.measure, self.noise_dt)

    @property
    def compensation(self) -> Any:
        return 1.0 * (self.measure.alpha > 1)

    def intensity(self, t: Array, x: Array, mu: Measure) -> Any:
        return self.compensation

    @property
    def _tail(self) -> Any:
        """ν(|z| > scale)."""
        alpha = jnp.asarray(self.measure.alpha)
        return 2 / jnp.pi * jnp.exp(lax.lgamma(alpha)) * jnp.sin(jnp.pi * alpha / 2)

    @functools.cached_property
    def cutoff(self) -> Array:
        measure = self.measure
        default = measure.scale * (self._tail * self._noise_dt) ** (1 / measure.alpha)
        default = jnp.where(default > 0, default, 1)
        return lax.stop_gradient(default if measure.cutoff is None else measure.cutoff)

    @property
    def _masses(self) -> Array:
        """ν beyond the cutoff: downward, and upward."""
        m = self.measure
        return self._tail * (m.scale / self.cutoff) ** m.alpha * (1 + _SIGNS * m.skew) / 2

    @property
    def rate(self) -> Array:
        return HEADROOM * lax.stop_gradient(self._masses.sum())

    @property
    def marks(self) -> _Pareto:
        m = self.measure
        return _Pareto(*lax.stop_gradient((m.alpha, self.cutoff, (1 + m.skew) / 2)))

    @property
    def count_parameters(self) -> Any:
        return self.measure.alpha, self.measure.scale, self.measure.skew

    def acceptance(self, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        """A constant chance, whose derivative in the parameters is that of ν's density."""
        alpha, mass = self.measure.alpha, jnp.where(z > 0, self._masses[1], self._masses[0])
        log = jnp.log(alpha * jnp.where(mass > 0, mass, 1)) - alpha * jnp.log(
            jnp.abs(z) / self.cutoff
        )
        return jnp.where(jnp.isfinite(log), jnp.exp(log - lax.stop_gradient(log)), 1) / HEADROOM

    def quadrature(self) -> tuple[Array, Array]:
        return self._large_rule(48)

    def fine_rule(self, count: int) -> Rule:
        return Rule(*self._large_rule(4, count // 8))

    def small_rule(self) -> tuple[Array, Array]:
        u, weights = unit_rule(24)
        alpha = self.measure.alpha
        return self._both_sides(jnp.exp(-7 * u), 7 * alpha * jnp.exp(7 * alpha * u) * weights)

    def _large_rule(self, *size: int) -> tuple[Array, Array]:
        """Gauss-Legendre in log |z|. The last node has the mass and the mean of all beyond it."""
        u, weights = unit_rule(*size)
        # For a smaller alpha the rule is not used.
        alpha = jnp.where(self.measure.alpha > 1, self.measure.alpha, 2)
        sizes = jnp.append(
            jnp.exp(_E_FOLDS * u / alpha), jnp.exp(_E_FOLDS / alpha) * alpha / (alpha - 1)
        )
        shares = np.append(_E_FOLDS * np.exp(-_E_FOLDS * u) * weights, np.exp(-_E_FOLDS))
        return self._both_sides(sizes, shares)

    def _both_sides(self, sizes: Any, shares: Any) -> tuple[Array, Array]:
        """A rule for both signs, from sizes in units of the cutoff.

        A side without jumps may be outside γ's domain, so it mirrors the other with a weight of 0.
        """
        signs = jnp.where(self._masses > 0, _SIGNS, -_SIGNS)
        return jnp.outer(signs * self.cutoff, sizes).ravel(), jnp.outer(
            self._masses, shares
        ).ravel()

    def small_jumps(self) -> tuple[Any, Any]:
        alpha, cutoff, (down, up) = self.measure.alpha, self.cutoff, self._masses
        below_one = jnp.where(alpha < 1, alpha, 0)
        mean = jnp.where(alpha == 1, jnp.log(cutoff / _TRUNCATION), below_one / (1 - below_one))
        return (up - down) * cutoff * mean, cutoff * safe_root((up + down) * alpha / (2 - alpha))
