"""What both methods of fitting share: the parameter vector, features, checks and the result."""

from mvjax._inference.common.checks import (
    check_can_be_fitted,
    check_particle_params,
    check_signals_cover,
)
from mvjax._inference.common.features import basis, held_out_shift, spread, whitener
from mvjax._inference.common.leaves import in_order_of_leaves
from mvjax._inference.common.options import SearchOptions
from mvjax._inference.common.parameters import Bounds, Parameters, leaves_of_params
from mvjax._inference.common.result import ON_A_PLATEAU, POOR_FIT, TOLERATED, Fit, Outcome

__all__ = [
    "ON_A_PLATEAU",
    "POOR_FIT",
    "TOLERATED",
    "Bounds",
    "Fit",
    "Outcome",
    "Parameters",
    "SearchOptions",
    "basis",
    "check_can_be_fitted",
    "check_particle_params",
    "check_signals_cover",
    "held_out_shift",
    "in_order_of_leaves",
    "leaves_of_params",
    "spread",
    "whitener",
]
