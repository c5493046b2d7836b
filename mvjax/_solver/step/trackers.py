"""The list of all trackers. After each step they are updated in this order."""

from mvjax._equation.measure import Carried
from mvjax._equation.model import Frame, Model, ModelInfo
from mvjax._solver.step.apply_walls import WallTracker
from mvjax._solver.step.score_tracker import ScoreTracker
from mvjax._solver.step.signal_tracker import SignalTracker
from mvjax._solver.step.tracker import Tracker
from mvjax._solver.step.weight_tracker import WeightTracker

TRACKERS: tuple[Tracker, ...] = (WallTracker(), ScoreTracker(), SignalTracker(), WeightTracker())


def trackers_for(
    model: Model, info: ModelInfo, frame: Frame, previous: Carried, *, direct: bool
) -> tuple[Tracker, ...]:
    """Those that a run needs. A `direct` call is under no `jit`, `vmap` or `grad`."""
    allowed = (each for each in TRACKERS if not (direct and each.only_for_derivatives))
    return tuple(each for each in allowed if each.is_needed(model, info, frame, previous))


def derivative_only_names() -> set[str]:
    """The entries of a `Carried` that mean nothing unless a derivative is being taken."""
    return {tracker.name for tracker in TRACKERS if tracker.only_for_derivatives}
