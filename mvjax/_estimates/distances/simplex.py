"""Exact transport in any dimension, by POT's network simplex."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mvjax._base.autodiff import forbid_derivative
from mvjax._base.checks import is_traced
from mvjax._base.errors import ConvergenceError
from mvjax._estimates.distances.clouds import Points, power_mean

MOST_PAIRS = 10**8
_RANGE = 1e7  # The most that the largest cost may be, over the mean of those that are paid.

Plan = tuple[np.ndarray, np.ndarray, np.ndarray]  # Each move's source, target and mass.


def simplex_distance(a: Points, b: Points, p: float) -> Any:
    """W_p. The plan is found on the host; holding it fixed gives the gradient."""
    n, m = len(a.points), len(b.points)
    if n * m > MOST_PAIRS:
        raise ValueError(
            f"Exact transport between {n:,} and {m:,} points is beyond the limit of "
            f"{MOST_PAIRS:,} pairs. Use method='sinkhorn', method='sliced', or a subsample."
        )
    if not is_traced((a, b)):
        i, j, masses = _plan(a, b, p)
        return power_mean(a.points[i].astype(float) - b.points[j], masses, p)

    dtypes = jnp.int32, jnp.int32, jnp.result_type(a.points, b.points)

    def on_host(*clouds: Points) -> list[np.ndarray]:
        first, second = jax.tree.map(lambda v: np.nan_to_num(np.asarray(v, float)), clouds)
        plan = _plan(first, second, p)
        return [np.pad(v, (0, n + m - len(v))).astype(t) for v, t in zip(plan, dtypes, strict=True)]

    shapes = [jax.ShapeDtypeStruct((n + m,), dtype) for dtype in dtypes]
    i, j, masses = jax.pure_callback(
        on_host, shapes, *lax.stop_gradient((a, b)), vmap_method="sequential"
    )
    return forbid_derivative(
        power_mean(jnp.asarray(a.points)[i] - jnp.asarray(b.points)[j], masses, p),
        (a.weights, b.weights),
        "Exact transport has no derivative in the weights beyond 1-D. Use method='sinkhorn'.",
    )


def _plan(a: Points, b: Points, p: float) -> Plan:
    """The optimal plan.

    The solver's tolerance is a share of the largest cost, which a far point can set. So long gaps
    are clipped and the plan is found again. If it then uses none of them, it is also the best plan
    for the true costs, which are no lower.
    """
    from scipy.spatial.distance import cdist

    size = np.ptp(np.concatenate([a.points, b.points]), axis=0).max() or 1.0
    origin = np.median(a.points, axis=0).astype(float)
    gaps = cdist(*((cloud.points - origin) / size for cloud in (a, b)))
    masses = [cloud.masses.astype(float) / cloud.masses.sum(dtype=float) for cloud in (a, b)]

    def length(plan: Plan) -> float:
        return power_mean(gaps[plan[:2]][:, None], plan[2], p)

    longest = gaps.max() or 1.0
    plan = _solve(masses, gaps, longest, p)
    while (typical := length(plan)) > 0 and (typical / longest) ** p < 1 / _RANGE:
        longest = typical * (_RANGE / 100) ** (1 / p)
        if length(finer := _solve(masses, gaps, longest, p)) > typical:
            break  # A tiny mass has to go far, and that is most of the distance.
        plan = finer
    return plan


def _solve(masses: list[np.ndarray], gaps: np.ndarray, longest: float, p: float) -> Plan:
    import ot

    costs = np.minimum(gaps, longest)
    costs /= longest
    costs **= p
    plan, log = ot.emd(*masses, costs, numItermax=2**62, log=True)
    if log["warning"]:
        raise ConvergenceError(f"The network simplex failed: {log['warning']}. Try 'sinkhorn'.")
    i, j = np.nonzero(plan)
    moved = plan[i, j]
    # The moves that are more than rounding.
    real = moved > np.minimum(1e-14, 1e-3 * np.minimum(masses[0][i], masses[1][j]))
    return i[real], j[real], moved[real]
