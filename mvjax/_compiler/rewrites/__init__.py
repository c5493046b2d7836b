"""Run a plainly written function of one particle on all of them, in a form that vectorises.

The function is traced, and its operations are run again with the particles along the last axis.
What is not recognised goes through `jax.vmap`. Values and derivatives change by rounding alone.
"""

from mvjax._compiler.rewrites.effects import effects_where, without_effects
from mvjax._compiler.rewrites.fast_math import POLYNOMIALS
from mvjax._compiler.rewrites.hoisting import hoisted_scan
from mvjax._compiler.rewrites.partner_sums import Arrays, Operands, Term, one_of, sum_over
from mvjax._compiler.rewrites.sharing import without_repeats
from mvjax._compiler.rewrites.sorting import count_at_or_below, order, ordered
from mvjax._compiler.rewrites.trigonometry import SINE_REACH
from mvjax._compiler.rewrites.vectorize import vmap_last, with_fast_math

__all__ = [
    "POLYNOMIALS",
    "SINE_REACH",
    "Arrays",
    "Operands",
    "Term",
    "count_at_or_below",
    "effects_where",
    "hoisted_scan",
    "one_of",
    "order",
    "ordered",
    "sum_over",
    "vmap_last",
    "with_fast_math",
    "without_effects",
    "without_repeats",
]
