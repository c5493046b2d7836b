"""The loop of a direct call: Python asks for chunks of steps that take about a quarter second.

Between chunks Ctrl-C can interrupt the run, and its callbacks are called.
"""

import bisect
import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from mvjax._compiler.runtime import is_cpu_target
from mvjax._solver.loop.batched_saves import BatchedSaves, is_worth_batching
from mvjax._solver.loop.grid import GridTime
from mvjax._solver.loop.integrator import Integrator, LoopResult, LoopState
from mvjax._solver.loop.save_buffer import SaveBuffer
from mvjax._solver.loop.schedule import SavePoint
from mvjax._solver.loop.status import Status
from mvjax._solver.loop.steps import block_steps

CHUNK_SECONDS = 0.25


@dataclasses.dataclass
class Run:
    """A run in progress, as its callbacks see it. `status` is set once it has ended."""

    integrator: Integrator
    loop: LoopState
    saved: SaveBuffer
    status: Status | None = None


# A callback is a context manager. It is entered at the start, where it may move the run on, and
# yields a function that is called between chunks and once more at the end.
CallbackContext = contextlib.AbstractContextManager[Callable[[], None]]
Callback = Callable[[Run], CallbackContext]


def integrate_chunked(
    integrator: Integrator,
    device: jax.Device,
    saved_shapes: Callable[[], PyTree],
    callbacks: Sequence[Callback],
    first_chunk: int | None = None,
) -> LoopResult:
    """Follow a `host_schedule`. Only `run` holds a state, so each is freed once it is left.

    Args:
        integrator: The run.
        device: Where it runs, if it has no mesh.
        saved_shapes: Gives the shapes of what one point saves.
        callbacks: They are entered and called in this order.
        first_chunk: The steps to begin with. The default suits a cost in proportion to N.
    """
    schedule, layout = integrator.schedule, integrator.problem.layout
    host = device if layout.mesh is None and is_cpu_target(device) else None
    run = Run(integrator, integrator.start(), SaveBuffer(schedule.saves, len(layout.leading), host))
    with contextlib.ExitStack() as stack:
        pauses = [stack.enter_context(callback(run)) for callback in callbacks]
        chunk = _ChunkLength(integrator, device, first_chunk)
        batched = (
            BatchedSaves(integrator, saved_shapes()) if is_worth_batching(integrator) else None
        )
        steps = schedule.points.time.step.tolist()
        done = min(run.saved.count, len(steps) - 1)  # A callback may have restored a checkpoint.
        while done < len(steps):
            done = _take_chunk(run, steps, done, chunk, batched)
            if done == len(steps):
                run.status = integrator.status(run.loop.latest, schedule.t1)
            for pause in pauses:
                pause()
    assert run.status is not None
    return LoopResult(run.loop.latest, run.saved.result(), run.status)


def _take_chunk(
    run: Run, steps: list[int], done: int, chunk: "_ChunkLength", batched: BatchedSaves | None
) -> int:
    """Go on after `done` points, which lie at these `steps`. Return how many are done then."""
    integrator, here, schedule = run.integrator, run.loop.time.step, run.integrator.schedule
    most = min(done + (min(batched.capacity, chunk.steps) if batched else 1), len(steps))
    reached = bisect.bisect_right(steps, here + chunk.steps, done, most)
    points = jax.tree.map(lambda a: a[done:reached], schedule.points)
    if reached == done:
        points = jax.tree.map(np.atleast_1d, SavePoint(GridTime(here + chunk.steps, 0, 0.0), 0.0))
    last = SavePoint(points.time.at(-1), float(points.data[-1]))
    saves = max(min(reached, schedule.saves) - run.saved.count, 0)
    with chunk.timed(max(last.time.step - here, reached - done)):
        if batched:
            run.loop, values = batched(run.loop, points, saves)
        else:  # What is compiled for the steps then depends on neither the times nor the observer.
            run.loop = integrator.advance(run.loop, last)
        jax.block_until_ready(run.loop.state)
    if batched:
        run.saved.extend(values, saves)
    elif saves:
        run.loop, value = integrator.save(run.loop, last)
        run.saved.add(value)
    return reached


def may_use_wall_clock() -> bool:
    """Several processes must all pause after the same step, so they cannot time their chunks."""
    return jax.process_count() == 1


class _ChunkLength:
    """The number of `steps` in a chunk, which is adjusted as the run is timed."""

    def __init__(self, integrator: Integrator, device: jax.Device, first: int | None) -> None:
        problem, self.adapts = integrator.problem, may_use_wall_clock()
        self.unit, numbers = block_steps(device), problem.layout.numbers
        # Each chunk allocates anew, which for a huge cloud costs as much as a step.
        self.shortest = 16 if numbers > 2**23 else 1
        numbers *= int(problem.clock.substeps)
        is_cheap = problem.may_be_tiled and not problem.info.measure.sums_over_pairs
        affordable = (2**27 if not self.adapts else 2**23 if is_cheap else 2**20) // numbers
        self._choose(first or min(affordable, 2**14))

    @contextlib.contextmanager
    def timed(self, count: int) -> Iterator[None]:
        began = time.perf_counter()
        yield
        if self.adapts and 2 * count >= self.steps:
            factor = min(CHUNK_SECONDS / (time.perf_counter() - began), 32)
            self._choose(min(max(int(count * factor), count // 2), 2**30))

    def _choose(self, steps: int) -> None:
        self.steps = -(-max(steps, self.shortest) // self.unit) * self.unit
