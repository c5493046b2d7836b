"""Choose a system's next window, and the steps in it, by a pilot that looks ahead.

A sample of the particles crosses the window in a few long steps, and again in shorter ones. If the
two laws are far apart, the window is halved. Otherwise their distance and the scheme's order say
into how many steps to cut it. The pilot has noise of its own, so the choice rests on the past
alone, and biases nothing. Nor is a step of the system ever taken back.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.numerics import safe_root
from mvjax._base.trees import scattered_indices, tree_where
from mvjax._solver.loop.adaptive import (
    END,
    Cursor,
    StepControl,
    StepLog,
    control_of,
    cursor_in,
    log_in,
)
from mvjax._solver.loop.assigning import local_params
from mvjax._solver.loop.pilot import Pilot
from mvjax._solver.loop.problem import Problem
from mvjax._solver.loop.pulses import missed_forcing
from mvjax._solver.monitors import REFINEMENT, Comparison, needs_all_particles
from mvjax._solver.noise import BLOCK_LEVELS, FINEST_LEVEL, TICK_LEVEL, Purpose
from mvjax._solver.step import Fault, State

_PARTICLES = 256
_PILOT_LEVELS = 2  # The pilot's long steps lie at least so many levels under the window.
_SHORTEST = FINEST_LEVEL - 2  # The level of the pilot's shortest step.
# The largest error in a window's law, beside the particles' move, from which one can extrapolate.
_ASYMPTOTIC = 0.05
_SHARE = 0.35  # Of the tolerance, for one window. A run remembers a few.
_MOST_FORCED = 4  # One point that no window resolves, such as a switch, is stepped over.
_MOST_JUMPS = 64  # For a particle, in one of the pilot's steps.


class _Verdict(NamedTuple):
    """What a pilot says of one window."""

    window: Array  # Its level.
    level: Array  # That of the pilot's long steps.
    is_calm: Array  # Whether the law hardly changes in it.
    excess: Array  # Above 1 if the window is too long. It is NaN after a blow-up.
    refinement: Array  # How many times the pilot's long steps have the error that is allowed.
    coordinate: Array  # The one that asks for the most.
    mean: Array  # Of that coordinate.


def next_window(
    problem: Problem, replica: ArrayLike, state: State, is_due: Array
) -> tuple[Cursor, StepLog, Array]:
    """If a window `is_due`: the cursor with it, the log, and the faults of a system that stalls."""
    control, cursor, log = control_of(problem), cursor_in(state.carried), log_in(state.carried)
    assert log is not None
    t, elapsed = control.times_at(cursor.place)
    pilot = _pilot_of(problem, replica, state, t)

    def choose() -> tuple[Cursor, StepLog, Array]:
        is_alive = jnp.isfinite(pilot.state.x).all()  # Otherwise the run has failed, and ends.
        verdict = _longest_window(pilot, control, cursor, is_due & is_alive)
        new, faults = _cut(control, cursor, verdict)
        step = control.length(new.level, cursor.place)
        stall = jnp.stack([t, step, verdict.coordinate, verdict.mean])
        faults = jnp.where(is_due & is_alive, faults, 0)
        noted = log.noting(cursor.windows, elapsed, step)._replace(stall=(faults > 0) * stall)
        ended = cursor.at(END)._replace(left=0 * cursor.left)
        new = tree_where(is_alive & (faults == 0), new, ended)
        return tree_where(is_due, new, cursor), tree_where(is_due, noted, log), faults

    return problem.aside(choose)


def _pilot_of(problem: Problem, replica: ArrayLike, state: State, t: Array) -> Pilot:
    """Particles that do not interact may be copied, as far as other replicas leave time for it."""
    layout, use = problem.layout, problem.info.measure
    index = scattered_indices(layout.n, layout.n if needs_all_particles(use) else _PARTICLES)
    if not use.calls:
        index = np.resize(index, max(len(index), _PARTICLES // (layout.replicas or 1)))

    def picked(values: Array) -> Array:
        return layout.shard.pick(values, index).astype(values.dtype)

    params = [*map(picked, local_params(problem.model, replica, layout.shard))]
    carried = state.carried._replace(per_system={}).map(picked, picked)
    clock = problem.clock._replace(stream=problem.clock.stream.split(Purpose.REPLICA, replica))
    return Pilot.of(problem.with_clock(clock), picked(state.x), params, t, carried)


def _longest_window(
    pilot: Pilot, control: StepControl, cursor: Cursor, is_wanted: Array
) -> _Verdict:
    """The verdict on the longest step, and its window, that a pilot passes."""
    rate = sum(source.rate for source in pilot.problem.sources())
    stretch = control.stretch_at(cursor.place)
    by_jumps = jnp.ceil(jnp.log2(jnp.maximum(rate * stretch.span / _MOST_JUMPS, 1)))
    number = cursor.place.shifted_right(TICK_LEVEL - cursor.window)
    aligned = cursor.window - number.trailing_zeros(8)  # Of the longest node that begins here.
    widest = jnp.maximum(
        aligned, jnp.maximum(stretch.coarsest - BLOCK_LEVELS, control.stretch_level)
    )

    def attempt(carry: tuple[Array, _Verdict]) -> tuple[Array, _Verdict]:
        level = carry[0]
        # Once the law and the step have settled, a window is a whole block, which costs the least.
        is_settled = (cursor.is_settled > 0) & (level <= cursor.tried + 1)
        window = jnp.maximum(level - jnp.where(is_settled, BLOCK_LEVELS, _PILOT_LEVELS), widest)
        stops = np.arange(2**_PILOT_LEVELS + 1, dtype=np.int32) << level - window - _PILOT_LEVELS
        trial = (cursor.windows * 64 + level).astype(jnp.uint32) + control.salt
        laws = pilot.compare(control.length(level, cursor.place), stops, trial)
        verdict = _judged(pilot, control, cursor, window, level, laws)
        shorter = jnp.minimum(level + jnp.where(verdict.excess < 16, 1, 2), _SHORTEST)
        return jnp.where((verdict.excess <= 1) | (level == _SHORTEST), -1, shorter), verdict

    coarsest = jnp.maximum(widest + _PILOT_LEVELS, by_jumps.astype(jnp.int32))
    first = jnp.clip(cursor.tried - cursor.may_widen, coarsest, _SHORTEST)
    blank = _Verdict(first, first, jnp.bool_(False), *[jnp.zeros_like(stretch.span)] * 4)
    start = jnp.where(is_wanted, first, -1), blank
    return lax.while_loop(lambda carry: carry[0] >= 0, attempt, start)[1]


def _judged(
    pilot: Pilot,
    control: StepControl,
    cursor: Cursor,
    window: Array,
    level: Array,
    laws: Comparison,
) -> _Verdict:
    floats, move = jnp.finfo(laws.move.dtype), laws.move.max(axis=0)
    rounding = 4 * floats.eps * (jnp.abs(laws.centre) + laws.spread).max(axis=0)
    rounding += floats.tiny**0.5  # Below it a variance underflows.
    harmless = rounding + _SHARE * pilot.in_columns(control.atol)
    allowed = harmless + _SHARE * control.rtol * move

    # Paths that part add chance to the distance between the laws.
    parting = laws.gap * safe_root(1 - jnp.nan_to_num(laws.shift / laws.gap) ** 2)
    chance = parting / pilot.particles**0.5
    distance = jnp.maximum(jnp.abs(laws.shift), jnp.abs(laws.widening))
    signal = jnp.maximum(distance - 3 * chance, 0)
    # An implicit step does not follow the paths of a fast mode, and yet may have its law.
    is_fast = pilot.problem.scheme.implicit & (parting > 0.5 * laws.spread).any(axis=0)
    seen = 1 - REFINEMENT**-control.order  # The short steps have a part of the error too.
    error = jnp.where(is_fast, signal, distance + chance / 2).max(axis=0) / seen
    excess = jnp.maximum(
        signal.max(axis=0) / (seen * _ASYMPTOTIC * move + allowed),
        ~is_fast * parting.max(axis=0) / (0.6 * move + allowed),
    )
    excess = jnp.where(_starts_from_rest(laws), 0, excess)
    excess = jnp.maximum(excess, _suddenness(laws, allowed))
    if pilot.problem.info.depends_on_time:
        missed = missed_forcing(pilot, control.length(window, cursor.place), window, move)
        excess = jnp.maximum(excess, missed / allowed)
    is_finite = jnp.isfinite(laws.gap).all()
    demands = jnp.where(excess.max() <= 1, error / allowed, excess)
    # A coordinate that blows up takes the others with it. It is the fastest in the first step.
    speed = laws.move[1] / (rounding + jnp.abs(laws.centre[0]) + laws.spread[0])
    worst = jnp.argmax(jnp.nan_to_num(jnp.where(is_finite, demands, speed), nan=jnp.inf))
    change = jnp.abs(laws.centre - laws.centre[0]) + jnp.abs(laws.spread - laws.spread[0])
    return _Verdict(
        window=window,
        level=level,
        is_calm=(change <= 0.5 * laws.spread[0] + harmless).all(),
        excess=jnp.where(is_finite, excess.max(), jnp.nan),
        refinement=(error / allowed).max(),
        coordinate=worst.astype(move.dtype),
        mean=laws.centre[0, worst],
    )


def _starts_from_rest(laws: Comparison) -> Array:
    """Whether a coordinate leaves one point like t² or t³. No shorter window would look better."""
    _, first, second, _, last = laws.move
    is_power = (first <= 0.2 * last) & (first / last <= 1.3 * jnp.square(second / last))
    return is_power & (laws.spread[0] <= 0.01 * last) & (laws.gap[-1] <= 1.1 * last) & (second > 0)


def _suddenness(laws: Comparison, allowed: Array) -> Array:
    """Above 1 if most of the law's change is over in one step, inside which a save would err."""
    changes = jnp.abs(jnp.diff(laws.centre, axis=0)) + jnp.abs(jnp.diff(laws.spread, axis=0))
    return changes[0] / (0.7 * changes.sum(axis=0) + 0.5 * laws.spread[-1] + 4 * allowed)


