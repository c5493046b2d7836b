"""∫ γ ν(dz) for one source, by a rule that suits the way in which γ depends on z."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.checks import is_traced
from mvjax._base.settings import rewrites_enabled
from mvjax._compiler.jaxpr import (
    ADDING,
    MULTIPLYING,
    REARRANGING,
    Dependence,
    FlatJaxpr,
    NotSeparable,
    dependence_of,
    separated_mean,
    value_eqns,
)
from mvjax._compiler.runtime import tracing_for_gpu
from mvjax._equation.laws import Source

# The nodes of a fine rule: if γ separates, so that all particles share them, and if each particle
# needs its own.
FINE, COARSE = 4096, 104

_GENTLE = ADDING | MULTIPLYING | REARRANGING | {"convert_element_type", "exp", "expm1", "square"}
_GENTLE |= {"integer_pow"}
_SMOOTH = _GENTLE | {"atan", "cos", "cosh", "div", "erf", "log", "log1p", "logistic", "pow"}
_SMOOTH |= {"rsqrt", "sin", "sinh", "sqrt", "tanh"}


class MarkIntegral(NamedTuple):
    """`value` is None if it is known to be 0. If a fine rule was used, it had `nodes`."""

    value: Array | None
    exact: bool = False
    nodes: int | None = None


def integrate(
    gamma: Callable[[Array], Array],
    source: Source,
    quadrature: Callable[[], tuple[Array, Array]],
    zero: Array,
    state: list[Any],
) -> MarkIntegral:
    """The integral of `gamma` over the marks. `zero` is a mark of zeros, and `state` is t and x."""
    jaxpr = FlatJaxpr.of(gamma, zero)

    def separated(nodes: Array, weights: Array) -> Array:
        if not rewrites_enabled():
            return summed(gamma, nodes, weights)
        return separated_mean(jaxpr, state, nodes, weights)

    kind, mean = dependence_of(jaxpr), source.mean_mark()
    if mean is not None and kind != Dependence.NONLINEAR:
        if kind == Dependence.LINEAR and is_centred(source):
            return MarkIntegral(None, exact=True)
        return MarkIntegral(gamma(zero + jnp.asarray(mean, zero.dtype)), exact=True)
    nodes, weights = quadrature()
    # In several dimensions no fine rule rivals Gauss's on a smooth function.
    easy = _GENTLE if zero.size == 1 else _SMOOTH
    if source.may_refine and not _suits_gauss(source, jaxpr, easy):
        try:
            return MarkIntegral(separated(*_fine(source, FINE, zero)), nodes=FINE)
        except NotSeparable:
            if not _suits_gauss(source, jaxpr, _SMOOTH):
                return MarkIntegral(summed(gamma, *_fine(source, COARSE, zero)), nodes=COARSE)
    if kind == Dependence.LINEAR:
        value = gamma(jnp.tensordot(weights, nodes, 1, precision="highest"))
        return MarkIntegral(value, exact=source.has_gauss_rule or source.is_finite)
    if tracing_for_gpu():  # On a GPU, a sum for each particle is a kernel and a pass over memory.
        with contextlib.suppress(NotSeparable):
            return MarkIntegral(separated(nodes, weights), exact=source.is_finite)
    return MarkIntegral(summed(gamma, nodes, weights), exact=source.is_finite)


def is_centred(source: Source) -> bool:
    """Whether the marks' mean is known to be 0."""
    mean = source.mean_mark()
    return mean is not None and not is_traced(mean) and not np.any(mean)


def _suits_gauss(source: Source, jaxpr: FlatJaxpr, primitives: set[str]) -> bool:
    """Whether there is a Gauss rule, and γ is affine or passes z through these alone."""
    marked = jaxpr.downstream(jaxpr.arguments)
    steps = {eqn.name for eqn in value_eqns(jaxpr) if not marked.isdisjoint(eqn.inputs)}
    is_affine = dependence_of(jaxpr) != Dependence.NONLINEAR
    return source.has_gauss_rule and (is_affine or steps <= primitives)


def summed(gamma: Callable[[Array], Array], nodes: Array, weights: Array) -> Array:
    return (jax.vmap(gamma, out_axes=-1)(nodes) * weights).sum(axis=-1)


def _fine(source: Source, count: int, zero: Array) -> tuple[Array, Array]:
    nodes, weights, _ = source.fine_rule(count)
    return jnp.asarray(nodes, zero.dtype), jnp.asarray(weights, zero.dtype)
