"""Kalman's update, for a mixture, and the pass along the tracks."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._inference.densities.flow import Flow, Gaussian, Locate
from mvjax._inference.densities.matrices import added, outer
from mvjax._inference.densities.mixture import Mixture, forecast
from mvjax._inference.densities.points import Moves

_LOG_TAU = np.log(2 * np.pi)


class Terms(NamedTuple):
    """Each point's log-density, and `(k, n)` its forecast's `mean`, less the point, and variance.

    For a Gaussian, each coordinate's forecast knows the coordinates before it.
    """

    log: Any
    mean: Any
    var: Any


class ObservationModel(NamedTuple):
    """The variance of each observed coordinate's noise, and the hidden ones' law at the start."""

    noise: Any
    mean: Any
    cov: Any


@dataclasses.dataclass(frozen=True)
class Filter:
    observed: tuple[int, ...]
    has_latent_state: bool  # Whether a point leaves something unknown, so that earlier ones matter.

    def started(self, observation: ObservationModel, values: Array) -> Gaussian:
        """The law after a track's first point, before which nothing was known of the observed
        coordinates.
        """
        rows = np.eye(len(observation.mean))[:, self.observed]
        placed = added(row[:, None] * y for row, y in zip(rows.T, values, strict=True))
        mean = (observation.mean[:, None] + placed)[:, None]
        cov = (observation.cov + jnp.diag((rows * observation.noise).sum(1)))[:, :, None, None]
        return Gaussian(mean, jnp.broadcast_to(cov, (len(mean), *mean.shape)))

    def updated(self, state: Gaussian, values: Array, noise: Array) -> tuple[Gaussian, Terms]:
        """The Gaussian after seeing `values`, and how they were forecast."""
        after, distance, misses, variances = self._conditioned(state, values, noise)
        log = -(distance + added(map(jnp.log, variances)) + len(values) * _LOG_TAU) / 2
        return after, Terms(log[0], *map(jnp.concatenate, (misses, variances)))

    def _updated_mixture(
        self, parts: list[Mixture], brief: list[Mixture], values: Array, noise: Array
    ) -> tuple[Gaussian, Terms]:
        """`updated` for a mixture, which is merged into one Gaussian afterwards."""
        distances = [self._conditioned(part, values, noise)[1].min(0) for part in brief]
        nearest, weighed = functools.reduce(jnp.minimum, distances), []
        for part in parts:
            after, distance, _, variances = self._conditioned(part, values, noise)
            height = functools.reduce(jnp.multiply, [jnp.sqrt(1 / v) for v in variances])
            height *= jnp.exp(jnp.minimum(nearest - distance, 800) / 2)
            weighed.append(Mixture((part.weight + 1e-200) * height, after.mean, after.cov))
        before, after, k = _merged(brief), _merged(weighed), np.array(self.observed)
        log = jnp.log(after.weight[0]) - (nearest + len(values) * _LOG_TAU) / 2
        terms = Terms(log, before.mean[k, 0] - values, before.cov[k, k, 0] + noise[:, None])
        return Gaussian(after.mean, after.cov), terms

    def _conditioned(self, part: Gaussian | Mixture, values: Array, noise: Array) -> Any:
        """Kalman's update, one coordinate at a time, which needs no inverse."""
        mean, cov = part.mean, part.cov
        distance, means = 0, []
        variances: list[Array] = []
        for k, y, blur in zip(self.observed, values, noise, strict=True):
            means.append(mean[k] - y)
            # A coordinate that the others fix has no density.
            variance = cov[k, k] + blur
            is_free = variance > 1e-12 * part.cov[k, k] if variances else True
            variances.append(jnp.where(is_free, variance, jnp.nan))
            miss, precision = y - mean[k], 1 / variances[-1]
            distance += miss**2 * precision
            mean, cov = mean + cov[k] * (miss * precision), cov - outer(cov[k]) * precision
        return Gaussian(mean, cov), distance, means, variances

    def terms(
        self, flow: Flow, where: Any, observation: ObservationModel, moves: Moves, count: Any
    ) -> Terms:
        """Each move's terms, `(rounds, ..., lanes)`.

        `where(track)` gives the `Locate` of some lanes.
        """

        def visit(state: PyTree, move: Moves) -> tuple[Any, Terms]:
            start = self.started(observation, move.before)
            if self.has_latent_state:
                start = jax.tree.map(functools.partial(jnp.where, move.fresh), start, state)
            locate: Locate = where(move.track)
            if flow.marks.parts:
                parts = forecast(flow, start, locate, move.t, move.span, count)
                state, terms = self._updated_mixture(*parts, move.after, observation.noise)
            else:
                ahead = flow(start, locate, move.t, move.span, count)
                state, terms = self.updated(ahead, move.after, observation.noise)
            return state if self.has_latent_state else None, terms

        state = self.started(observation, moves.before[0]) if self.has_latent_state else None
        return lax.scan(visit, state, moves)[1]


def _merged(parts: list[Mixture]) -> Mixture:
    each = [part.merged() for part in parts]
    return jax.tree.map(lambda *a: jnp.concatenate(a, -2), *each).merged()
