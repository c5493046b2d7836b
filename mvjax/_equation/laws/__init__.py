"""Probability laws and Lévy measures.

The classes that users make hold parameters and check them. The rest of the package asks about a
law through the functions of `interface`, which take any object with a `sample(key)`, and about a
Lévy measure through its `Source`. No law here chooses its own random bits for a run.
"""

from mvjax._equation.laws.compound_poisson import CompoundPoisson
from mvjax._equation.laws.continuous import Cauchy, Exponential, Laplace, Normal, Uniform
from mvjax._equation.laws.discrete import Discrete, PointMass
from mvjax._equation.laws.gaussian import normal_quantile
from mvjax._equation.laws.interface import (
    Sampler,
    at_normals,
    check_law,
    draw_shape,
    draws_integers,
    fine_rule,
    inversion,
    is_built_in,
    is_law,
    is_out_of_range,
    is_outdated,
    known_mean,
    log_mass,
    mass_parameters,
    particle_shape,
    quadrature_rule,
    trace_law,
    typical_points,
)
from mvjax._equation.laws.law import Law
from mvjax._equation.laws.levy import HEADROOM, LevyMeasure, Source, source_of
from mvjax._equation.laws.product import Product, Rows
from mvjax._equation.laws.rules import Rule, sample_of, sampled_rule, unit_rule
from mvjax._equation.laws.stable import Stable, StableIncrements
from mvjax._equation.laws.starts import flat_start, largest_integer
from mvjax._equation.laws.tempered import TemperedStable, VarianceGamma

__all__ = [
    "HEADROOM",
    "Cauchy",
    "CompoundPoisson",
    "Discrete",
    "Exponential",
    "Laplace",
    "Law",
    "LevyMeasure",
    "Normal",
    "PointMass",
    "Product",
    "Rows",
    "Rule",
    "Sampler",
    "Source",
    "Stable",
    "StableIncrements",
    "TemperedStable",
    "Uniform",
    "VarianceGamma",
    "at_normals",
    "check_law",
    "draw_shape",
    "draws_integers",
    "fine_rule",
    "flat_start",
    "inversion",
    "is_built_in",
    "is_law",
    "is_out_of_range",
    "is_outdated",
    "known_mean",
    "largest_integer",
    "log_mass",
    "mass_parameters",
    "normal_quantile",
    "particle_shape",
    "quadrature_rule",
    "sample_of",
    "sampled_rule",
    "source_of",
    "trace_law",
    "typical_points",
    "unit_rule",
]
