"""McKean-Vlasov SDEs with Lévy jumps and superlinear drift, in JAX."""

from mvjax import models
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
from mvjax._schemes.base import Scheme
from mvjax._schemes.euler import Euler
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._schemes.tamed_milstein import TamedMilstein
from mvjax._schemes.tamed_weak2 import TamedWeak2

__all__ = [
    "CompoundPoisson",
    "ConvergenceError",
    "DerivativeError",
    "Discrete",
    "Euler",
    "Exponential",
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
    "Solution",
    "TamedEuler",
    "TamedMilstein",
    "TamedWeak2",
    "TemperedStable",
    "Uniform",
    "VarianceGamma",
    "__version__",
    "compiler_options",
    "device_mesh",
    "models",
    "solve",
]
