"""Operations that only move the entries of small arrays, done while tracing and so for free."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvjax._compiler.jaxpr import Eqn

# These build an array entry by entry.
JOINING = {
    "concatenate",
    "stack",
    "pad",
    "dynamic_update_slice",
    "gather",
    "scatter",
    "scatter-add",
}
# Where the indices are among the operands of those that `counts` can probe.
_INDICES = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "scatter-add": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    "pad": slice(0),
}


def moved(eqn: Eqn, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """An equation's results on object arrays of entries, or None if NumPy has no such operation."""
    first, p = operands[0], eqn.params
    match eqn.name:
        case "concatenate":
            return [np.concatenate(operands, p["dimension"])]
        case "stack":
            return [np.stack(operands, p["axis"])]
        case "unstack":
            rows = np.moveaxis(first, p["axis"], 0)
            return [rows[k, ...] for k in range(len(rows))]
        case "split":
            return np.split(first, np.cumsum(p["sizes"])[:-1], p["axis"])
        case "slice":
            strides = p["strides"] or [1] * first.ndim
            part: Any = *map(slice, p["start_indices"], p["limit_indices"], strides), ...
            return [first[part]]
        case "squeeze":
            return [first.squeeze(p["dimensions"])]
        case "reshape" if p["dimensions"] is None:
            return [first.reshape(p["new_sizes"])]
        case "transpose":
            return [first.transpose(p["permutation"])]
        case "rev":
            return [np.flip(first, p["dimensions"])]
        case "broadcast_in_dim":
            new = [k for k in range(len(p["shape"])) if k not in p["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(first, new), p["shape"])]
    return None


def index_operands(eqn: Eqn) -> range:
    """The positions of the operands that say where entries come from, or go to."""
    return range(len(eqn.inputs))[_INDICES.get(eqn.name, slice(0))]


def counts(eqn: Eqn, types: list[Any], indices: dict[int, Any]) -> np.ndarray | None:
    """For a gather, scatter or pad: how often each entry of the data goes into each of the result.

    `indices` has the values of the `index_operands`, and the other operands must be floats. The
    result is `(outputs, inputs)`, or None if the equation also brings in a fill value.
    """
    data = {k: t for k, t in enumerate(types) if k not in indices}
    if eqn.name not in _INDICES or any(t.dtype.kind != "f" for t in data.values()):
        return None
    ends = np.cumsum([t.size for t in data.values()])

    def probe(flat: Any) -> Any:
        parts = zip(data.items(), jnp.split(flat, ends[:-1]), strict=True)
        given = indices | {k: part.reshape(t.shape).astype(t.dtype) for (k, t), part in parts}
        return eqn.apply(*(given[k] for k in range(len(types))))[0].ravel()

    with jax.core.eval_context(), jax.debug_nans(False):
        found = np.asarray(jax.jit(jax.vmap(probe))(np.eye(ends[-1] + 1, ends[-1], dtype="f")))
    return None if found[-1].any() else found[:-1].T.astype(int)  # The last shows a fill value.
