"""Polynomials that stand in for library functions, which XLA does not vectorise on a CPU."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, chebyshev


class Polynomial(NamedTuple):
    """`coefficients` are those of the powers of x - `centre`."""

    centre: float
    coefficients: list[float]

    def __call__(self, x: Array) -> Array:
        """Estrin's scheme. Its short dependency chains keep the vector units busy."""
        power = x - self.centre if self.centre else x
        terms: list[Any] = self.coefficients
        while len(terms) > 1:
            pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, power = pairs + terms[2 * len(pairs) :], power * power
        return terms[0]


def interpolate(f: Callable[[float], float], degree: int, *domain: float) -> Polynomial:
    """Chebyshev's interpolant, about the middle of the domain."""
    fit = Chebyshev.interpolate(np.vectorize(f), degree, domain=list(domain))
    powers = chebyshev.cheb2poly(fit.coef) * fit.mapparms()[1] ** np.arange(degree + 1)
    return Polynomial(sum(domain) / 2, powers.tolist())


def about_zero(f: Callable[[float], float], degree: int, *domain: float) -> Polynomial:
    """Chebyshev's interpolant in powers of x itself, which spares a subtraction."""
    fit = Chebyshev.interpolate(np.vectorize(f), degree, domain=list(domain))
    return Polynomial(0.0, [*map(float, fit.convert(kind=np.polynomial.Polynomial).coef.real)])


def exponent_and_mantissa(x: Array) -> tuple[Array, Array]:
    """The whole e and the m between √½ and √2 for which a positive x is 2^e m, both as floats."""
    info = jnp.finfo(x.dtype)
    integer = np.dtype(f"int{info.bits}")
    lowest = np.array(math.sqrt(0.5), x.dtype).view(integer)
    raw = lax.bitcast_convert_type(x, integer) - lowest
    exponent = (raw >> info.nmant).astype(jnp.int32).astype(x.dtype)
    return exponent, lax.bitcast_convert_type((raw & ((1 << info.nmant) - 1)) + lowest, x.dtype)


@functools.cache
def log1p_ratio(factor: float = 1.0, degree: int = 8) -> Polynomial:
    """A polynomial for `factor` log(1 + x) / x, where 1 + x lies between √½ and √2."""
    return about_zero(lambda x: factor * math.log1p(x) / x, degree, 0.5**0.5 - 1, 2**0.5 - 1)
