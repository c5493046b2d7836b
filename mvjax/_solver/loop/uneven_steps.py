"""Take the steps of an adaptive run, in all replicas on all devices.

Each turn of the loop chooses a window if one is due, and takes a block of its steps. Each replica
has its own windows. A target only pauses them, so the save times leave the path as it is.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.numerics import array_namespace
from mvjax._base.trees import tree_where
from mvjax._compiler.runtime import (
    Checkpointed,
    FromStart,
    Replayed,
    any_in_batch,
    filter_jit,
    platform_dispatch,
    while_loop,
)
from mvjax._solver.loop.adaptive import Cursor, StepLog, control_of, cursor_in, log_in, with_steps
from mvjax._solver.loop.grid import SPAN_LEVEL
from mvjax._solver.loop.problem import Problem, Tile
from mvjax._solver.loop.stepping import ReplicaStepper, note_failure, take_step, with_shared_faults
from mvjax._solver.loop.tiling import map_state
from mvjax._solver.loop.windows import next_window
from mvjax._solver.monitors import SHARES
from mvjax._solver.noise import (
    BLOCK_LEVELS,
    TICK_LEVEL,
    Counter,
    Instant,
    Node,
    NoisePath,
    Purpose,
    Walk,
    node_at,
    standard_normals,
)
from mvjax._solver.step import Fault, State

_WORK_IN_A_CALL = 2**28  # Particle-steps, after which a direct call lets Python see Ctrl-C.
_WALKS = "walks"
_OVER_BLOCKS, _OVER_STEPS = (
    Replayed(24, Replayed(24, FromStart())),
    Checkpointed(8, 2**BLOCK_LEVELS // 8),
)


def ticks_at(part: Counter, fraction: Any) -> Counter:
    """The place of a time that lies a `fraction` into this part of a `Grid.spanning`."""
    bits, fraction = TICK_LEVEL - SPAN_LEVEL - 32, 0.0 if fraction is None else fraction
    xp = array_namespace(part, fraction)
    high = xp.floor(fraction * 2**bits)
    low = xp.floor((fraction * 2**bits - high) * 2.0**32)
    return Counter((part.low << bits) + high.astype(np.uint32), low.astype(np.uint32))


def advance_to(problem: Problem, state: State, target: Counter, *, direct: bool) -> State:
    """Take every whole step that ends by the `target`, which is in ticks."""
    if not direct:
        return _take_blocks(problem, state, target, None)[0]
    layout = problem.layout
    work = layout.numbers * (layout.n if problem.info.measure.sums_over_pairs else 1)
    blocks = np.int32(np.clip(_WORK_IN_A_CALL // work >> BLOCK_LEVELS, 1, 2**12))
    while True:
        state, is_short = _take_blocks(problem, state, target, blocks)
        if not is_short:
            return state


@functools.partial(filter_jit, donate=1)
@platform_dispatch
def _take_blocks(
    problem: Problem, state: State, target: Counter, most: ArrayLike | None
) -> tuple[State, Array]:
    """Also say whether `most` blocks were too few. Without that limit it can be differentiated."""

    def is_short(state: State) -> Array:
        cursor = cursor_in(state.carried)
        return any_in_batch(_is_due(cursor, target) | (_steps_until(cursor, target) > 0))

    def loop(problem: Problem, state: State) -> State:
        if most is None:
            turn = functools.partial(_turn, problem, target, _OVER_STEPS)
            return while_loop(is_short, turn, state, _OVER_BLOCKS)
        return lax.while_loop(
            lambda carry: (carry[0] < most) & is_short(carry[1]),
            lambda carry: (carry[0] + 1, _turn(problem, target, None, carry[1])),
            (jnp.int32(0), state),
        )[1]

    state = _on_each_device(problem, loop, state)
    # A system that has stalled is not at the target.
    has_stalled = state.faults & (Fault.STALLED | Fault.MAX_STEPS) > 0
    return state._replace(x=jnp.where(has_stalled, jnp.nan, state.x.T).T), is_short(state)


def _turn(problem: Problem, target: Counter, policy: Checkpointed | None, state: State) -> State:
    kept = cursor_in(state.carried), log_in(state.carried), 0 * state.faults
    choose = functools.partial(_next_windows, problem, state, target)
    cursor, log, faults = lax.cond(any_in_batch(_is_due(kept[0], target)), choose, lambda: kept)
    state = with_steps(state, cursor, None)._replace(faults=state.faults | faults)
    block = functools.partial(_take_block, target=target, policy=policy)
    state = map_state(problem, block, state, 2**BLOCK_LEVELS, problem.backend.reject_step)
    return with_steps(state, cursor_in(state.carried), log)


@filter_jit
@platform_dispatch
def look_ahead_to(problem: Problem, state: State, target: Counter) -> State:
    """The state at a `target` inside the next step, which is cut short there."""

    def share_of(cursor: Cursor) -> Array:
        ticks, dtype = target.minus(cursor.place), problem.layout.dtype
        step = Counter.of(1).shifted_left(TICK_LEVEL - cursor.level)
        return jnp.where(cursor.left > 0, ticks.to_float(dtype) / step.to_float(dtype), 0)

    def look(problem: Problem, replica: ArrayLike, state: State) -> State:
        cursor = cursor_in(state.carried)
        steps, share = _TreeStepper(problem, replica, cursor), share_of(cursor)
        stop = Instant(0, jnp.where(share > 0, share, 0.5))  # A scheme may divide by the length.
        step = steps.make_step(steps.walked(0, steps.walks())[0], Instant(), stop, state.carried)
        after = take_step(problem, step, note_failure(step, state), Instant(1))
        after = with_shared_faults(problem, after)
        return tree_where(share > 0, after, state)

    def if_inside(problem: Problem, state: State) -> State:
        is_inside = any_in_batch(share_of(cursor_in(state.carried)) > 0)
        ahead = jax.checkpoint(functools.partial(map_state, problem, look))
        return lax.cond(is_inside, ahead, lambda state: state, state)

    return _on_each_device(problem, if_inside, state)


def _on_each_device(problem: Problem, f: Callable[[Problem, State], State], state: State) -> State:
    """`f`, which may loop and branch. On a mesh, no replica then waits for another device's."""
    if problem.layout.mesh is None:
        return f(problem, state)

    def alone(replica: ArrayLike, state: State) -> State:
        return f(dataclasses.replace(problem, tile=Tile(replica, None)), state)

    return problem.map(alone, state, keeps_state=True)


