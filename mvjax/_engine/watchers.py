"""What looks on between the stretches of a direct call."""

import abc
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mvjax._base.errors import SimulationError
from mvjax._base.progress import progress_bar
from mvjax._engine.examining import Examiner
from mvjax._engine.failures import Verdict
from mvjax._engine.grid import Grid
from mvjax._engine.observing import UserObserver
from mvjax._engine.stretches import STRETCH_SECONDS, Run, Watching, goes_by_the_clock


class Request(NamedTuple):
    """What `solve` was asked for, beyond what its walk shows."""

    grid: Grid
    ts: np.ndarray
    observe: UserObserver | None
    key: np.ndarray
    parameters: dict[str, Any]  # With `structure`, the model as `describe` gives it.
    structure: tuple[tuple[str, str], ...]


class Checkpointer(abc.ABC):
    """What the engine needs from `mv.Checkpoint`."""

    @abc.abstractmethod
    def _watch(self, request: Request, run: Run) -> Watching:
        """Move a new run to its latest checkpoint, and store later ones."""


def checkpointing(checkpoint: Checkpointer, request: Request, run: Run) -> Watching:
    return checkpoint._watch(request, run)


@contextlib.contextmanager
def stopping_early(
    grid: Grid, report: Callable[[Verdict], None], throw: bool, run: Run
) -> Iterator[Callable[[], None]]:
    """Raise soon after a run fails, if `throw`. Bad input always raises."""
    checked = time.perf_counter()

    def check(verdict: Verdict) -> None:
        if not verdict.ok:
            report(verdict)

    def pause() -> None:
        nonlocal checked
        if run.verdict is not None:
            check(run.verdict)
        elif not goes_by_the_clock() or time.perf_counter() - checked > STRETCH_SECONDS:
            checked = time.perf_counter()
            check(run.walk.judge(run.position.state, grid.time(run.position.place.step)))

    check(run.walk.judge(run.position.state, grid.t0))
    yield pause if throw else lambda: None


@contextlib.contextmanager
def explaining_failure(examiner: Examiner, run: Run) -> Iterator[Callable[[], None]]:
    """If stiffness is behind a blow-up, say so in the error."""
    try:
        yield lambda: None
    except SimulationError as error:
        verdict = examiner.verdict(run.position.shown, direct=True)
        stiff = [f.message for f in examiner.findings(verdict) if f.cause == "stiffness"]
        error.args = (" ".join([*error.args, *stiff]),)
        raise


@contextlib.contextmanager
def showing_progress(run: Run) -> Iterator[Callable[[], None]]:
    total = max(run.walk.route.stops[-1].place.step, 1)
    with progress_bar("Simulating", total, shown=True) as show:
        yield lambda: show(run.position.place.step if run.verdict is None else total)
