"""The JAX settings that the engine runs under, and how they follow it into other threads.

Users make JAX strict to find mistakes in their own code. The engine broadcasts, mixes dtypes, moves
numbers to the device and stores infinities on purpose, so it sets those checks aside. Around a
model's methods it puts them back, but for the guards on transfers.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])
Scope = contextlib.AbstractContextManager[Any]

_CHECKS: dict[Any, Any] = {
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.debug_infs: False,
}
_GUARDS: dict[Any, Any] = {
    jax.transfer_guard_host_to_device: "allow",
    jax.transfer_guard_device_to_device: "allow",
    jax.transfer_guard_device_to_host: "allow",
}

# JAX keeps separate traces for each value of these three.
BACKEND = jax.make_user_context(None)
_REWRITES = jax.make_user_context(True)
_USERS_CHECKS = jax.make_user_context(tuple(_CHECKS.values()))

_INHERITED: tuple[Any, ...] = (
    *_CHECKS,
    *_GUARDS,
    BACKEND,
    _REWRITES,
    _USERS_CHECKS,
    jax.enable_x64,
    jax.default_matmul_precision,
)


def disable_rewrites() -> Scope:
    """Inside this, your functions run as you wrote them, under plain `jax.vmap`.

    Use it to rule the engine out when a model misbehaves. The noise is the same, so the results
    should differ by rounding alone. Runs are slower, and a derivative is NaN wherever JAX's is.

    Returns:
        A context manager. It holds for the calls made inside it, in this thread.

    Examples:
        >>> with mv.disable_rewrites():
        ...     plain = mv.solve(model, law, n=500, t1=1, dt=2**-5, key=key)
        >>> fast = mv.solve(model, law, n=500, t1=1, dt=2**-5, key=key)
        >>> print(abs(plain.final - fast.final).max() < 1e-4)
        True
    """
    return _REWRITES(False)


def enable_rewrites() -> Scope:
    """Undo an enclosing `disable_rewrites`."""
    return _REWRITES(True)


def rewrites_enabled() -> bool:
    """Whether the caller is outside `disable_rewrites`."""
    return _REWRITES.value


def with_engine_settings(f: F) -> F:
    """`f`, with JAX's strict checks set aside. Whatever users or JAX call directly needs this."""

    @functools.wraps(f)
    def call(*args: Any, **options: Any) -> Any:
        changes = {s: v for s, v in (_CHECKS | _GUARDS).items() if s.value not in {v, None}}
        if not changes:
            return f(*args, **options)
        if not changes.keys().isdisjoint(_CHECKS):
            changes[_USERS_CHECKS] = tuple(setting.value for setting in _CHECKS)
        with _applied(changes):
            return f(*args, **options)

    return cast(F, call)


def with_users_checks(f: F) -> F:
    """`f`, under the checks that `with_engine_settings` has set aside."""

    def call(*args: Any) -> Any:
        with _applied(dict(zip(_CHECKS, _USERS_CHECKS.value, strict=True))):
            return f(*args)

    return cast(F, call)


def with_present_settings(f: F) -> F:
    """`f`, under the settings that hold now, even if it is called later or in another thread."""
    values = {setting: setting.value for setting in _INHERITED}

    def call(*args: Any) -> Any:
        with _applied(values):
            return f(*args)

    return cast(F, call)


@contextlib.contextmanager
def _applied(values: dict[Any, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for setting, value in values.items():
            if setting.value != value:
                stack.enter_context(setting(value))
        yield
