"""What walls that absorb or reset have done to each particle."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


class Hits(NamedTuple):
    """Each has an entry for each particle."""

    time: Array  # Of the first hit, or infinity.
    number: Array
    absorbed: Array
    flux: Array  # Its hits in the last step, over dt.

    @classmethod
    def none(cls, shape: Any, dtype: Any) -> "Hits":
        zeros = jnp.zeros(shape, dtype)
        return cls(zeros + jnp.inf, zeros.astype(jnp.int32), zeros.astype(bool), zeros)
