"""How an error builds up along a run, and fades as the drift forgets it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mvjax._accuracy.evidence import Defect, Evidence

_FEW_FLOATS = 256  # A noiseless run that moves less than this has no scale to be wrong on.


class History(NamedTuple):
    """The samples in order, with an entry for each coordinate. One that is not valid is skipped."""

    valid: Array
    steps: Array  # Since the last valid sample.
    decay: Array  # The rate, per step, at which a displacement dies away.
    law_decay: Array  # The same if all particles are displaced alike, where that is slower.
    spread: Array  # What an error in the variance is measured against.
    reach: Array  # The same for the mean: the spread, or how far the mean has travelled.


def history_of(evidence: Evidence, at: Array, modes: Array) -> History:
    """`at` counts the steps before each sample, and `modes` are its Jacobian's eigenvalues."""
    valid = evidence.valid[:, None]
    reached = lax.cummax(jnp.where(evidence.valid, at, 0))
    slowest = (-modes.real).min(axis=-1, keepdims=True)
    decay = jnp.maximum(jnp.maximum(-evidence.slopes.diagonal, slowest), 0)

    def most(values: Array) -> Array:
        return lax.cummax(jnp.where(valid, values, -jnp.inf))

    travel = most(evidence.centre) + most(-evidence.centre)
    # Without noise a cloud may shrink for ever, and nobody asks for its last digits.
    quiet = jnp.maximum(jnp.maximum(most(evidence.spread), travel), _FEW_FLOATS * evidence.ulp)
    noisy = jnp.where(valid, evidence.kick > 0, False).any()
    floor = jnp.where(noisy, jnp.maximum(evidence.kick / 64, evidence.ulp / 64), quiet)
    spread = jnp.maximum(jnp.maximum(evidence.spread, floor), jnp.finfo(at.dtype).tiny)
    steps = jnp.diff(reached, prepend=0)[:, None]
    decays = decay[:, 0], decay.min(axis=1)
    return History(evidence.valid, steps, *decays, spread, jnp.maximum(spread, travel))


def kept_share(history: History, scale: Array, power: int) -> Array:
    """What is left at each sample of a relative error at the one before.

    The error is in a length for a `power` of 1, in a variance for 2, and so on.
    """
    index = lax.cummax(jnp.where(history.valid, jnp.arange(len(scale)), 0))
    before = scale[jnp.append(0, index[:-1])]
    exponent = jnp.log(before) - jnp.log(scale) - history.decay * history.steps
    return jnp.where(history.valid[:, None], jnp.exp(jnp.minimum(power * exponent, 20)), 1)


def accumulated(history: History, defect: Defect, spread: Array) -> Array:
    """The larger of the relative errors in the mean and in the variance, at each sample."""
    scales = jnp.maximum(history.reach, spread), spread
    widening = 2 * defect.stretch * (history.spread / spread) + defect.scatter**2 / spread
    errors = [
        built_up(history, source / scale, scale, power)
        for source, scale, power in zip((defect.shift, widening), scales, (1, 2), strict=True)
    ]
    return jnp.maximum(*errors).max(axis=-1)


def built_up(history: History, source: Array, scale: Array, power: int) -> Array:
    """The relative error that a `source` in each step leaves at each sample.

    An error cannot outlast the cloud's own return, so no more than all of it is carried on.
    """
    fading = power * history.decay * history.steps
    lasting = jnp.where(fading > 1e-6, -jnp.expm1(-fading) / fading, 1) * history.steps
    fresh = jnp.where(history.valid[:, None], jnp.nan_to_num(source * lasting), 0)

    def carry_on(error: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        error = jnp.clip(error * item[0] + item[1], -1, 1)
        return error, jnp.abs(error)

    return lax.scan(carry_on, 0 * fresh[0], (kept_share(history, scale, power), fresh))[1]
