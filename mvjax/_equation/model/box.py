"""One particle's walls, side by side. Points here are flat: `(d,)`, also for scalar particles."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from mvjax._base.numerics import ulp_of
from mvjax._compiler.usercode import UserFunction
from mvjax._equation.measure import Periods
from mvjax._equation.model.boundary import has_walls, walls_of
from mvjax._equation.model.particle_params import representative
from mvjax._equation.model.shapes import Shapes
from mvjax._equation.model.walls import Absorb, Periodic, Reflect, Reset, Wall, filled, kills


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

    def clipped(self, x: Array) -> Array:
        """x, put on this side if it is beyond it."""
        return self.put(x, jnp.where(self.depth(x) < 0, self.level, self.part(x)))

    def without(self, axes: list[int]) -> "Side":
        kept = np.flatnonzero(~np.isin(self.axes, axes))
        return self._replace(axes=self.axes[kept], level=self.level[kept]) if axes else self


class Bounce(NamedTuple):
    """A position, its velocity, and the levels of its two walls, of which one may be infinite."""

    position: int
    velocity: int
    low: Array
    high: Array


class Box:
    """The sides that push a particle back, those that stop it, the bounces and periodic pairs."""

    def __init__(self, walls: tuple[Wall, ...], shapes: Shapes) -> None:
        self.shapes, self.dim = shapes, int(np.prod(shapes.shape))
        both = [(wall, inward) for wall in walls for inward in (1, -1)]
        self.sides = [side for pair in both if len((side := self._side(*pair)).axes)]
        self.bounces = [bounce for wall in walls for bounce in self._bounces(wall)]
        pushing = [
            side.without([bounce.position for bounce in self._bounces(side.wall)])
            for side in self.sides
            if isinstance(side.wall, Reflect)
        ]
        self.reflecting = [side for side in pushing if len(side.axes)]
        self.stopping = [s for s in self.sides if isinstance(s.wall, Absorb | Reset)]
        self.periodic = [self._pair(wall) for wall in walls if isinstance(wall, Periodic)]

    def periods(self) -> Periods:
        start, end = (jnp.full(self.dim, value, self.shapes.dtype) for value in (0, np.inf))
        for low, high in self.periodic:
            start = low.put(start, jnp.where(jnp.isfinite(low.level), low.level, 0))
            end = high.put(end, high.level)
        axes = tuple(int(k) for low, _ in self.periodic for k in low.axes)
        return Periods(axes, *(a.reshape(self.shapes.shape) for a in (start, end - start)))

    def short_of_stops(self, x: Array) -> Array:
        """x, put on any wall that absorbs or resets and that it is beyond."""
        for side in self.stopping:
            x = side.clipped(x)
        return x

    def wrapped(self, x: Array) -> Array:
        for low, high in self.periodic:
            wraps, part = jnp.isfinite(low.level), low.part(x)
            bottom, top = jnp.where(wraps, low.level, 0), jnp.where(wraps, high.level, 1)
            inside = part - (top - bottom) * jnp.floor((part - bottom) / (top - bottom))
            # Rounding may leave it just outside.
            inside = jnp.where((inside >= top) | (inside < bottom), bottom, inside)
            x = low.put(x, jnp.where(wraps, inside, part))
        return x

    def nearest_inside(self, x: Array) -> Array:
        """A point of any shape, wrapped round and put on any wall that it is beyond."""
        flat = self.wrapped(x.ravel())
        for side in self.sides:
            flat = side.clipped(flat)
        return flat.reshape(x.shape)

    def landing(self, wall: Wall, x: Array) -> Array:
        """Where a wall leaves a particle that has hit it at x."""
        if not isinstance(wall, Reset) or kills(wall):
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

    def kills(self, x: Array) -> Array:
        return _any([side.depth(x) <= 0 for side in self.stopping if kills(side.wall)])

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

    def limits(self) -> tuple[Array, Array]:
        """Each coordinate's lower and upper side, which may be infinite."""
        return self._levels(1).max(axis=0), self._levels(-1).min(axis=0)

    def widths(self) -> Array:
        low, high = self.limits()
        return high - low

    def _bounces(self, wall: Wall) -> list[Bounce]:
        pairs = wall.velocity if isinstance(wall, Reflect) else None
        if not pairs:
            return []
        indices = [k % self.dim for pair in pairs for k in pair if -self.dim <= k < self.dim]
        walled = {k for side in self.sides if side.wall is wall for k in side.axes}
        if len(set(indices)) < 2 * len(pairs) or not walled.issuperset(indices[::2]):
            raise ValueError(
                f"{self.shapes.name}'s Reflect has velocity={dict(pairs)}, for an x of {self.dim} "
                "coordinates. Each key must be a coordinate that this wall holds, and its value "
                "another, named once, as in Reflect([0, None], [1, None], velocity={0: 1})."
            )
        low, high = (
            self._entries("low", wall.low, -np.inf),
            self._entries("high", wall.high, np.inf),
        )
        return [Bounce(k % self.dim, j % self.dim, low[k], high[k]) for k, j in pairs]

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


def box_of(model: Any, shape: tuple[int, ...], dtype: DTypeLike) -> Box:
    """The walls of any one particle of a model, outside a run."""
    walls = walls_of(representative(model)) if has_walls(model, quietly=True) else ()
    return Box(walls, Shapes(type(model).__name__, shape, dtype))


def _has_fixed_target(wall: Wall) -> bool:
    return isinstance(wall, Reset) and not (callable(wall.to) or kills(wall))


def _any(flags: list[Array]) -> Array:
    return jnp.any(jnp.concatenate([jnp.zeros(1, bool), *map(jnp.ravel, flags)]))
