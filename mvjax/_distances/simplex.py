"""Exact transport in any dimension, by POT's network simplex."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mvjax._base.checks import is_traced
from mvjax._base.errors import ConvergenceError
from mvjax._base.tangents import forbid_derivative
from mvjax._distances.clouds import Points, power_mean

MOST_PAIRS = 10**8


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


def _plan(a: Points, b: Points, p: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    import ot
    from scipy.spatial.distance import cdist

    # The solver's tolerances are absolute, so the costs are brought to order 1.
    size = np.ptp(np.concatenate([a.points, b.points]), axis=0).max() or 1.0
    costs = cdist(*(cloud.points.astype(float) / size for cloud in (a, b)), "sqeuclidean")
    costs **= p / 2
    masses = (cloud.masses / cloud.masses.sum() for cloud in (a, b))
    plan, log = ot.emd(*masses, costs, numItermax=2**62, log=True)
    if log["warning"]:
        raise ConvergenceError(f"The network simplex failed: {log['warning']}. Try 'sinkhorn'.")
    i, j = np.nonzero(plan > 1e-15)  # Below that is rounding in the marginals.
    return i, j, plan[i, j]
