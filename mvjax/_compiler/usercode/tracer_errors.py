"""Turn JAX's errors about tracers into ones that say where the mistake is and what to write."""

import contextlib
import functools
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

from jax import errors

from mvjax._base.checks import is_traced
from mvjax._compiler.jaxpr import Line, is_users
from mvjax._compiler.runtime import at_top_level

F = TypeVar("F", bound=Callable[..., Any])

_WHY = (
    "mvjax traces it once for all particles and times, so t, x, mu and float fields hold no value"
)
_ADVICE: dict[type[Exception], tuple[str, str]] = {
    errors.TracerBoolConversionError: (
        "asks whether a traced number is true",
        "For `a if x > 0 else b`, write jnp.where(x > 0, a, b). For and, or and not, write &, | "
        "and ~. For max and min, write jnp.maximum and jnp.minimum. A field that only chooses a "
        "branch can be a bool or an int.",
    ),
    errors.TracerArrayConversionError: (
        "hands a traced number to NumPy",
        "For table[i] on a NumPy array, write jnp.asarray(table)[i], or for data in time use "
        "mv.Signal. For np.sin(x) and the like, write jnp.sin(x).",
    ),
    errors.TracerIntegerConversionError: (
        "uses a traced number as a Python index",
        "For items[i] on a list, write jnp.asarray(items)[i]. For range(n), make n an int field.",
    ),
    errors.NonConcreteBooleanIndexError: (
        "selects with a traced mask",
        "For y[mask].sum(), write jnp.where(mask, y, 0).sum().",
    ),
    errors.ConcretizationTypeError: (
        "turns a traced number into a Python one",
        "For math.sin(x) and the like, write jnp.sin(x). Leave out float(x), and for int(x), "
        "write x.astype(int).",
    ),
}


def only_called_directly(f: F) -> F:
    """`f`, which reads numbers as it goes, with an error that says so if they are being traced."""
    message = (
        f"{f.__name__} reads its runs' numbers as it goes, so it cannot work under jit, vmap or "
        "grad. Call it directly. For a derivative, take central differences with one key, or "
        "differentiate mv.solve."
    )

    @functools.wraps(f)
    def call(*args: Any, **options: Any) -> Any:
        if is_traced((args, options)):
            raise TypeError(message)
        try:
            return f(*args, **options)
        except tuple(_ADVICE):
            if at_top_level():
                raise
            raise TypeError(message) from None

    return cast(F, call)


@contextlib.contextmanager
def explaining(name: str) -> Iterator[None]:
    """Explain a mistake in the function that users know as `name`."""
    try:
        yield
    except tuple(_ADVICE) as error:
        what, fix = next(advice for kind, advice in _ADVICE.items() if isinstance(error, kind))
        frames = traceback.extract_tb(error.__traceback__)
        lines = [Line(f.filename, f.lineno or 0, f.name) for f in frames if is_users(f.filename)]
        own = [line for line in lines if "site-packages" not in line.file] or lines
        if not own:
            raise
        kind = IndexError if isinstance(error, IndexError) else TypeError
        message = f"{name} {what}, on {own[-1]}. {_WHY}. {fix}"
        raise kind(message).with_traceback(error.__traceback__) from None
