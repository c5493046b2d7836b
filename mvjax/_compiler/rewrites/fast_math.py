"""Replace the primitives that XLA calls one element at a time on a CPU by ones that vectorise.

The replacement happens when a program is lowered for a CPU. Until then, and on other devices,
`fast_math_p` means just what the original primitive does.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.trees import batch_axes_to_front
from mvjax._compiler.jaxpr import ELEMENTWISE, Eqn, FlatJaxpr
from mvjax._compiler.rewrites import exponentials, powers, sorting, trigonometry
from mvjax._compiler.runtime import define_primitive, lowering_of, tracing_for_gpu

_BOTH: dict[str, Callable[..., Array]] = {
    "sin": trigonometry.sin,
    "cos": trigonometry.cos,
    "tan": trigonometry.tan,
    "pow": powers.power,
}
FASTER: dict[str, dict[str, Callable[..., Array]]] = {
    "float32": _BOTH | {"atan2": trigonometry.atan2},
    "float64": dict(_BOTH),
}
if jax.__version_info__ < (0, 12, 1):  # From then on, XLA's own are as fast.
    FASTER["float32"] |= {
        "atan": trigonometry.atan,
        "asin": trigonometry.asin,
        "acos": trigonometry.acos,
    }
    FASTER["float64"] |= {"log": powers.log}

# What the native compiler has in place of a maths library. The inverse angles suit float32 alone.
POLYNOMIALS: dict[str, Callable[..., Array]] = {
    "sin": trigonometry.sin_within_reach,
    "cos": trigonometry.cos_within_reach,
    "pow": powers.power,
    "log": powers.log,
    **{name: getattr(trigonometry, name) for name in ("atan2", "atan", "asin", "acos")},
    **{name: getattr(exponentials, name) for name in ("exp", "expm1", "log1p", "logistic")},
    **{name: getattr(exponentials, name) for name in ("tanh", "sinh", "cosh")},
}


def apply_fast(eqn: Eqn, *values: Any) -> list[Any]:
    """`eqn.apply`, by a faster function if there is one."""
    if eqn.name == "sort" and eqn.params["num_keys"] == 1 and values[0].size >= sorting.FEWEST:
        return eqn.apply(*values) if tracing_for_gpu() else _sorted(eqn, *values)
    types = {jnp.result_type(v).name for v in values} if eqn.name in ELEMENTWISE else set()
    if len(types) != 1 or eqn.name not in FASTER.get(types.pop(), ()):
        return eqn.apply(*values)
    if eqn.name == "pow" and not is_traced(p := values[1]) and not np.ndim(p):
        if p == 0.5:  # XLA makes a root of it.
            return eqn.apply(*values)
        if abs(p) <= 4 and p % 1 == 0:
            return [lax.integer_pow(values[0], int(p))]
    if tracing_for_gpu():
        return eqn.apply(*values)
    return [fast_math_p.bind(*jnp.broadcast_arrays(*values), name=eqn.name)]


def _sorted(eqn: Eqn, *values: Array) -> list[Array]:
    if values[0].dtype.name not in {"float32", "float64", "int32", "int64"}:
        return eqn.apply(*values)
    arrays = [jnp.moveaxis(a, eqn.params["dimension"], -1) for a in values]
    if len(arrays) == 1:
        arrays = [sorting.ordered(arrays[0])]
    else:
        places = sorting.order(arrays[0])
        arrays = [jnp.take_along_axis(a, places, -1, mode="clip") for a in arrays]
    return [jnp.moveaxis(a, -1, eqn.params["dimension"]) for a in arrays]


def _original(*args: Array, name: str) -> Array:
    return getattr(lax, name)(*args)


def _faster(*args: Array, name: str) -> Array:
    return FASTER[args[0].dtype.name][name](*args)


def _derivative(primals: PyTree, tangents: PyTree, *, name: str) -> tuple[Array, Array]:
    """JAX's own rule, whose elementary functions are replaced too."""
    moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def f(*moved: Array) -> Array:
        given = dict(enumerate(primals)) | dict(zip(moving, moved, strict=True))
        return _original(*given.values(), name=name)

    point, direction = ([a[k] for k in moving] for a in (primals, tangents))
    jaxpr = FlatJaxpr.of(lambda: jax.jvp(f, point, direction))
    value, change = jaxpr.run([], apply_fast)
    return value, change


def _batched(args: Any, axes: Any, *, name: str) -> tuple[Array, int]:
    if len(set(axes)) == 1:
        return fast_math_p.bind(*args, name=name), axes[0]
    return fast_math_p.bind(*batch_axes_to_front(args, axes), name=name), 0


fast_math_p = define_primitive(
    "vectorised",
    _original,
    lambda *args, name: args[0].update(weak_type=False),
    _batched,
    derivative=_derivative,
    cpu_lowering=lowering_of(_faster),
)
