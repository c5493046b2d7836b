"""The inverse normal CDF, in a form that vectorises: no branch and no library call.

With w = -log(4 p (1 - p)), the ratio of the quantile to (1 - 2p) is a smooth function of
sqrt(w + 2), so one polynomial covers the centre and the tail. (The variable w is from
M. Giles, "Approximating the erfinv function".) The logarithm is a polynomial too. Both are
Chebyshev interpolants, worked out on first use.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, chebyshev

_SHIFT = 2.0


class _Polynomial(NamedTuple):
    centre: float
    coefficients: list[float]

    def __call__(self, x: Array) -> Array:
        """Estrin's scheme. Its short dependency chains keep the vector units busy."""
        power = x - self.centre
        terms: list[Any] = self.coefficients
        while len(terms) > 1:
            pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, power = pairs + terms[2 * len(pairs) :], power * power
        return terms[0]


def _interpolate(f: Callable[[float], float], degree: int, *domain: float) -> _Polynomial:
    fit = Chebyshev.interpolate(np.vectorize(f), degree, domain=list(domain))
    powers = chebyshev.cheb2poly(fit.coef) * fit.mapparms()[1] ** np.arange(degree + 1)
    return _Polynomial(sum(domain) / 2, powers.tolist())


def _quantile_ratio(root: float) -> float:
    w = root * root - _SHIFT
    centre = math.sqrt(-math.expm1(-w))  # 1 - 2p
    return -statistics.NormalDist().inv_cdf(math.exp(-w) / (2 + 2 * centre)) / centre


@functools.cache
def _polynomials(bits: int) -> tuple[_Polynomial, _Polynomial]:
    log_degree, ratio_degree, smallest = (7, 13, 2.0**-33) if bits == 32 else (17, 39, 2.0**-54)
    roots = math.sqrt(_SHIFT), math.sqrt(_SHIFT - math.log(4 * smallest))
    return (
        _interpolate(math.log, log_degree, math.sqrt(0.5), math.sqrt(2)),
        _interpolate(_quantile_ratio, ratio_degree, *roots),
    )


@jax.jit
def tail_quantile(p: Array) -> Array:
    """The z with P(Z > z) = p, for p from 2^-33 (float32) or 2^-54 (float64) up to 1/2."""
    info = jnp.finfo(p.dtype)
    log, ratio = _polynomials(info.bits)
    integer = np.dtype(f"int{info.bits}")
    # Split 4p(1 - p) into 2^exponent times a mantissa between sqrt(1/2) and sqrt(2).
    lowest = np.array(math.sqrt(0.5), p.dtype).view(integer)
    raw = lax.bitcast_convert_type(p * (4 - 4 * p), integer) - lowest
    exponent = (raw >> info.nmant).astype(jnp.int32).astype(p.dtype)
    mantissa = lax.bitcast_convert_type((raw & ((1 << info.nmant) - 1)) + lowest, p.dtype)
    return (1 - 2 * p) * ratio(jnp.sqrt(_SHIFT - exponent * math.log(2) - log(mantissa)))


def normal_quantile(upper: Array, p: Array) -> Array:
    """The standard normal's quantile at 1 - p where `upper`, and otherwise at p."""
    z = tail_quantile(p)
    return jnp.where(upper, z, -z)
