"""What a scheme moves: the particles of one system, and what travels with them."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._measure.hits import Hits


class Fault(enum.IntFlag):
    """What can go wrong in a run, other than a particle blowing up.

    Checkpoints store these bits, so add new ones at the end.
    """

    RATE_BOUND = enum.auto()
    NOT_COMMUTING = enum.auto()
    PARAMETER = enum.auto()
    SAVE_AT = enum.auto()
    ZERO_RATE = enum.auto()
    START = enum.auto()
    WALLS = enum.auto()
    OUTSIDE = enum.auto()
    RADIUS = enum.auto()
    NO_COMPENSATOR = enum.auto()

    def where(self, failed: Any) -> Array:
        return jnp.where(jnp.any(failed), jnp.int32(self), jnp.int32(0))


class Cloud(NamedTuple):
    """One system's state. Particles lie along the last axis, so that they vectorise."""

    x: Array
    score: Array | None  # See `Context.score`.
    faults: Array
    hits: Hits | None = None  # If a wall absorbs or resets.

    def moved(self, x: Array) -> "Cloud":
        return self._replace(x=x)

    def scored(self, score: Array | None) -> "Cloud":
        return self._replace(score=score)

    def with_faults(self, faults: Array) -> "Cloud":
        return self._replace(faults=faults)

    def flagged(self, fault: Fault, failed: Any) -> "Cloud":
        return self.with_faults(self.faults | fault.where(failed))
