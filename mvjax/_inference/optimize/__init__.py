"""Levenberg and Marquardt's method with bounds, for likelihoods and for least squares."""

from mvjax._inference.optimize.levenberg_marquardt import (
    OptResult,
    StepBudget,
    bounded_step,
    levenberg_marquardt,
)
from mvjax._inference.optimize.objective import Derivatives, Iterate, Objective

__all__ = [
    "Derivatives",
    "Iterate",
    "Objective",
    "OptResult",
    "StepBudget",
    "bounded_step",
    "levenberg_marquardt",
]
