"""A function's trace as one flat list of equations, which can be read and evaluated again."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jax.tree_util import PyTreeDef

from mvjax._compiler.jaxpr.nesting import acts, may_hold_user_code, opened
from mvjax._compiler.jaxpr.operations import operation_of
from mvjax._compiler.jaxpr.source_lines import Line, caller


class Eqn(NamedTuple):
    """One use of a primitive. Its inputs and outputs are the numbers of values.

    `name` is `UNKNOWN` unless mvjax knows the primitive and all of its parameters. `context` holds
    the settings of JAX under which it was written.
    """

    name: str
    primitive: Any
    params: dict[str, Any]
    inputs: list[int]
    outputs: list[int]
    effects: Any
    context: Any
    traceback: Any

    @property
    def has_effects(self) -> bool:
        """Whether it prints, raises or writes, and so may not be moved, repeated or dropped."""
        return acts(self.effects, self.params)

    @property
    def line(self) -> Line | None:
        """The line on which the user wrote it, or None if the engine did."""
        frames = self.traceback.frames if self.traceback else ()
        return caller(Line(f.file_name, f.line_num, f.function_name) for f in frames)

    def apply(self, *values: Any) -> list[Any]:
        with self.context.manager:
            out = self.primitive.bind(*values, **self.primitive.get_bind_params(self.params))
        return list(out) if self.primitive.multiple_results else [out]


Apply = Callable[..., list[Any]]  # (equation, *operands) -> results


def scan_operands(eqn: Eqn, values: Sequence[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's operands, as its constants, its first carry and the items that it runs over."""
    p = eqn.params
    fixed, carried = (
        map(len, p["ft_in"].unpack()[:2]) if "ft_in" in p else (p["num_consts"], p["num_carry"])
    )
    return [*values[:fixed]], [*values[fixed:][:carried]], [*values[fixed + carried :]]


@dataclasses.dataclass
class FlatJaxpr:
    """A jaxpr with its nested `jit` calls inlined, and its values numbered from 0.

    `types` has each value's shape and dtype. The `constants` may be tracers of an outer trace.
    """

    types: list[Any] = dataclasses.field(default_factory=list)
    constants: dict[int, Any] = dataclasses.field(default_factory=dict)
    arguments: list[int] = dataclasses.field(default_factory=list)
    eqns: list[Eqn] = dataclasses.field(default_factory=list)
    results: list[int] = dataclasses.field(default_factory=list)
    structure: PyTreeDef = None  # The pytree structure of the results.
    # Whether it may hold a user's function that JAX traced on its own, and so may have cached.
    nested: bool = False

    @classmethod
    def of(cls, f: Callable[..., Any], *args: Any) -> "FlatJaxpr":
        """Trace `f(*args)`."""
        closed, shapes = jax.make_jaxpr(f, return_shape=True)(*args)
        return dataclasses.replace(cls.read(closed), structure=jax.tree.structure(shapes))

    @classmethod
    def read(cls, jaxpr: Any) -> "FlatJaxpr":
        """Flatten a jaxpr, closed or not."""
        flat = cls()
        flat.arguments = [flat._new(v) for v in opened(jaxpr).invars]
        flat.results = flat._add(jaxpr, flat.arguments, None)
        return flat

    def run(self, arguments: Sequence[Any], apply: Apply = Eqn.apply) -> list[Any]:
        """The results, where `apply(eqn, *operands)` evaluates each equation."""
        values = self.evaluate(dict(zip(self.arguments, arguments, strict=True)), self.eqns, apply)
        return [values[v] for v in self.results]

    def compute(
        self, wanted: Sequence[int], given: dict[int, Any], apply: Apply = Eqn.apply
    ) -> list[Any]:
        """The `wanted` values, from only the equations that they need besides those `given`."""
        values = self.evaluate(given, self.backward_slice(wanted, given), apply)
        return [values[v] for v in wanted]

    def evaluate(
        self, given: dict[int, Any], eqns: Iterable[Eqn], apply: Apply = Eqn.apply
    ) -> dict[int, Any]:
        """Evaluate some equations in order, and return all values that are then known."""
        values = self.constants | given
        for eqn in eqns:
            results = apply(eqn, *(values[v] for v in eqn.inputs))
            values.update(zip(eqn.outputs, results, strict=True))
        return values

    def backward_slice(
        self,
        wanted: Iterable[int],
        given: Collection[int] = (),
        keep: Callable[[Eqn], bool] = lambda eqn: False,
    ) -> list[Eqn]:
        """The equations that lead from the `given` values to the `wanted`, and those to `keep`."""
        eqns, needed = [], set(wanted)
        for eqn in reversed(self.eqns):
            if keep(eqn) or any(v in needed and v not in given for v in eqn.outputs):
                eqns.append(eqn)
                needed.update(eqn.inputs)
        return eqns[::-1]

    def is_float(self, value: int, *, or_complex: bool = False) -> bool:
        kind = jnp.inexact if or_complex else jnp.floating
        return self.is_array(value) and bool(jnp.issubdtype(self.types[value].dtype, kind))

    def is_array(self, value: int) -> bool:
        """Whether a value is an array, and not a mutable reference, a token or a user's type."""
        return isinstance(self.types[value], jax.core.ShapedArray)

    def producers(self) -> dict[int, Eqn]:
        """For each value, the equation that computes it."""
        return {value: eqn for eqn in self.eqns for value in eqn.outputs}

    def constants_among(self, arrays: list[Any]) -> list[int]:
        """The constants that are one of these very arrays."""
        return [v for v, constant in self.constants.items() if any(constant is a for a in arrays)]

    def downstream(self, values: Iterable[int]) -> set[int]:
        """These values, and all that are computed from them."""
        reached = set(values)
        for eqn in self.eqns:
            if not reached.isdisjoint(eqn.inputs):
                reached.update(eqn.outputs)
        return reached

    def upstream(self, passing: Callable[[Eqn], list[int]] = lambda eqn: eqn.inputs) -> set[int]:
        """The values that reach a result, if only its `passing` inputs get through an equation."""
        reached = set(self.results)
        for eqn in reversed(self.eqns):
            if not reached.isdisjoint(eqn.outputs):
                reached.update(passing(eqn))
        return reached

    def _new(self, variable: Any) -> int:
        self.types.append(variable.aval)
        return len(self.types) - 1

    def _constant(self, variable: Any, value: Any) -> int:
        self.constants[number := self._new(variable)] = value
        return number

    def _add(self, closed: Any, inputs: list[int], site: Any) -> list[int]:
        """Append a jaxpr. If it is a library's, its operations count as written at `site`."""
        jaxpr = opened(closed)
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        values = getattr(closed, "consts", [None] * len(jaxpr.constvars))
        numbers |= {v: self._constant(v, c) for v, c in zip(jaxpr.constvars, values, strict=True)}

        def read(atoms: Any) -> list[int]:
            return [
                self._constant(a, a.val) if isinstance(a, Literal) else numbers[a] for a in atoms
            ]

        for equation in jaxpr.eqns:
            primitive, params = equation.primitive, equation.params
            name, own = operation_of(primitive, params), may_hold_user_code(primitive, params)
            operands, where = read(equation.invars), site or equation.source_info.traceback
            self.nested |= own
            if name == "jit":
                outputs = self._add(params["jaxpr"], operands, None if own else where)
            else:
                outputs = [self._new(v) for v in equation.outvars]
                rest = equation.effects, equation.ctx, where
                self.eqns.append(Eqn(name, primitive, params, operands, outputs, *rest))
            numbers.update(zip(equation.outvars, outputs, strict=True))
        return read(jaxpr.outvars)
