"""Swap the primitives that XLA calls one element at a time on a CPU for ones that vectorise.

The swap happens when a program is lowered for a CPU. Until then, and on other devices, the
stand-in means just what the original does.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mvjax._base.checks import is_traced
from mvjax._base.platforms import accelerated
from mvjax._base.trees import stacked_in_front
from mvjax._tuning import angles, powers, sorting
from mvjax._usercode.programs import Op, Program

_BOTH: Any = {
    "sin": angles.sin,
    "cos": angles.cos,
    "tan": angles.tan,
    "pow": powers.power,
}
FASTER: dict[str, dict[str, Callable[..., Array]]] = {
    "float32": _BOTH | {"atan2": angles.atan2},
    "float64": dict(_BOTH),
}
if jax.__version_info__ < (0, 12, 1):  # From then on, XLA's own are as fast.
    FASTER["float32"] |= {"atan": angles.atan, "asin": angles.asin, "acos": angles.acos}
    FASTER["float64"] |= {"log": powers.log}

_STAND_IN = Primitive("vectorised")


def apply_fast(op: Op, *values: Any) -> list[Any]:
    """`op.apply`, by the faster way if there is one."""
    if op.name == "sort" and op.params["num_keys"] == 1 and values[0].size >= sorting.FEWEST:
        return op.apply(*values) if accelerated() else _sorted(op, *values)
    types = {jnp.result_type(v).name for v in values}
    if len(types) != 1 or op.name not in FASTER.get(types.pop(), ()) or op.params.get("accuracy"):
        return op.apply(*values)
    if op.name == "pow" and not is_traced(p := values[1]) and not np.ndim(p):
        if p == 0.5:  # XLA makes a root of it.
            return op.apply(*values)
        if abs(p) <= 4 and p % 1 == 0:
            return [lax.integer_pow(values[0], int(p))]
    if accelerated():
        return op.apply(*values)
    return [_STAND_IN.bind(*jnp.broadcast_arrays(*values), name=op.name)]


def _sorted(op: Op, *values: Array) -> list[Array]:
    if values[0].dtype.name not in {"float32", "float64", "int32", "int64"}:
        return op.apply(*values)
    arrays = [jnp.moveaxis(a, op.params["dimension"], -1) for a in values]
    if len(arrays) == 1:
        arrays = [sorting.ordered(arrays[0])]
    else:
        places = sorting.order(arrays[0])
        arrays = [jnp.take_along_axis(a, places, -1, mode="clip") for a in arrays]
    return [jnp.moveaxis(a, -1, op.params["dimension"]) for a in arrays]


def _original(*args: Array, name: str) -> Array:
    return getattr(lax, name)(*args)


def _faster(*args: Array, name: str) -> Array:
    return FASTER[args[0].dtype.name][name](*args)


def _derivative(primals: Any, tangents: Any, *, name: str) -> tuple[Array, Array]:
    """JAX's own rule, with the swap made in it too."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def f(*moved: Array) -> Array:
        given = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
        return _original(*given.values(), name=name)

    point, direction = ([a[k] for k in moving] for a in (primals, tangents))
    program = Program.of(lambda: jax.jvp(f, point, direction))
    value, change = program.run([], apply_fast)
    return value, change


def _batched(args: Any, axes: Any, *, name: str) -> tuple[Array, int]:
    if len(set(axes)) == 1:
        return _STAND_IN.bind(*args, name=name), axes[0]
    return _STAND_IN.bind(*stacked_in_front(args, axes), name=name), 0


def _lowered(f: Callable[..., Array], context: Any, *args: Any, name: str) -> Any:
    with jax.enable_x64(jax.enable_x64.value or context.avals_in[0].dtype == jnp.float64):
        return mlir.lower_fun(functools.partial(f, name=name), False)(context, *args)


_STAND_IN.def_abstract_eval(lambda *args, name: args[0].update(weak_type=False))
_STAND_IN.def_impl(_original)
mlir.register_lowering(_STAND_IN, functools.partial(_lowered, _original))
mlir.register_lowering(_STAND_IN, functools.partial(_lowered, _faster), platform="cpu")
ad.primitive_jvps[_STAND_IN] = _derivative
batching.primitive_batchers[_STAND_IN] = _batched
