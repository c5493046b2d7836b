"""What `solve` does between the chunks of a direct call. Each is a `host_loop.Callback`."""

import abc
import contextlib
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from mvjax._base.errors import SimulationError
from mvjax._base.progress import progress_bar
from mvjax._solver.loop.accuracy import ErrorEstimator
from mvjax._solver.loop.adaptive import Adaptive
from mvjax._solver.loop.grid import Grid
from mvjax._solver.loop.host_loop import CHUNK_SECONDS, CallbackContext, Run, may_use_wall_clock
from mvjax._solver.loop.observing import UserObserver
from mvjax._solver.loop.status import Status


class Request(NamedTuple):
    """The arguments of `solve` that a checkpoint needs and that its `Integrator` does not hold."""

    grid: Grid
    ts: np.ndarray
    observe: UserObserver | None
    key: np.ndarray
    parameters: dict[str, ArrayLike]  # With `structure`, the model as `describe` gives it.
    structure: tuple[tuple[str, str], ...]
    adaptive: Adaptive | None


class Checkpointer(abc.ABC):
    """What the loop needs from `mv.Checkpoint`, which lives above it in the layout."""

    @abc.abstractmethod
    def _callback(self, request: Request, run: Run) -> CallbackContext:
        """Move a new run to its latest checkpoint, and store later ones."""


def checkpointing(checkpoint: Checkpointer, request: Request, run: Run) -> CallbackContext:
    return checkpoint._callback(request, run)


@contextlib.contextmanager
def stopping_on_failure(
    grid: Grid, fail: Callable[[Status], None], throw: bool, run: Run
) -> Iterator[Callable[[], None]]:
    """If `throw`, call `fail` soon after a run goes wrong. A bad start always fails."""
    checked_at = time.perf_counter()

    def check(status: Status) -> None:
        if not status.ok:
            fail(status)

    def pause() -> None:
        nonlocal checked_at
        if run.status is not None:
            check(run.status)
        elif not may_use_wall_clock() or time.perf_counter() - checked_at > CHUNK_SECONDS:
            checked_at = time.perf_counter()
            check(run.integrator.status(run.loop.state, grid.time(run.loop.time.step)))

    check(run.integrator.status(run.loop.state, grid.t0))
    yield pause if throw else lambda: None


@contextlib.contextmanager
def explaining_failure(estimator: ErrorEstimator, run: Run) -> Iterator[Callable[[], None]]:
    """If stiffness is behind a blow-up, say so in the error."""
    try:
        yield lambda: None
    except SimulationError as error:
        findings = estimator.findings(estimator.estimates(run.loop.latest))
        stiff = [finding.message for finding in findings if finding.cause == "stiffness"]
        error.args = (" ".join([*error.args, *stiff]),)
        raise


@contextlib.contextmanager
def showing_progress(run: Run) -> Iterator[Callable[[], None]]:
    total = max(run.integrator.schedule.points.time.at(-1).step, 1)
    with progress_bar("Simulating", total, shown=True) as show:
        yield lambda: show(run.loop.time.step if run.status is None else total)
