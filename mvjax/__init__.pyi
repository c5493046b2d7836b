# The public names. `__init__.py` reads this file, and imports each at its first use.

from . import models, plots
from ._base.errors import (
    AccuracyWarning,
    ConvergenceError,
    DerivativeError,
    SimulationError,
    UnsupportedError,
)
from ._base.settings import disable_rewrites
from ._base.version import __version__
from ._compiler.runtime import compiler_options
from ._equation.laws import (
    Cauchy,
    CompoundPoisson,
    Discrete,
    Exponential,
    Laplace,
    Law,
    Normal,
    PointMass,
    Stable,
    TemperedStable,
    Uniform,
    VarianceGamma,
)
from ._equation.measure import CellList, Measure, ParticleMesh, RandomBatch
from ._equation.model import (
    Absorb,
    Displacement,
    Integral,
    Maximum,
    Minimum,
    Model,
    Periodic,
    PerParticle,
    Reflect,
    Reset,
    Signal,
    StratonovichModel,
    Survivor,
)
from ._estimates.distances import sampling_floor, wasserstein
from ._estimates.limits import Expectation, InvariantMeasure, expectation, invariant_measure
from ._estimates.rare import Probability, probability
from ._estimates.studies import (
    Comparison,
    Convergence,
    Ergodicity,
    Evolution,
    chaos_error,
    chaos_error_in_time,
    compare_schemes,
    ergodicity,
    moments_in_time,
    strong_error,
    strong_error_in_time,
    weak_error,
)
from ._estimates.theorems import AssumptionReport, check_assumptions
from ._files.datasets import Reading, Snapshots, Stationary, Tracks
from ._files.storage import Checkpoint, load, save
from ._files.tables import read_table
from ._inference.common import Fit
from ._inference.control import Control, control
from ._inference.fit import fit
from ._solver.frontend import Solution, device_mesh, solve
from ._solver.loop import Adaptive, use_backend
from ._solver.monitors import Finding
from ._solver.schemes import Euler, SemiImplicit, TamedEuler, TamedMilstein, TamedWeak2
from ._solver.step import Cloud, Scheme, Step

__all__ = [
    "Absorb",
    "AccuracyWarning",
    "Adaptive",
    "AssumptionReport",
    "Cauchy",
    "CellList",
    "Checkpoint",
    "Cloud",
    "Comparison",
    "CompoundPoisson",
    "Control",
    "Convergence",
    "ConvergenceError",
    "DerivativeError",
    "Discrete",
    "Displacement",
    "Ergodicity",
    "Euler",
    "Evolution",
    "Expectation",
    "Exponential",
    "Finding",
    "Fit",
    "Integral",
    "InvariantMeasure",
    "Laplace",
    "Law",
    "Maximum",
    "Measure",
    "Minimum",
    "Model",
    "Normal",
    "ParticleMesh",
    "PerParticle",
    "Periodic",
    "PointMass",
    "Probability",
    "RandomBatch",
    "Reading",
    "Reflect",
    "Reset",
    "Scheme",
    "SemiImplicit",
    "Signal",
    "SimulationError",
    "Snapshots",
    "Solution",
    "Stable",
    "Stationary",
    "Step",
    "StratonovichModel",
    "Survivor",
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
    "control",
    "device_mesh",
    "disable_rewrites",
    "ergodicity",
    "expectation",
    "fit",
    "invariant_measure",
    "load",
    "models",
    "moments_in_time",
    "plots",
    "probability",
    "read_table",
    "sampling_floor",
    "save",
    "solve",
    "strong_error",
    "strong_error_in_time",
    "use_backend",
    "wasserstein",
    "weak_error",
]
