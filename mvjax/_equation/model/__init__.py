"""`Model`, its checks, and its coefficients as schemes see them.

A user writes the mathematics for one particle. `Dynamics` returns each coefficient in the run's
dtype and the particle's shape, or raises an error that names the method. `ModelInfo` says what a
model uses, so that what it leaves out costs nothing.
"""

from mvjax._equation.model.boundary import has_walls, walls_of
from mvjax._equation.model.box import Bounce, Box, Side, box_of
from mvjax._equation.model.compensator import FINE, MarkIntegral, summed
from mvjax._equation.model.delays import Delays, Kept, calls_of, digest_of, of_two_points
from mvjax._equation.model.dynamics import Dynamics, noise_term
from mvjax._equation.model.fields import (
    describe,
    float_fields,
    is_under,
    leaves_named,
    with_float_fields,
)
from mvjax._equation.model.flattening import (
    flat_model,
    flat_observer,
    flattened,
)
from mvjax._equation.model.functionals import (
    Displacement,
    Functional,
    Functionals,
    Integral,
    Maximum,
    Minimum,
    function_of,
)
from mvjax._equation.model.history import History
from mvjax._equation.model.info import ModelInfo, convolution_methods, observer_use
from mvjax._equation.model.initial_step import first_step, step_and_spread
from mvjax._equation.model.ito import columns_of, curvature_term, fails_to_commute, milstein_term
from mvjax._equation.model.jacobians import DriftJacobians, drift_jacobians, fd_step_for
from mvjax._equation.model.jumps import Jumps, jump_sources
from mvjax._equation.model.leaves import integer_coordinates, state_tree_of, users_model
from mvjax._equation.model.model import (
    Model,
    StratonovichModel,
    check_model,
    defines,
    noise_growth_of,
)
from mvjax._equation.model.particle_params import (
    AssignedParams,
    ParticleParams,
    PerParticle,
    dummy_params,
    is_label,
    particle_model,
    particle_params_of,
    repeated,
    representative,
    with_params,
)
from mvjax._equation.model.sample import Sample, SampleMeasure, mock_measure
from mvjax._equation.model.score import needs_score, score_params
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.signal import Signal
from mvjax._equation.model.signal_reads import OUTSIDE_FIX, SignalUse, StepTime, reading_signals
from mvjax._equation.model.tracing import (
    as_written,
    model_trace_key,
    trace_observer,
    trace_observer_with_model,
)
from mvjax._equation.model.walls import (
    Absorb,
    Periodic,
    Reflect,
    Reset,
    Survivor,
    kills,
)

__all__ = [
    "FINE",
    "OUTSIDE_FIX",
    "Absorb",
    "AssignedParams",
    "Bounce",
    "Box",
    "Delays",
    "Displacement",
    "DriftJacobians",
    "Dynamics",
    "Frame",
    "Functional",
    "Functionals",
    "History",
    "Integral",
    "Jumps",
    "Kept",
    "MarkIntegral",
    "Maximum",
    "Minimum",
    "Model",
    "ModelInfo",
    "ParticleParams",
    "PerParticle",
    "Periodic",
    "Reflect",
    "Reset",
    "Sample",
    "SampleMeasure",
    "Side",
    "Signal",
    "SignalUse",
    "StepTime",
    "StratonovichModel",
    "Survivor",
    "as_written",
    "box_of",
    "calls_of",
    "check_model",
    "columns_of",
    "convolution_methods",
    "curvature_term",
    "defines",
    "describe",
    "digest_of",
    "drift_jacobians",
    "dummy_params",
    "fails_to_commute",
    "fd_step_for",
    "first_step",
    "flat_model",
    "flat_observer",
    "flattened",
    "float_fields",
    "function_of",
    "has_walls",
    "integer_coordinates",
    "is_label",
    "is_under",
    "jump_sources",
    "kills",
    "leaves_named",
    "milstein_term",
    "mock_measure",
    "model_trace_key",
    "needs_score",
    "noise_growth_of",
    "noise_term",
    "observer_use",
    "of_two_points",
    "particle_model",
    "particle_params_of",
    "reading_signals",
    "repeated",
    "representative",
    "score_params",
    "state_tree_of",
    "step_and_spread",
    "summed",
    "trace_observer",
    "trace_observer_with_model",
    "users_model",
    "walls_of",
    "with_float_fields",
    "with_params",
]
