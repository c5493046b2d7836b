"""The base classes of laws, for initial particles and for jump marks."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.settings import with_engine_settings
from mvjax._equation.laws.rules import Rule


class Law(eqx.Module):
    """A law on R or R^d. Subclass it, and write `sample`, to bring your own."""

    @abc.abstractmethod
    def sample(self, key: Array) -> Array:
        """One draw. For the marks of jumps its shape is `()` or `(d,)`.

        Gradients flow through the draw, so write it as a smooth function of the law's
        parameters and of noise that does not depend on them.
        """

    def quadrature(self) -> tuple[Any, Any] | None:
        """Nodes, `(Q,)` or `(Q, d)`, and `(Q,)` weights that sum to 1, or None."""
        return None


@dataclasses.dataclass(frozen=True)
class Drawn:
    """Passed to a subclass in place of a key, it makes `super().sample(key)` return `value`."""

    law: Law
    value: Array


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

    def _invert_far(self, upper: Array, p: Array) -> Array:
        """`_invert`, also for a p below what random bits can give."""
        return self._invert(upper, p)

    def _fine_rule(self, count: int) -> Rule | None:
        """A rule of about `count` nodes that needs no smoothness, or None."""
        return None

    def _typical_points(self) -> Any:
        """Points that are spread about as the law is, or None."""
        return None

    def _out_of_range(self) -> Any:
        """Whether a parameter, which may be traced, is one that the constructor refuses."""
        return False

    @abc.abstractmethod
    def mean(self) -> Any:
        """The expected value."""

    @with_engine_settings
    def quantile(self, u: ArrayLike) -> Array:
        """The inverse CDF of each coordinate."""
        u = jnp.asarray(u, float) if not isinstance(u, Array) else u
        return self._invert(u > 0.5, jnp.minimum(u, 1 - u))

    @with_engine_settings
    def sample(self, key: Array) -> Array:
        """One draw."""
        if isinstance(key, Drawn) and key.law is self:
            return key.value
        half_ulp = jnp.finfo(jnp.result_type(float)).eps / 4
        u = jax.random.uniform(key, self._uniforms)
        return self._invert(u >= 0.5, jnp.where(u >= 0.5, u - 0.5, u) + half_ulp)

    def __check_init__(self) -> None:
        name = type(self).__name__
        try:
            shape = self.shape
        except ValueError as error:
            raise ValueError(f"The arguments of {name} differ in length. Match them.") from error
        if 0 in shape:
            raise ValueError(f"{name} got arguments of shape {shape}. Pass at least one number.")
