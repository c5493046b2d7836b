"""What a user's code does today, as a key for what is compiled from it.

A snapshot shows at little cost that nothing has changed. Failing that the code is traced, and it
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

from mvjax._base.errors import warn_of_accuracy
from mvjax._base.trees import is_parameter
from mvjax._usercode.arrays import refresh, used_by
from mvjax._usercode.calling import forget_traces, traced_afresh
from mvjax._usercode.digests import Digest
from mvjax._usercode.indices import check_indices, has_varying_index
from mvjax._usercode.programs import Program
from mvjax._usercode.reach import Snapshot, snapshot

# outline(code, seed, *settings) calls every function in `code` on values made from the unknown
# number `seed`, and returns what they gave in a pytree.
Outline = Callable[..., Any]

_CONSULTED: contextvars.ContextVar[list["_Record"]] = contextvars.ContextVar("consulted")


@dataclasses.dataclass(frozen=True)
class Edition:
    """Equal editions of one object compute the same. `notes` are the strings in its outline."""

    digest: str = ""
    notes: tuple[str, ...] = ()
    identities: tuple[int, ...] = ()
    held: Any = dataclasses.field(default=None, compare=False, repr=False)  # Keeps those unique.
    doubts: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    has_varying_index: bool = dataclasses.field(default=False, compare=False)


def edition_of(code: Any, outline: Outline, *settings: Any) -> Edition:
    """The edition of a pytree that holds users' functions. Its parameters' values do not count."""
    edition = (record := _record(code, outline, settings)).current()
    _CONSULTED.get([]).append(record)
    for doubt in edition.doubts:
        warn_of_accuracy(doubt)
    return edition


@contextlib.contextmanager
def catching_up() -> Iterator[None]:
    """Code may change its own state as it is traced. Look again, so that the next call need not."""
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
    """Whether an object could have more than one edition."""
    return snapshot(code).has_user_code


def _record(code: Any, outline: Outline, settings: tuple[Any, ...]) -> "_Record":
    leaves, structure = jax.tree.flatten(code)
    forms = tuple(_form(leaf) if is_parameter(leaf) else None for leaf in leaves)
    fixed = tuple(None if form else leaf for form, leaf in zip(forms, leaves, strict=True))
    return _shared_record(structure, fixed, forms, outline, settings, jax.enable_x64.value)


def _form(leaf: Any) -> tuple[Any, ...]:
    return getattr(leaf, "shape", ()), getattr(leaf, "dtype", float), getattr(leaf, "weak_type", 0)


@dataclasses.dataclass
class _Record:
    """The last edition of all pytrees of one structure."""

    structure: Any
    fixed: tuple[Any, ...]
    forms: tuple[Any, ...]
    outline: Outline
    settings: tuple[Any, ...]
    x64: bool
    last: tuple[Snapshot | None, Edition] = (None, Edition())
    nested: bool = False

    def current(self) -> Edition:
        before, edition = self.last
        if not (now := snapshot(self._root)).has_user_code or now.matches(before):
            return edition
        edition = self._traced(edition, now.arrays)
        self.last = snapshot(self._root) if now.is_complete else None, edition
        return edition

    @functools.cached_property
    def _root(self) -> list[Any]:
        nodes = [self.structure]
        for node in nodes:
            nodes += node.children()
        return [self.fixed, *(node.node_data() for node in nodes)]

    def _traced(self, last: Edition, arrays: list[np.ndarray]) -> Edition:
        try:
            program, edition = self._trace(arrays)
        except Exception:  # The run itself will say what is wrong, if anything is.
            return Edition(identities=(id(unique := object()),), held=unique)
        if edition == last:
            return last
        doubts = check_indices(program)
        if self._trace(arrays)[1].digest != edition.digest:
            doubts.append(_UNSTEADY)
        return dataclasses.replace(
            edition, doubts=tuple(doubts), has_varying_index=has_varying_index(program)
        )

    def _trace(self, arrays: list[np.ndarray]) -> tuple[Program, Edition]:
        notes: list[str] = []

        def outline(seed: Any, *traced: Any) -> list[Any]:
            values = iter(traced)
            leaves = [next(values) if f else a for f, a in zip(self.forms, self.fixed, strict=True)]
            found = self.outline(self.structure.unflatten(leaves), seed, *self.settings)
            leaves, structure = jax.tree.flatten(found)
            notes[:] = [str(structure), *(leaf for leaf in leaves if isinstance(leaf, str))]
            return [
                leaf for leaf in leaves if is_parameter(leaf) or isinstance(leaf, int | complex)
            ]

        copies = refresh(arrays) if arrays else []
        if self.nested:
            forget_traces()
        with traced_afresh():
            program = Program.of(outline, 0.0, *(_example(*form) for form in self.forms if form))
            if program.nested and not self.nested:
                self.nested = True
                return self._trace(arrays)
            digest = Digest(program, notes)
        held = digest.held + used_by(program, arrays, copies)
        return program, Edition(digest.text, tuple(notes[1:]), tuple(map(id, held)), held)


_shared_record = functools.lru_cache(512)(_Record)

_UNSTEADY = (
    "A function of yours gives new numbers each time that it is traced, as np.random does. It is "
    "traced once for a run, so all particles and steps get the same ones. Put noise in diffusion "
    "or jump, and draw from a law's key with jax.random."
)


def _example(shape: tuple[int, ...], dtype: Any, weak: bool) -> Any:
    if dtype is float:
        return 0.0
    dtype = jax.dtypes.canonicalize_dtype(dtype) if isinstance(dtype, np.dtype) else dtype
    return jax.ShapeDtypeStruct(shape, dtype, weak_type=bool(weak))
