"""Take steps of all replicas on all devices, with no knowledge of save times or callbacks.

The arguments are concrete in a direct call, and traced inside a scan. A step begins at a substep of
the noise grid, whose number is its `origin`. A CPU takes the steps one by one, in native code if it
can, and a GPU takes them in blocks.
"""

import functools

import jax
from jax.typing import ArrayLike

from mvjax._compiler.runtime import (
    Checkpointed,
    filter_jit,
    is_cpu_target,
    platform_dispatch,
    tracing_for_gpu,
)
from mvjax._solver.loop.gpu_blocks import BLOCK_STEPS, step_in_blocks
from mvjax._solver.loop.problem import Problem
from mvjax._solver.loop.stepping import ReplicaStepper, note_failure, take_step, with_shared_faults
from mvjax._solver.loop.tiling import map_state
from mvjax._solver.noise import Counter, Instant
from mvjax._solver.step import State


@functools.partial(filter_jit, donate=1)
@platform_dispatch
def take_steps(
    problem: Problem,
    state: State,
    origin: Counter,
    count: ArrayLike,
    sample_steps: ArrayLike,
    policy: Checkpointed | None,
) -> State:
    """Take `count` whole steps. It may reuse the arrays of `state`.

    `state.samples` is written after each number of steps in `sample_steps`. With a `policy`, the
    result can be differentiated in either mode.
    """

    def advance(problem: Problem, replica: ArrayLike, state: State) -> State:
        steps = ReplicaStepper(problem, replica, origin, sample_steps)
        if tracing_for_gpu():
            return with_shared_faults(problem, step_in_blocks(steps, count, state, policy))
        return with_shared_faults(problem, steps.one_by_one(0, count, state, policy))

    return map_state(problem, advance, state, count, problem.backend.reject_step)


@filter_jit
@platform_dispatch
def take_partial_step(
    problem: Problem,
    state: State,
    origin: Counter,
    start: Instant,
    stop: Instant,
    step_end: Instant | None,
) -> State:
    """Take one step's part from `start` to `stop`, and leave `state` as it is.

    With a `step_end`, this only looks ahead to a save time, in a step that ends there.
    """

    def advance(problem: Problem, replica: ArrayLike, state: State) -> State:
        noise = problem.noise(replica, origin)
        step = problem.step_maker(replica)(noise, start, stop, state.carried)
        state = take_step(problem, step, note_failure(step, state), step_end)
        return with_shared_faults(problem, state)

    return map_state(problem, advance, state)


def block_steps(device: jax.Device) -> int:
    """The host loop asks for a multiple of this many steps where it can.

    Whole blocks are fastest, and they keep a chunk's length from changing how a run rounds.
    """
    return 1 if is_cpu_target(device) else BLOCK_STEPS
