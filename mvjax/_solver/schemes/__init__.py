"""One file for each scheme, which reads like its formula.

A `Scheme` moves one system's `Cloud` through one `Step`, which gives it the coefficients, the
measure and the noise. It knows nothing of the time grid, saving or replicas. It keeps its
declared orders, or refuses the model.
"""

from mvjax._solver.schemes.choice import (
    accurate_scheme,
    first_order_scheme,
    has_root_in_noise,
    weak_order,
)
from mvjax._solver.schemes.euler import Euler
from mvjax._solver.schemes.semi_implicit import SemiImplicit
from mvjax._solver.schemes.tamed_euler import TamedEuler
from mvjax._solver.schemes.tamed_milstein import TamedMilstein
from mvjax._solver.schemes.tamed_weak2 import TamedWeak2

__all__ = [
    "Euler",
    "SemiImplicit",
    "TamedEuler",
    "TamedMilstein",
    "TamedWeak2",
    "accurate_scheme",
    "first_order_scheme",
    "has_root_in_noise",
    "weak_order",
]
