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

from mvjax._base.trees import taken
from mvjax._likelihood.coefficients import Crowd, Setting, Situation
from mvjax._likelihood.filtering import Filter, Sight
from mvjax._likelihood.flow import Flow, Gaussian, Locate
from mvjax._likelihood.matrices import applied, outer, square_root
from mvjax._likelihood.mixture import Mixture
from mvjax._likelihood.points import Census

_RELAXING = 32  # Usual gaps.


class Field(NamedTuple):
    """The law's summary at the start, the middle and the end of each cell between `edges`."""

    edges: Any
    nodes: list[list[Array]]

    def at(self, t: Array) -> list[Array]:
        if not self.nodes[0]:
            return []
        cell = jnp.searchsorted(self.edges[1:-1], t, "right", method="scan")
        low, high = taken(self.edges, cell), taken(self.edges, cell + 1)
        u = (t - low) / (high - low)

        def between(start: Array, middle: Array, end: Array) -> Array:
            if not jnp.issubdtype(middle.dtype, jnp.floating):
                return middle
            return start + u * (end - start + (1 - u) * (4 * middle - 2 * start - 2 * end))

        return jax.tree.map(between, *taken(self.nodes, cell))

    def locator(self, setting: Setting) -> Callable[[Array], Locate]:
        """For lanes with given tracks, and for several copies of those lanes."""

        def locate(track: Array, t: Array, _: Gaussian) -> Situation:
            return Situation(setting, t, jnp.tile(track, len(t) // len(track)), self.at(t))

        return lambda track: functools.partial(locate, track)


def crowd_of(state: Gaussian, track: Any, weights: Any) -> Crowd:
    """Two opposite points for each Gaussian. Over many tracks they have every direction."""
    d, lanes = len(state.mean), len(track)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (d, lanes))
    mean, step = state.mean[:, 0], applied(square_root(state.cov[:, :, 0]), jnp.asarray(signs))
    twice = jax.tree.map(lambda a: jnp.tile(a, 2), (track, weights))
    return Crowd(jnp.concatenate([mean + step, mean - step], axis=1), *twice)


def _among_themselves(flow: Flow, setting: Setting, track: Array, weights: Any) -> Locate:
    def locate(t: Array, state: Gaussian) -> Situation:
        summary = flow.coefficients.summary(setting.theta, crowd_of(state, track, weights))
        shared = [jnp.broadcast_to(part[..., None], (*part.shape, len(t))) for part in summary]
        return Situation(setting, t, track, shared)

    return locate


def _at_first(filter: Filter, noise: Any, cov: Any, census: Census) -> Gaussian:
    state = filter.started(Sight(noise, np.zeros(len(cov)), cov), census.start)
    return state._replace(mean=state.mean + census.hidden[:, None])


def field_of(
    flow: Flow, filter: Filter, setting: Setting, sight: Sight, census: Census, count: Any
) -> Field:
    """`count` steps are made in each half of a cell."""

    def cell(state: Gaussian, item: Any) -> tuple[Gaussian, Any]:
        t, end, values, seen, weights = item
        locate, half = _among_themselves(flow, setting, census.track, weights), (end - t) / 2

        def summary(state: Gaussian) -> list[Array]:
            return flow.coefficients.summary(setting.theta, crowd_of(state, census.track, weights))

        def onwards(state: Gaussian, k: Any) -> tuple[Gaussian, Any]:
            state = flow(state, locate, t + k * half, half, count)
            return state, summary(state)

        ahead, later = lax.scan(onwards, state, np.arange(2.0))
        updated = filter.updated(ahead, values, sight.noise)[0]
        nodes = [summary(state), *([part[k] for part in later] for k in range(2))]
        return jax.tree.map(functools.partial(jnp.where, seen), updated, ahead), nodes

    items = census.t[:-1], census.t[1:], census.values[1:], census.seen[1:], census.weights
    nodes = lax.scan(cell, _at_first(filter, sight.noise, sight.cov, census), items)[1]
    return Field(census.edges, jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), nodes))


def hidden_law(
    flow: Flow, filter: Filter, setting: Setting, census: Census, gap: Any, count: Any
) -> tuple[Array, Array]:
    """The hidden coordinates' mean and covariance, once the model has run for a while.

    The covariance is widened to reach where they seem to start. The observed ones' entries are 0.
    """
    d, t = len(census.hidden), census.t[0]
    start = _at_first(filter, np.zeros(len(filter.observed)), np.zeros((d, d)), census)
    weights = None if census.weights is None else jnp.ones(len(t))
    locate = _among_themselves(flow, setting, census.track, weights)
    span = jnp.minimum(_RELAXING * gap, census.edges[-1] - census.edges[0])
    end = flow(start, locate, t, span + 0 * t, _RELAXING * count)
    _, mean, cov = Mixture(jnp.ones(len(t)), end.mean[:, 0], end.cov[:, :, 0]).merged()
    cov = cov[:, :, 0] + outer(census.hidden.mean(axis=1) - mean[:, 0])
    is_hidden = ~np.isin(np.arange(d), filter.observed)
    return mean[:, 0] * is_hidden, cov * np.outer(is_hidden, is_hidden)
