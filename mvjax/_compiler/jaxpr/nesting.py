"""Look inside the functions that an equation holds, for users' code and for side effects."""

import weakref
from collections.abc import Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.stages import Traced

from mvjax._compiler.jaxpr.operations import UNKNOWN, operation_of, parameters_of
from mvjax._compiler.jaxpr.source_lines import is_users

_MAY_BE_USERS: weakref.WeakKeyDictionary[Jaxpr, bool] = weakref.WeakKeyDictionary()


def opened(jaxpr: Any) -> Jaxpr:
    """A jaxpr without the wrapper in which older JAX keeps its constants."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def inner_jaxprs(params: dict[str, Any]) -> Iterator[Any]:
    """The jaxprs among an equation's parameters, closed or not."""
    for value in parameters_of(params).values():
        for item in value if isinstance(value, tuple) else [value]:
            if isinstance(item, Jaxpr | ClosedJaxpr):
                yield item
            elif isinstance(item, Traced):
                yield item.jaxpr


def may_hold_user_code(primitive: Any, params: dict[str, Any]) -> bool:
    """Whether an equation holds a function that a user wrote. An unknown one may."""
    inner = map(opened, inner_jaxprs(params))
    return operation_of(primitive, params) == UNKNOWN or any(map(_may_be_users, inner))


def _may_be_users(jaxpr: Jaxpr) -> bool:
    if jaxpr not in _MAY_BE_USERS:  # Each enclosing jaxpr asks again.
        is_own = is_users((jaxpr.debug_info.func_src_info or "").partition(" at ")[2])
        inner = (may_hold_user_code(each.primitive, each.params) for each in jaxpr.eqns)
        _MAY_BE_USERS[jaxpr] = is_own or any(inner)
    return _MAY_BE_USERS[jaxpr]


def has_effects(jaxpr: Any) -> bool:
    """Whether a jaxpr does anything besides computing its results."""
    return any(acts(each.effects, each.params) for each in opened(jaxpr).eqns)


def acts(effects: Any, params: dict[str, Any]) -> bool:
    """`has_effects` for one equation.

    JAX lists a sum over devices as an effect, which it is not here. It does not list the callback
    from which `equinox.error_if` raises.
    """
    callback = getattr(params.get("callback"), "callback_func", None)
    return (
        any(type(effect).__name__ != "NamedAxisEffect" for effect in effects)
        or getattr(callback, "__module__", None) == "equinox._errors"
        or any(map(has_effects, inner_jaxprs(params)))
    )
