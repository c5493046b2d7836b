"""A few particles at a few times, which the loop leaves behind at the cost of one small copy.

Slot 0 holds the start. Each step overwrites the slot that its time falls in, so the loop needs no
branch. Slots are closer early on, where transients are. The floats are stored as integers, which
no derivative follows.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._model.sample import evenly

SLOTS = 15  # Between the start and the end.
PARTICLES = 128  # From all replicas and devices together.


def new_tape(x: Array, count: int) -> Array:
    """A tape of at most `count` particles, that holds the start `x` and is otherwise NaN."""
    first = evenly(lax.stop_gradient(x), count, -1)
    return _as_integers(jnp.full((SLOTS + 1, *first.shape), jnp.nan, x.dtype).at[0].set(first))


def record(tape: Array, x: Array, step: Array, steps: Array) -> Array:
    """Note the particles at the start of step number `step`, of `steps`."""
    slot = 1 + jnp.minimum(SLOTS * jnp.sqrt(step / steps), SLOTS - 1).astype(jnp.int32)
    sample = _as_integers(evenly(lax.stop_gradient(x), tape.shape[-1], -1))
    return lax.dynamic_update_index_in_dim(tape, sample, slot, 0, allow_negative_indices=False)


def played(tape: Array, end: Array) -> Array:
    """The slots as floats, with the particles at the `end` as one more."""
    last = evenly(lax.stop_gradient(end), tape.shape[-1], -1)
    return jnp.concatenate([lax.bitcast_convert_type(tape, end.dtype), last[None]])


def steps_at_slots(steps: Any) -> np.ndarray:
    """How many steps lie before each of `played`'s samples."""
    between = np.ceil(steps * (np.arange(1, SLOTS + 1) / SLOTS) ** 2) - 1
    return np.concatenate([[0], np.maximum(between, 0), [steps]])


def _as_integers(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