def _cut(control: StepControl, cursor: Cursor, verdict: _Verdict) -> tuple[Cursor, Array]:
    """The cursor in a window that is cut into enough steps, and any fault."""
    is_forced = ~(verdict.excess <= 1)
    halvings = jnp.ceil(jnp.log2(jnp.maximum(verdict.refinement, 1)) / control.order)
    halvings = jnp.where(is_forced, 0, jnp.minimum(halvings, 64)).astype(jnp.int32)
    level = jnp.maximum(verdict.level + halvings, control.stretch_at(cursor.place).coarsest)
    level = jnp.minimum(level, FINEST_LEVEL)
    left = 1 << jnp.minimum(level - verdict.window, 30)
    new = cursor._replace(
        window=verdict.window,
        level=level,
        left=left,
        tried=verdict.level,
        is_settled=(verdict.is_calm & (verdict.refinement > 0.25)).astype(jnp.int32),
        windows=cursor.windows + 1,
        may_widen=(verdict.excess < 0.75).astype(jnp.int32),
        forced=jnp.where(is_forced, cursor.forced + 1, 0),
    )
    stalls = jnp.isnan(verdict.excess) | (new.forced > _MOST_FORCED)
    too_many = Fault.MAX_STEPS.where(left > control.max_steps - cursor.taken)
    return new, jnp.where(stalls, jnp.int32(Fault.STALLED), too_many)
