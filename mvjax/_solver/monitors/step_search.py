"""Find a run's error in the law from pilots, and a step that would do.

A pilot is the run's sample of particles, which goes from t0 to t1 by itself: once by long steps,
and once by short ones on the same noise. Their difference gives the error (Richardson). To save
time the first pilot takes far fewer steps than the run did. If those already do, so does dt.
Otherwise the next takes more, up to the run's own number, and beyond it if that is too few.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.trees import tree_where
from mvjax._solver.monitors.comparison import REFINEMENT, Comparison
from mvjax._solver.monitors.monitor import PilotProbe
from mvjax._solver.monitors.propagation import ErrorEstimate
from mvjax._solver.monitors.sample_buffer import SHARES

THRESHOLD, _GOOD_ENOUGH = 0.1, 0.04
_FEWEST_STEPS = 32
_GROWTH = 2.718  # With a whole factor, a forcing that one pilot aliases would fool the next too.
_SHARE_OF_RUN = 0.002  # A pilot's long steps may always cost so much, and the short ones thrice.
_CHEAP, _DEAR = 2**11, 2**17  # So many long steps take milliseconds, and a fraction of a second.
_FEWEST_TRIALS, _MOST_TRIALS = 8, 24  # Behind a warning.
_EARLY, _LATE = np.searchsorted(SHARES, [0.09, 0.3])


class _Trials(NamedTuple):
    """Sums of the `_relative_errors` of pilots that differ only in their noise."""

    number: Array
    total: Array
    squares: Array

    def plus(self, errors: Array) -> "_Trials":
        return _Trials(self.number + 1, self.total + errors, self.squares + errors**2)

    def sizes(self, saved: Array, chance: Array) -> tuple[Array, Array]:
        """The mean errors' sizes where they count, and their standard errors."""
        mean = self.total / self.number
        scatter = jnp.sqrt(jnp.maximum(self.squares - self.total * mean, 0) / (self.number - 1))
        doubt = jnp.where(self.number < 4, chance, scatter) / jnp.sqrt(self.number)
        counts = jnp.append(saved, True)[:, None]
        sizes, doubt = (jnp.where(counts, a, 0) for a in (jnp.abs(mean), doubt))
        # The average over the later times counts as far as the end bears it out.
        return sizes.at[:, -1].set(jnp.minimum(sizes[:, -1], (sizes + 2 * doubt)[:, -2])), doubt


class _Search(NamedTuple):
    steps: Array  # The long steps of the next pilot, or 0 at the end.
    spent: Array  # Those of all pilots so far.
    trials: _Trials
    found: ErrorEstimate


def search_steps(probe: PilotProbe, rate: Array) -> ErrorEstimate:
    """The run's error, whose detail is the share of dt that would do.

    `rate` is the fastest at which the drift acts in a step. The first pilot is stable at it.
    """
    zero = jnp.zeros_like(probe.steps)
    none = _Trials(zero, *jnp.zeros((2, 2, len(SHARES) + 1, probe.pilot.columns), zero.dtype))

    def go_on(search: _Search) -> _Search:
        steps, spent = search.steps, search.spent + search.steps
        stops = jnp.ceil(steps * SHARES.astype(steps.dtype)).astype(jnp.int32).at[1].set(1)
        laws = probe.pilot.compare(probe.length / steps, stops, spent.astype(jnp.int32))
        errors, chance = _relative_errors(laws, probe)
        search = search._replace(spent=spent, trials=search.trials.plus(errors))
        sizes, doubt = search.trials.sizes(probe.saved, chance)
        after = tree_where(
            steps < probe.steps,
            search._replace(steps=_after_fewer_steps(probe, steps, laws, sizes, doubt)),
            _after_enough_steps(probe, search, sizes, doubt),
        )
        return after._replace(trials=tree_where(after.steps == steps, after.trials, none))

    share = jnp.maximum(_SHARE_OF_RUN * probe.cost_ratio, 2 * rate)
    first = _at_most_the_runs(jnp.maximum(share * probe.steps, _FEWEST_STEPS), probe)
    start = _Search(jnp.where(jnp.isnan(rate), 0, first), zero, none, ErrorEstimate(*[zero] * 3))
    return lax.while_loop(lambda search: search.steps > 0, go_on, start).found


