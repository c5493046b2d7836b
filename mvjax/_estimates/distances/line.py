"""Transport on a line, where the best plan pairs equal quantiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import legendre

from mvjax._base.checks import is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.numerics import array_namespace
from mvjax._compiler.rewrites import order, ordered
from mvjax._estimates.distances.clouds import Points, power_mean


def _staircase(cloud: Points) -> tuple[Any, Any]:
    """The sorted points, and the CDF at each. It is None if the weights are equal."""
    x = cloud.points[:, 0]
    if cloud.weights is None:
        return ordered(x) if is_traced(x) else np.sort(x), None
    xp, places = array_namespace(cloud), order(x) if is_traced(x) else np.argsort(x)
    cdf = xp.cumsum(xp.asarray(cloud.weights)[places])
    return xp.asarray(x)[places], cdf / cdf[-1]


def _cdf(x: Array, cdf: Any) -> Any:
    return np.arange(1, len(x) + 1) / len(x) if cdf is None else cdf


def _quantiles(x: ArrayLike, cdf: Any, levels: Any) -> Any:
    index = array_namespace(cdf, levels).searchsorted(cdf, levels)
    return array_namespace(x, index).take(x, index, mode="clip")


def _merged(first: Any, second: Any) -> tuple[Any, Any]:
    """The levels at which either of two CDFs steps, and the mass below each."""
    xp = array_namespace(first, second)
    levels = xp.concatenate([first, second])
    levels = np.sort(levels, kind="stable") if xp is np else ordered(levels)
    return levels, xp.diff(levels, prepend=0)


def line_distance(a: Points, b: Points, p: float) -> Any:
    """W_p between two 1-D clouds."""
    (x, x_cdf), (y, y_cdf) = _staircase(a), _staircase(b)
    if x_cdf is None and y_cdf is None and len(x) == len(y):
        return power_mean((x - y)[:, None], None, p)
    x_cdf, y_cdf = _cdf(x, x_cdf), _cdf(y, y_cdf)
    levels, masses = _merged(x_cdf, y_cdf)
    gaps = _quantiles(x, x_cdf, levels) - _quantiles(y, y_cdf, levels)
    return power_mean(gaps[:, None], masses, p)


def quantile_distance(cloud: Points, quantile: Callable[[Any], Any], p: float) -> Any:
    """W_p between a cloud and a law, by a Gauss rule on pieces that shrink into the tails."""
    x, cdf = _staircase(cloud)
    cdf = _cdf(x, cdf)
    eager = not is_traced((cloud, quantile))
    tails = 2.0 ** -np.arange(10, 45, 0.5)
    levels, masses = _merged(cdf, np.concatenate([tails, np.arange(1, 1024) / 1024, 1 - tails]))
    nodes, weights = legendre.leggauss(4)
    u = levels[:, None] - masses[:, None] * (1 + nodes) / 2
    with jax.enable_x64(eager or jax.enable_x64.value):
        edge = float(jnp.finfo(jnp.result_type(float)).eps)
        values = quantile(u.clip(edge, 1 - edge).ravel())
        values = array_namespace(values).asarray(values).reshape(u.shape)
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError("The quantile function is not finite inside (0, 1). Correct it.")
    gaps = _quantiles(x, cdf, levels)[:, None] - values
    gaps, masses = gaps.reshape(-1, 1), (masses[:, None] * weights / 2).ravel()
    distance = power_mean(gaps, masses, p)
    if not is_traced((gaps, masses)) and distance > 0:
        last = power_mean(gaps, masses * (np.minimum(u, 1 - u).ravel() < 2.0**-36), p)
        if (share := (last / distance) ** p) > 0.02:
            warn_of_accuracy(
                f"The law's tails are too heavy for W_{p:g}, which may be infinite: {share:.0%} of "
                "the cost lies beyond the quantiles 1e-11 and 1 - 1e-11. Choose a lower p."
            )
    return distance
