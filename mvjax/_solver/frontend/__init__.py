"""`solve` itself: it checks its arguments, runs the time loop, and builds the `Solution`."""

from mvjax._solver.frontend.inputs import check_history, plan_layout
from mvjax._solver.frontend.meshes import device_mesh
from mvjax._solver.frontend.solution import (
    Settings,
    Solution,
    error_estimates_of,
    restart_state,
    saved_particles,
    step_lengths,
)
from mvjax._solver.frontend.solve import solve

__all__ = [
    "Settings",
    "Solution",
    "check_history",
    "device_mesh",
    "error_estimates_of",
    "plan_layout",
    "restart_state",
    "saved_particles",
    "solve",
    "step_lengths",
]
