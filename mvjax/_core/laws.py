"""Probability laws, for initial particles and for jump marks."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e, laguerre, legendre

from mvjax._core.errors import check_real, is_traced
from mvjax._core.gaussian import tail_quantile

_SCALE_FIX = "A scale is a finite width, such as a standard deviation: pass 0 or more."
_MOST_NODES = 32
_MOST_TENSOR_NODES = 1024


class Law(eqx.Module):
    """A law on R or R^d. Subclass it, and write `sample`, to bring your own."""

    @abc.abstractmethod
    def sample(self, key: Array) -> Array:
        """One draw, of shape `()` or `(d,)`.

        Gradients flow through the draw, so write it as a smooth function of the law's
        parameters and of noise that does not depend on them.
        """

    def quadrature(self) -> tuple[Any, Any] | None:
        """Nodes, `(Q,)` or `(Q, d)`, and `(Q,)` weights that sum to 1, or None."""
        return None


class BuiltInLaw(Law):
    """A law drawn by inversion, straight from the engine's random bits."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return np.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(self)))

    @property
    def _uniforms(self) -> tuple[int, ...]:
        """The shape of the uniform numbers that one draw takes."""
        return self.shape

    @abc.abstractmethod
    def _invert(self, upper: Array, p: Array) -> Array:
        """The quantile at 1 - p where `upper`, else at p. Both tails keep full precision."""

    @abc.abstractmethod
    def mean(self) -> Any:
        """The expected value."""

    def quantile(self, u: Any) -> Array:
        """The inverse CDF of each coordinate."""
        u = jnp.asarray(u, float) if not isinstance(u, Array) else u
        return self._invert(u > 0.5, jnp.minimum(u, 1 - u))

    def sample(self, key: Array) -> Array:
        """One draw."""
        half_ulp = jnp.finfo(jnp.result_type(float)).eps / 4
        u = jax.random.uniform(key, self._uniforms)
        return self._invert(u >= 0.5, jnp.where(u >= 0.5, u - 0.5, u) + half_ulp)

    def __check_init__(self) -> None:
        name = type(self).__name__
        try:
            shape = self.shape
        except ValueError as error:
            raise ValueError(f"The arguments of {name} differ in length. Match them.") from error
        if len(shape) > 1 or 0 in shape:
            raise ValueError(f"{name} got arguments of shape {shape}. Pass scalars or vectors.")


class _LocationScale(BuiltInLaw):
    """loc + scale * Z, where Z has independent coordinates."""

    @abc.abstractmethod
    def _place(self, z: Any) -> Any: ...

    @abc.abstractmethod
    def _standard(self, upper: Array, p: Array) -> Array: ...

    @abc.abstractmethod
    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]: ...

    def _invert(self, upper: Array, p: Array) -> Array:
        return self._place(self._standard(upper, p))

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

    def _place(self, z: Any) -> Any:
        return self.loc + self.scale * z

    def mean(self) -> Any:
        """The expected value."""
        return self.loc


class Normal(_Symmetric):
    """The normal law with mean `loc` and standard deviation `scale`."""

    def _standard(self, upper: Array, p: Array) -> Array:
        z = tail_quantile(p)
        return jnp.where(upper, z, -z)

    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return hermite_e.hermegauss(nodes)

    def quantile(self, u: Any) -> Array:
        """The inverse CDF of each coordinate."""
        return self._place(jax.scipy.special.ndtri(jnp.asarray(u)))


class Laplace(_Symmetric):
    """The law with density exp(-|x - loc| / scale) / (2 scale)."""

    def _standard(self, upper: Array, p: Array) -> Array:
        return jnp.where(upper, -1, 1) * jnp.log(2 * p)

    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        z, weights = laguerre.laggauss(nodes // 2)
        return np.concatenate([-z, z]), np.tile(weights, 2)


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

    def _standard(self, upper: Array, p: Array) -> Array:
        return jnp.where(upper, 1 - p, p)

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

    def _place(self, z: Any) -> Any:
        return self.scale * z

    def _standard(self, upper: Array, p: Array) -> Array:
        return -jnp.where(upper, jnp.log(p), jnp.log1p(-p))

    def _rule(self, nodes: int) -> tuple[np.ndarray, np.ndarray]:
        return laguerre.laggauss(nodes)

    def mean(self) -> Any:
        """The expected value."""
        return self.scale


class PointMass(BuiltInLaw):
    """All mass at `value`."""

    value: Any

    def __init__(self, value: Any = 0.0) -> None:
        self.value = check_real("PointMass's value", value)

    def _invert(self, upper: Array, p: Array) -> Array:
        return self.value + jnp.zeros_like(p)

    def mean(self) -> Any:
        """The expected value."""
        return self.value

    def quadrature(self) -> tuple[Any, Any]:
        """The point itself."""
        return jnp.asarray(self.value)[None], np.ones(1)


class Discrete(BuiltInLaw):
    """`values[k]`, a scalar or a vector, with a probability proportional to `weights[k]`."""

    values: Any
    weights: Any

    def __init__(self, values: Any, weights: Any = None) -> None:
        self.values = check_real("Discrete's values", values)
        shape = jnp.shape(self.values)
        if len(shape) not in {1, 2} or 0 in shape:
            raise ValueError(f"Discrete's values have shape {shape}. Pass (K,) or (K, d), K ≥ 1.")
        weights = np.ones(shape[0]) if weights is None else weights
        self.weights = check_real("Discrete's weights", weights, at_least=0)
        if jnp.shape(self.weights) != shape[:1]:
            raise ValueError(f"Discrete has {shape[0]} values. Pass one weight for each.")
        if not is_traced(self.weights) and not np.any(self.weights):
            raise ValueError("Discrete's weights are all 0. Make at least one positive.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return jnp.shape(self.values)[1:]

    @property
    def _uniforms(self) -> tuple[int, ...]:
        return ()

    def _invert(self, upper: Array, p: Array) -> Array:
        values, weights = map(jnp.asarray, self.quadrature())
        if values.ndim == 1:
            order = jnp.argsort(values)
            values, weights = values[order], weights[order]
        from_below = jnp.searchsorted(jnp.cumsum(weights), p)
        from_above = len(weights) - 1 - jnp.searchsorted(jnp.cumsum(weights[::-1]), p, "right")
        return values[jnp.where(upper, from_above, from_below)]

    def _log_mass(self, z: Array) -> Array:
        values, weights = self.quadrature()
        same = jnp.asarray(values, z.dtype) == z
        return jnp.log(jnp.sum(weights * same.reshape(len(weights), -1).all(axis=1)))

    def mean(self) -> Any:
        """The expected value."""
        values, weights = self.quadrature()
        return (values.T * weights).sum(axis=-1)

    def quadrature(self) -> tuple[Any, Any]:
        """The values and their probabilities."""
        return self.values, self.weights / self.weights.sum()


def is_law(candidate: Any) -> bool:
    """Whether `candidate` can be drawn from. Any object with a `sample(key)` can."""
    is_table = hasattr(candidate, "__array__")  # pandas has an unrelated `sample`.
    return callable(getattr(candidate, "sample", None)) and not is_table


def has_negative_scale(law: Any) -> Any:
    """The constructors' check, for parameters that are known only at run time."""
    if isinstance(law, Uniform):
        return jnp.any(law.low > law.high)
    if isinstance(law, Discrete):
        return jnp.any(law.weights < 0)
    return jnp.any(law.scale < 0) if isinstance(law, _Symmetric | Exponential) else False
