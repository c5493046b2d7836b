"""`expectation`: one number about the limiting equation, to a tolerance.

A sample is one whole system of particles, since `observe` may be nonlinear in the law. A `levels`
of steps and sizes says how to weigh `trials` into a value and into bounds on its two biases.
`search` lengthens the ladder and shares out the samples, and `systems` simulates them. No choice
goes by the clock, so a key fixes the result unless the budget ends.
"""

from mvjax._estimates.limits.expectation import expectation
from mvjax._estimates.limits.expectation_result import Expectation
from mvjax._estimates.limits.invariant import invariant_measure
from mvjax._estimates.limits.invariant_result import InvariantMeasure

__all__ = ["Expectation", "InvariantMeasure", "expectation", "invariant_measure"]
