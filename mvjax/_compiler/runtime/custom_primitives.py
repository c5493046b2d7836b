"""Define a primitive of our own. This is the one place that writes to JAX's tables of rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mvjax._base.settings import with_engine_settings

Rule = Callable[..., Any]


def define_primitive(
    name: str,
    evaluate: Rule,
    types: Rule,
    batched: Rule,
    *,
    derivative: Rule | None = None,
    transpose: Rule | None = None,
    lowering: Rule | None = None,
    cpu_lowering: Rule | None = None,
    multiple_results: bool = False,
    cacheable: bool = True,
) -> Primitive:
    """A primitive with these rules, each of which also takes its parameters by name.

    Args:
        name: How a trace shows it.
        evaluate: `evaluate(*operands)` gives the result.
        types: `types(*operands)` gives the result's abstract value from theirs.
        batched: `batched(operands, axes)` gives the result and its batch axis under `vmap`. At
            least one of the `axes` is not None.
        derivative: `derivative(primals, tangents)`, as for `jax.custom_jvp`.
        transpose: `transpose(cotangents, *operands)`, if it is linear.
        lowering: `lowering(context, *operands)` emits its code. The default traces `evaluate`.
        cpu_lowering: The same for a CPU, if that differs.
        multiple_results: Whether the result is a list.
        cacheable: Whether JAX may reuse its code for another use with equal parameters.
    """
    primitive = Primitive(name)
    primitive.multiple_results = multiple_results

    def batch(axis: Any, operands: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
        if any(each is not None for each in axes):
            return batched(operands, axes, **params)
        result = primitive.bind(*operands, **params)
        return result, [None] * len(result) if multiple_results else None

    primitive.def_impl(with_engine_settings(evaluate))
    primitive.def_abstract_eval(with_engine_settings(types))
    batching.fancy_primitive_batchers[primitive] = with_engine_settings(batch)
    if derivative:
        ad.primitive_jvps[primitive] = with_engine_settings(derivative)
    if transpose:
        ad.primitive_transposes[primitive] = with_engine_settings(transpose)
    lowering = lowering or lowering_of(evaluate, multiple_results)
    mlir.register_lowering(primitive, lowering, cacheable=cacheable)
    if cpu_lowering:
        mlir.register_lowering(primitive, cpu_lowering, platform="cpu", cacheable=cacheable)
    return primitive


def lowering_of(f: Rule, multiple_results: bool = False) -> Rule:
    """The lowering that traces `f`. It may run after the caller has left `jax.enable_x64`."""

    @with_engine_settings
    def lower(context: Any, *operands: Any, **params: Any) -> Any:
        is_wide = any(str(each.dtype) in {"float64", "int64"} for each in context.avals_in)
        with jax.enable_x64(jax.enable_x64.value or is_wide):
            rule = mlir.lower_fun(functools.partial(f, **params), multiple_results)
            return rule(context, *operands)

    return lower
