"""The one way in which the engine calls a user's function."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import jax

from mvjax._base.settings import rewrites_enabled
from mvjax._compiler.jaxpr import FlatJaxpr
from mvjax._compiler.usercode.singularities import Singularities
from mvjax._compiler.usercode.tracer_errors import explaining

# JAX caches the trace of a helper that goes through `jit`, `lax.cond` and the like, even if a
# global that it reads has changed. Its caches are separate for each value of this context.
_ERA, _ERAS = jax.make_user_context(0), itertools.count(2)
_now = [1]


def forget_traces() -> None:
    """Make JAX trace users' helpers again."""
    _now[0] = next(_ERAS)


def traced_afresh() -> contextlib.AbstractContextManager[Any]:
    """Inside this, JAX uses no trace from before the last `forget_traces`."""
    return _ERA(_now[0])


def is_called_by_engine() -> bool:
    """Whether the caller is inside `traced_afresh`, as each user's function is that a run calls."""
    return bool(_ERA.value)


class UserFunction:
    """`f`, which error messages call `name`, with finite derivatives at its singularities.

    It remembers what its first call found, so make a new one for each trace.
    """

    def __init__(self, name: str, f: Callable[..., Any]) -> None:
        self.name, self.f = name, f
        self.is_regular = self.has_root = False  # Both are known after a call.

    def __call__(self, *args: Any) -> Any:
        with explaining(self.name), traced_afresh():
            if rewrites_enabled() and not self.is_regular:
                jaxpr = FlatJaxpr.of(lambda: self.f(*args))
                if found := Singularities(jaxpr, jax.tree.leaves(args)):
                    self.has_root = bool(found.roots)
                    return found.evaluate()
                self.is_regular = True
            return self.f(*args)

    def takes_root(self, *args: Any) -> bool:
        """Whether it takes a root of something that depends on its arguments."""
        if not (self.is_regular or self.has_root):
            self(*args)
        return self.has_root


def call_plainly(name: str, f: Callable[..., Any], *args: Any) -> Any:
    """Call a function whose result needs no derivative, or is not made of arrays."""
    with explaining(name), traced_afresh():
        return f(*args)
