"""Whole steps as an accelerator takes them: in windows of a fixed length.

A GPU waits for the host on every turn of a loop whose length is not known when it is compiled. So
the host decides only between windows. There the jumps of the next window are counted, which leaves
its steps no loop of their own. If they overflow their room, those steps are taken one by one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._accuracy.tape import all_written, slot_after
from mvjax._base.loops import Checkpointed, any_in_batch, while_loop
from mvjax._base.platforms import FORM, Form
from mvjax._engine.state import State
from mvjax._engine.stepping import Stepping, moved
from mvjax._model.sample import evenly
from mvjax._noise.bits import Counter
from mvjax._noise.census import Room, counted, take_census
from mvjax._noise.field import Instant
from mvjax._schemes.cloud import Cloud
from mvjax._tuning.hoisting import lean_scan

WINDOW = 32
_LENGTHS = WINDOW, 4
# Reverse mode holds a window's states, and compiles each kind of window several times.
_LENGTHS_IN_REVERSE = (8,)
_SMALL = 256  # The most entries of a value that is worth computing for a whole window at once.

Window = Callable[[Array, Any, State], State]  # (steps done, census, state) -> state


def in_windows(steps: Stepping, count: Any, state: State, replay: Checkpointed | None) -> State:
    """Take `count` steps. `replay` makes that differentiable."""
    if FORM.value is Form.VALUES_ONLY:  # A score is zero, and only its derivative ever changes.
        end = _in_windows(steps, count, state.holding(state.cloud.scored(None)), None)
        end = end.holding(end.cloud.scored(state.cloud.score))
    else:
        end = _in_windows(steps, count, state, replay)
    return end._replace(failed_at=-steps.field.shard.max(-lax.stop_gradient(end.failed_at)))


def _in_windows(steps: Stepping, count: Any, state: State, replay: Checkpointed | None) -> State:
    lengths = _LENGTHS if replay is None else _LENGTHS_IN_REVERSE
    longest, rooms = lengths[0], _rooms(steps, lengths[0], differentiable=replay is not None)
    windows = [_window(steps, room, length) for room in rooms or [None] for length in lengths]

    def turn(carry: tuple[Array, State]) -> tuple[Array, State]:
        done, state = carry
        which, census, fits = _look_ahead(steps, done, longest, rooms)
        left = jnp.minimum(count - done, longest).astype(jnp.int32)
        shorter = (left < np.array(lengths)).sum()
        fits &= (shorter < len(lengths)) & (steps.problem.clock.cells == 1)
        fits &= steps.field.cell(done).low <= np.uint32(2**32 - longest)  # One high word serves.

        def one_by_one(done: Array, census: Any, state: State) -> State:
            return steps.one_by_one(done, left, state, replay and Checkpointed(1, longest))

        choice = jnp.where(fits, which * len(lengths) + shorter, len(windows))
        state = lax.switch(choice, [*windows, one_by_one], done, census, state)
        return done + jnp.where(fits, jnp.array(lengths, jnp.int32)[shorter], left), state

    start = jnp.int32(0), state
    if replay is None:
        return lax.while_loop(lambda carry: carry[0] < count, turn, start)[1]
    replay = Checkpointed(replay.checkpoints, -(-replay.stride // longest))
    return while_loop(lambda carry: carry[0] < count, turn, start, replay)[1]


def _rooms(steps: Stepping, length: int, *, differentiable: bool) -> list[Room]:
    """A step is compiled for each. An empty slot costs about as much as a full one."""
    if steps.rate is None:
        return []
    problem, in_turn = steps.problem, steps.problem.scheme.takes_jumps_in_turn
    loads = [1 / 3, 5 / 4] if problem.crowded else [1 / 64, 1 / 4]
    if in_turn:  # Finding the turns takes time as the square of the slots.
        loads = [1 / 64, 1 / 8]
    shard = problem.layout.shard
    return [
        Room.of(load, shard.n, shard.n * shard.systems * length, in_turn=in_turn)
        for load in loads[differentiable:]
    ]


def _look_ahead(
    steps: Stepping, done: Array, length: int, rooms: list[Room]
) -> tuple[Any, Array | None, Any]:
    """The room that suits the rate, the census, and whether it fits on all devices."""
    if not rooms:
        return 0, None, True
    field, rate = steps.field_after(done), lax.stop_gradient(steps.rate)
    which = sum(any_in_batch(rate * field.noise_dt > room.load) * 1 for room in rooms[:-1])
    censuses = [functools.partial(take_census, field, rate, length, room) for room in rooms]
    census, fits = lax.switch(which, censuses)
    return which, census, field.shard.max(any_in_batch(~fits).astype(jnp.int32)) == 0


def _window(steps: Stepping, room: Room | None, length: int) -> Window:
    """The sum of the particles travels with them. One log serves the tape and `failed_at`."""

    @jax.named_scope(f"window_{length}_{0 if room is None else room.slots}")
    def window(done: Array, census: Any, state: State) -> State:
        origin = steps.field.cell(done)
        sampled = 0 if state.tape is None else state.tape.shape[-1]

        def one(carry: tuple[Cloud, Array], row: tuple[Array, Any]) -> Any:
            (cloud, total), (low, counts) = carry, row
            field = steps.field.at(
                Counter(origin.high, low), None if room is None else counted(counts, room)
            )
            step = steps.stepper(field, Instant(), Instant(1))
            step.totals.note(cloud.x, total)
            cloud = moved(step, cloud)
            total = step.totals.of(cloud.x)
            sample = [evenly(cloud.x, sampled, -1)] if sampled else []
            return (cloud, total), lax.stop_gradient(
                jnp.concat([total[..., None], *sample], axis=-1)
            )

        ahead = done + lax.iota(jnp.int32, length)
        origins, first = steps.field.origin.plus(ahead), state.cloud.x.sum(-1)
        rows = origins.low, None if census is None else census[:length]
        small = min(max(steps.field.shard.size // 16, 1), _SMALL)
        # Coordinates that mix cannot be updated in place. Two steps a turn spare the copy back.
        unroll = 2 if state.cloud.x.ndim > 1 else 1
        (cloud, _), log = lean_scan(one, (state.cloud, first), rows, small, unroll)

        before = jnp.concat([lax.stop_gradient(first)[None], log[:-1, ..., 0]])
        finite = jnp.isfinite(before).reshape(length, -1).all(1)
        failed_at = jnp.where(finite, jnp.inf, steps.field.at(origins).time(Instant())).min()
        failed_at = jnp.minimum(state.failed_at, lax.stop_gradient(failed_at))
        if state.tape is None:
            return State(cloud, failed_at)
        slots = slot_after(ahead + 1, steps.marks)
        return State(cloud, failed_at, all_written(state.tape, log[..., 1:], slots))

    return window
