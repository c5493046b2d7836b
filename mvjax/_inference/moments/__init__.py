"""The method of simulated moments.

An `Experiment` sets a simulation beside one kind of data, and a `SimulatedLoss` makes a loss of
that. Standard errors come from the bootstrap.
"""

from mvjax._inference.moments.by_moments import fit_by_moments
from mvjax._inference.moments.experiments import Setup
from mvjax._inference.moments.objectives import Loss

__all__ = ["Loss", "Setup", "fit_by_moments"]
