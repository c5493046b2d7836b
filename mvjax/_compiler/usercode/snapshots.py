"""All the Python state that a function or an object can read, as a snapshot that is cheap to take.

It errs on one side only. Where state may hide, as in a file, a compiled extension or a random
generator, the snapshot is not complete, and only tracing shows what the code does.
"""

import collections
import dis
import functools
import gc
import itertools
import operator
import sys
import types
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

_MOST_OBJECTS, _MOST_BYTES = 2000, 2**22  # For more than this, tracing is quicker.
_PURE = {"abc", "builtins", "equinox", "functools", "itertools", "jax", "jaxlib", "jaxtyping"}
_PURE |= {"math", "_operator", "operator", "mvjax", "numpy", "typing"}
_NOT_PURE = ("numpy.random", "numpy.lib._npyio", "mvjax.models")
_OUTSIDE = {"__import__", "eval", "exec", "globals", "input", "open"}
_OUTSIDE |= {"fromfile", "genfromtxt", "load", "loadtxt", "memmap"}
_ATOMS = (type(None), type(...), int, float, complex, str, bytes, range, types.CodeType)
_ATOMS += (np.number, np.bool_, np.dtype, np.ufunc, jax.Array)  # type: ignore[assignment]
_SEQUENCES = (list, tuple, set, frozenset, collections.deque)
_WRAPPERS = (types.MethodType, types.CellType, property, staticmethod, classmethod, slice)


class _Hidden(int):
    """Marks state that cannot be seen."""


_HIDDEN = _Hidden()


class Snapshot(NamedTuple):
    """The objects that were reached.

    They are kept alive, so comparing their identities is sound.
    """

    objects: list[Any]
    contents: list[Any]
    is_complete: bool
    has_user_code: bool

    def matches(self, other: "Snapshot | None") -> bool:
        """Whether nothing can have changed between the two."""
        if other is None or not (self.is_complete and other.is_complete):
            return False
        same = map(operator.is_, self.objects, other.objects)
        return self.contents == other.contents and all(same)

    @property
    def arrays(self) -> list[np.ndarray]:
        """The NumPy arrays among the objects that JAX can take, each once."""
        found = {id(a): a for a in self.objects if type(a) is np.ndarray}.values()
        return [a for a in found if a.dtype.isnative and a.dtype.char in "?bBhHiIlLqQefdFD"]


def snapshot(root: Any) -> Snapshot:
    """What can be reached from `root`."""
    objects, contents, seen = [root], [], set()
    names: set[str] = set()  # The names that the code so far may look up in a module.
    is_complete, has_user_code = True, False
    for item in objects:  # The list grows as it is read.
        if isinstance(item, types.CodeType):
            names.update(_names(item)[0])
        if id(item) in seen or isinstance(item, _ATOMS):
            continue
        seen.add(id(item))
        parts = list(itertools.islice(_parts(item, names), _MOST_OBJECTS))
        is_complete &= not any(part is _HIDDEN for part in parts)
        if len(objects) < _MOST_OBJECTS and len(parts) < _MOST_OBJECTS:
            objects += parts
        else:
            is_complete = False
        contents.append(_checksum(item) if is_complete and type(item) is np.ndarray else len(parts))
        has_user_code |= isinstance(item, type | types.FunctionType) and not _is_known(item)
    return Snapshot(objects, contents, is_complete, has_user_code or not is_complete)


def _checksum(array: np.ndarray) -> Any:
    return array.shape, array.dtype, zlib.crc32(array.tobytes())


def _is_known(item: Any) -> bool:
    """Whether a function or a class is a pure library's. `__module__` alone may be borrowed."""
    if isinstance(item, types.FunctionType):
        return _is_pure(item.__globals__.get("__name__") or "")
    if item is types.NoneType or item is jax.Array:
        return True
    home, name = (getattr(item, key, None) or "" for key in ("__module__", "__name__"))
    return _is_pure(home) and getattr(sys.modules.get(home), name, None) is item


