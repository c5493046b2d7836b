"""Laws with a density and independent coordinates."""

import abc
import math
import statistics
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import hermite_e, laguerre, legendre

from mvjax._base.checks import check_real, is_traced
from mvjax._base.settings import with_engine_settings
from mvjax._equation.laws.gaussian import far_tail_quantile, normal_quantile
from mvjax._equation.laws.law import BuiltInLaw
from mvjax._equation.laws.rules import Rule, even_levels

_SCALE_FIX = "A scale is a finite width, such as a standard deviation: pass 0 or more."
# Unevenly spaced, so that they do not all round alike.
_TYPICAL_POINTS = np.sin(np.arange(32.0))[:, None]
_MOST_NODES = 32
_MOST_TENSOR_NODES = 1024


def _module_of(p: Any) -> Any:
    return np if isinstance(p, np.ndarray) else jnp


class _LocationScale(BuiltInLaw):
    """loc + scale * Z, where Z has independent coordinates."""

    @abc.abstractmethod
    def _place(self, z: ArrayLike) -> Any: ...

    @abc.abstractmethod
    def _standard(self, upper: ArrayLike, p: Any) -> Any:
        """Z's quantile at 1 - p where `upper`, and otherwise at p. NumPy arrays stay NumPy's."""

    @abc.abstractmethod
    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]: ...

    def _invert(self, upper: Array, p: Array) -> Array:
        return self._place(self._standard(upper, p))

    def _typical_points(self) -> Any:
        return self._place(_TYPICAL_POINTS)

    def _fine_rule(self, count: int) -> Rule:
        upper, p, weights, error = even_levels(count, self.shape)
        return Rule(self._place(self._standard(upper, p)), weights, error)

    def quadrature(self) -> tuple[Any, Any] | None:
        """A Gauss rule with 32 nodes a coordinate, fewer in 3 to 5 dimensions, none above."""
        dim = math.prod(self.shape)
        per_axis = min(_MOST_NODES, int(_MOST_TENSOR_NODES ** (1 / dim) + 1e-9))
        if per_axis < 4:
            return None
        nodes, weights = self._rule(per_axis)
        grid = np.indices([len(nodes)] * dim).reshape(dim, -1).T
        weights = weights[grid].prod(axis=1)
        return self._place(nodes[grid].reshape(-1, *self.shape)), weights / weights.sum()


class _Symmetric(_LocationScale):
    loc: Any
    scale: Any

    def __init__(self, loc: Any = 0.0, scale: Any = 1.0) -> None:
        name = type(self).__name__
        self.loc = check_real(f"{name}'s loc", loc)
        self.scale = check_real(f"{name}'s scale", scale, at_least=0, fix=_SCALE_FIX)

    def _place(self, z: ArrayLike) -> Any:
        return self.loc + self.scale * z

    def _out_of_range(self) -> Any:
        return jnp.any(self.scale < 0)

    def mean(self) -> Any:
        """The expected value."""
        return self.loc


class Normal(_Symmetric):
    """The normal law with mean `loc` and standard deviation `scale`."""

    def _standard(self, upper: Any, p: Any) -> Any:
        if isinstance(p, np.ndarray):
            return np.where(upper, -1, 1) * np.vectorize(statistics.NormalDist().inv_cdf)(p)
        return normal_quantile(upper, p)

    def _invert_far(self, upper: Array, p: Array) -> Array:
        return self._place(jnp.where(upper, 1, -1) * far_tail_quantile(p))

    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return hermite_e.hermegauss(nodes)

    @with_engine_settings
    def quantile(self, u: ArrayLike) -> Array:
        """The inverse CDF of each coordinate."""
        return self._place(jax.scipy.special.ndtri(jnp.asarray(u)))


class Laplace(_Symmetric):
    """The law with density exp(-|x - loc| / scale) / (2 scale)."""

    def _standard(self, upper: ArrayLike, p: Any) -> Any:
        xp = _module_of(p)
        return xp.where(upper, -1, 1) * xp.log(2 * p)

    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        z, weights = laguerre.laggauss(nodes // 2)
        return np.concatenate([-z, z]), np.tile(weights, 2)


class Cauchy(_Symmetric):
    """The Lorentzian law with the median `loc` and the half-width `scale`. It has no mean."""

    def _standard(self, upper: ArrayLike, p: Any) -> Any:
        xp = _module_of(p)
        return xp.where(upper, 1, -1) * xp.sin(np.pi * (0.5 - p)) / xp.sin(np.pi * p)

    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        z, weights = legendre.leggauss(nodes)
        return np.tan(np.pi / 2 * z), weights

    def mean(self) -> Any:
        """NaN, as there is none."""
        return self.loc * np.nan


class Uniform(_LocationScale):
    """The uniform law between `low` and `high`."""

    low: Any
    high: Any

    def __init__(self, low: Any = 0.0, high: Any = 1.0) -> None:
        self.low = check_real("Uniform's low", low)
        self.high = check_real("Uniform's high", high)

    def __check_init__(self) -> None:
        if not is_traced(self) and np.any(np.asarray(self.low) > np.asarray(self.high)):
            raise ValueError(f"Uniform's low={self.low} is above high={self.high}. Swap them.")

    def _place(self, z: Any) -> Any:
        return self.low + (self.high - self.low) * z

    def _out_of_range(self) -> Any:
        return jnp.any(self.low > self.high)

    def _standard(self, upper: ArrayLike, p: Any) -> Any:
        return _module_of(p).where(upper, 1 - p, p)

    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        z, weights = legendre.leggauss(nodes)
        return (z + 1) / 2, weights

    def mean(self) -> Any:
        """The expected value."""
        return (self.low + self.high) / 2


class Exponential(_LocationScale):
    """The exponential law with mean `scale`."""

    scale: Any

    def __init__(self, scale: Any = 1.0) -> None:
        self.scale = check_real("Exponential's scale", scale, at_least=0, fix=_SCALE_FIX)

    def _place(self, z: ArrayLike) -> Any:
        return self.scale * z

    def _out_of_range(self) -> Any:
        return jnp.any(self.scale < 0)

    def _standard(self, upper: ArrayLike, p: Any) -> Any:
        xp = _module_of(p)
        return -xp.where(upper, xp.log(p), xp.log1p(-p))

    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return laguerre.laggauss(nodes)

    def mean(self) -> Any:
        """The expected value."""
        return self.scale