def _is_due(cursor: Cursor, target: Counter) -> Array:
    return (cursor.left == 0) & cursor.place.is_below(target)


def _steps_until(cursor: Cursor, target: Counter) -> Array:
    """How many of its window's steps a system can take without passing the target."""
    room = target.minus(cursor.place).shifted_right(TICK_LEVEL - cursor.level)
    fit = jnp.where(room.high > 0, 2**30, jnp.minimum(room.low, 2**30)).astype(jnp.int32)
    return jnp.where(cursor.place.is_below(target), jnp.minimum(fit, cursor.left), 0)


def _next_windows(problem: Problem, state: State, target: Counter) -> tuple[Cursor, StepLog, Array]:
    def choose(replica: ArrayLike, state: State) -> tuple[Cursor, StepLog, Array]:
        return next_window(problem, replica, state, _is_due(cursor_in(state.carried), target))

    return problem.map(choose, state, keeps_state=False)


def _take_block(
    problem: Problem, replica: ArrayLike, state: State, target: Counter, policy: Checkpointed | None
) -> State:
    """Take one replica's steps to the end of a block, of its window, or of the way."""
    cursor = cursor_in(state.carried)
    room = 2**BLOCK_LEVELS - (cursor.number.low % 2**BLOCK_LEVELS).astype(jnp.int32)
    count = jnp.minimum(_steps_until(cursor, target), room)
    steps = _TreeStepper(problem, replica, cursor)
    place = cursor.number.plus(count).shifted_left(TICK_LEVEL - cursor.level)
    after = cursor.at(place)._replace(left=cursor.left - count, taken=cursor.taken + count)
    # The monitors' sample goes to the slot of the first of their times that is not yet past.
    dtype = problem.layout.dtype
    is_past = SHARES.astype(dtype) < place.to_float(dtype) * 2.0**-TICK_LEVEL
    steps.sample_steps = jnp.where(is_past, -1, 2**BLOCK_LEVELS + 1)
    state = steps.one_by_one(0, count, _with_walks(state, steps.walks()), policy)
    state = with_shared_faults(problem, _without_walks(state))
    return with_steps(state, after, None)


def _with_walks(state: State, walks: dict[str, Walk]) -> State:
    return state._replace(carried=state.carried.with_per_system(_WALKS, walks))


def _without_walks(state: State) -> State:
    return state._replace(carried=state.carried.without([_WALKS]))


class _TreeStepper(ReplicaStepper):
    """A system's next steps in a block. Its state carries a `Walk` for each Brownian motion."""

    def __init__(self, problem: Problem, replica: ArrayLike, cursor: Cursor) -> None:
        control, clock, info = control_of(problem), problem.clock, problem.info
        h, stretch = control.length(cursor.level, cursor.place), control.stretch_at(cursor.place)
        stream = clock.stream.split(Purpose.TREE, control.salt)
        clock = clock._replace(stream=stream, dt=h, epoch=stretch.t0, rounding=stretch.rounding)
        super().__init__(problem.with_clock(clock), replica, Counter.of(0), 0)
        self.noise = dataclasses.replace(self.noise, noise_dt=h)
        before_epoch = cursor.at(control.start_of_stretch(cursor.place)).number
        self.first = Node(cursor.level, cursor.number, None, None, before_epoch)
        draw, self.draws = functools.partial(standard_normals, self.noise), {}
        if info.has_diffusion:
            self.draws["own"] = functools.partial(draw, info.brownian_shape)
        if info.has_common_noise:
            self.draws["common"] = functools.partial(draw, info.common_shape, common=True)

    def walks(self) -> dict[str, Walk]:
        return {kind: Walk.from_root(draw) for kind, draw in self.draws.items()}

    def walked(self, done: ArrayLike, walks: dict[str, Walk]) -> tuple[NoisePath, dict[str, Walk]]:
        """The noise of the step that follows `done` others, and the walks after it."""
        node, found, after = self.first._replace(number=self.first.number.plus(done)), {}, {}
        for kind, walk in walks.items():
            found[kind], after[kind] = walk.through(node, self.draws[kind])
        node = node._replace(own=found.get("own"), common=found.get("common"))
        return dataclasses.replace(self.noise, origin=node_at(*node[:2]), node=node), after

    def step(self, done: ArrayLike, state: State) -> State:
        noise, walks = self.walked(done, state.carried.per_system[_WALKS])
        return _with_walks(self.step_on(noise, _without_walks(state)), walks)
