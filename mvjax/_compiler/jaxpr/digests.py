"""A hash of what a jaxpr computes."""

import contextlib
import functools
import hashlib
import inspect
import re
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvjax._compiler.jaxpr.flat_jaxpr import Eqn, FlatJaxpr
from mvjax._compiler.jaxpr.operations import CUSTOM_DERIVATIVES, UNKNOWN, parameters_of


class Digest:
    """A hash in three parts, which must all be compared.

    Attributes:
        text: The hash of the trace. It does not depend on the device, so it can be stored.
        lowered: The hash of the code that JAX emits for the unknown primitives, whose meaning the
            trace does not show.
        held: What has no value to hash, such as a tracer. Compare these by identity.
    """

    def __init__(self, jaxpr: FlatJaxpr, notes: Any) -> None:
        self.held: list[Any] = []
        self._hash, self._lowered = hashlib.sha256(), hashlib.sha256()
        self._is_in_derivative = False
        self._add((jaxpr, notes))
        self.text, self.lowered = (each.hexdigest()[:32] for each in (self._hash, self._lowered))

    def _add(self, item: Any) -> None:
        if isinstance(item, FlatJaxpr):
            for eqn in item.eqns:
                self._add_equation(eqn, item.types)
            self._add([*item.constants.values(), str(item.results)])
        elif isinstance(item, list | tuple):
            self._write(len(item))
            for part in item:
                self._add(part)
        elif isinstance(item, jax.core.Tracer):
            self.held.append(item)
        elif isinstance(item, np.ndarray | jax.Array) or hasattr(item, "__array__"):
            self._add_array(item)
        elif hasattr(item, "eqns"):
            self._add(FlatJaxpr.read(item))
        elif isinstance(item, jax.stages.Traced):
            self._add(item.jaxpr)
        elif hasattr(item, "callback_func"):
            self._add_callback(item.callback_func, set())
        elif not hasattr(item, "call_wrapped"):
            self._write(item)

    def _add_equation(self, eqn: Eqn, types: list[Any]) -> None:
        self._write(eqn.primitive.name, eqn.inputs, [str(types[v]) for v in eqn.outputs])
        self._add([*parameters_of(eqn.params).values()])
        if eqn.name == "debug_callback":  # JAX's own wrapper closes over the user's function.
            f = eqn.params["callback"]
            inner = inspect.getclosurevars(f).nonlocals if inspect.isfunction(f) else {}
            self._add_callback(inner.get("callback", f), set())
        if eqn.name != UNKNOWN and eqn.name not in CUSTOM_DERIVATIVES:
            return
        inputs = [types[v] for v in eqn.inputs]
        # Not all can be lowered or differentiated alone. A run that needs to will say why not.
        if eqn.name == UNKNOWN:
            with contextlib.suppress(Exception):
                code = jax.jit(lambda *values: eqn.apply(*values)).lower(*_shapes_of(inputs))  # noqa: PLW0108 (unhashable)
                self._lowered.update(code.as_text().encode())
        if not self._is_in_derivative:
            with contextlib.suppress(Exception):
                self._add_derivative(eqn, inputs)

    def _write(self, *items: Any) -> None:
        self._hash.update(re.sub("0x[0-9a-fA-F]+", "", repr(items)).encode())

    def _add_array(self, array: Any) -> None:
        if isinstance(array, type):  # NumPy's scalar types look like arrays.
            return self._write(array)
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.core.eval_context():
                array = jax.random.key_data(array)
        if not getattr(array, "is_fully_addressable", True):
            return self.held.append(array)
        array = np.asarray(array)
        self._write(array.dtype, array.shape)
        return self._hash.update(array.tobytes())

    def _add_derivative(self, eqn: Eqn, inputs: list[Any]) -> None:
        """Hash a derivative rule, which a trace holds only once a derivative is taken."""

        def pulled_back(*values: Any) -> Any:
            out, pull = jax.vjp(eqn.apply, *values)
            return [a for a in pull(out) if a.dtype != jax.dtypes.float0]

        self._is_in_derivative = True
        try:
            self._add(FlatJaxpr.of(pulled_back, *_shapes_of(inputs)))
        finally:
            self._is_in_derivative = False

    def _add_callback(self, f: Any, seen: set[int]) -> None:
        """Hash a callback's code and closure.

        It reads its globals as it runs, so they cannot go stale.
        """
        if id(f) in seen:
            return
        seen.add(id(f))
        parts: Any = ()
        if isinstance(f, types.FunctionType):
            cells = [cell.cell_contents for cell in f.__closure__ or ()]
            parts = f.__code__, *(f.__defaults__ or ()), *cells
        elif isinstance(f, types.CodeType):
            self._write(f.co_code, f.co_names)
            parts = f.co_consts
        elif isinstance(f, types.MethodType):
            parts = f.__func__, f.__self__
        elif isinstance(f, types.BuiltinMethodType):  # Such as a list's `append`.
            parts = f.__name__, f.__self__
        elif isinstance(f, functools.partial):
            parts = f.func, *f.args, *f.keywords.values()
        elif isinstance(f, int | float | str | np.ndarray | types.NoneType):
            self._add(f)
        elif isinstance(f, tuple):
            parts = f
        else:
            self.held.append(f)
        for part in parts:
            self._add_callback(part, seen)


def _shapes_of(types: list[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types]
