"""TODO."""

from mvjax._inference.moments.by_moments import fit_by_moments
from mvjax._inference.moments.experiments import Setup
from mvjax._inference.moments.objectives import Loss

__all__ = ["Loss", "Setup", "fit_by_moments"]
