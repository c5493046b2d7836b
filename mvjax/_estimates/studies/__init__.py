"""Studies of convergence, of evolution in time and of ergodicity.

They call `solve` as a user would, and compare runs on shared noise. Errors are mean squares, as in
the paper. Every figure has a standard error from independent replicas, and every slope a 95%
interval.
"""

from mvjax._estimates.studies.comparison import Comparison, compare_schemes
from mvjax._estimates.studies.convergence import Convergence, chaos_error, strong_error, weak_error
from mvjax._estimates.studies.ergodicity import Ergodicity, ergodicity
from mvjax._estimates.studies.evolution import (
    Evolution,
    chaos_error_in_time,
    moments_in_time,
    strong_error_in_time,
)
from mvjax._estimates.studies.replication import as_rows, shaped_like
from mvjax._estimates.studies.statistics import mean_and_error, student

__all__ = [
    "Comparison",
    "Convergence",
    "Ergodicity",
    "Evolution",
    "as_rows",
    "chaos_error",
    "chaos_error_in_time",
    "compare_schemes",
    "ergodicity",
    "mean_and_error",
    "moments_in_time",
    "shaped_like",
    "strong_error",
    "strong_error_in_time",
    "student",
    "weak_error",
]
