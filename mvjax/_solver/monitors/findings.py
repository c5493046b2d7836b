"""Findings in words, and how they reach the user."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np
from jax.typing import ArrayLike

from mvjax._base.errors import warn_of_accuracy
from mvjax._solver.monitors.monitor import ErrorReport
from mvjax._solver.monitors.registry import MONITORS

_COLLECTED: contextvars.ContextVar[list["Finding"] | None] = contextvars.ContextVar(
    "findings", default=None
)
_WATCHES_STEP = contextvars.ContextVar("watches_step", default=True)


@dataclasses.dataclass(frozen=True)
class Finding:
    """One reason why a run is less accurate than it looks.

    Attributes:
        cause: "taming", "stiffness", "rounding" of the state, rounding of the "start", "clock",
            "jumps" that do not see each other, their "compensator" or "cutoff", random "batches", a
            "mesh", an "index", a cell list's "radius", the "walls", a wall with no "velocity", a
            moment across a "seam", a kernel's "period", a "discontinuity" in Stratonovich noise,
            a "table" that is indexed by t, a collapsed "ancestry", or any other error of the
            "step".
        size: The estimated relative error: of a variance, or of a mean against the spread or the
            distance travelled. For the step it is that of the spread or the mean; for the clock
            that of the coefficients or the times; for a mesh, a radius, a seam or a period that of
            the forces; for a discontinuity that of the density; and for a cutoff it may be that of
            the skewness or kurtosis. For an index or a velocity, and at times for jumps, it is a
            share of the particles. For a table it is a share of the rows, and for the ancestry
            the chance that two particles have one ancestor.
        t: About when it is worst, among the save times.
        message: The same in words, with the fix.
    """

    cause: str
    size: float
    t: float
    message: str

    def __str__(self) -> str:
        return self.message


def findings_of(
    estimates: ArrayLike, scheme: str, t0: float, t1: float, dt: float
) -> tuple[Finding, ...]:
    """Put a table of `estimate_errors` into words. Of a batch, each cause's worst is kept."""
    table = np.asarray(estimates)
    if not table[..., 0].any():
        return ()
    found = {}
    by_monitor = table.reshape(-1, *table.shape[-2:]).swapaxes(0, 1)
    for monitor, rows in zip(MONITORS, by_monitor, strict=False):  # An old result has fewer rows.
        size, steps, detail = rows[rows[:, 0].argmax()].tolist()
        if size > 0:
            t = min(t0 + steps * dt, t1)
            error = ErrorReport(size, t, scheme, dt, detail, table.dtype.name)
            found[monitor] = Finding(monitor.cause, size, t, monitor.message(error))
    causes = {monitor.cause for monitor in found}
    return tuple(each for monitor, each in found.items() if not monitor.is_symptom(causes, scheme))


def shrinks_with_dt(finding: Finding) -> bool:
    """Whether a shorter step removes the error."""
    return any(each.cause == finding.cause and each.shrinks_with_dt for each in MONITORS)


def report(findings: Iterable[Finding]) -> None:
    """Warn of the worst finding of each cause, unless a caller is `collecting` them."""
    if (collected := _COLLECTED.get()) is not None:
        collected.extend(findings)
        return
    for finding in {f.cause: f for f in sorted(findings, key=lambda f: f.size)}.values():
        warn_of_accuracy(finding.message)


@contextlib.contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Keep this thread's findings in a list, in place of warning of them."""
    collected: list[Finding] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextlib.contextmanager
def warning_once() -> Iterator[None]:
    """Warn at the end, of the worst that many runs have found."""
    with collecting() as collected:
        yield
    report(collected)


@contextlib.contextmanager
def measuring_step_error() -> Iterator[None]:
    """For a caller that measures the step's error itself. This thread's runs then have no pilot."""
    token = _WATCHES_STEP.set(False)
    try:
        yield
    finally:
        _WATCHES_STEP.reset(token)


def watches_step() -> bool:
    return _WATCHES_STEP.get()
