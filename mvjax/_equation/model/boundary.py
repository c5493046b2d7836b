"""Find a model's walls. `boundary` may also be a helper or a field of the user's own."""

import inspect
import traceback
import warnings
from typing import Any

import equinox as eqx

from mvjax._compiler.usercode import call_plainly
from mvjax._equation.model import walls
from mvjax._equation.model.leaves import state_tree_of, users_model
from mvjax._equation.model.named_walls import flat_wall
from mvjax._equation.model.particle_params import representative
from mvjax._equation.model.walls import Absorb, Periodic, Reflect, Reset, Wall

_KINDS = {kind.__name__: kind for kind in (Reflect, Absorb, Reset, Periodic)}


def walls_of(model: Any) -> tuple[Wall, ...]:
    """The walls that one particle's `boundary` gives.

    If it gives none, it is the user's own helper.
    """
    found, name = users_model(model).boundary, f"{type(model).__name__}.boundary"
    found = call_plainly(name, found) if callable(found) else found
    entries = [v for v in (found if isinstance(found, list | tuple) else [found]) if v is not None]
    ours = tuple(entry for entry in entries if isinstance(entry, Wall))
    if ours and len(ours) < len(entries):
        raise TypeError(f"{name} returned walls among other things. Return walls alone.")
    return tuple(flat_wall(wall, state_tree_of(model)) for wall in ours)


def has_walls(model: Any, *, quietly: bool = False) -> bool:
    """Whether `boundary` gives walls. If it fails and may be a helper, that is only a warning."""
    if not hasattr(type(model), "boundary") and "boundary" not in vars(model):
        return False
    name, written = type(model).__name__, inspect.getattr_static(model, "boundary")
    try:
        if callable(model.boundary) and not _takes_no_arguments(model.boundary):
            if _names_a_wall(written):
                raise TypeError(
                    f"{name}.boundary must take no arguments: def boundary(self). For a wall that "
                    "moves, measure x from the wall, and take the wall's speed off the drift."
                )
            return False
        return bool(walls_of(representative(model)))
    except Exception as error:
        files = {frame.filename for frame in traceback.extract_tb(error.__traceback__)}
        if _names_a_wall(written) or walls.__file__ in files:
            raise
        if not quietly:
            warnings.warn(
                f"{name}.boundary() raised {error!r}, so the model has no walls. If it is a "
                "helper of yours, call it _boundary.",
                stacklevel=2,
            )
        return False


def check_name_of_walls(model: eqx.Module, own: set[str]) -> None:
    """Warn of walls that are kept under another name, where nothing reads them."""
    for name in () if "boundary" in own else sorted(n for n in own if not n.startswith("__")):
        written = inspect.getattr_static(model, name, None)
        held = written[:2] if isinstance(written, list | tuple) else [written]
        if _names_a_wall(written) or any(isinstance(value, Wall) for value in held):
            warnings.warn(
                f"{type(model).__name__}.{name} holds walls, but mvjax reads only boundary, so the "
                "model has none. Return them from def boundary(self).",
                stacklevel=2,
            )


def _takes_no_arguments(f: Any) -> bool:
    try:
        inspect.signature(f).bind()
    except (TypeError, ValueError):
        return False
    return True


def _names_a_wall(written: Any) -> bool:
    f: Any = written.fget if isinstance(written, property) else written
    names = getattr(getattr(f, "__code__", None), "co_names", ())
    return any(f.__globals__.get(n, _KINDS[n]) is _KINDS[n] for n in names if n in _KINDS)
