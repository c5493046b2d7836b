"""A few particles at a few times, which the time loop copies aside for the monitors.

The buffer is `(slots, [d,] P)`. The first slot holds the start, and each other one the particles
after one of the `sample_steps`. Those are closer early on, where transients are. The floats are
stored as integers, which no derivative follows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.trees import scattered_indices, take_last

SAMPLED_PARTICLES = 128  # From all replicas and devices together.
SHARES = np.linspace(0, 1, 17) ** 2  # Of the run, before each slot.


def sample_steps(steps: int) -> np.ndarray:
    """How many of a run's steps lie before each slot."""
    return np.ceil(steps * SHARES).astype(np.int64)


def sample_of(x: Array, count: int) -> Array:
    """The same few of the particles `x` at every time."""
    x = lax.stop_gradient(x)
    return x if count >= x.shape[-1] else take_last(x, scattered_indices(x.shape[-1], count))


def new_sample_buffer(x: Array, count: int) -> Array:
    """A buffer for at most `count` particles, which holds the start `x` and is otherwise NaN."""
    first = sample_of(x, count)
    first, nan = _as_integers(first), np.array(np.nan, x.dtype)
    return jnp.full((len(SHARES), *first.shape), nan.view(first.dtype)).at[0].set(first)


def slot_after(done: Array, sample_steps: Array) -> Array:
    """The slot to write after `done` steps. It is overwritten until its own step is reached."""
    return (sample_steps < done[..., None]).sum(-1)


def write_sample(buffer: Array, x: Array, slot: Array) -> Array:
    sample = _as_integers(sample_of(x, buffer.shape[-1]))
    return lax.dynamic_update_index_in_dim(buffer, sample, slot, 0)


def write_samples(buffer: Array, samples: Array, slots: Array) -> Array:
    """Write `(steps, [d,] P)` samples to their `slots`. The last for each slot is kept."""
    goes = slots[:, None] == np.arange(len(buffer))
    last = jnp.where(goes, np.arange(len(slots))[:, None], 0).max(0)
    is_new = goes.any(0).reshape(-1, *[1] * (buffer.ndim - 1))
    return jnp.where(is_new, _as_integers(samples)[last], buffer)


def read_samples(buffer: Array, end: Array) -> Array:
    """The slots as floats, with a sample of the particles at the run's `end` in the last."""
    last = sample_of(end, buffer.shape[-1])
    return lax.bitcast_convert_type(buffer, end.dtype).at[-1].set(last)


def _as_integers(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"int{8 * x.dtype.itemsize}"))
