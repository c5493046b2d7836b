"""What a scheme moves: the particles of one system, and what travels with them."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mvjax._equation.measure import SCORE, Carried, Hits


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
    NEGATIVE_RATE = enum.auto()
    STALLED = enum.auto()
    MAX_STEPS = enum.auto()
    SIGNAL = enum.auto()
    DELAY = enum.auto()
    PAST_CHANGED = enum.auto()
    EXTINCT = enum.auto()

    def where(self, failed: ArrayLike) -> Array:
        return jnp.where(jnp.any(failed), jnp.int32(self), jnp.int32(0))


class Cloud(NamedTuple):
    """The particles of one system, as a scheme receives and returns them.

    Attributes:
        x: `(N,)` or `(d, N)`. The particles lie along the last axis, so that they vectorise.
        score: What the gradient in a jump rate needs. A scheme passes it on, by `moved`.
        faults: What has gone wrong so far. It is passed on too.
        hits: What the walls have done, if one absorbs or resets. It is passed on too.
    """

    x: Array
    score: Array | None
    faults: Array
    hits: Hits | None = None

    def moved(self, x: Array) -> "Cloud":
        """The same cloud, with its particles at `x`."""
        return self._replace(x=x)


def flagged(cloud: Cloud, fault: Fault, failed: ArrayLike) -> Cloud:
    return cloud._replace(faults=cloud.faults | fault.where(failed))


def with_score_of(cloud: Cloud, carried: Carried) -> Carried:
    """`carried`, brought up to date with the jumps that a scheme has applied to `cloud`."""
    return carried if cloud.score is None else carried.with_per_particle(SCORE, cloud.score)
