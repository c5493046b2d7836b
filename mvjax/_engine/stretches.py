"""The pace of a direct call: a walk driven from Python, in stretches of about a quarter second.

Between stretches there is room for Ctrl-C and for watchers.
"""

import bisect
import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from mvjax._base.platforms import runs_cpu_form
from mvjax._engine.failures import Verdict
from mvjax._engine.grid import Place
from mvjax._engine.kept import Kept
from mvjax._engine.problem import Problem
from mvjax._engine.route import Stop
from mvjax._engine.tours import Tours
from mvjax._engine.walk import Arrival, Position, Walk
from mvjax._engine.windows import WINDOW

STRETCH_SECONDS = 0.25


@dataclasses.dataclass
class Run:
    """A walk in progress, as its watchers see it. `verdict` is set once it has ended."""

    walk: Walk
    position: Position
    kept: Kept
    verdict: Verdict | None = None


# A watcher is entered at the start, where it may move the run on. It yields a function that is
# called after each stretch, and once more at the end.
Watching = contextlib.AbstractContextManager[Callable[[], None]]
Watcher = Callable[[Run], Watching]


def in_stretches(
    walk: Walk, device: Any, item: Callable[[], Any], watchers: Sequence[Watcher]
) -> Arrival:
    """Follow a listed route. `item()` gives the shapes of what a visit keeps.

    Only the run holds a state, so that each is freed when it is left.
    """
    route, layout = walk.route, walk.problem.layout
    host = device if layout.mesh is None and runs_cpu_form(device) else None
    run = Run(walk, walk.start(), Kept(route.visits, len(layout.leading), host))
    with contextlib.ExitStack() as stack:
        pauses = [stack.enter_context(watcher(run)) for watcher in watchers]
        stride, tours = _Stride(walk.problem, device), Tours.suit(walk)
        for _ in _by_tours(run, stride, Tours(walk, item())) if tours else _by_stops(run, stride):
            for pause in pauses:
                pause()
        run.verdict = walk.judge(run.position.shown, route.end_time)
        for pause in pauses:
            pause()
    return walk.finish(run.position.shown, run.kept.result(), run.verdict)


def _by_stops(run: Run, stride: "_Stride") -> Iterator[None]:
    """Yield after each stretch. The compiled step does not depend on the times or the observer."""
    walk, route = run.walk, run.walk.route
    for stop in route.stops[min(run.kept.count, len(route.stops) - 1) :]:
        while (left := stop.place.step - run.position.place.step) > 0:
            with stride.timed(count := min(stride.steps, left)):
                onward = Stop(Place(run.position.place.step + count, 0, 0.0))
                run.position = walk.move(run.position, onward)
                jax.block_until_ready(run.position.state)
            yield
        if stop.place != run.position.place:
            run.position = walk.move(run.position, stop)
        if run.kept.count < route.visits:
            run.position, item = walk.visit(run.position, stop)
            run.kept.add(item)


def _by_tours(run: Run, stride: "_Stride", tours: Tours) -> Iterator[None]:
    """The same, with the stops of a stretch made inside the compiled loop."""
    route = run.walk.route
    done, steps = min(run.kept.count, len(route.stops) - 1), [s.place.step for s in route.stops]
    while done < len(steps):
        here = run.position.place.step
        most = min(done + tours.room, done + stride.steps, len(steps))
        reached = bisect.bisect_right(steps, here + stride.steps, done, most)
        stops = route.stops[done:reached] or [Stop(Place(here + stride.steps, 0, 0.0), 0.0)]
        visits = max(min(reached, route.visits) - run.kept.count, 0)
        with stride.timed(max(stops[-1].place.step - here, len(stops))):
            run.position, items = tours.take(run.position, stops, visits)
            jax.block_until_ready(run.position.state)
        run.kept.extend(items, visits)
        done = reached
        yield


def goes_by_the_clock() -> bool:
    """Several processes must pause and look alike, so they cannot."""
    return jax.process_count() == 1


class _Stride:
    """The number of steps in a stretch, learnt as the run goes."""

    def __init__(self, problem: Problem, device: Any) -> None:
        numbers, self.learns = problem.layout.numbers, goes_by_the_clock()
        # Whole windows are fastest, and they keep the clock from changing how a run rounds.
        self.unit = 1 if runs_cpu_form(device) else WINDOW
        # Each stretch allocates anew, which for a huge cloud costs as much as a step.
        self.shortest = 16 if numbers > 2**23 else 1
        affordable = (2**20 if self.learns else 2**27) // (numbers * int(problem.clock.cells))
        self._choose(min(affordable, 2**14))

    @contextlib.contextmanager
    def timed(self, count: int) -> Iterator[None]:
        began = time.perf_counter()
        yield
        if self.learns and 2 * count >= self.steps:
            factor = min(STRETCH_SECONDS / (time.perf_counter() - began), 32)
            self._choose(min(max(int(count * factor), count // 2), 2**30))

    def _choose(self, steps: int) -> None:
        self.steps = -(-max(steps, self.shortest) // self.unit) * self.unit
