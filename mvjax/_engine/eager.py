"""Drive a run from Python, in stretches.

Between stretches there is room for Ctrl-C, the progress bar, checkpoints and an early stop.
The compiled step does not depend on the times or on the observer.
"""

import abc
import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mvjax._base.progress import progress_bar
from mvjax._engine.grid import Grid, Place
from mvjax._engine.kernels import Observer, Problem, advance, extend, look, verdict
from mvjax._engine.layout import State
from mvjax._noise.bits import Counter
from mvjax._noise.field import Instant

_STRETCH_SECONDS = 0.25


@dataclasses.dataclass
class Run:
    """A run in progress. `state` is at `place`, which is t0 or a grid point."""

    problem: Problem
    grid: Grid
    ts: np.ndarray
    observe: Observer | None
    key: np.ndarray
    state: State
    place: Place
    saved: list[Any] = dataclasses.field(default_factory=list)


class Checkpointer(abc.ABC):
    """What the engine needs from `mv.Checkpoint`."""

    @abc.abstractmethod
    def _resume(self, run: Run) -> contextlib.AbstractContextManager[Callable[[bool], None]]:
        """Move a new run to its latest checkpoint.

        Yield a function to call between stretches, with True for the last call.
        """


class _Driver:
    def __init__(
        self, run: Run, between: Callable[[], None], fail: Callable[..., None] | None
    ) -> None:
        self.run, self.between, self.fail = run, between, fail
        work = run.problem.layout.numbers * run.grid.cells
        # Processes must cut their stretches alike, so they cannot go by the clock.
        self.timed = jax.process_count() == 1
        # Each stretch allocates anew, which for a huge cloud costs as much as a step.
        self.shortest = 16 if run.problem.layout.numbers > 2**23 else 1
        self.stretch = min(max((2**20 if self.timed else 2**27) // work, self.shortest), 2**14)
        self.checked = time.perf_counter()

    def reach(self, target: Place) -> State:
        """Move to the last grid point before `target`, and return the state at `target`."""
        run = self.run
        if run.place.off_grid and run.place.step < target.step:
            run.state = self._extend(Instant(run.problem.cells))
            run.place = Place(run.place.step + 1, 0, 0.0)
        while run.place.step < target.step:
            self._advance(min(self.stretch, target.step - run.place.step))
        return run.state if target == run.place else self._extend(self._instant(target))

    def _advance(self, count: int) -> None:
        run, began = self.run, time.perf_counter()
        run.state = advance(run.problem, run.state, self._origin(), np.int32(count), None)
        run.place = Place(run.place.step + count, 0, 0.0)
        jax.block_until_ready(run.state)
        now = time.perf_counter()
        if self.timed and count == self.stretch:
            factor = min(_STRETCH_SECONDS / (now - began), 32)
            self.stretch = min(max(int(count * factor), count // 2, self.shortest), 2**30)
        if self.fail and (not self.timed or now - self.checked > _STRETCH_SECONDS):
            self.checked = now
            self.check(run.state, run.place.step * run.grid.dt)
        self.between()

    def check(self, state: State, t: float) -> bool:
        faults, failed_at = jax.device_get(verdict(self.run.problem.layout, state, t))
        ok = bool(faults == 0 and failed_at == math.inf)
        if not ok and self.fail:
            self.fail(faults, failed_at)
        return ok

    def _origin(self) -> Counter:
        return Counter.of(self.run.place.step * self.run.grid.cells)

    def _instant(self, place: Place) -> Instant:
        return Instant(np.int32(place.cell), self.run.problem.layout.dtype.type(place.fraction))

    def _extend(self, stop: Instant) -> State:
        run = self.run
        start = self._instant(run.place) if run.place.off_grid else Instant()
        return extend(run.problem, run.state, self._origin(), start, stop)


def run_eagerly(
    run: Run,
    places: list[Place],
    *,
    fail: Callable[..., None],
    throw: bool,
    progress: bool,
    checkpoint: Checkpointer | None,
) -> tuple[Any, Any, bool]:
    """Return the final particles, what was saved, and whether all went well."""
    problem, grid = run.problem, run.grid
    first, last = run.place.step, grid.place(grid.t1)
    _Driver(run, lambda: None, fail).check(run.state, -math.inf)  # Bad input always raises.
    resumed: Any = checkpoint._resume(run) if checkpoint else contextlib.nullcontext(lambda _: None)

    with resumed as store, progress_bar("Simulating", max(last.step - first, 1), progress) as show:

        def between() -> None:
            store(False)
            show(run.place.step - first)

        driver = _Driver(run, between, fail if throw else None)
        end = None
        for k in range(len(run.saved), len(places)):
            state = driver.reach(places[k])
            run.saved.append(look(problem, state, float(run.ts[k]), run.observe))
            end = state if places[k] == last else None
        end = end or driver.reach(last)
        ok = driver.check(end, grid.t1)
        store(True)
        show(max(last.step - first, 1))
    return look(problem, end, grid.t1, None), stack(run), ok


def stack(run: Run) -> Any:
    """What has been saved so far, with time as the axis after the replicas."""
    layout = run.problem.layout
    axis = len(layout.leading)

    def join(*arrays: Any) -> Any:
        if layout.mesh is None and jax.default_backend() == "cpu":
            return jax.device_put(np.stack(arrays, axis))  # Spares a compilation.
        return jnp.stack(arrays, axis)

    return jax.tree.map(join, *run.saved)
