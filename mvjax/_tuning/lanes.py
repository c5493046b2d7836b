"""`vmap` along the last axis, which stays last, with small arrays that users build kept apart."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from mvjax._base.checks import is_traced
from mvjax._base.platforms import apart
from mvjax._tuning.rearranging import JOINING, counts, moved
from mvjax._tuning.swapping import apply_fast
from mvjax._tuning.unrolling import unrolled
from mvjax._tuning.values import Block, Rows, array_of, entries_of, from_entries, varies
from mvjax._usercode.programs import Op, Program

_SMALL = 16  # The most entries that are kept apart.
_NAMES = """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
convert_element_type copy cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow
is_finite le log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin
sinh sqrt square stop_gradient sub tan tanh xor"""
_ELEMENTWISE = set(_NAMES.split())


def across(f: Callable[..., Any], *arrays: Any, swap: bool = True) -> Any:
    """`vmap(f, -1, -1)(*arrays)`. Unless `swap`, the trace still shows the user's primitives."""
    leaves = jax.tree.leaves(arrays)
    one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[:-1], a.dtype), arrays)
    program, n = Program.of(f, *one), leaves[0].shape[-1]
    results = _Lanes(program, n, swap).run([*map(Block, leaves)])
    return program.structure.unflatten(array_of(value, n) for value in results)


def swapped(f: Callable[[], Any]) -> Any:
    """`f()`, with the faster primitives."""
    program = Program.of(f)
    return program.structure.unflatten(_Lanes(program, 0, True).run([]))


