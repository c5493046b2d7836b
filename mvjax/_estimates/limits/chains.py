"""Independent particle systems that run on in windows, for time averages."""

import dataclasses
import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.errors import ConvergenceError
from mvjax._base.threads import thread_map
from mvjax._equation.model import Model
from mvjax._estimates.limits.arguments import Tolerance
from mvjax._estimates.studies import as_rows
from mvjax._solver.frontend import solve
from mvjax._solver.loop import Observer
from mvjax._solver.monitors import Finding, collecting, measuring_step_error
from mvjax._solver.step import Scheme

REPLICAS = 16
_LOOKS_AT_ONCE = 64


class OutOfTime(ConvergenceError):
    """The budget has been spent."""


@dataclasses.dataclass
class TimeBudget:
    """The time budget. `status` says what is known so far, for when it runs out."""

    seconds: float
    show: Callable[[float], None]
    status: str = "The system had not settled."
    began: float = dataclasses.field(default_factory=time.monotonic)

    @property
    def spent(self) -> float:
        return time.monotonic() - self.began

    def check(self) -> None:
        self.show(self.spent)
        if self.spent > self.seconds:
            raise OutOfTime(
                f"The budget of {self.seconds:g} s ran out. {self.status} Raise budget or the "
                "tolerance."
            )


@dataclasses.dataclass
class Chains:
    """Runs `REPLICAS` clouds.

    Each window of time has noise of its own, and is observed `looks` times.
    """

    model: Model
    scheme: Scheme
    observe: Observer
    key: Array
    budget: TimeBudget
    accepted: Tolerance
    template: PyTree = None  # One value of `observe`.
    findings: list[Finding] = dataclasses.field(default_factory=list)  # Of the latest main system.

    def tolerance(self, seen: np.ndarray) -> np.ndarray:
        """The error to accept in each number, given `(..., numbers)` observations of it."""
        return self.accepted(self.template, seen.reshape(-1, seen.shape[-1]).mean(axis=0))

    def run(
        self, sets: list[tuple[list[Any], float]], window: int, looks: int, every: float
    ) -> np.ndarray:
        """Move each set of clouds on in place, at its step, all on the noise of the first.

        Returns `(sets, REPLICAS, looks, numbers)` observations.
        """

        def follow(job: tuple[int, int]) -> np.ndarray:
            replica, (clouds, dt) = job[0], sets[job[1]]
            key = jax.random.fold_in(self.key, window * REPLICAS + replica)
            run = partial(solve, dt=dt, noise_dt=sets[0][1], scheme=self.scheme, key=key)
            x, seen = clouds[replica], []
            for start in range(0, looks, _LOOKS_AT_ONCE):
                self.budget.check()
                ts = every * np.arange(start + 1, min(start + _LOOKS_AT_ONCE, looks) + 1)
                with collecting(), measuring_step_error():
                    x = run(self.model, x, t1=ts[-1], save_at=ts, observe=self.observe)
                observed = jax.tree.map(np.asarray, x.observed)
                self.template = jax.tree.map(lambda leaf: leaf[0], observed)
                seen.append(as_rows(observed, len(ts)))
            clouds[replica] = np.asarray(x.final)
            if job == (REPLICAS - 1, 0):
                self.findings = list(x.findings)
            return np.concatenate(seen)

        rows = thread_map(follow, itertools.product(range(REPLICAS), range(len(sets))))
        if np.iscomplexobj(rows[0]) or not np.isfinite(rows).all():
            raise ValueError("observe returned a number that is not real and finite. Correct it.")
        return np.array(rows, float).reshape(REPLICAS, len(sets), looks, -1).swapaxes(0, 1)


def draw_particles(x0: PyTree, n: int | None, key: Array) -> np.ndarray:
    """The particles that `solve` would start from."""
    with collecting():  # The invariant measure does not depend on how they are rounded.
        return np.asarray(solve(Model(), x0, n=n, t1=0.0, dt=1.0, key=key).final)
