"""How a run estimates its own error. Each cause of error is one file with one `Monitor`.

The time loop only copies a few particles into a `sample_buffer`. After the run:

1. Each monitor measures its local error, which is that of one step, on those samples (`probe`).
   Where that leaves doubt about the step, a pilot runs the first sample again (`step_search`).
2. If a cheap bound shows that all are negligible, that is the end.
3. Otherwise each turns its local errors into a global one at the save times (`propagation`).
4. `findings` puts those that pass a monitor's threshold into words.

No threshold has a unit of x or t. The sizes come from a linearisation, and are good to a factor of
2 or 3. `root_bias` and `heavy_tails` are plain warnings, as a result stores no size for them.
"""

from mvjax._solver.monitors.clock import can_hold
from mvjax._solver.monitors.comparison import REFINEMENT, Comparison, compare_laws
from mvjax._solver.monitors.estimating import (
    estimate_errors,
    finds_nothing,
    measure_samples,
    no_errors,
)
from mvjax._solver.monitors.findings import (
    Finding,
    collecting,
    findings_of,
    measuring_step_error,
    report,
    shrinks_with_dt,
    warning_once,
    watches_step,
)
from mvjax._solver.monitors.heavy_tails import check_moments
from mvjax._solver.monitors.monitor import (
    USE_FLOAT64,
    CloudProbe,
    Measurements,
    Monitor,
    PilotProbe,
    RunInfo,
)
from mvjax._solver.monitors.probe import SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, Timeline
from mvjax._solver.monitors.registry import MONITORS
from mvjax._solver.monitors.root_bias import root_bias, warn_of_root_bias
from mvjax._solver.monitors.sample_buffer import (
    SAMPLED_PARTICLES,
    SHARES,
    new_sample_buffer,
    read_samples,
    sample_of,
    sample_steps,
    slot_after,
    write_sample,
    write_samples,
)
from mvjax._solver.monitors.start import check_rounding
from mvjax._solver.monitors.step_bias import needs_all_particles

__all__ = [
    "MONITORS",
    "REFINEMENT",
    "SAMPLED_PARTICLES",
    "SHARES",
    "USE_FLOAT64",
    "CloudProbe",
    "Comparison",
    "ErrorEstimate",
    "Finding",
    "Measurements",
    "Monitor",
    "PilotProbe",
    "RunInfo",
    "SampleStats",
    "Timeline",
    "can_hold",
    "check_moments",
    "check_rounding",
    "collecting",
    "compare_laws",
    "estimate_errors",
    "findings_of",
    "finds_nothing",
    "measure_samples",
    "measuring_step_error",
    "needs_all_particles",
    "new_sample_buffer",
    "no_errors",
    "read_samples",
    "report",
    "root_bias",
    "sample_of",
    "sample_steps",
    "shrinks_with_dt",
    "slot_after",
    "warn_of_root_bias",
    "warning_once",
    "watches_step",
    "write_sample",
    "write_samples",
]
