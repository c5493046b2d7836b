"""One step of one system: `Scheme`, the `Step` and the `Cloud` that it is given, and trackers.

A scheme moves the particles. This package gives it tamed coefficients, the measure and the noise,
and applies its jumps. Each `Tracker` then updates what the run carries, and the walls are one of
them. Nothing here knows of the time grid, saving or replicas.
"""

from mvjax._solver.step.apply_jumps import check_rates
from mvjax._solver.step.apply_scheme import apply_scheme, freezes_jumps
from mvjax._solver.step.cloud import Cloud, Fault, flagged
from mvjax._solver.step.coefficients import TamedCoefficients
from mvjax._solver.step.functional_tracker import FunctionalTracker, functionals_of
from mvjax._solver.step.guide import GUIDE, LOG_RATIO, Guide, LogChance
from mvjax._solver.step.guide_trackers import GuideTracker, SplittingTracker, guide_of
from mvjax._solver.step.jacobian_taming import JacobianTamed
from mvjax._solver.step.past_tracker import (
    MAX_DELAY_FIX,
    PAST_CHANGED,
    PILOT_REFINEMENT,
    PastOptions,
    PastTracker,
    past_tracker_of,
)
from mvjax._solver.step.raw_step import Others, RawStep
from mvjax._solver.step.refusal import refusal
from mvjax._solver.step.scheme import Scheme, check_scheme, is_written_by_user
from mvjax._solver.step.selection_tracker import SelectionTracker, with_equal_weights
from mvjax._solver.step.state import State
from mvjax._solver.step.step import Step
from mvjax._solver.step.taming import divided, norm_to_the
from mvjax._solver.step.tracker import Tracker
from mvjax._solver.step.trackers import derivative_only_names, trackers_for

__all__ = [
    "GUIDE",
    "LOG_RATIO",
    "MAX_DELAY_FIX",
    "PAST_CHANGED",
    "PILOT_REFINEMENT",
    "Cloud",
    "Fault",
    "FunctionalTracker",
    "Guide",
    "GuideTracker",
    "JacobianTamed",
    "LogChance",
    "Others",
    "PastOptions",
    "PastTracker",
    "RawStep",
    "Scheme",
    "SelectionTracker",
    "SplittingTracker",
    "State",
    "Step",
    "TamedCoefficients",
    "Tracker",
    "apply_scheme",
    "check_rates",
    "check_scheme",
    "derivative_only_names",
    "divided",
    "flagged",
    "freezes_jumps",
    "functionals_of",
    "guide_of",
    "is_written_by_user",
    "norm_to_the",
    "past_tracker_of",
    "refusal",
    "trackers_for",
    "with_equal_weights",
]
