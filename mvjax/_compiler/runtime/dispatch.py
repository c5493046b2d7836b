"""Trace one function in two ways, for a CPU and for a GPU, without a CPU paying for both.

`lax.platform_dependent` traces both of its branches, and differentiates both. That would multiply
the wait for a first result. So the GPU's branch is one opaque primitive that holds the function,
which is traced only when it is lowered. Its derivatives and batches are such primitives too.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import jaxpr_as_fun, unmapped_aval
from jax.interpreters import ad
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.settings import with_present_settings
from mvjax._base.trees import replaced
from mvjax._compiler.runtime.custom_primitives import define_primitive
from mvjax._compiler.runtime.platforms import TARGET, Target, on_cpu, tracing_for_native

F = TypeVar("F", bound=Callable[..., Any])
Flat = Callable[..., Sequence[Any]]  # (target, *arrays) -> arrays


def platform_dispatch(f: F) -> F:
    """`f`, traced with the `Target` that suits the device.

    Its result types must not depend on that.
    """

    @functools.wraps(f)
    def call(*args: Any) -> PyTree:
        traced, fixed = eqx.partition(args, is_traced)
        arrays, structure = jax.tree.flatten(traced)
        if not arrays or tracing_for_native():  # Under `jax.disable_jit` nothing is traced.
            return f(*args)
        context = contextvars.copy_context()

        @with_present_settings
        def for_target(target: Target, *arrays: Any) -> Any:
            given = eqx.combine(jax.tree.unflatten(structure, arrays), fixed)
            with TARGET(target):
                return context.copy().run(f, *given)

        def flat(target: Target, *arrays: Any) -> list[Any]:
            return jax.tree.leaves(for_target(target, *arrays))

        trace = jax.make_jaxpr(functools.partial(for_target, Target.CPU), return_shape=True)
        general, shapes = trace(*arrays)
        # A function cannot be deferred if it closes over tracers, which would be gone when it is
        # lowered, or if it has an effect, which must be declared now.
        if is_traced(general.consts) or general.effects:
            other = functools.partial(flat, Target.GPU)
        else:
            other = functools.partial(_deferred, flat, general.out_avals)
        results = on_cpu(jaxpr_as_fun(general), other, *arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return cast(F, call)


def lazily(f: Callable[..., PyTree], shapes: PyTree, *args: Any) -> PyTree:
    """`f(*args)`, whose results have these `shapes`. `jit` traces it only if they are used.

    `f` must have no effects, and close over no tracer.
    """
    traced, fixed = eqx.partition(args, is_traced)
    (arrays, structure), context = jax.tree.flatten(traced), contextvars.copy_context()
    if not arrays:
        return f(*args)

    @with_present_settings
    def flat(_: Target, *arrays: Any) -> list[Any]:
        given = eqx.combine(jax.tree.unflatten(structure, arrays), fixed)
        return jax.tree.leaves(context.copy().run(f, *given))

    types = [jax.core.ShapedArray(a.shape, a.dtype) for a in jax.tree.leaves(shapes)]
    return jax.tree.unflatten(jax.tree.structure(shapes), _deferred(flat, types, *arrays))


def _deferred(f: Flat, types: Sequence[Any], *arrays: Any) -> list[Any]:
    return deferred_p.bind(*arrays, f=f, types=tuple(types))


def _evaluated(*arrays: Any, f: Flat, types: Any) -> Sequence[Any]:
    return f(Target.GPU_NO_GRAD, *arrays)


def _derivative(primals: PyTree, tangents: PyTree, *, f: Flat, types: Any) -> tuple[Any, Any]:
    count, moving = len(primals), [k for k, t in enumerate(tangents) if type(t) is not ad.Zero]
    changes = [each.to_tangent_aval() for each in types]
    floats = [k for k, each in enumerate(changes) if each.dtype != jax.dtypes.float0]

    def push(target: Target, *arrays: Any) -> list[Any]:
        def of_moving(*moved: Any) -> list[Any]:
            results = f(Target.GPU, *replaced(arrays[:count], moving, moved))
            return [results[k] for k in floats]

        return jax.jvp(of_moving, tuple(arrays[k] for k in moving), arrays[count:])[1]

    direction = [tangents[k] for k in moving]
    pushed = _deferred(push, [changes[k] for k in floats], *primals, *direction)
    return _deferred(f, types, *primals), replaced([*map(ad.Zero, changes)], floats, pushed)


def _transposed(cotangents: Any, *operands: Any, f: Flat, types: Any) -> list[Any]:
    linear = [k for k, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [k for k in range(len(operands)) if k not in linear]
    shapes, blank = [operands[k].aval for k in linear], [None] * len(operands)

    def pull(target: Target, *arrays: Any) -> Sequence[Any]:
        given = replaced(blank, known, arrays[: len(known)])
        transpose = jax.linear_transpose(
            lambda *moved: tuple(f(target, *replaced(given, linear, moved))), *shapes
        )
        return transpose(arrays[len(known) :])

    arrays = [*(operands[k] for k in known), *map(ad.instantiate_zeros, cotangents)]
    return replaced(blank, linear, _deferred(pull, shapes, *arrays))


def _batched(arrays: Any, axes: Any, *, f: Flat, types: Any) -> tuple[Any, Any]:
    size = next(a.shape[k] for a, k in zip(arrays, axes, strict=True) if k is not None)

    def mapped(target: Target, *arrays: Any) -> Sequence[Any]:
        return jax.vmap(functools.partial(f, target), tuple(axes))(*arrays)

    stacked = [unmapped_aval(size, 0, each) for each in types]
    return _deferred(mapped, stacked, *arrays), [0] * len(types)


deferred_p = define_primitive(
    "deferred",
    _evaluated,
    lambda *arrays, f, types: types,
    _batched,
    derivative=_derivative,
    transpose=_transposed,
    multiple_results=True,
)
