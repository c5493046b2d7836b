"""What walls that absorb or reset have done to each particle."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from mvjax._equation.measure.carried import Carried

HITS = "hits"


class Hits(NamedTuple):
    """Each field is `(N,)`."""

    time: Array  # When the particle first hit a wall, or infinity.
    number: Array  # How often it has.
    absorbed: Array
    flux: Array  # Its hits in the last step, divided by dt.

    @classmethod
    def none(cls, shape: int | tuple[int, ...], dtype: DTypeLike) -> "Hits":
        """For particles that have hit no wall."""
        zeros = jnp.zeros(shape, dtype)
        return cls(zeros + jnp.inf, zeros.astype(jnp.int32), zeros.astype(bool), zeros)


def hits_in(carried: Carried) -> Hits | None:
    """A run's hits, or None if its model has no wall that absorbs or resets."""
    return Hits(**carried.per_particle[HITS]) if HITS in carried.per_particle else None
