"""Whole steps as an accelerator takes them: in windows of a fixed length.

A GPU waits for the host on every turn of a loop whose length is not known when it is compiled. So
the host decides only between windows. There the jumps of the next window are counted, which leaves
its steps no loop of their own. If they overflow their room, those steps are taken one by one.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._accuracy.tape import all_written, slot_after
from mvjax._base.loops import Checkpointed, any_in_batch, while_loop
from mvjax._base.platforms import FORM, Form
from mvjax._base.trees import evenly
from mvjax._engine.state import State
from mvjax._engine.stepping import Stepping, moved
from mvjax._noise.bits import Counter
from mvjax._noise.census import MOST_IN_TURN, Room, take_census
from mvjax._noise.field import Counted, Instant
from mvjax._schemes.cloud import Cloud
from mvjax._tuning.hoisting import lean_scan

WINDOW = 32
_SHORT_WINDOW = 4
_WINDOW_IN_REVERSE = 8  # Reverse mode holds the states of a whole window.
_SMALL = 256  # The most entries of a value that is worth computing for a whole window at once.


class _Progress(NamedTuple):
    """`census` has the jumps of the steps that come next, and `fits` says if a window can."""

    done: Array
    state: State
    census: Array | None
    fits: Array


def in_windows(steps: Stepping, count: Any, state: State, replay: Checkpointed | None) -> State:
    """Take `count` steps. `replay` makes that differentiable."""
    if not isinstance(steps.problem.clock.cells, int):  # A step has a loop over its cells.
        return steps.one_by_one(0, count, state, replay)
    if FORM.value is Form.VALUES_ONLY:  # A score is zero, and only its derivative ever changes.
        end = _forwards(steps, count, state.holding(state.cloud._replace(score=None)))
        end = end.holding(end.cloud._replace(score=state.cloud.score))
    elif replay is None:
        end = _forwards(steps, count, state)
    else:
        end = _reversibly(steps, count, state, replay)
    return end._replace(failed_at=-steps.field.shard.max(-lax.stop_gradient(end.failed_at)))


def _forwards(steps: Stepping, count: Any, state: State) -> State:
    """Each kind of window has a loop of its own. Choosing among branches would copy the state."""
    if not (rooms := _rooms(steps, WINDOW)):
        return steps.one_by_one(0, count, state, None)
    rate = lax.stop_gradient(steps.rate)
    which = sum(any_in_batch(rate * steps.field.noise_dt > r.load) * 1 for r in rooms[:-1] if r)

    def repeated(room: Room | None, length: int, chosen: Any, progress: _Progress) -> _Progress:
        def goes_on(now: _Progress) -> Array:
            return chosen & now.fits & (count - now.done >= length)

        def onward(now: _Progress) -> _Progress:
            done, state = now.done + length, _window(steps, room, length, *now[:3])
            if length == WINDOW:
                return _Progress(done, state, *_look_ahead(steps, room, WINDOW, done))
            rest = jax.tree.map(lambda counts: jnp.roll(counts, -length, 0), now.census)
            return _Progress(done, state, rest, now.fits)

        return lax.while_loop(goes_on, onward, progress)

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        looks = [functools.partial(_look_ahead, steps, room, WINDOW) for room in rooms]
        progress = _Progress(*carry, *lax.switch(which, looks, carry[0]))
        for k, room in enumerate(rooms):
            progress = repeated(room, WINDOW, which == k, progress)
        progress = repeated(rooms[-1], _SHORT_WINDOW, True, progress)
        left = jnp.minimum(count - progress.done, WINDOW).astype(jnp.int32)
        return progress.done + left, steps.one_by_one(progress.done, left, progress.state, None)

    return lax.while_loop(lambda carry: carry[0] < count, turn, (jnp.int32(0), state))[1]


def _reversibly(steps: Stepping, count: Any, state: State, replay: Checkpointed) -> State:
    """Reverse mode compiles a window several times, so it has just one kind."""
    length = _WINDOW_IN_REVERSE
    if not (rooms := _rooms(steps, length)):
        return steps.one_by_one(0, count, state, replay)
    room = rooms[-1]

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        done, state = carry
        census, fits = _look_ahead(steps, room, length, done)
        left = jnp.minimum(count - done, length).astype(jnp.int32)
        return done + left, lax.cond(
            fits & (left == length),
            lambda: _window(steps, room, length, done, state, census),
            lambda: steps.one_by_one(done, left, state, Checkpointed(1, length)),
        )

    replay = Checkpointed(replay.checkpoints, -(-replay.stride // length))
    return while_loop(lambda carry: carry[0] < count, turn, (jnp.int32(0), state), replay)[1]


def _rooms(steps: Stepping, length: int) -> Sequence[Room | None]:
    """A step is compiled for each. There are none if the jumps are known to overflow any.

    An empty slot costs about as much as a full one, so a rate that `jit` hides gets two rooms.
    """
    if steps.rate is None:
        return [None]
    problem, in_turn = steps.problem, steps.problem.scheme.takes_jumps_in_turn
    if problem.load is None:
        loads = [1 / 64, MOST_IN_TURN if in_turn else 1 / 4]
    else:
        loads = [problem.load] if problem.load <= (MOST_IN_TURN if in_turn else 2) else []
    shard = problem.layout.shard
    particle_steps = shard.n * shard.systems * length
    return [Room.of(load, shard.n, particle_steps, in_turn=in_turn) for load in loads]


def _look_ahead(
    steps: Stepping, room: Room | None, length: int, done: Array
) -> tuple[Array | None, Array]:
    """The census of the steps after `done`, and whether all devices can take them as a window."""
    field = steps.field_after(done)
    no_carry = field.origin.low <= np.uint32(2**32 - length)  # So one high word serves.
    if room is None:
        return None, ~any_in_batch(~no_carry)
    census, fits = take_census(field, lax.stop_gradient(steps.rate), length, room)
    return census, field.shard.max(any_in_batch(~(fits & no_carry)).astype(jnp.int32)) == 0


def _window(
    steps: Stepping, room: Room | None, length: int, done: Array, state: State, census: Array | None
) -> State:
    """The sum of the particles travels with them. One log serves the tape and `failed_at`."""
    origin, sampled = steps.field.cell(done), 0 if state.tape is None else state.tape.shape[-1]

    def one(carry: tuple[Cloud, Array], row: tuple[Array, Any]) -> Any:
        (cloud, total), (low, counts) = carry, row
        counted = None if room is None else Counted(counts, room.slots, room.turns)
        field = steps.field.at(Counter(origin.high, low), counted)
        step = steps.stepper(field, Instant(), Instant(1))
        step.totals.note(cloud.x, total)
        cloud = moved(step, cloud)
        total = step.totals.of(cloud.x)
        sample = [evenly(cloud.x, sampled, -1)] if sampled else []
        return (cloud, total), lax.stop_gradient(jnp.concat([total[..., None], *sample], axis=-1))

    ahead = done + lax.iota(jnp.int32, length)
    origins, first = steps.field.origin.plus(ahead), state.cloud.x.sum(-1)
    rows = origins.low, None if census is None else census[:length]
    small = min(max(steps.field.shard.size // 16, 1), _SMALL)
    # Two steps a turn share its counter and its log, and pass the state between two arrays.
    unroll = 2 if length == WINDOW else 1
    with jax.named_scope(f"window_{length}_{0 if room is None else room.slots}"):
        (cloud, _), log = lean_scan(one, (state.cloud, first), rows, small, unroll)

    before = jnp.concat([lax.stop_gradient(first)[None], log[:-1, ..., 0]])
    finite = jnp.isfinite(before).reshape(length, -1).all(1)
    failed_at = jnp.where(finite, jnp.inf, steps.field.at(origins).time(Instant())).min()
    failed_at = jnp.minimum(state.failed_at, lax.stop_gradient(failed_at))
    if state.tape is None:
        return State(cloud, failed_at)
    slots = slot_after(ahead + 1, steps.marks)
    return State(cloud, failed_at, all_written(state.tape, log[..., 1:], slots))
