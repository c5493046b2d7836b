"""Read a function's trace: what depends on what, which indices it uses, and a digest of it.

All of it works on a `FlatJaxpr`, which is also the one evaluator of traces. Its equations are
named only if `operations.py` knows them completely.
"""

from mvjax._compiler.jaxpr.dependence import (
    ADDING,
    MULTIPLYING,
    REARRANGING,
    Dependence,
    dependence,
    dependence_of,
    is_always_zero,
    is_sum_of_two,
    parts_in_first_argument,
)
from mvjax._compiler.jaxpr.differentiability import has_derivative
from mvjax._compiler.jaxpr.digests import Digest
from mvjax._compiler.jaxpr.flat_jaxpr import Eqn, FlatJaxpr, scan_operands
from mvjax._compiler.jaxpr.indices import (
    any_index_out_of_range,
    check_indices,
    has_varying_index,
    with_indices_of,
)
from mvjax._compiler.jaxpr.nesting import has_effects, inner_jaxprs
from mvjax._compiler.jaxpr.operations import (
    CUSTOM_DERIVATIVES,
    ELEMENTWISE,
    MOVING,
    UNKNOWN,
    parameters_of,
)
from mvjax._compiler.jaxpr.separable import NotSeparable, separated_mean
from mvjax._compiler.jaxpr.slopes import value_eqns, with_slope_of
from mvjax._compiler.jaxpr.source_lines import Line, is_users

__all__ = [
    "ADDING",
    "CUSTOM_DERIVATIVES",
    "ELEMENTWISE",
    "MOVING",
    "MULTIPLYING",
    "REARRANGING",
    "UNKNOWN",
    "Dependence",
    "Digest",
    "Eqn",
    "FlatJaxpr",
    "Line",
    "NotSeparable",
    "any_index_out_of_range",
    "check_indices",
    "dependence",
    "dependence_of",
    "has_derivative",
    "has_effects",
    "has_varying_index",
    "inner_jaxprs",
    "is_always_zero",
    "is_sum_of_two",
    "is_users",
    "parameters_of",
    "parts_in_first_argument",
    "scan_operands",
    "separated_mean",
    "value_eqns",
    "with_indices_of",
    "with_slope_of",
]
