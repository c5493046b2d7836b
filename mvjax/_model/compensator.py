"""∫ γ ν(dz) for one source, by a rule that suits the way in which γ depends on z."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.checks import is_traced
from mvjax._base.platforms import accelerated
from mvjax._laws.levy import Source
from mvjax._usercode.dependence import ADDING, MULTIPLYING, REARRANGING, Dependence, dependence_of
from mvjax._usercode.programs import Program
from mvjax._usercode.separating import Entangled, separated_mean

# Nodes, if they are visited once for all particles, and if they are visited for each.
FINE, COARSE = 4096, 104

_GENTLE = ADDING | MULTIPLYING | REARRANGING | {"convert_element_type", "exp", "expm1", "square"}
_GENTLE |= {"integer_pow"}
_SMOOTH = _GENTLE | {"atan", "cos", "cosh", "div", "erf", "log", "log1p", "logistic", "pow"}
_SMOOTH |= {"rsqrt", "sin", "sinh", "sqrt", "tanh"}


class Integral(NamedTuple):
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
) -> Integral:
    """The integral over the marks. `zero` is one of them, and `gamma` closes over the `state`."""
    program = Program.of(gamma, zero)
    kind, mean = dependence_of(program), source.mean_mark()
    if mean is not None and kind != Dependence.NONLINEAR:
        if kind == Dependence.LINEAR and not is_traced(mean) and not np.any(mean):
            return Integral(None, exact=True)
        return Integral(gamma(zero + jnp.asarray(mean, zero.dtype)), exact=True)
    nodes, weights = quadrature()
    # In several dimensions no fine rule rivals Gauss's on a smooth function.
    easy = _GENTLE if zero.size == 1 else _SMOOTH
    if source.may_refine and not _suits_gauss(source, program, easy):
        try:
            return Integral(separated_mean(program, state, *_fine(source, FINE, zero)), nodes=FINE)
        except Entangled:
            if not _suits_gauss(source, program, _SMOOTH):
                return Integral(summed(gamma, *_fine(source, COARSE, zero)), nodes=COARSE)
    if kind == Dependence.LINEAR:
        value = gamma(jnp.tensordot(weights, nodes, 1, precision="highest"))
        return Integral(value, exact=source.has_gauss_rule or source.is_finite)
    if accelerated():  # There a sum for each particle is a kernel, and a pass over memory.
        with contextlib.suppress(Entangled):
            return Integral(separated_mean(program, state, nodes, weights), exact=source.is_finite)
    return Integral(summed(gamma, nodes, weights), exact=source.is_finite)


def _suits_gauss(source: Source, program: Program, primitives: set[str]) -> bool:
    """Whether there is a Gauss rule, and γ is affine or passes z through these alone."""
    marked = program.downstream(program.arguments)
    steps = {op.name for op in program.ops if not marked.isdisjoint(op.inputs)}
    is_affine = dependence_of(program) != Dependence.NONLINEAR
    return source.has_gauss_rule and (is_affine or steps <= primitives)


def summed(gamma: Callable[[Array], Array], nodes: Array, weights: Array) -> Array:
    return (jax.vmap(gamma, out_axes=-1)(nodes) * weights).sum(axis=-1)


def _fine(source: Source, count: int, zero: Array) -> tuple[Array, Array]:
    nodes, weights, _ = source.fine_rule(count)
    return jnp.asarray(nodes, zero.dtype), jnp.asarray(weights, zero.dtype)
