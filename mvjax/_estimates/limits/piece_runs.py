"""Take a batch of systems through one piece of the span, and say what to do if it breaks down."""

import contextlib
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from mvjax._base.errors import SimulationError
from mvjax._compiler.usercode import TraceKey
from mvjax._equation.model import Model, ModelInfo, jump_sources
from mvjax._estimates.limits.time_pieces import Piece
from mvjax._solver.loop import (
    GridTime,
    Integrator,
    LoopResult,
    Problem,
    Run,
    SavePoint,
    SaveSchedule,
    Saving,
    Status,
    UserObserver,
    blow_up_advice,
    integrate_chunked,
    raise_failure,
    saved_shapes,
)
from mvjax._solver.noise import Counter
from mvjax._solver.step import Fault, Scheme

MOST_STEPS = 2**24
_SURVIVED = 1000  # A run that breaks down after so many steps is not merely unstable.
_MAY_BE_THE_STEP = Fault.RATE_BOUND | Fault.NEGATIVE_RATE | Fault.EXTINCT
_FIRST_CHUNK = 2**26  # In particle-steps. After it, the budget is checked for the first time.


@dataclasses.dataclass
class Breakdown(Exception):
    """A run gave no number. With no `status` its particles were finite, but `observe` was not."""

    n: int
    steps: int
    status: Status | None = None

    def may_be_the_step(self, t0: float, t1: float) -> bool:
        """Whether shorter steps may prevent it."""
        if self.status is None:
            return self.steps < _SURVIVED / 4
        share = (min(float(self.status.failed_at), t1) - t0) / (t1 - t0)
        return share * self.steps < _SURVIVED and self.steps < MOST_STEPS / 16

    def give_up(self, scheme: Scheme, model: Model, info: ModelInfo, dt: float) -> None:
        if self.status is None:
            raise SimulationError(
                f"observe is not finite, even with {self.n} particles at dt={dt:g}. Keep it "
                "within its domain, as for a log or a division by a share that may be 0."
            )
        fix = blow_up_advice(scheme, model, info, None, jump_sources(model))
        raise_failure(self.status, fix=f"No step down to {dt:g} prevents that. {fix}")


def integrator_for(
    problem: Problem, start: Any, piece: Piece, steps: int, observe: UserObserver, x0_key: TraceKey
) -> Integrator:
    """One that takes a level's steps through the piece, and observes its end."""
    end = SavePoint(GridTime(piece.steps_at(steps), 0, 0.0), piece.t1)
    points = jax.tree.map(np.atleast_1d, end)
    schedule = SaveSchedule(piece.t0, piece.t1, GridTime(0), points, 1, Counter.of(0))
    return Integrator(problem, start, schedule, Saving(observe), x0_key)


def run_piece(
    integrator: Integrator, device: jax.Device, steps: int, work: float, pause: Callable[[], None]
) -> LoopResult:
    """Run it at the level of so many `steps`, each of so much `work`. `pause` may stop it."""
    problem, saving = integrator.problem, integrator.save_fn
    assert isinstance(saving, Saving)

    def check(run: Run) -> None:
        status = run.status
        if status is None:
            pause()
            t = integrator.schedule.t0 + run.loop.time.step * problem.clock.dt
            status = integrator.status(run.loop.state, t)
        if (status := jax.device_get(status)).faults & ~_MAY_BE_THE_STEP:
            raise_failure(status, fix="")
        if not status.ok:
            raise Breakdown(problem.layout.n, steps, status)

    pause()
    return integrate_chunked(
        integrator,
        device,
        partial(saved_shapes, problem, saving.observe),
        [lambda run: contextlib.nullcontext(partial(check, run))],
        first_chunk=max(int(_FIRST_CHUNK / work), 1),
    )
