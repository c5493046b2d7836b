"""A hash of what a jaxpr computes."""

import contextlib
import functools
import hashlib
import re
import types
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvjax._compiler.jaxpr.flat_jaxpr import Eqn, FlatJaxpr


class Digest:
    """The hash is `text`. What has no value to hash, such as a tracer, is listed in `held`.

    The caller must compare those by identity.
    """

    def __init__(self, jaxpr: FlatJaxpr, notes: Any) -> None:
        self.held: list[Any] = []
        self._hash = hashlib.sha256()
        self._add((jaxpr, notes))
        for eqn in jaxpr.eqns if jaxpr.nested else ():
            if eqn.name in {"custom_jvp_call", "custom_vjp_call"}:
                self._add_derivative(eqn, [jaxpr.types[value] for value in eqn.inputs])
        self.text = self._hash.hexdigest()[:32]

    def _add(self, item: Any) -> None:
        if isinstance(item, FlatJaxpr):
            for eqn in item.eqns:
                self._write(eqn.name, eqn.inputs, [str(item.types[value]) for value in eqn.outputs])
                self._add([*eqn.params.values()])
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
        elif hasattr(item, "callback_func"):
            self._add_callback(item.callback_func, set())
        elif not hasattr(item, "call_wrapped"):
            self._write(item)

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
        """Hash a custom derivative rule, which a trace holds only once a derivative is taken."""

        def pulled_back(*values: Any) -> Any:
            out, pull = jax.vjp(eqn.apply, *values)
            return [a for a in pull(out) if a.dtype != jax.dtypes.float0]

        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in inputs]
        with contextlib.suppress(Exception):  # A run that needs the rule will say what is wrong.
            self._add(FlatJaxpr.of(pulled_back, *shapes))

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
