"""From a start with named leaves to one of plain vectors."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.state_tree import StateTree, side_by_side
from mvjax._base.trees import named_leaves
from mvjax._equation.laws.discrete import PointMass
from mvjax._equation.laws.interface import draw_shape, draws_integers, is_law
from mvjax._equation.laws.product import Product, Rows


def flat_start(x0: PyTree) -> tuple[Any, StateTree | None]:
    """`x0` as a law or as `(N, d)` particles, and its tree. A plain start is left as it is."""
    if not _is_tree(x0):
        return x0, None
    parts = {name or "x": _checked(name, part) for name, part in named_leaves(x0, _is_part).items()}
    counts = {name: len(part) for name, part in parts.items() if not is_law(part)}
    if len(set(counts.values())) > 1:
        raise ValueError(f"The leaves of x0 have {counts} rows. Give each one for every particle.")
    shapes = tuple(draw_shape(p) if is_law(p) else p.shape[1:] for p in parts.values())
    if not parts or any(0 in shape for shape in shapes):
        raise ValueError("x0 or one of its leaves is empty. Give each leaf a law or particles.")
    tree = StateTree(jax.tree.structure(x0, _is_part), shapes, tuple(map(_kind, parts.values())))

    floats = [a for a in jax.tree.leaves(parts) if np.dtype(getattr(a, "dtype", int)).kind == "f"]
    dtype = jnp.result_type(1.0, *floats)
    for (name, part), kind in zip(parts.items(), tree.kinds, strict=True):
        parts[name] = _exactly(name, part, dtype) if kind == "i" else part
    if len(counts) < len(parts):
        laws = {name: part if is_law(part) else Rows(part) for name, part in parts.items()}
        return Product(laws, tuple(laws), (tree.size,)), tree
    # NumPy's float64 is kept, so that a loss of digits on the way in shows.
    is_numpy = all(isinstance(part, np.ndarray) for part in parts.values())
    wide = np.result_type(dtype, *floats) if is_numpy else dtype
    return side_by_side([*parts.values()], 1, wide), tree


def _is_tree(x0: PyTree) -> bool:
    """A plain list or tuple of numbers is an array of particles. So is a table."""
    if is_law(x0):
        return len(draw_shape(x0)) > 1
    if hasattr(x0, "__array__") or isinstance(x0, jax.Array):
        return np.ndim(x0) > 2
    if type(x0) not in {list, tuple}:
        return not jax.tree_util.all_leaves([x0])
    is_uneven = type(x0) is tuple and len({getattr(item, "shape", None) for item in x0}) > 1
    return _holds_names_or_laws(x0) or (is_uneven and all(np.ndim(item) for item in x0))


def _holds_names_or_laws(items: Any) -> bool:
    return any(is_law(item) or isinstance(item, Mapping) for item in items[:64])


def _is_part(node: PyTree) -> bool:
    return is_law(node) or (type(node) is list and not _holds_names_or_laws(node))


def _checked(name: str, part: Any) -> Any:
    """A leaf of x0 as a law, or as an array with a row for each particle."""
    if is_law(part):
        return part
    array = (
        jnp.asarray(part) if isinstance(part, jax.Array) or is_traced(part) else np.asarray(part)
    )
    if array.dtype.kind not in "iub" and array.dtype not in (np.float32, np.float64):
        raise TypeError(
            f"The leaf {name} of x0 has dtype {array.dtype}. Pass float32, float64 or integer "
            "particles, or a law such as mv.Normal(0.0, 1.0)."
        )
    return array if array.ndim else PointMass(part)


def _kind(part: Any) -> str:
    return ("i" if draws_integers(part) else "f") if is_law(part) else StateTree.of(part).kinds[0]


def _exactly(name: str, part: Any, dtype: DTypeLike) -> Any:
    """An integer leaf, unless `dtype` would round it. One that `jit` hides becomes NaN if so."""
    limit = largest_integer(dtype)
    if is_traced(part):
        return part if is_law(part) else jnp.where(abs(part.astype(dtype)) <= limit, part, jnp.nan)
    values: Any = getattr(part, "values", getattr(part, "value", 0)) if is_law(part) else part
    if (largest := abs(1.0 * values).max() if np.ndim(values) else abs(values)) > limit:
        raise ValueError(
            f"The integer leaf {name} of x0 reaches {largest:.3g}, but a {np.dtype(dtype)} run "
            f'holds integers up to {limit}. Call jax.config.update("jax_enable_x64", True), and '
            "pass no float32 leaf."
        )
    return part


def largest_integer(dtype: DTypeLike) -> int:
    """The largest whole number that floats of this `dtype` tell from the next."""
    return 2 ** (jnp.finfo(dtype).nmant + 1) - 1
