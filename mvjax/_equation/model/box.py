"""One particle's walls, side by side. Points here are flat: `(d,)`, also for scalar particles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.numerics import ulp_of
from mvjax._compiler.usercode import UserFunction
from mvjax._equation.model.shapes import Shapes
from mvjax._equation.model.walls import Absorb, Periodic, Reflect, Reset, Wall, filled


class Side(NamedTuple):
    """The `level`s of a wall's lower or upper side, for the coordinates `axes`."""

    wall: Wall
    inward: int  # 1 for a lower side, and -1 for an upper one.
    axes: np.ndarray
    level: Array  # Infinite for an open entry that jit hides.

    def part(self, x: Array) -> Array:
        return x if len(self.axes) == len(x) else x[self.axes]

    def put(self, x: Array, part: Array) -> Array:
        return part if len(self.axes) == len(x) else x.at[self.axes].set(part)

    def depth(self, x: Array) -> Array:
        """How far inside this side x is, for each of its `axes`."""
        return self.inward * (self.part(x) - self.level)


class Box:
    """The sides that reflect, those that stop a particle, and the periodic pairs."""

    def __init__(self, walls: tuple[Wall, ...], shapes: Shapes) -> None:
        self.shapes, self.dim = shapes, int(np.prod(shapes.shape))
        both = [(wall, inward) for wall in walls for inward in (1, -1)]
        self.sides = [side for pair in both if len((side := self._side(*pair)).axes)]
        self.reflecting = [s for s in self.sides if isinstance(s.wall, Reflect)]
        self.stopping = [s for s in self.sides if isinstance(s.wall, Absorb | Reset)]
        self.periodic = [self._pair(wall) for wall in walls if isinstance(wall, Periodic)]

    @property
    def periodic_axes(self) -> tuple[int, ...]:
        return tuple(int(k) for low, _ in self.periodic for k in low.axes)

    def wrapped(self, x: Array) -> Array:
        for low, high in self.periodic:
            wraps, part = jnp.isfinite(low.level), low.part(x)
            bottom, top = jnp.where(wraps, low.level, 0), jnp.where(wraps, high.level, 1)
            inside = part - (top - bottom) * jnp.floor((part - bottom) / (top - bottom))
            # Rounding may leave it just outside.
            inside = jnp.where((inside >= top) | (inside < bottom), bottom, inside)
            x = low.put(x, jnp.where(wraps, inside, part))
        return x

    def landing(self, wall: Wall, x: Array) -> Array:
        """Where a wall leaves a particle that has hit it at x."""
        if not isinstance(wall, Reset):
            return x
        if callable(wall.to):
            to = UserFunction("Reset's to", wall.to)(x.reshape(self.shapes.shape))
            return self.shapes.like_x("boundary's to", to).ravel()
        to = self._entries("to", wall.to, np.nan)
        if isinstance(wall.to, tuple):
            return jnp.where(np.resize([v is not None for v in wall.to], self.dim), to, x)
        if jnp.ndim(wall.to):
            return to
        low, high = (self._entries("walls", s, np.inf) for s in (wall.low, wall.high))
        return jnp.where(jnp.isfinite(low) | jnp.isfinite(high), to, x)

    def excludes(self, x: Array) -> Array:
        """Whether x is outside, by more than the rounding of a wall's level."""
        return _any([side.depth(x) < -2 * ulp_of(side.level) for side in self.sides])

    def absorbs(self, x: Array) -> Array:
        return _any([s.depth(x) <= 0 for s in self.stopping if isinstance(s.wall, Absorb)])

    def resets_badly(self, wall: Wall, x: Array) -> Array:
        """Whether a particle that is reset from x lands outside, or on this wall again."""
        landing = self.landing(wall, x)
        on_it = [~(side.depth(landing) > 0) for side in self.stopping if side.wall is wall]
        return _any([*on_it, self.excludes(self.wrapped(landing))]) & jnp.isfinite(x).all()

    def is_wrong(self, x: Array) -> Array:
        """Whether the walls cross or share a side, or reset the point x to outside them."""
        wrong = [
            self.resets_badly(side.wall, x)
            for side in self.stopping
            if _has_fixed_target(side.wall)
        ]
        wrong += [
            jnp.isfinite(low.level) != jnp.isfinite(high.level) for low, high in self.periodic
        ]
        return _any(
            [*wrong, ~(self.widths() > 0), *(self._count(inward) > 1 for inward in (1, -1))]
        )

    def widths(self) -> Array:
        """Each coordinate's distance between its two sides, which may be infinite."""
        low, high = (self._levels(inward) for inward in (1, -1))
        return high.min(axis=0) - low.max(axis=0)

    def _count(self, inward: int) -> Array:
        return jnp.isfinite(self._levels(inward)).sum(axis=0)

    def _levels(self, inward: int) -> Array:
        none = jnp.full(self.dim, -inward * np.inf, self.shapes.dtype)
        return jnp.stack([none, *(s.put(none, s.level) for s in self.sides if s.inward == inward)])

    def _pair(self, wall: Periodic) -> tuple[Side, Side]:
        low, high = self._side(wall, 1), self._side(wall, -1)
        if not np.array_equal(low.axes, high.axes):
            raise ValueError(
                f"{self.shapes.name}'s Periodic has a coordinate with one side only. Give each "
                "both low and high, or None for both, as in Periodic([0, None], [1, None])."
            )
        return low, high

    def _side(self, wall: Wall, inward: int) -> Side:
        name, given = ("low", wall.low) if inward > 0 else ("high", wall.high)
        level = self._entries(name, given, -inward * np.inf)
        closed = [v is not None for v in (given if isinstance(given, tuple) else [given])]
        axes = np.flatnonzero(np.resize(closed, self.dim))
        return Side(wall, inward, axes, level if len(axes) == self.dim else level[axes])

    def _entries(self, name: str, given: Any, otherwise: float) -> Array:
        if len(entries := filled(given, otherwise)) not in {1, self.dim}:
            raise ValueError(
                f"{self.shapes.name}.boundary gives {len(entries)} values for {name}, but x has "
                f"{self.dim} coordinates. Pass one number, or one for each, with None if open."
            )
        return jnp.broadcast_to(jnp.asarray(entries, self.shapes.dtype), self.dim)


def _has_fixed_target(wall: Wall) -> bool:
    return isinstance(wall, Reset) and not callable(wall.to)


def _any(flags: list[Array]) -> Array:
    return jnp.any(jnp.concatenate([jnp.zeros(1, bool), *map(jnp.ravel, flags)]))
