"""Values in the limit of dt → 0 and N → ∞, to a tolerance and with a 95% bound on the error.

`expectation` is multi-index Monte Carlo. A sample is one whole system of particles, since `observe`
may be nonlinear in the law. `levels` weighs differences between steps and sizes into a value and
two biases, `level_search` adds levels and shares out the samples, and `systems` simulates them. No
choice goes by the wall clock, so a key fixes the result unless the budget ends.
`derivatives` adds runs of bumped models to each sample. A `question` is how any caller begins.

`invariant_measure` runs a `burn_in`, and then `averaging` takes time averages over independent
`chains`. Its error covers sampling, the step, finite N and the burn-in together.
"""

from mvjax._estimates.limits.arguments import Tolerance
from mvjax._estimates.limits.expectation import expectation
from mvjax._estimates.limits.expectation_result import Expectation
from mvjax._estimates.limits.invariant import invariant_measure
from mvjax._estimates.limits.invariant_result import InvariantMeasure
from mvjax._estimates.limits.levels import Levels
from mvjax._estimates.limits.piece_runs import Breakdown
from mvjax._estimates.limits.question import Answer, Question
from mvjax._estimates.limits.systems import Systems
from mvjax._estimates.limits.time_pieces import FEWEST_STEPS, Piece, time_pieces

__all__ = [
    "FEWEST_STEPS",
    "Answer",
    "Breakdown",
    "Expectation",
    "InvariantMeasure",
    "Levels",
    "Piece",
    "Question",
    "Systems",
    "Tolerance",
    "expectation",
    "invariant_measure",
    "time_pieces",
]
