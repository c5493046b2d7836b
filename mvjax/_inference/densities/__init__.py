"""The likelihood of tracks: how probable each point is, given those before it.

Everything here is a deterministic function of a parameter vector, in float64. A particle's law
between two observations is a Gaussian, a mixture of Gaussians if it jumps, or a sum over paths on
a line. Arrays hold coordinates first and many particles last. NaN means that the parameters are
outside the model's domain.
"""

from mvjax._inference.densities.coefficients import (
    CoefficientArgs,
    Coefficients,
    Setting,
    WeightedPoints,
    jitted,
)
from mvjax._inference.densities.filtering import Terms
from mvjax._inference.densities.likelihood import Likelihood, Resolution
from mvjax._inference.densities.log_likelihood import LogLikelihood
from mvjax._inference.densities.marks import Marks
from mvjax._inference.densities.matrices import outer
from mvjax._inference.densities.observations import (
    Noise,
    hidden_guess,
    hint_of_hidden,
    noise_of,
    points_of,
    takes_float64,
)
from mvjax._inference.densities.points import TrackPoints
from mvjax._inference.densities.search import search

__all__ = [
    "CoefficientArgs",
    "Coefficients",
    "Likelihood",
    "LogLikelihood",
    "Marks",
    "Noise",
    "Resolution",
    "Setting",
    "Terms",
    "TrackPoints",
    "WeightedPoints",
    "hidden_guess",
    "hint_of_hidden",
    "jitted",
    "noise_of",
    "outer",
    "points_of",
    "search",
    "takes_float64",
]
