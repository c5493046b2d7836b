"""What a user's code does today, as a key for whatever is compiled from it.

A `Snapshot` shows at little cost that nothing has changed. Failing that the code is traced, and it
is compiled again only if the trace differs.
"""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from mvjax._base.errors import warn_of_accuracy
from mvjax._base.settings import enable_rewrites
from mvjax._base.trees import is_parameter
from mvjax._compiler.jaxpr import Digest, FlatJaxpr, check_indices, has_varying_index
from mvjax._compiler.usercode.calling import forget_traces, traced_afresh
from mvjax._compiler.usercode.numpy_arrays import refresh, used_by
from mvjax._compiler.usercode.signatures import Signature
from mvjax._compiler.usercode.snapshots import Snapshot, snapshot

# trace_fn(code, seed, *settings) calls every function in `code` on values made from the traced
# number `seed`, and returns what they gave in a pytree.
TraceFn = Callable[..., Any]

_CONSULTED: contextvars.ContextVar[list["_Record"]] = contextvars.ContextVar("consulted")


@dataclasses.dataclass(frozen=True)
class TraceKey:
    """A hash of some code's trace. If two keys of one object are equal, it computes the same.

    `digest` and `lowered` are those of a `Digest`, and `identities` stand for what has no value to
    hash. `warnings` are raised at each use.
    """

    digest: str = ""
    lowered: str = ""
    identities: tuple[int, ...] = ()
    # Keeps the objects of `identities` alive.
    held: Any = dataclasses.field(default=None, compare=False, repr=False)
    warnings: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    has_varying_index: bool = dataclasses.field(default=False, compare=False)


def trace_key_of(code: Any, trace_fn: TraceFn, *settings: Any) -> TraceKey:
    """The key of a pytree that holds users' functions. Its parameters' values do not count."""
    trace_key = (record := _shared_record(Signature.of(code), trace_fn, settings)).current()
    _CONSULTED.get([]).append(record)
    for message in trace_key.warnings:
        warn_of_accuracy(message)
    return trace_key


@contextlib.contextmanager
def refreshing_trace_keys() -> Iterator[None]:
    """Take the keys that a call has used again at its end, so that the next call need not.

    Code may change its own state as it is traced, as a cache does.
    """
    consulted: list[_Record] = []
    token = _CONSULTED.set(consulted)
    try:
        yield
    finally:
        _CONSULTED.reset(token)
    for record in consulted:
        if record.last[0] is not None:
            record.current()


def has_user_code(code: Any) -> bool:
    """Whether an object reaches any code or state that a user could change."""
    return snapshot(code).has_user_code


@dataclasses.dataclass
class _Record:
    """The latest snapshot and key of all pytrees that have one signature."""

    signature: Signature
    trace_fn: TraceFn
    settings: tuple[Any, ...]
    last: tuple[Snapshot | None, TraceKey] = (None, TraceKey())
    nested: bool = False

    def current(self) -> TraceKey:
        before, trace_key = self.last
        if not (now := snapshot(self._root)).has_user_code or now.matches(before):
            return trace_key
        trace_key = self._traced(trace_key, now.arrays)
        self.last = snapshot(self._root) if now.is_complete else None, trace_key
        return trace_key

    @functools.cached_property
    def _root(self) -> list[Any]:
        nodes = [self.signature.structure]
        for node in nodes:
            nodes += node.children()
        return [self.signature.static, *(node.node_data() for node in nodes)]

    def _traced(self, last: TraceKey, arrays: list[np.ndarray]) -> TraceKey:
        try:
            jaxpr, trace_key = self._trace(arrays)
        except Exception:  # The run itself will say what is wrong, if anything is.
            return TraceKey(identities=(id(unique := object()),), held=unique)
        if trace_key == last:
            return last
        warnings = check_indices(jaxpr)
        if self._trace(arrays)[1].digest != trace_key.digest:
            warnings.append(_UNSTEADY)
        return dataclasses.replace(
            trace_key, warnings=tuple(warnings), has_varying_index=has_varying_index(jaxpr)
        )

    def _trace(self, arrays: list[np.ndarray]) -> tuple[FlatJaxpr, TraceKey]:
        texts: list[str] = []  # What the code returned that is not a number.

        def numbers(seed: Array, *parameters: Array) -> list[Array]:
            found = self.trace_fn(self.signature.with_parameters(parameters), seed, *self.settings)
            leaves, structure = jax.tree.flatten(found)
            texts[:] = [str(structure), *(leaf for leaf in leaves if isinstance(leaf, str))]
            return [a for a in leaves if is_parameter(a) or isinstance(a, int | complex)]

        copies = refresh(arrays) if arrays else []
        if self.nested:
            forget_traces()
        with traced_afresh(), enable_rewrites():  # A checkpoint holds the key, for either mode.
            jaxpr = FlatJaxpr.of(numbers, 0.0, *self.signature.abstract_parameters())
            if jaxpr.nested and not self.nested:
                self.nested = True
                return self._trace(arrays)
            digest = Digest(jaxpr, texts)
        held = digest.held + used_by(jaxpr, arrays, copies)
        return jaxpr, TraceKey(digest.text, digest.lowered, tuple(map(id, held)), held)


_shared_record = functools.lru_cache(512)(_Record)

_UNSTEADY = (
    "A function of yours gives new numbers each time that it is traced, as np.random does. It is "
    "traced once for a run, so all particles and steps get the same ones. Put noise in diffusion "
    "or jump, and draw from a law's key with jax.random."
)