@functools.cache
def _is_pure(module: str) -> bool:
    return module.partition(".")[0] in _PURE and not module.startswith(_NOT_PURE)


def _is_standard(module: str | None) -> bool:
    """Whether a module is in Python's own library, which is large and holds no user's arrays."""
    return (module or "").partition(".")[0] in sys.stdlib_module_names


def _parts(item: Any, names: set[str]) -> Iterable[Any]:
    """The objects that `item` can read directly, with `_HIDDEN` if it may read others."""
    if isinstance(item, types.FunctionType):
        return _of_function(item)
    if isinstance(item, type):
        return _of_class(item)
    if type(item) is dict:
        return itertools.chain.from_iterable(item.items())
    if type(item) in _SEQUENCES:
        return item
    if type(item) in _WRAPPERS:
        return gc.get_referents(item)
    if isinstance(item, jax.tree_util.PyTreeDef):
        return _classes_in(item)
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if type(item) is np.ndarray and item.nbytes <= _MOST_BYTES and not item.dtype.hasobject:
        return ()
    if isinstance(item, types.ModuleType):
        if _is_pure(item.__name__):
            return ()
        own = not _is_standard(item.__name__)
        return (_HIDDEN, *map(vars(item).get, names if own else ()))
    return _of_instance(item)


def _classes_in(structure: jax.tree_util.PyTreeDef) -> list[type]:
    inner = (kind for child in structure.children() for kind in _classes_in(child))
    return [*(structure.node_data() or ())[:1], *inner]


def _of_function(f: types.FunctionType) -> Iterable[Any]:
    cells = f.__closure__ or ()
    if _is_known(f):
        return cells
    if _is_standard(f.__globals__.get("__name__")):
        return _HIDDEN, *cells
    names, imports = _names(f.__code__)
    found = [f.__globals__[name] for name in names if name in f.__globals__]
    draws = "random" in names and any(value is np for value in (*found, *gc.get_referents(*cells)))
    if imports or draws or not _OUTSIDE.isdisjoint(names):
        found.append(_HIDDEN)
    return f.__code__, f.__defaults__, f.__kwdefaults__, vars(f), *cells, *found


@functools.lru_cache(4096)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], bool]:
    """The globals and attributes that code names, and whether it imports."""
    inner = [_names(c) for c in code.co_consts if isinstance(c, types.CodeType)]
    imports = any(step.opname == "IMPORT_NAME" for step in dis.get_instructions(code))
    names = {*code.co_names, *(name for own, _ in inner for name in own)}
    return tuple(sorted(names)), imports or any(own for _, own in inner)


def _of_class(kind: type) -> Iterable[Any]:
    if _is_known(kind):
        return ()
    home = sys.modules.get(kind.__module__)
    if getattr(home, kind.__name__, None) is kind and _is_standard(kind.__module__):
        return (_HIDDEN,)
    members = {name: value for name, value in vars(kind).items() if _is_written(name, value)}
    return *kind.__bases__, *members, *members.values()


def _is_written(name: str, value: Any) -> bool:
    """Whether a class's member is its author's, and not the bookkeeping of Python's tools."""
    if not name.startswith(("__", "_abc_")):
        return True
    if getattr(value, "__module__", None) == "dataclasses":  # From Python 3.13, `__replace__`.
        return False
    code = getattr(getattr(value, "__wrapped__", value), "__code__", None)
    if code is None:
        return callable(value)
    return not code.co_qualname.startswith("__create_fn__")


def _of_instance(item: Any) -> Iterable[Any]:
    kind = type(item)
    if callable(item) and _is_known(item):
        return ()  # A library's function that is an object, as those under `jit` are.
    native = any(base.__module__ == "builtins" for base in kind.__mro__[:-1])
    if native or not hasattr(item, "__dict__") or isinstance(item, np.ndarray):
        return _HIDDEN, *(gc.get_referents(item) if isinstance(item, (dict, *_SEQUENCES)) else ())
    return (vars(item),) if kind is types.SimpleNamespace else (kind, vars(item))
