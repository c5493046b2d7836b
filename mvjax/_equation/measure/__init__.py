"""The empirical measure `mu`, with one file for each way to interact.

Users see `Measure`. The package sees the `Ensemble` behind it, in which particles lie along the
last axis and may be spread over devices. Every answer covers all devices, leaves padding out and
needs O(N) memory. Its derivative is right, or it raises.
"""

from mvjax._equation.measure.approximation import (
    FORCE_TOLERANCE,
    Approximation,
    error_of,
    few_numbers,
    geometry_of,
)
from mvjax._equation.measure.carried import (
    IN_LAW,
    NOTHING,
    SCORE,
    SELECTION,
    WITHIN_STEP,
    Carried,
    ancestors_in,
    weights_in,
)
from mvjax._equation.measure.cell_list import (
    RADIUS_FIX,
    CellList,
    cut_off,
    is_too_wide,
    radius_message,
)
from mvjax._equation.measure.ensemble import (
    NO_PATHWISE_DERIVATIVE,
    OUT_OF_REACH,
    Context,
    Ensemble,
    QueryParticle,
    Weighting,
    weigh,
)
from mvjax._equation.measure.graphs import arrays_of, as_bcoo
from mvjax._equation.measure.hits import HITS, Hits, hits_in
from mvjax._equation.measure.joint_law import FUNCTIONALS, ROUNDING, functionals_in, with_joint_law
from mvjax._equation.measure.known_sums import KnownSums
from mvjax._equation.measure.lifting import (
    each,
    for_first_particle,
    for_params,
    lift,
    query_model_of,
    tamed_by,
)
from mvjax._equation.measure.measure import Measure
from mvjax._equation.measure.named import NamedMeasure
from mvjax._equation.measure.particle_mesh import ParticleMesh, mesh_message
from mvjax._equation.measure.past import PAST, Memory, Read
from mvjax._equation.measure.periods import Periods
from mvjax._equation.measure.random_batch import RandomBatch
from mvjax._equation.measure.recording import MeasureLog, MeasureUse, RecordingMeasure
from mvjax._equation.measure.shard import MeshAxis, Shard

__all__ = [
    "FORCE_TOLERANCE",
    "FUNCTIONALS",
    "HITS",
    "IN_LAW",
    "NOTHING",
    "NO_PATHWISE_DERIVATIVE",
    "OUT_OF_REACH",
    "PAST",
    "RADIUS_FIX",
    "ROUNDING",
    "SCORE",
    "SELECTION",
    "WITHIN_STEP",
    "Approximation",
    "Carried",
    "CellList",
    "Context",
    "Ensemble",
    "Hits",
    "KnownSums",
    "Measure",
    "MeasureLog",
    "MeasureUse",
    "Memory",
    "MeshAxis",
    "NamedMeasure",
    "ParticleMesh",
    "Periods",
    "QueryParticle",
    "RandomBatch",
    "Read",
    "RecordingMeasure",
    "Shard",
    "Weighting",
    "ancestors_in",
    "arrays_of",
    "as_bcoo",
    "cut_off",
    "each",
    "error_of",
    "few_numbers",
    "for_first_particle",
    "for_params",
    "functionals_in",
    "geometry_of",
    "hits_in",
    "is_too_wide",
    "lift",
    "mesh_message",
    "query_model_of",
    "radius_message",
    "tamed_by",
    "weigh",
    "weights_in",
    "with_joint_law",
]
