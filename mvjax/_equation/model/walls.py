"""The walls that a model's `boundary` returns. Each side is a level for some coordinates."""

import operator
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from mvjax._base.checks import check_real, is_traced
from mvjax._base.numerics import array_namespace
from mvjax._base.state_tree import names_leaves


class Wall(eqx.Module):
    """A lower and an upper side, which broadcast to x.

    None is open, for a whole side or one entry. For a state with named leaves, a side is a dict.
    """

    low: Any = None
    high: Any = None

    def __init__(self, low: Any = None, high: Any = None) -> None:
        name = type(self).__name__
        self.low = checked_side(f"{name}'s low", low, -np.inf)
        self.high = checked_side(f"{name}'s high", high, np.inf)
        if self.low is None and self.high is None:
            raise ValueError(f"{name} is open on both sides. Pass low=, high= or both.")
        if not (names_leaves(self.low) or names_leaves(self.high)):
            check_order(name, self.low, self.high)


class Reflect(Wall):
    """Walls that push a particle back just enough to keep it inside, in Skorokhod's sense.

    Args:
        low: A number, or one for each coordinate. None is open.
        high: The same for the upper side.
        velocity: For particles that bounce: `{0: 1}` says that a hit in x[0] reverses x[1], and
            mirrors x[0], and `{"q": "p"}` says so of two leaves. Without it, a particle with
            inertia rests on the wall until it turns round. If that is meant, pass `{}`.
    """

    velocity: tuple[tuple[Any, Any], ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self, low: Any = None, high: Any = None, velocity: Mapping[Any, Any] | None = None
    ) -> None:
        super().__init__(low, high)
        self.velocity = None if velocity is None else _index_pairs(velocity)


class Absorb(Wall):
    """Walls at which a particle stops for good. It still counts in `mu`.

    Args:
        low: A number, or one for each coordinate. None is open.
        high: The same for the upper side.
    """


class Survivor(eqx.Module):
    """As the `to` of a `Reset`: go on as a copy of another particle, as Fleming and Viot do.

    `mu` is then the law given that no such wall was hit, and `mu.log_growth()` the log of that
    chance.
    """


class Reset(Wall):
    """Walls that send a particle back to the point `to`.

    Args:
        low: A number, or one for each coordinate. None is open.
        high: The same for the upper side.
        to: A number for the coordinates that have this wall; one for each coordinate, where None
            leaves it alone; a function of the point at which the particle hit; or `mv.Survivor()`.
    """

    to: Any = None

    def __init__(self, low: Any = None, high: Any = None, to: Any = None) -> None:
        super().__init__(low, high)
        if to is Survivor:
            raise TypeError("Pass an instance, to=mv.Survivor(), and not the class itself.")
        is_point = not (callable(to) or isinstance(to, Survivor))
        self.to = checked_side("Reset's to", to, np.nan) if is_point else to
        if self.to is None:
            raise ValueError("Reset needs to=, the point that a particle is sent back to.")


class Periodic(Wall):
    """Coordinates that wrap round, so that they lie in [low, high).

    Args:
        low: A number, or one for each coordinate. None leaves a coordinate as it is.
        high: The same for the upper side.
    """


def kills(wall: Wall) -> bool:
    """Whether a particle that hits it is replaced by a copy of a survivor."""
    return isinstance(wall, Reset) and isinstance(wall.to, Survivor)


def check_order(name: str, low: Any, high: Any) -> None:
    if not is_traced((low, high)):
        bottom, top = filled(low, -np.inf), filled(high, np.inf)
        if bottom.size != top.size and 1 not in (bottom.size, top.size):
            raise ValueError(f"{name}'s low and high differ in length. Match them.")
        if np.any(bottom >= top):
            raise ValueError(f"{name}'s low={low} is not below its high={high}. Swap them.")


def _index_pairs(velocity: Any) -> tuple[tuple[Any, Any], ...]:
    def checked(key: Any) -> Any:
        return key if isinstance(key, str) else operator.index(key)

    try:
        return tuple((checked(k), checked(j)) for k, j in velocity.items())
    except (AttributeError, TypeError):
        raise TypeError(
            f"Reflect's velocity is {velocity!r}. Pass a dict from the index of each position to "
            "that of its velocity, such as {0: 1}."
        ) from None


def checked_side(name: str, value: Any, infinite: float) -> Any:
    """A side as it is kept: None, a number, a traced array, or a tuple of numbers and Nones.

    One that names leaves is checked once the state's are known.
    """
    if names_leaves(value):
        return value
    if isinstance(value, list | tuple) or (not is_traced(value) and np.ndim(value)):
        listed = value.tolist() if hasattr(value, "tolist") else value
        entries = tuple(checked_side(name, entry, infinite) for entry in listed)
        if not entries or any(isinstance(v, tuple) or np.ndim(v) for v in entries):
            raise ValueError(f"{name} is {value}. Pass a number, or one for each coordinate.")
        return entries
    if value is None or (not is_traced(value) and value == infinite):
        return None
    return check_real(name, value, fix="Pass a number, or None for an open side.")


def filled(side: Any, infinite: float) -> Any:
    """A side as an array, with `infinite` where it is open."""
    entries = side if isinstance(side, tuple) else (side,)
    return array_namespace(side).asarray([infinite if v is None else v for v in entries]).ravel()
