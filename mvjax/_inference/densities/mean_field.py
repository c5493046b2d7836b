"""The mean field at any time, from the tracks themselves.

All tracks are filtered together, and their Gaussians are the law. So between observations it
moves as the model says, and the points keep it on course.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._base.trees import take_last
from mvjax._inference.densities.coefficients import CoefficientArgs, Setting, WeightedPoints
from mvjax._inference.densities.filtering import Filter, ObservationModel
from mvjax._inference.densities.flow import Flow, Gaussian, Locate
from mvjax._inference.densities.matrices import applied, outer, square_root
from mvjax._inference.densities.mixture import Mixture
from mvjax._inference.densities.points import TrackGrid

_RELAXING = 32  # The time for which `hidden_law` runs the model, in median gaps.


class MeanField(NamedTuple):
    """The law's summary at the start, the middle and the end of each interval between `edges`."""

    edges: Any
    nodes: list[list[Array]]

    def at(self, t: Array) -> list[Array]:
        if not self.nodes[0]:
            return []
        interval = jnp.searchsorted(self.edges[1:-1], t, "right", method="scan")
        low, high = take_last(self.edges, interval), take_last(self.edges, interval + 1)
        u = (t - low) / (high - low)

        def between(start: Array, middle: Array, end: Array) -> Array:
            if not jnp.issubdtype(middle.dtype, jnp.floating):
                return middle
            return start + u * (end - start + (1 - u) * (4 * middle - 2 * start - 2 * end))

        return jax.tree.map(between, *take_last(self.nodes, interval))

    def locator(self, setting: Setting) -> Callable[[Array], Locate]:
        """From the lanes' tracks to a `Locate` for those lanes, or for several copies of them."""

        def locate(track: Array, t: Array, _: Gaussian) -> CoefficientArgs:
            return CoefficientArgs(setting, t, jnp.tile(track, len(t) // len(track)), self.at(t))

        return lambda track: functools.partial(locate, track)


def weighted_points_of(state: Gaussian, track: Any, weights: ArrayLike) -> WeightedPoints:
    """Two opposite points for each Gaussian. Over many tracks they have every direction."""
    d, lanes = len(state.mean), len(track)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (d, lanes))
    mean, step = state.mean[:, 0], applied(square_root(state.cov[:, :, 0]), jnp.asarray(signs))
    twice = jax.tree.map(lambda a: jnp.tile(a, 2), (track, weights))
    return WeightedPoints(jnp.concatenate([mean + step, mean - step], axis=1), *twice)


def _among_themselves(flow: Flow, setting: Setting, track: Array, weights: Any) -> Locate:
    def locate(t: Array, state: Gaussian) -> CoefficientArgs:
        summary = flow.coefficients.summary(
            setting.theta, weighted_points_of(state, track, weights)
        )
        shared = [jnp.broadcast_to(part[..., None], (*part.shape, len(t))) for part in summary]
        return CoefficientArgs(setting, t, track, shared)

    return locate


def _at_first(filter: Filter, noise: Any, cov: Any, grid: TrackGrid) -> Gaussian:
    state = filter.started(ObservationModel(noise, np.zeros(len(cov)), cov), grid.start)
    return state._replace(mean=state.mean + grid.hidden[:, None])


def mean_field_of(
    flow: Flow,
    filter: Filter,
    setting: Setting,
    observation: ObservationModel,
    grid: TrackGrid,
    count: Any,
) -> MeanField:
    """Filter all tracks together, with `count` steps in each half of an interval."""

    def interval(state: Gaussian, item: Any) -> tuple[Gaussian, Any]:
        t, end, values, seen, weights = item
        locate, half = _among_themselves(flow, setting, grid.track, weights), (end - t) / 2

        def summary(state: Gaussian) -> list[Array]:
            return flow.coefficients.summary(
                setting.theta, weighted_points_of(state, grid.track, weights)
            )

        def onwards(state: Gaussian, k: Any) -> tuple[Gaussian, Any]:
            state = flow(state, locate, t + k * half, half, count)
            return state, summary(state)

        ahead, later = lax.scan(onwards, state, np.arange(2.0))
        updated = filter.updated(ahead, values, observation.noise)[0]
        nodes = [summary(state), *([part[k] for part in later] for k in range(2))]
        return jax.tree.map(functools.partial(jnp.where, seen), updated, ahead), nodes

    items = grid.t[:-1], grid.t[1:], grid.values[1:], grid.seen[1:], grid.weights
    nodes = lax.scan(interval, _at_first(filter, observation.noise, observation.cov, grid), items)[
        1
    ]
    return MeanField(grid.edges, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), nodes))


def hidden_law(
    flow: Flow, filter: Filter, setting: Setting, grid: TrackGrid, gap: Any, count: Any
) -> tuple[Array, Array]:
    """The hidden coordinates' mean and covariance, once the model has run for a while.

    The covariance is widened to reach where they seem to start. The observed ones' entries are 0.
    """
    d, t = len(grid.hidden), grid.t[0]
    start = _at_first(filter, np.zeros(len(filter.observed)), np.zeros((d, d)), grid)
    weights = None if grid.weights is None else jnp.ones(len(t))
    locate = _among_themselves(flow, setting, grid.track, weights)
    span = jnp.minimum(_RELAXING * gap, grid.edges[-1] - grid.edges[0])
    end = flow(start, locate, t, span + 0 * t, _RELAXING * count)
    _, mean, cov = Mixture(jnp.ones(len(t)), end.mean[:, 0], end.cov[:, :, 0]).merged()
    cov = cov[:, :, 0] + outer(grid.hidden.mean(axis=1) - mean[:, 0])
    is_hidden = ~np.isin(np.arange(d), filter.observed)
    return mean[:, 0] * is_hidden, cov * np.outer(is_hidden, is_hidden)
