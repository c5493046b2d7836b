"""Plots: results in, Axes out.

Each takes `ax=`, or makes new axes, and returns the Axes, or for `animation` the film. None
shows or saves a figure.
"""

from mvjax.plots._animation import animation
from mvjax.plots._answers import control, expectation, probability
from mvjax.plots._clouds import densities, density2d, ecdfs, paths, steps
from mvjax.plots._residuals import autocorrelation, residuals
from mvjax.plots._results import fit, invariant_measure
from mvjax.plots._studies import comparison, convergence, ergodicity, evolution

__all__ = [
    "animation",
    "autocorrelation",
    "comparison",
    "control",
    "convergence",
    "densities",
    "density2d",
    "ecdfs",
    "ergodicity",
    "evolution",
    "expectation",
    "fit",
    "invariant_measure",
    "paths",
    "probability",
    "residuals",
    "steps",
]
