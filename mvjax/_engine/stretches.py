"""The pace of a direct call: a walk driven from Python, in stretches of about a quarter second.

Between stretches there is room for Ctrl-C and for watchers. The compiled step does not depend on
the times or on the observer.
"""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvjax._engine.failures import Verdict
from mvjax._engine.grid import Place
from mvjax._engine.layout import Layout
from mvjax._engine.problem import Problem
from mvjax._engine.route import Stop
from mvjax._engine.walk import Arrival, Position, Walk

STRETCH_SECONDS = 0.25


@dataclasses.dataclass
class Run:
    """A walk in progress, as its watchers see it. `verdict` is set once it has ended."""

    walk: Walk
    position: Position
    kept: list[Any] = dataclasses.field(default_factory=list)
    verdict: Verdict | None = None


# A watcher is entered at the start, where it may move the run on. It yields a function that is
# called after each stretch, and once more at the end.
Watching = contextlib.AbstractContextManager[Callable[[], None]]
Watcher = Callable[[Run], Watching]


def in_stretches(walk: Walk, watchers: Sequence[Watcher]) -> Arrival:
    """Follow a listed route. Only the run holds a state, so that each is freed when it is left."""
    run, route, stride = Run(walk, walk.start()), walk.route, _Stride(walk.problem)
    with contextlib.ExitStack() as stack:
        pauses = [stack.enter_context(watcher(run)) for watcher in watchers]
        for stop in route.stops[min(len(run.kept), len(route.stops) - 1) :]:
            while (left := stop.place.step - run.position.place.step) > 0:
                with stride.timed(left) as count:
                    onward = Stop(Place(run.position.place.step + count, 0, 0.0))
                    run.position = walk.move(run.position, onward)
                    jax.block_until_ready(run.position.state)
                for pause in pauses:
                    pause()
            if stop.place != run.position.place:
                run.position = walk.move(run.position, stop)
            if len(run.kept) < route.visits:
                run.position, kept = walk.visit(run.position, stop)
                run.kept.append(kept)
        run.verdict = walk.judge(run.position.shown, route.end_time)
        for pause in pauses:
            pause()
    return walk.finish(run.position.shown, _stacked(walk.problem.layout, run.kept), run.verdict)


def goes_by_the_clock() -> bool:
    """Several processes must pause and look alike, so they cannot."""
    return jax.process_count() == 1


class _Stride:
    """The number of steps in a stretch, learnt as the run goes."""

    def __init__(self, problem: Problem) -> None:
        numbers, self.learns = problem.layout.numbers, goes_by_the_clock()
        # Each stretch allocates anew, which for a huge cloud costs as much as a step.
        self.shortest = 16 if numbers > 2**23 else 1
        affordable = (2**20 if self.learns else 2**27) // (numbers * int(problem.clock.cells))
        self.steps = min(max(affordable, self.shortest), 2**14)

    @contextlib.contextmanager
    def timed(self, most: int) -> Iterator[int]:
        count, began = min(self.steps, most), time.perf_counter()
        yield count
        if self.learns and count == self.steps:
            factor = min(STRETCH_SECONDS / (time.perf_counter() - began), 32)
            self.steps = min(max(int(count * factor), count // 2, self.shortest), 2**30)


def _stacked(layout: Layout, kept: list[Any]) -> Any:
    axis = len(layout.leading)

    def join(*arrays: Any) -> Any:
        if layout.mesh is None and jax.default_backend() == "cpu":
            return jax.device_put(np.stack(arrays, axis))  # Spares a compilation.
        return jnp.stack(arrays, axis)

    return jax.tree.map(join, *kept)
