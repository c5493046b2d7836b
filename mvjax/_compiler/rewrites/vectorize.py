"""`vmap` along the last axis, with the small arrays that users build held as struct of arrays.

`jax.vmap` would put the particles first, where a CPU does not vectorise over them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.settings import rewrites_enabled
from mvjax._compiler.jaxpr import (
    ELEMENTWISE,
    MOVING,
    UNKNOWN,
    Eqn,
    FlatJaxpr,
    parameters_of,
    scan_operands,
)
from mvjax._compiler.rewrites.batched_values import (
    Batched,
    StructOfArrays,
    array_of,
    entries_of,
    from_entries,
    varies,
)
from mvjax._compiler.rewrites.fast_math import apply_fast
from mvjax._compiler.rewrites.rearranging import JOINING, counts, index_operands, moved
from mvjax._compiler.rewrites.unrolling import unrolled
from mvjax._compiler.runtime import no_fuse, tracing_for_native

_SMALL = 16  # The most entries of a `StructOfArrays`.
# The primitives that take a scalar beside an array. The others get all operands in one shape.
_BROADCASTING = {"add", "and", "atan2", "div", "max", "min", "mul", "or", "pow", "rem", "sub"}
_BROADCASTING |= {"eq", "ge", "gt", "le", "lt", "ne"}
_FOLDABLE = ELEMENTWISE | MOVING | {"iota"}  # These may be evaluated while tracing.


def vmap_last(f: Callable[..., Any], *arrays: Any, fast_math: bool = True) -> PyTree:
    """`vmap(f, -1, -1)(*arrays)`. With `fast_math`, elementary functions become faster ones."""
    if tracing_for_native() or not rewrites_enabled():
        return jax.vmap(f, -1, -1)(*arrays)
    leaves = jax.tree.leaves(arrays)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arrays)
    jaxpr, n = FlatJaxpr.of(f, *one), leaves[0].shape[-1]
    results = _Vectorizer(jaxpr, n, fast_math).run([*map(Batched, leaves)])
    return jaxpr.structure.unflatten(array_of(value, n) for value in results)


def with_fast_math(f: Callable[[], Any]) -> PyTree:
    """`f()`, with the faster elementary functions and sorts of `fast_math.py`."""
    if tracing_for_native() or not rewrites_enabled():
        return f()
    jaxpr = FlatJaxpr.of(f)
    return jaxpr.structure.unflatten(_Vectorizer(jaxpr, 0, True).run([]))


class _Vectorizer:
    """Evaluates one particle's jaxpr for `n` particles.

    Its values are as in `batched_values.py`.
    """

    def __init__(self, jaxpr: FlatJaxpr, n: int, fast_math: bool) -> None:
        self.jaxpr, self.n, self.fast_math = jaxpr, n, fast_math

    def run(self, arguments: list[Any]) -> list[Any]:
        if not all(map(self.jaxpr.is_array, range(len(self.jaxpr.types)))):
            return self._mapped(lambda *values: self.jaxpr.run(values), arguments)
        return self.jaxpr.run(arguments, self._apply)

    def _inner(self, jaxpr: FlatJaxpr, arguments: Any) -> list[Any]:
        return _Vectorizer(jaxpr, self.n, self.fast_math).run(list(arguments))

    def _apply(self, eqn: Eqn, *values: Any) -> list[Any]:
        types = [self.jaxpr.types[v] for v in eqn.inputs]
        results = [self.jaxpr.types[v] for v in eqn.outputs]
        if eqn.name == "scan":
            return self._scan(eqn, values)
        if eqn.name == "remat2":
            return self._remat(eqn, values)
        if eqn.name == UNKNOWN or not all(map(_holds_numbers, types + results)):
            return self._mapped(eqn.apply, values)
        if not any(map(varies, values)):
            if eqn.name == "dynamic_slice" and self.fast_math and is_traced(values[1:]):
                # A dynamic slice that is fused into a loop over particles keeps LLVM from
                # vectorising that loop.
                return [no_fuse(lambda: eqn.apply(*values)[0])]
            return self._bind(eqn, *values)
        in_rows = any(isinstance(value, StructOfArrays) for value in values)
        if eqn.name in ELEMENTWISE:
            return [self._elementwise(eqn, values, results[0].shape, in_rows)]
        if results and (f := unrolled(eqn, types, results[0])):
            shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types]
            return self._inner(FlatJaxpr.of(f, *shapes), values)
        is_small = all(t.size <= _SMALL for t in types + results)
        if is_small and (in_rows or eqn.name in JOINING) and (found := self._moved(eqn, values)):
            return found
        if eqn.name == "broadcast_in_dim":
            return [
                self._broadcast(values[0], results[0].shape, eqn.params["broadcast_dimensions"])
            ]
        if eqn.name == "squeeze" or (eqn.name == "reshape" and eqn.params["dimensions"] is None):
            return [Batched(array_of(values[0], self.n).reshape(*results[0].shape, self.n))]
        if eqn.name == "concatenate":
            arrays = [array_of(value, self.n) for value in values]
            return [Batched(lax.concatenate(arrays, eqn.params["dimension"]))]
        return self._mapped(eqn.apply, values)

    def _bind(self, eqn: Eqn, *values: Any) -> list[Any]:
        return apply_fast(eqn, *values) if self.fast_math else eqn.apply(*values)

    def _elementwise(self, eqn: Eqn, values: Any, shape: tuple[int, ...], in_rows: bool) -> Any:
        if in_rows:
            entries = (np.broadcast_to(entries_of(value), shape).flat for value in values)
            rows = [self._elementwise(eqn, row, (), False) for row in zip(*entries, strict=True)]
            return from_entries(rows, shape)
        if not any(map(varies, values)):
            return self._bind(eqn, *values)[0]

        def operand(value: Any) -> Any:
            if not (varies(value) or np.ndim(value)):
                return value
            array = array_of(value, self.n)
            if array.shape[:-1] == shape:
                return array
            return self._broadcast(Batched(array), shape, range(array.ndim - 1)).array

        operands = [operand(value) for value in values]
        if eqn.name not in _BROADCASTING:
            operands = [a if np.ndim(a) else lax.broadcast(a, (*shape, self.n)) for a in operands]
        return Batched(self._bind(eqn, *operands)[0])

    def _broadcast(self, value: Any, shape: tuple[int, ...], axes: Any) -> Batched:
        array = array_of(value, self.n)
        return Batched(lax.broadcast_in_dim(array, (*shape, self.n), (*axes, len(shape))))

    def _moved(self, eqn: Eqn, values: Any) -> list[Any] | None:
        """The results of an equation that only moves or adds entries, or None if it does more."""
        if (arrays := moved(eqn, [entries_of(value) for value in values])) is not None:
            return [from_entries([*a.flat], a.shape) for a in arrays]
        types = [self.jaxpr.types[v] for v in eqn.inputs]
        indices = {k: self._known(eqn.inputs[k]) for k in index_operands(eqn)}
        if any(index is None for index in indices.values()):
            return None
        if (found := counts(eqn, types, indices)) is None:
            return None
        pool = [e for k, v in enumerate(values) if k not in indices for e in entries_of(v).flat]
        result = self.jaxpr.types[eqn.outputs[0]]
        sums = [self._sum([pool[k] for k in np.repeat(range(len(pool)), row)]) for row in found]
        return [
            from_entries([result.dtype.type(0) if s is None else s for s in sums], result.shape)
        ]

    def _sum(self, terms: list[Any]) -> Any:
        if len(terms) < 2:
            return terms[0] if terms else None
        return Batched(functools.reduce(lax.add, (array_of(term, self.n) for term in terms)))

    def _known(self, value: int) -> np.ndarray | None:
        """A value that follows from constants through small arrays alone, or else None."""
        jaxpr, eqns = self.jaxpr, self.jaxpr.backward_slice([value])
        made = {v for eqn in eqns for v in eqn.outputs}
        sources = {value, *(v for eqn in eqns for v in eqn.inputs)} - made
        if any(v not in jaxpr.constants or is_traced(jaxpr.constants[v]) for v in sources):
            return None
        if any(jaxpr.types[v].size > _SMALL for v in made):
            return None
        if any(eqn.name not in _FOLDABLE for eqn in eqns):
            return None
        with jax.core.eval_context():
            return np.asarray(jaxpr.evaluate({}, eqns)[value])

    def _mapped(self, f: Callable[..., list[Any]], values: Any) -> list[Any]:
        """Any function, by plain `vmap`. A result that all particles share stays shared.

        That matters to a `cond`, which runs both of its branches if its condition varies.
        """
        if not any(map(varies, values)):
            return f(*values)

        def by_kind(*operands: Any) -> tuple[dict[int, Any], dict[int, Any]]:
            results = dict(enumerate(f(*operands)))
            own = {k: a for k, a in results.items() if getattr(a, "batch_dim", None) is not None}
            return own, {k: a for k, a in results.items() if k not in own}

        arrays = [array_of(value, self.n) if varies(value) else value for value in values]
        axes = [-1 if varies(value) else None for value in values]
        own, shared = jax.vmap(by_kind, axes, (-1, None))(*arrays)
        return [Batched(own[k]) if k in own else shared[k] for k in range(len(own | shared))]

    def _remat(self, eqn: Eqn, values: Any) -> list[Any]:
        p = parameters_of(eqn.params)
        kinds: list[bool] = []

        def body() -> list[Any]:
            results = self._inner(FlatJaxpr.read(p["jaxpr"]), values)
            kinds[:] = map(varies, results)
            return [array_of(value, self.n) if varies(value) else value for value in results]

        prevents_cse = bool(np.any(p["prevent_cse"]))  # It may have an entry for each operand.
        arrays = jax.checkpoint(body, prevent_cse=prevents_cse, policy=p["policy"])()
        return [Batched(a) if kind else a for a, kind in zip(arrays, kinds, strict=True)]

    def _scan(self, eqn: Eqn, values: Any) -> list[Any]:
        """A scan over shared items that keeps only its carry, as a sum over pairs does."""
        p, (constants, start, items) = eqn.params, scan_operands(eqn, values)
        body, is_shared = FlatJaxpr.read(p["jaxpr"]), not any(map(varies, values))
        if any(map(varies, items)) or len(eqn.outputs) > len(start):
            return self._mapped(eqn.apply, values)
        moving = body.downstream(
            v for v, a in zip(body.arguments, values, strict=True) if varies(a)
        )
        if not is_shared and not moving.issuperset(body.results):
            return self._mapped(eqn.apply, values)

        def held(values: Any) -> list[Any]:
            return list(values) if is_shared else [array_of(value, self.n) for value in values]

        def released(arrays: Any) -> list[Any]:
            return list(arrays) if is_shared else [*map(Batched, arrays)]

        def turn(carry: list[Any], item: Any) -> tuple[list[Any], None]:
            return held(self._inner(body, [*constants, *released(carry), *item])), None

        options = {name: p[name] for name in ("length", "reverse", "unroll")}
        return released(lax.scan(turn, held(start), items, **options)[0])


def _holds_numbers(array: Any) -> bool:
    """Whether an abstract array has entries, and they are not keys or the tangents of integers."""
    return bool(array.size) and isinstance(array.dtype, np.dtype) and bool(array.dtype.itemsize)
