# The public names. `__init__.py` reads this file, and imports each at its first use.

from . import models, plots
from ._accuracy.findings import Finding
from ._base.compiling import compiler_options
from ._base.errors import (
    AccuracyWarning,
    ConvergenceError,
    DerivativeError,
    SimulationError,
    UnsupportedError,
)
from ._base.version import __version__
from ._distances.floor import sampling_floor
from ._distances.wasserstein import wasserstein
from ._engine.meshes import device_mesh
from ._engine.solution import Solution
from ._engine.solve import solve
from ._expectation.expectation import expectation
from ._expectation.result import Expectation
from ._fitting.data import Snapshots, Stationary, Tracks
from ._fitting.fit import fit
from ._fitting.reading import Reading
from ._fitting.result import Fit
from ._invariant.invariant import InvariantMeasure, invariant_measure
from ._laws.compound_poisson import CompoundPoisson
from ._laws.continuous import Cauchy, Exponential, Laplace, Normal, Uniform
from ._laws.discrete import Discrete, PointMass
from ._laws.law import Law
from ._laws.stable import Stable
from ._laws.tempered import TemperedStable, VarianceGamma
from ._measure.cell_list import CellList
from ._measure.measure import Measure
from ._measure.particle_mesh import ParticleMesh
from ._measure.random_batch import RandomBatch
from ._model.individuals import PerParticle
from ._model.model import Model, StratonovichModel
from ._model.walls import Absorb, Periodic, Reflect, Reset
from ._schemes.cloud import Cloud
from ._schemes.euler import Euler
from ._schemes.scheme import Scheme
from ._schemes.semi_implicit import SemiImplicit
from ._schemes.step import Step
from ._schemes.tamed_euler import TamedEuler
from ._schemes.tamed_milstein import TamedMilstein
from ._schemes.tamed_weak2 import TamedWeak2
from ._storage.checkpoints import Checkpoint
from ._storage.results import load, save
from ._studies.comparison import Comparison, compare_schemes
from ._studies.convergence import Convergence, chaos_error, strong_error, weak_error
from ._studies.ergodicity import Ergodicity, ergodicity
from ._studies.evolution import (
    Evolution,
    chaos_error_in_time,
    moments_in_time,
    strong_error_in_time,
)
from ._tables.tables import read_table
from ._theorems.assumptions import check_assumptions
from ._theorems.theorems import AssumptionReport

__all__ = [
    "Absorb",
    "AccuracyWarning",
    "AssumptionReport",
    "Cauchy",
    "CellList",
    "Checkpoint",
    "Cloud",
    "Comparison",
    "CompoundPoisson",
    "Convergence",
    "ConvergenceError",
    "DerivativeError",
    "Discrete",
    "Ergodicity",
    "Euler",
    "Evolution",
    "Expectation",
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
    "PerParticle",
    "Periodic",
    "PointMass",
    "RandomBatch",
    "Reading",
    "Reflect",
    "Reset",
    "Scheme",
    "SemiImplicit",
    "SimulationError",
    "Snapshots",
    "Solution",
    "Stable",
    "Stationary",
    "Step",
    "StratonovichModel",
    "TamedEuler",
    "TamedMilstein",
    "TamedWeak2",
    "TemperedStable",
    "Tracks",
    "Uniform",
    "UnsupportedError",
    "VarianceGamma",
    "__version__",
    "chaos_error",
    "chaos_error_in_time",
    "check_assumptions",
    "compare_schemes",
    "compiler_options",
    "device_mesh",
    "ergodicity",
    "expectation",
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
