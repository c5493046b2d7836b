"""McKean-Vlasov SDEs with Lévy jumps and superlinear drift, in JAX."""

from mvjax import models, plots
from mvjax._accuracy.findings import Finding
from mvjax._base.compiling import compiler_options
from mvjax._base.errors import AccuracyWarning, ConvergenceError, DerivativeError, SimulationError
from mvjax._base.version import __version__
from mvjax._distances.floor import sampling_floor
from mvjax._distances.wasserstein import wasserstein
from mvjax._engine.meshes import device_mesh
from mvjax._engine.solution import Solution
from mvjax._engine.solve import solve
from mvjax._fitting.data import Snapshots, Stationary, Tracks
from mvjax._fitting.fit import fit
from mvjax._fitting.result import Fit
from mvjax._invariant.invariant import InvariantMeasure, invariant_measure
from mvjax._laws.compound_poisson import CompoundPoisson
from mvjax._laws.continuous import Exponential, Laplace, Normal, Uniform
from mvjax._laws.discrete import Discrete, PointMass
from mvjax._laws.law import Law
from mvjax._laws.tempered import TemperedStable, VarianceGamma
from mvjax._measure.measure import Measure
from mvjax._measure.particle_mesh import ParticleMesh
from mvjax._measure.random_batch import RandomBatch
from mvjax._model.model import Model
from mvjax._schemes.euler import Euler
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.semi_implicit import SemiImplicit
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._schemes.tamed_milstein import TamedMilstein
from mvjax._schemes.tamed_weak2 import TamedWeak2
from mvjax._storage.checkpoints import Checkpoint
from mvjax._storage.results import load, save
from mvjax._studies.convergence import Convergence, chaos_error, strong_error, weak_error
from mvjax._studies.ergodicity import Ergodicity, ergodicity
from mvjax._studies.evolution import (
    Evolution,
    chaos_error_in_time,
    moments_in_time,
    strong_error_in_time,
)
from mvjax._tables.tables import read_table
from mvjax._theorems.assumptions import check_assumptions
from mvjax._theorems.theorems import AssumptionReport

__all__ = [
    "AccuracyWarning",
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
    "Finding",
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
    "SemiImplicit",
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
