"""Kalman's update, for a mixture, and the pass along the tracks."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._likelihood.flow import Flow, Gaussian, Locate
from mvjax._likelihood.matrices import added, outer
from mvjax._likelihood.mixture import Mixture, forecast
from mvjax._likelihood.points import Moves


class Terms(NamedTuple):
    """Each point's log-density, and `(k, n)` its forecast's `mean`, less the point, and variance.

    For a Gaussian, each coordinate's forecast knows the coordinates before it.
    """

    log: Any
    mean: Any
    var: Any


class Sight(NamedTuple):
    """The variance of each observed coordinate's noise, and the hidden ones' law at the start."""

    noise: Any
    mean: Any
    cov: Any


@dataclasses.dataclass(frozen=True)
class Filter:
    observed: tuple[int, ...]
    remembers: bool  # Whether a point leaves something unknown, so that earlier ones matter.

    def started(self, sight: Sight, values: Array) -> Gaussian:
        """After a track's first point, of which nothing was known."""
        rows = np.eye(len(sight.mean))[:, self.observed]
        placed = added(row[:, None] * y for row, y in zip(rows.T, values, strict=True))
        mean = (sight.mean[:, None] + placed)[:, None]
        cov = (sight.cov + jnp.diag((rows * sight.noise).sum(1)))[:, :, None, None]
        return Gaussian(mean, jnp.broadcast_to(cov, (len(mean), *mean.shape)))

    def updated(self, parts: list[Mixture], values: Array, noise: Array) -> tuple[Gaussian, Terms]:
        """The Gaussian that matches the law after seeing `values`, and how they were forecast."""
        seen = [self._conditioned(part, values, noise) for part in parts]
        constant = len(values) * np.log(2 * np.pi)
        if len(parts) == 1:
            (after, distance, means, variances), *_ = seen
            log = -(distance + added(map(jnp.log, variances)) + constant) / 2
            return Gaussian(*after[1:]), Terms(log[0], *map(jnp.concatenate, (means, variances)))
        nearest = functools.reduce(jnp.minimum, [distance.min(0) for _, distance, _, _ in seen])
        weighed = []
        for after, distance, _, variances in seen:
            height = functools.reduce(jnp.multiply, map(lax.rsqrt, variances))
            weight = (after.weight + 1e-200) * height * jnp.exp((nearest - distance) / 2)
            weighed.append(after._replace(weight=weight))
        before, after = _merged(parts), _merged(weighed)
        log = jnp.log(after.weight[0]) - (nearest + constant) / 2
        k = np.array(self.observed)
        terms = Terms(log, before.mean[k, 0] - values, before.cov[k, k, 0] + noise[:, None])
        return Gaussian(*after[1:]), terms

    def _conditioned(self, part: Mixture, values: Array, noise: Array) -> Any:
        """One coordinate at a time, which needs no inverse."""
        _, mean, cov = part
        distance, means, variances = 0, [], []
        for k, y, blur in zip(self.observed, values, noise, strict=True):
            means.append(mean[k] - y)
            # A coordinate that the others fix has no density.
            variance = cov[k, k] + blur
            is_free = variance > 1e-12 * part.cov[k, k] if variances else True
            variances.append(jnp.where(is_free, variance, jnp.nan))
            miss, precision = y - mean[k], 1 / variances[-1]
            distance += miss**2 * precision
            mean, cov = mean + cov[k] * (miss * precision), cov - outer(cov[k]) * precision
        return Mixture(part.weight, mean, cov), distance, means, variances

    def terms(self, flow: Flow, where: Any, sight: Sight, moves: Moves, count: Any) -> Terms:
        """By round and lane. `where(track)` gives a `Locate` for lanes with those tracks."""

        def visit(state: Any, move: Moves) -> tuple[Any, Terms]:
            start = self.started(sight, move.before)
            if self.remembers:
                start = jax.tree.map(functools.partial(jnp.where, move.fresh), start, state)
            locate: Locate = where(move.track)
            parts = forecast(flow, start, locate, move.t, move.span, count)
            state, terms = self.updated(parts, move.after, sight.noise)
            return state if self.remembers else None, terms

        state = self.started(sight, moves.before[0]) if self.remembers else None
        return lax.scan(visit, state, moves)[1]


def _merged(parts: list[Mixture]) -> Mixture:
    each = [part.merged() for part in parts]
    return jax.tree.map(lambda *a: jnp.concatenate(a, -2), *each).merged()