def _after_fewer_steps(
    probe: PilotProbe, steps: Array, laws: Comparison, sizes: Array, doubt: Array
) -> Array:
    """The steps of the next pilot, or 0 if this one's errors would be small at dt.

    Errors fall as the order says only once a step resolves the model. Two laws can also agree
    because both pilots have stepped over a pulse or a ripple.
    """
    follows = (laws.gap[1] <= 0.25 * laws.move[1] + 0.02 * laws.spread[1]).all()
    resolves = (follows & (not probe.depends_on_time)) | (2 * steps > _CHEAP)
    at_dt = (sizes + 2 * doubt).max() * (steps / probe.steps) ** jnp.minimum(probe.order, 1)
    does = resolves & (sizes.max() < 3 * THRESHOLD) & (at_dt < THRESHOLD)
    return jnp.where(does, 0, _at_most_the_runs(_GROWTH * steps, probe))


def _after_enough_steps(probe: PilotProbe, search: _Search, sizes: Array, doubt: Array) -> _Search:
    """Repeat a pilot until chance is ruled out. If its step is too long, try a shorter one."""
    steps, spent, trials = search.steps, search.spent, search.trials.number
    limit = jnp.where(steps > probe.steps, _GOOD_ENOUGH, THRESHOLD)
    luck = math.sqrt(2 * math.log(sizes.size / 4))  # How far the largest of them strays.
    is_sure = (sizes - (luck + 1) * doubt > limit / 3) & (trials >= _FEWEST_TRIALS)
    proven = jnp.where((sizes > limit) & is_sure, sizes, 0).max(axis=(0, 2))
    size, share = proven.max(), jnp.asarray(np.append(SHARES, 1), steps.dtype)[proven.argmax()]

    is_suspect = ((sizes > limit) & (sizes > (luck - 0.5) * doubt)).any()
    is_cheap = spent < jnp.maximum(_CHEAP, 2 * _SHARE_OF_RUN * probe.cost_ratio * probe.steps)
    is_open = is_suspect | (is_cheap & (sizes + 2 * doubt > 1.5 * limit).any())
    repeats = is_open & (size == 0) & (trials < _MOST_TRIALS)
    refines = (size > 0) & (spent + _FEWEST_TRIALS * REFINEMENT * steps < _DEAR)
    refines &= REFINEMENT * steps <= probe.most_steps

    found = tree_where(
        steps == probe.steps, ErrorEstimate(size, jnp.ceil(share * steps)), search.found
    )
    shorter = jnp.minimum(_GOOD_ENOUGH / size, 1) ** (1 / probe.order)
    return search._replace(
        steps=jnp.where(repeats, steps, refines * REFINEMENT * steps),
        found=found._replace(detail=shorter * probe.steps / steps),
    )


def _relative_errors(laws: Comparison, probe: PilotProbe) -> tuple[Array, Array]:
    """The long steps' errors in the mean and the spread, and their size by chance alone.

    Both are `(2, times + 1, d)`. The last row is the average over the later times.
    """
    travel, floats = jnp.ptp(laws.centre, axis=0), jnp.finfo(laws.centre.dtype)
    # Without noise a cloud may shrink for ever, and nobody asks for its last digits.
    floor = (0.005 if probe.is_noisy else 1) * jnp.maximum(travel, laws.spread.max(axis=0))
    floor = jnp.maximum(floor, 256 * floats.eps * jnp.abs(laws.centre).max(axis=0) + floats.tiny)
    # A cloud that starts narrow is judged by the width that it soon has.
    soon = jnp.where(np.arange(len(SHARES))[:, None] < _EARLY, laws.spread[_EARLY], 0)
    spread = jnp.maximum(jnp.maximum(laws.spread, soon), floor)
    # The short steps have a part of the error too.
    seen = 1 - REFINEMENT ** -jnp.maximum(probe.order, 1)
    scales = seen * jnp.stack([jnp.maximum(spread, travel), spread])
    errors = jnp.clip(jnp.stack([laws.shift, laws.widening]) / scales, -2, 2)
    chance = laws.gap / scales / probe.pilot.particles**0.5

    def with_average(rows: Array, factor: float) -> Array:
        return jnp.hstack([rows, factor * rows[:, _LATE:].mean(axis=1, keepdims=True)])

    return with_average(errors, 1), with_average(chance, 0.5)


def _at_most_the_runs(steps: Array, probe: PilotProbe) -> Array:
    return jnp.where(2 * steps > probe.steps, probe.steps, jnp.ceil(steps))
