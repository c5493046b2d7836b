"""From local errors to a global one: how an error builds up, and decays as the drift forgets it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._solver.monitors.modes import Modes, modes_of
from mvjax._solver.monitors.probe import LocalError, SampleStats
from mvjax._solver.step import Scheme

_FEW_FLOATS = 256  # A noiseless run that moves less than this has no scale to be wrong on.


class ErrorEstimate(NamedTuple):
    """One row of the table that a result stores."""

    size: ArrayLike = 0.0  # The relative error, or 0 if it is too small to report.
    step: ArrayLike = 0.0  # How many steps of the run lie before it.
    detail: ArrayLike = 0.0  # Any other number that the monitor needs for its message.


class Timeline(NamedTuple):
    """Where a run's samples lie."""

    at: ArrayLike  # `(samples,)`: how many steps lie before each.
    saved: ArrayLike  # `(samples,)`: whether a save time lies at each, or since the one before.
    age: ArrayLike  # How many steps the runs that this one continues have taken.


class History(NamedTuple):
    """A run's samples, and how errors decay between them. One that is not valid is skipped.

    The fields from `decay` on are `(samples, d)`.
    """

    scheme: Scheme
    stats: SampleStats
    modes: Modes
    at: Array  # These three are as in `Timeline`.
    saved: Array
    age: Array
    steps: Array  # `(samples, 1)`: the steps since the last valid sample.
    decay: Array  # The rate, per step, at which one particle's displacement dies away.
    law_decay: Array  # The same if all particles are displaced alike, where that is slower.
    spread: Array  # What an error in the variance is measured against.
    reach: Array  # The same for the mean: the spread, or how far the mean has travelled.

    @classmethod
    def of(cls, scheme: Scheme, stats: SampleStats, timeline: Timeline) -> "History":
        (at, saved, age), valid = map(jnp.asarray, timeline), stats.valid[:, None]
        modes = modes_of(scheme, stats.jacobians)
        slowest = (-(modes.local + modes.rest).real).min(axis=-1, keepdims=True)
        decay = jnp.maximum(jnp.maximum(-stats.jacobians.diagonal, slowest), 0)

        def running_max(values: Array) -> Array:
            return lax.cummax(jnp.where(valid, values, -jnp.inf))

        travel = running_max(stats.centre) + running_max(-stats.centre)
        # Without noise a cloud may shrink for ever, and nobody asks for its last digits.
        quiet = jnp.maximum(jnp.maximum(running_max(stats.spread), travel), _FEW_FLOATS * stats.ulp)
        # The same goes for a coordinate such as a clock, which no noise reaches.
        is_noisy = (valid & (stats.noise_move > 0)).any() & (valid & ~stats.is_shared).any(axis=0)
        floor = jnp.where(is_noisy, jnp.maximum(stats.noise_move, stats.ulp) / 64, quiet)
        spread = jnp.maximum(jnp.maximum(stats.spread, floor), jnp.finfo(at.dtype).tiny)
        steps = jnp.diff(lax.cummax(jnp.where(stats.valid, at, 0)), prepend=0)[:, None]
        scales = decay[:, 0], decay.min(axis=1), spread, jnp.maximum(spread, travel)
        return cls(scheme, stats, modes, at, saved, age, steps, *scales)

    @property
    def valid(self) -> Array:
        return self.stats.valid

    @property
    def blew_up(self) -> Array:
        return ~self.stats.valid[-1]

    def worst_sample(self, errors: Array, threshold: ArrayLike) -> tuple[Array, Array]:
        """The largest of `(samples,)` errors that counts, or 0, and which sample has it.

        An error counts at a save time, if it is above the threshold. After a blow-up the first
        one is taken, since later ones say nothing about the cause.
        """
        counts = ((self.saved & self.valid) | self.blew_up) & (errors > threshold)
        errors = jnp.where(counts, errors, 0)
        last_largest = len(errors) - 1 - errors[::-1].argmax()
        sample = jnp.where(self.blew_up, jnp.argmax(errors > 0), last_largest)
        return errors[sample], sample

    def worst(self, errors: Array, threshold: ArrayLike) -> ErrorEstimate:
        """`worst_sample`, as an estimate."""
        size, sample = self.worst_sample(errors, threshold)
        return ErrorEstimate(size, self.at[sample])


def kept_share(history: History, scale: Array, power: int) -> Array:
    """What is left at each sample of a relative error at the one before.

    The error is in a length for a `power` of 1, in a variance for 2, and so on.
    """
    index = lax.cummax(jnp.where(history.valid, jnp.arange(len(scale)), 0))
    before = scale[jnp.append(0, index[:-1])]
    exponent = jnp.log(before) - jnp.log(scale) - history.decay * history.steps
    return jnp.where(history.valid[:, None], jnp.exp(jnp.minimum(power * exponent, 20)), 1)


def error_in_moments(history: History, local: LocalError, spread: Array) -> Array:
    """The larger of the relative errors in the mean and in the variance, `(samples,)`."""
    reach = jnp.maximum(history.reach, spread)
    widening = 2 * local.covariance * (history.spread / spread) + local.noise**2 / spread
    in_mean = global_error(history, local.mean / reach, reach, 1)
    in_variance = global_error(history, widening / spread, spread, 2)
    return jnp.maximum(in_mean, in_variance).max(axis=-1)


def global_error(history: History, local: Array, scale: Array, power: int) -> Array:
    """The relative error, `(samples, d)`, that builds up from a `local` one in each step.

    Both are relative to `scale` to the `power`. The result is capped at 1, because the cloud
    forgets an error that is larger than itself as fast as it forgets its own start.
    """
    fading = power * history.decay * history.steps
    lasting = jnp.where(fading > 1e-6, -jnp.expm1(-fading) / fading, 1) * history.steps
    fresh = jnp.where(history.valid[:, None], jnp.nan_to_num(local * lasting), 0)

    def propagate(error: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, added = item
        error = jnp.clip(error * kept + added, -1, 1)
        return error, jnp.abs(error)

    return lax.scan(propagate, 0 * fresh[0], (kept_share(history, scale, power), fresh))[1]
