"""Let lambdas that have the same code and the same trace share what is compiled for them."""

import functools
import types
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from mvjax._compiler.usercode.trace_keys import TraceKey

T = TypeVar("T")


class _SharedLambda:
    """Stands for all such lambdas.

    A lambda is a new function each time that its line runs. This calls the latest, as an earlier
    one's variables may have changed since.
    """

    latest: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.latest(*arguments)


@functools.lru_cache(512)
def _shared_lambda(*identity: Hashable) -> _SharedLambda:
    return _SharedLambda()


def with_shared_lambdas(code: T, trace_key: TraceKey, *settings: Hashable) -> T:
    """A pytree of users' functions, whose key with these `settings` is given, ready for `jit`."""

    def shared(path: Any, leaf: Any) -> Any:
        if not (isinstance(leaf, types.FunctionType) and trace_key.digest):
            return leaf
        found = _shared_lambda(path, leaf.__code__, trace_key, *settings)
        found.latest = leaf
        return found

    return jax.tree.map_with_path(shared, code)
