"""McKean-Vlasov SDEs with Lévy jumps and superlinear drift, in JAX."""

from mvjax import models, plots
from mvjax._analysis.assumptions import check_assumptions
from mvjax._analysis.convergence import Convergence, chaos_error, strong_error, weak_error
from mvjax._analysis.ergodicity import Ergodicity, ergodicity
from mvjax._analysis.evolution import (
    Evolution,
    chaos_error_in_time,
    moments_in_time,
    strong_error_in_time,
)
from mvjax._analysis.invariant import InvariantMeasure, invariant_measure
from mvjax._analysis.theorems import AssumptionReport
from mvjax._analysis.wasserstein import sampling_floor, wasserstein
from mvjax._core.approximations import ParticleMesh, RandomBatch
from mvjax._core.compiling import compiler_options
from mvjax._core.errors import ConvergenceError, DerivativeError, SimulationError
from mvjax._core.laws import Discrete, Exponential, Laplace, Law, Normal, PointMass, Uniform
from mvjax._core.levy import CompoundPoisson
from mvjax._core.measure import Measure
from mvjax._core.model import Model
from mvjax._core.tempered import TemperedStable, VarianceGamma
from mvjax._core.version import __version__
from mvjax._engine.layout import device_mesh
from mvjax._engine.solution import Solution
from mvjax._engine.solve import solve
from mvjax._fitting.data import Snapshots, Stationary, Tracks
from mvjax._fitting.fit import fit
from mvjax._fitting.result import Fit
from mvjax._io.checkpoints import Checkpoint
from mvjax._io.results import load, save
from mvjax._io.tables import read_table
from mvjax._schemes.base import Scheme
from mvjax._schemes.euler import Euler
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._schemes.tamed_milstein import TamedMilstein
from mvjax._schemes.tamed_weak2 import TamedWeak2

__all__ = [
    "AssumptionReport",
    "Checkpoint",
    "CompoundPoisson",
    "Convergence",
    "ConvergenceError",
    "DerivativeError",
    "Discrete",
    "Ergodicity",
    "Euler",
    "Evolution",
    "Exponential",
    "Fit",
    "InvariantMeasure",
    "Laplace",
    "Law",
    "Measure",
    "Model",
    "Normal",
    "ParticleMesh",
    "PointMass",
    "RandomBatch",
    "Scheme",
    "SimulationError",
    "Snapshots",
    "Solution",
    "Stationary",
    "TamedEuler",
    "TamedMilstein",
    "TamedWeak2",
    "TemperedStable",
    "Tracks",
    "Uniform",
    "VarianceGamma",
    "__version__",
    "chaos_error",
    "chaos_error_in_time",
    "check_assumptions",
    "compiler_options",
    "device_mesh",
    "ergodicity",
    "fit",
    "invariant_measure",
    "load",
    "models",
    "moments_in_time",
    "plots",
    "read_table",
    "sampling_floor",
    "save",
    "solve",
    "strong_error",
    "strong_error_in_time",
    "wasserstein",
    "weak_error",
]
