"""What the package asks of a law.

A law is any object with a `sample(key)`, so the questions are functions and not methods. A
built-in law answers them in closed form. Any other gets the answer that assumes nothing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._laws.discrete import Discrete
from mvjax._laws.law import BuiltInLaw


class Inversion(NamedTuple):
    """How to make one draw from uniform numbers of shape `uniforms`.

    `invert(upper, p)` is the quantile at 1 - p where `upper`, and otherwise at p.
    """

    uniforms: tuple[int, ...]
    invert: Callable[[Array, Array], Array]


def is_law(candidate: Any) -> bool:
    """Whether `candidate` can be drawn from. Any object with a `sample(key)` can."""
    is_table = hasattr(candidate, "__array__")  # pandas has an unrelated `sample`.
    return callable(getattr(candidate, "sample", None)) and not is_table


def draw_shape(law: Any) -> tuple[int, ...]:
    """The shape of one draw from a law."""
    if isinstance(law, BuiltInLaw):
        return law.shape
    return jax.eval_shape(lambda: jnp.asarray(law.sample(jax.random.key(0)))).shape


def particle_shape(x0: Any) -> tuple[int, ...]:
    """The shape of one particle of a law or a cloud."""
    return draw_shape(x0) if is_law(x0) else np.shape(x0)[1:]


def inversion(law: Any) -> Inversion | None:
    """How to draw straight from random bits, or None if only `sample` can."""
    return Inversion(law._uniforms, law._invert) if isinstance(law, BuiltInLaw) else None


def known_mean(law: Any) -> Any:
    """The expected value, or None if it has no closed form."""
    return law.mean() if isinstance(law, BuiltInLaw) else None


def landmarks(law: Any) -> np.ndarray | None:
    """Points in float64 that are spread about as the law is, or None if none are known."""
    if not isinstance(law, BuiltInLaw):
        return None
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), law)._landmarks()


def quadrature_rule(law: Any) -> tuple[Any, Any] | None:
    """Nodes and weights, or None if the law has none."""
    return law.quadrature() if hasattr(law, "quadrature") else None


def mass_parameters(law: Any) -> Any:
    """The parameters that choose between draws, and so have no pathwise derivative."""
    return law.weights if isinstance(law, Discrete) else None


def log_mass(law: Any, z: Array) -> Any:
    """The part of the log-likelihood of the draw `z` that depends on `mass_parameters`."""
    if not isinstance(law, Discrete):
        return 0
    values, weights = law.quadrature()
    same = jnp.asarray(values, z.dtype) == z
    return jnp.log(jnp.sum(weights * same.reshape(len(weights), -1).all(axis=1)))


def is_out_of_range(law: Any) -> Any:
    """The constructors' check, for parameters that are known only at run time."""
    return law._out_of_range() if isinstance(law, BuiltInLaw) else False
