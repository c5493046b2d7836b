"""The time loop: from a `Problem` and x0 to the states at the save times.

An `Integrator` says how to reach one save point. `integrate_scan` repeats that inside one compiled
scan, and `integrate_chunked` repeats it from Python. `steps.py` takes the steps, by XLA or in
the tiles of native code, and `uneven_steps.py` takes those of an `Adaptive`.

Inside the loop, particles lie along the last axis, so that they vectorise: `([R,] [d,] N)` for R
replicas of N particles with d coordinates. `Layout` converts to and from the users'
`([R,] N[, d])`.
"""

from mvjax._solver.loop.accuracy import ErrorEstimator, findings_on_cloud
from mvjax._solver.loop.adaptive import (
    STEPS,
    Adaptive,
    StepControl,
    check_can_adapt,
    cursor_in,
    grid_for,
    is_adaptive,
    log_in,
)
from mvjax._solver.loop.assigning import assign_params, params_for_user, replica_seeds
from mvjax._solver.loop.backend import use_backend
from mvjax._solver.loop.callbacks import (
    Checkpointer,
    Request,
    checkpointing,
    explaining_failure,
    showing_progress,
    stopping_on_failure,
)
from mvjax._solver.loop.grid import Grid, GridTime
from mvjax._solver.loop.host_loop import Callback, Run, integrate_chunked
from mvjax._solver.loop.initial_state import first_state
from mvjax._solver.loop.integrator import Integrator, LoopResult, LoopState
from mvjax._solver.loop.layout import Layout
from mvjax._solver.loop.observing import (
    Observer,
    Saving,
    UserObserver,
    carried_for_user,
    check_observer,
    equally_weighted,
    saved_shapes,
    saved_value,
)
from mvjax._solver.loop.problem import Clock, Problem
from mvjax._solver.loop.scanning import integrate_scan
from mvjax._solver.loop.schedule import SavePoint, SaveSchedule, host_schedule, scan_schedule
from mvjax._solver.loop.status import Status, blow_up_advice, raise_failure
from mvjax._solver.loop.stepping import take_step

__all__ = [
    "STEPS",
    "Adaptive",
    "Callback",
    "Checkpointer",
    "Clock",
    "ErrorEstimator",
    "Grid",
    "GridTime",
    "Integrator",
    "Layout",
    "LoopResult",
    "LoopState",
    "Observer",
    "Problem",
    "Request",
    "Run",
    "SavePoint",
    "SaveSchedule",
    "Saving",
    "Status",
    "StepControl",
    "UserObserver",
    "assign_params",
    "blow_up_advice",
    "carried_for_user",
    "check_can_adapt",
    "check_observer",
    "checkpointing",
    "cursor_in",
    "equally_weighted",
    "explaining_failure",
    "findings_on_cloud",
    "first_state",
    "grid_for",
    "host_schedule",
    "integrate_chunked",
    "integrate_scan",
    "is_adaptive",
    "log_in",
    "params_for_user",
    "raise_failure",
    "replica_seeds",
    "saved_shapes",
    "saved_value",
    "scan_schedule",
    "showing_progress",
    "stopping_on_failure",
    "take_step",
    "use_backend",
]
