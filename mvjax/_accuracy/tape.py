"""A few particles at a few times, which the loop leaves behind.

The first slot holds the start, and each other one the particles after a marked number of steps.
The marks are closer early on, where transients are. The floats are stored as integers, which no
derivative follows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.trees import evenly

PARTICLES = 128  # From all replicas and devices together.
_SHARES = np.linspace(0, 1, 17) ** 2


def marks_of(steps: int) -> np.ndarray:
    """How many of a run's steps lie before each slot."""
    return np.ceil(steps * _SHARES).astype(np.int64)


def new_tape(x: Array, count: int) -> Array:
    """A tape of at most `count` particles, that holds the start `x` and is otherwise NaN."""
    first = evenly(lax.stop_gradient(x), count, -1)
    return _as_integers(jnp.full((len(_SHARES), *first.shape), jnp.nan, x.dtype).at[0].set(first))


def slot_after(done: Array, marks: Array) -> Array:
    """The slot of the next mark, for one or several counts of steps."""
    return (marks < done[..., None]).sum(-1)


def written(tape: Array, x: Array, slot: Array) -> Array:
    sample = _as_integers(evenly(lax.stop_gradient(x), tape.shape[-1], -1))
    return lax.dynamic_update_index_in_dim(tape, sample, slot, 0)


def all_written(tape: Array, samples: Array, slots: Array) -> Array:
    """As `written` leaves it after several steps, from their samples."""
    goes = slots[:, None] == np.arange(len(tape))
    last = jnp.where(goes, np.arange(len(slots))[:, None], 0).max(0)
    is_new = goes.any(0).reshape(-1, *[1] * (tape.ndim - 1))
    return jnp.where(is_new, _as_integers(samples)[last], tape)


def played(tape: Array, end: Array) -> Array:
    """The slots as floats, with the particles at the `end` in the last."""
    last = evenly(lax.stop_gradient(end), tape.shape[-1], -1)
    return lax.bitcast_convert_type(tape, end.dtype).at[-1].set(last)


def _as_integers(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
