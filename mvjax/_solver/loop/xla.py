"""The back end that compiles steps with XLA: one by one on a CPU, and in blocks on a GPU."""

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
from mvjax._solver.loop.backend import Backend
from mvjax._solver.loop.gpu_blocks import BLOCK_STEPS, step_in_blocks
from mvjax._solver.loop.problem import Problem
from mvjax._solver.loop.stepping import ReplicaStepper, note_failure, take_step
from mvjax._solver.noise import Counter, Instant
from mvjax._solver.step import State


@functools.partial(filter_jit, donate=1)
@platform_dispatch
def _take_steps(
    problem: Problem,
    state: State,
    origin: Counter,
    count: ArrayLike,
    sample_steps: ArrayLike,
    policy: Checkpointed | None,
) -> State:
    def run(replica: ArrayLike, state: State) -> State:
        steps = ReplicaStepper(problem, replica, origin, sample_steps)
        if tracing_for_gpu():
            state = step_in_blocks(steps, count, state, policy)
        else:
            state = steps.one_by_one(0, count, state, policy)
        return _with_shared_faults(problem, state)

    return problem.layout.map(run, state, keeps_state=True)


@filter_jit
@platform_dispatch
def _take_partial_step(
    problem: Problem,
    state: State,
    origin: Counter,
    start: Instant,
    stop: Instant,
    step_end: Instant | None,
) -> State:
    def run(replica: ArrayLike, state: State) -> State:
        noise = problem.noise(replica, origin)
        step = problem.step_maker(replica)(noise, start, stop, state.carried)
        state = take_step(problem, step, note_failure(step, state), step_end)
        return _with_shared_faults(problem, state)

    return problem.layout.map(run, state, keeps_state=True)


def _with_shared_faults(problem: Problem, state: State) -> State:
    """All of a system's devices must hold the same faults."""
    return state._replace(faults=problem.layout.shard.max(state.faults))


class _Xla:
    take_steps = staticmethod(_take_steps)
    take_partial_step = staticmethod(_take_partial_step)

    def block_steps(self, device: jax.Device) -> int:
        # Whole blocks are fastest, and they keep a chunk's length from changing how a run rounds.
        return 1 if is_cpu_target(device) else BLOCK_STEPS


XLA: Backend = _Xla()
