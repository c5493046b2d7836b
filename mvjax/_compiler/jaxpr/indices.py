"""Find an index that is out of range. JAX would use the nearest entry, or none."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import GatherScatterMode

from mvjax._compiler.jaxpr.flat_jaxpr import Eqn, FlatJaxpr

_SLICING = {"dynamic_slice": 1, "dynamic_update_slice": 2}  # Where their indices begin.


class _Access(NamedTuple):
    """One indexed axis of this `length`, from which `size` entries are read or written.

    The first index is the jaxpr's `value`, or a `column` of it.
    """

    eqn: Eqn
    value: int
    column: int | None
    size: int
    length: int

    def starts(self, jaxpr: FlatJaxpr) -> Array:
        found = jnp.asarray(jaxpr.compute([self.value], {})[0])
        return found if self.column is None else found[..., self.column]

    def outside(self, starts: Any) -> Any:
        return (starts < 0) | (starts > self.length - self.size)


def check_indices(jaxpr: FlatJaxpr) -> list[str]:
    """Raise if a constant scalar index is out of range. Return warnings for other constant ones.

    An access whose result passes through a `where` is let be, as the mask may undo it.
    """
    unmasked, varying, messages = _unmasked(jaxpr), _varying(jaxpr), []
    for access in _accesses(jaxpr, jaxpr.upstream()):
        if access.value in varying:
            continue
        with jax.core.eval_context():
            starts = np.asarray(access.starts(jaxpr))
        if not (outside := access.outside(starts)).any():
            continue
        message = _message(access, int(starts[outside].flat[0]))
        is_unmasked = not unmasked.isdisjoint(access.eqn.outputs)
        if is_unmasked and starts.size == access.size == 1:
            raise IndexError(message)
        if is_unmasked:
            messages.append(message)
    return messages


def has_varying_index(jaxpr: FlatJaxpr) -> bool:
    """Whether an index depends on the arguments, so that only a run can show it out of range."""
    varying = _varying(jaxpr)
    return any(access.value in varying for access in _accesses(jaxpr, _unmasked(jaxpr)))


def any_index_out_of_range(jaxpr: FlatJaxpr) -> Array:
    """Whether a jaxpr without arguments has an index out of range, which no `where` masks."""
    found = [a.outside(a.starts(jaxpr)).any() for a in _accesses(jaxpr, _unmasked(jaxpr))]
    return jnp.array([False, *found]).any()


def with_indices_of(jaxpr: FlatJaxpr, argument: Any, other: Any) -> list[Any]:
    """The results at an `argument`, if the user's indices were those at the `other` one."""
    indices = [*{access.value for access in _accesses(jaxpr, jaxpr.upstream())}]
    given = dict(zip(indices, jaxpr.compute(indices, {jaxpr.arguments[0]: other}), strict=True))
    return jaxpr.compute(jaxpr.results, given | {jaxpr.arguments[0]: argument})


def _message(access: _Access, start: int) -> str:
    index = start - access.length if start < 0 else start + access.size - 1
    line, reads = access.eqn.line, access.eqn.name in {"dynamic_slice", "gather"}
    instead = "use the nearest entry" if reads else "drop it"
    return (
        f"{line and line.function} {'reads' if reads else 'writes'} index {index} of an axis of "
        f"length {access.length}, on {line}. JAX would {instead}. "
        "Correct the index, or check the shape of x0."
    )


def _unmasked(jaxpr: FlatJaxpr) -> set[int]:
    """The values that reach a result without passing through a `where`."""
    return jaxpr.upstream(lambda eqn: [] if eqn.name == "select_n" else eqn.inputs)


def _varying(jaxpr: FlatJaxpr) -> set[int]:
    traced = [v for v, c in jaxpr.constants.items() if isinstance(c, jax.core.Tracer)]
    acted = [v for eqn in jaxpr.eqns if eqn.has_effects for v in eqn.outputs]
    return jaxpr.downstream([*jaxpr.arguments, *traced, *acted])


def _accesses(jaxpr: FlatJaxpr, wanted: set[int]) -> Iterator[_Access]:
    """The user's accesses that give one of the `wanted` values, unless they ask for a `mode`."""
    for eqn in jaxpr.eqns:
        reads = eqn.name == "gather"
        indexes = reads or eqn.name in _SLICING or eqn.name.startswith("scatter")
        if not indexes or wanted.isdisjoint(eqn.outputs) or not eqn.line:
            continue
        shape = jaxpr.types[eqn.inputs[0]].shape
        if eqn.name in _SLICING:
            sizes = eqn.params.get("slice_sizes") or jaxpr.types[eqn.inputs[1]].shape
            for value, *axis in zip(eqn.inputs[_SLICING[eqn.name] :], sizes, shape, strict=True):
                yield _Access(eqn, value, None, *axis)
        elif eqn.params["mode"] not in {
            GatherScatterMode.CLIP,
            reads and GatherScatterMode.FILL_OR_DROP,
        }:
            numbers = eqn.params["dimension_numbers"]
            axes = numbers.start_index_map if reads else numbers.scatter_dims_to_operand_dims
            for k, at in enumerate(axes):
                size = eqn.params["slice_sizes"][at] if reads else 1
                yield _Access(eqn, eqn.inputs[1], k, size, shape[at])
