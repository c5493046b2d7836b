"""Checks against known answers, and timings, on the device that JAX would use.

A check yields `Comparison`s. It does not raise or print. Checks share as few compiled programs as
they can, because on a GPU compiling is most of the time.
"""

import dataclasses
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

from mvjax._base.errors import AccuracyWarning
from mvjax._base.progress import progress_bar
from mvjax._commands.selftest import gradient, noise, schemes, speed
from mvjax._commands.selftest.comparison import Comparison
from mvjax._commands.selftest.speed import Timing

PARTS: dict[str, Callable[[], Iterable[Comparison | Timing]]] = {
    "noise": noise.brownian,
    "jumps": noise.jumps,
    "schemes": schemes.run,
    "gradient": gradient.run,
    "speed": speed.run,
}


@dataclasses.dataclass
class Part:
    """`error` is what ended it early, if anything did."""

    name: str
    checks: list[Comparison] = dataclasses.field(default_factory=list)
    timings: list[Timing] = dataclasses.field(default_factory=list)
    error: Exception | None = None
    seconds: float = 0.0

    @property
    def passed(self) -> bool:
        return self.error is None and all(check.passed for check in self.checks)


def run_selftest(names: Sequence[str], progress: bool = False) -> Iterator[Part]:
    with progress_bar("Self-test", len(names), progress) as show, warnings.catch_warnings():
        # A known answer already allows for the step, of which a run might warn.
        warnings.simplefilter("ignore", AccuracyWarning)
        for done, name in enumerate(names, 1):
            yield _run(name)
            show(done)


def _run(name: str) -> Part:
    part, began = Part(name), time.monotonic()
    try:
        for result in PARTS[name]():
            if isinstance(result, Timing):
                part.timings.append(result)
            else:
                part.checks.append(result)
    except Exception as error:  # The other parts still have something to tell.
        part.error = error
    part.seconds = round(time.monotonic() - began, 1)
    return part