class _Lanes:
    def __init__(self, program: Program, n: int, swap: bool) -> None:
        self.program, self.n, self.swap = program, n, swap

    def run(self, arguments: list[Any]) -> list[Any]:
        return self.program.run(arguments, self._apply)

    def _inner(self, program: Program, arguments: Any) -> list[Any]:
        return _Lanes(program, self.n, self.swap).run(list(arguments))

    def _apply(self, op: Op, *values: Any) -> list[Any]:
        if op.name == "scan":
            return self._scan(op, values)
        if op.name == "remat2":
            return self._remat(op, values)
        if not any(map(varies, values)):
            if op.name == "dynamic_slice" and self.swap and is_traced(values[1:]):
                # Fused into a loop over particles, it keeps LLVM from vectorising that.
                return [apart(lambda: op.apply(*values)[0])]
            return self._bind(op, *values)
        types = [self.program.types[v] for v in op.inputs]
        results = [self.program.types[v] for v in op.outputs]
        in_rows = any(isinstance(value, Rows) for value in values)
        if not all(t.size for t in types + results):
            return self._mapped(op, values)
        if op.name in _ELEMENTWISE:
            return [self._elementwise(op, values, results[0].shape, in_rows)]
        if results and (f := unrolled(op, types, results[0])):
            shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types]
            return self._inner(Program.of(f, *shapes), values)
        is_small = all(t.size <= _SMALL for t in types + results)
        if is_small and (in_rows or op.name in JOINING) and (found := self._moved(op, values)):
            return found
        if op.name == "broadcast_in_dim":
            return [self._broadcast(values[0], results[0].shape, op.params["broadcast_dimensions"])]
        if op.name == "squeeze" or (op.name == "reshape" and op.params["dimensions"] is None):
            return [Block(array_of(values[0], self.n).reshape(*results[0].shape, self.n))]
        if op.name == "concatenate":
            arrays = [array_of(value, self.n) for value in values]
            return [Block(lax.concatenate(arrays, op.params["dimension"]))]
        return self._mapped(op, values)

    def _bind(self, op: Op, *values: Any) -> list[Any]:
        return apply_fast(op, *values) if self.swap else op.apply(*values)

    def _elementwise(self, op: Op, values: Any, shape: tuple[int, ...], in_rows: bool) -> Any:
        if in_rows:
            entries = (np.broadcast_to(entries_of(value), shape).flat for value in values)
            rows = [self._elementwise(op, row, (), False) for row in zip(*entries, strict=True)]
            return from_entries(rows, shape)
        if not any(map(varies, values)):
            return self._bind(op, *values)[0]

        def operand(value: Any) -> Any:
            if not (varies(value) or np.ndim(value)):
                return value
            array = array_of(value, self.n)
            if array.shape[:-1] == shape:
                return array
            return self._broadcast(Block(array), shape, range(array.ndim - 1)).array

        operands = [operand(value) for value in values]
        if op.name in {"select_n", "clamp"}:  # They do not broadcast every scalar.
            operands = [a if np.ndim(a) else lax.broadcast(a, (*shape, self.n)) for a in operands]
        return Block(self._bind(op, *operands)[0])

    def _broadcast(self, value: Any, shape: tuple[int, ...], axes: Any) -> Block:
        array = array_of(value, self.n)
        return Block(lax.broadcast_in_dim(array, (*shape, self.n), (*axes, len(shape))))

    def _moved(self, op: Op, values: Any) -> list[Any] | None:
        if (arrays := moved(op, [entries_of(value) for value in values])) is not None:
            return [from_entries([*a.flat], a.shape) for a in arrays]
        types = [self.program.types[v] for v in op.inputs]
        indices = {
            k: self._known(v) for k, v in enumerate(op.inputs) if types[k].dtype.kind in "iu"
        }
        if any(index is None for index in indices.values()):
            return None
        if (found := counts(op, types, indices)) is None:
            return None
        pool = [e for k, v in enumerate(values) if k not in indices for e in entries_of(v).flat]
        result = self.program.types[op.outputs[0]]
        sums = [self._sum([pool[k] for k in np.repeat(range(len(pool)), row)]) for row in found]
        return [
            from_entries([result.dtype.type(0) if s is None else s for s in sums], result.shape)
        ]

    def _sum(self, terms: list[Any]) -> Any:
        if len(terms) < 2:
            return terms[0] if terms else None
        return Block(functools.reduce(lax.add, (array_of(term, self.n) for term in terms)))

    def _known(self, value: int) -> Any:
        """A value that follows from constants alone, or else None."""
        if value in self.program.constants:
            return None if is_traced(found := self.program.constants[value]) else found
        if (op := self._makers.get(value)) is None or self.program.types[value].size > _SMALL:
            return None
        operands = [self._known(v) for v in op.inputs]
        if any(operand is None for operand in operands):
            return None
        with jax.core.eval_context():
            return np.asarray(op.apply(*operands)[op.outputs.index(value)])

    @functools.cached_property
    def _makers(self) -> dict[int, Op]:
        return self.program.makers()

    def _mapped(self, op: Op, values: Any) -> list[Any]:
        arrays = [array_of(value, self.n) if varies(value) else value for value in values]
        axes = [-1 if varies(value) else None for value in values]
        return [*map(Block, jax.vmap(op.apply, axes, -1)(*arrays))]

    def _remat(self, op: Op, values: Any) -> list[Any]:
        kinds: list[bool] = []

        def body() -> list[Any]:
            results = self._inner(Program.read(op.params["jaxpr"]), values)
            kinds[:] = map(varies, results)
            return [array_of(value, self.n) if varies(value) else value for value in results]

        options = {name: op.params[name] for name in ("prevent_cse", "policy")}
        arrays = jax.checkpoint(body, **options)()
        return [Block(a) if kind else a for a, kind in zip(arrays, kinds, strict=True)]

    def _scan(self, op: Op, values: Any) -> list[Any]:
        """A loop over shared items that keeps only its carry, as a sum over pairs does."""
        p = op.params
        fixed, carried = (
            map(len, p["ft_in"].unpack()[:2]) if "ft_in" in p else (p["num_consts"], p["num_carry"])
        )
        constants, start, items = (
            values[:fixed],
            values[fixed:][:carried],
            values[fixed + carried :],
        )
        body, is_shared = Program.read(p["jaxpr"]), not any(map(varies, values))
        if any(map(varies, items)) or len(op.outputs) > carried:
            return op.apply(*values) if is_shared else self._mapped(op, values)
        moving = body.downstream(
            v for v, a in zip(body.arguments, values, strict=True) if varies(a)
        )
        if not is_shared and not moving.issuperset(body.results):
            return self._mapped(op, values)

        def held(values: Any) -> list[Any]:
            return list(values) if is_shared else [array_of(value, self.n) for value in values]

        def released(arrays: Any) -> list[Any]:
            return list(arrays) if is_shared else [*map(Block, arrays)]

        def turn(carry: list[Any], item: Any) -> tuple[list[Any], None]:
            return held(self._inner(body, [*constants, *released(carry), *item])), None

        options = {name: p[name] for name in ("length", "reverse", "unroll")}
        return released(lax.scan(turn, held(start), list(items), **options)[0])
