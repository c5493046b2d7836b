"""How simulated particles are set beside tracks.

Each track has several simulated copies, which are put back on it whenever it is seen. So the
copies forecast each transition, and together they carry the mean field through the gaps.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.errors import UnsupportedError
from mvjax._equation.model import Kept, Model, PerParticle, particle_params_of, with_params
from mvjax._files.datasets import Tracks, seen_points
from mvjax._inference.common import basis, spread, whitener
from mvjax._inference.moments.experiments import Draw, Experiment, Pairs, Setup, as_floats
from mvjax._inference.moments.simulating import Steps, likelihood_weights, simulate
from mvjax._solver.step import Cloud

_MOST_TIMES = 512
_ENOUGH_TRACKS = 50  # To resample whole tracks and not single transitions.


def on_one_grid(data: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """Shared times `(T,)`, and values `(T, d, P)`. Many private times are rounded to a grid."""
    seen = seen_points(data)
    track, slot = np.nonzero(seen)
    times = np.broadcast_to(data.ts, seen.shape)[track, slot]
    gaps = np.diff(times)[np.diff(track) == 0]
    if len(np.unique(times)) > max(_MOST_TIMES, seen.sum(axis=1).max() * 2):
        interval = min(np.median(gaps) / 16, np.ptp(times) / 64)
        times = times.min() + np.round((times - times.min()) / interval) * interval
    ts, row = np.unique(times, return_inverse=True)
    values = data.xs.reshape(*data.xs.shape[:2], -1)
    if len(ts) * values[:, 0].size > 10**8:
        raise ValueError(
            f"{len(values)} tracks at {len(ts)} distinct times are too many to fit. Round the "
            "times, or pass fewer tracks."
        )
    xs = np.full((len(ts), values.shape[-1], len(values)), np.nan)
    xs[row, :, track] = values[track, slot]
    return ts, xs[:, :, ~np.isnan(xs[:, 0]).all(axis=0)]


class OnTracks(Experiment):
    """Matches features of each transition, weighted by functions of where it began."""

    def __init__(self, setup: Setup, data: Tracks) -> None:
        self.ts, xs = on_one_grid(data)
        self.track = np.nonzero(seen_points(data))[0]
        super().__init__(setup, data.xs[seen_points(data)], xs.shape[-1])
        if self.info.delays and Kept.OWN in self.info.delays.kept:
            raise UnsupportedError(
                "mu.own_past needs a track between its points too, and the fit's guess at that "
                "would bias it. Pass tracks.snapshots(), which are simulated from their start."
            )
        if setup.n is None and len(self.ts) > 32:  # Many transitions average the noise out.
            self.n = min(self.n, max(4 * xs.shape[-1], 2000))
        seen = ~np.isnan(xs[:, 0])
        rows = np.arange(len(xs))[:, None]
        last = np.maximum.accumulate(np.where(seen, rows, -1), axis=0)
        # Until a track is first seen, its copies wait at that first point.
        known = np.take_along_axis(xs, np.where(last < 0, seen.argmax(0), last)[:, None], axis=0)
        self.ends = seen[1:] & (last[:-1] >= 0)
        self.start, self.before, self.after = as_floats((known[0], known[:-1], known[1:]))
        self.reset = (seen | (last < 0))[1:]
        self._choose_features(self.ts[1:, None] - self.ts[last[:-1]])
        self.sample = as_floats(self.ends)

    def at_points(self, model: Model) -> Model:
        nodes = particle_params_of(model).values()
        return with_params(model, [PerParticle(node.values[self.track]) for node in nodes])

    def _choose_features(self, gaps: np.ndarray) -> None:
        def picked(a: np.ndarray) -> np.ndarray:
            return a.transpose(1, 0, 2)[:, self.ends]

        length = np.where(self.ends, gaps / np.median(gaps[self.ends]), 1)[:, None]
        moves = (self.after - self.before) / np.sqrt(length)
        self.unit = as_floats(np.sqrt(length) * spread(picked(moves).T)[:, None])
        starts = picked(self.before)
        u = (self.before - starts.mean(axis=1)[:, None]) / spread(starts.T)[:, None]
        v, law = np.clip(u, -4, 4), np.broadcast_to(u.mean(axis=2, keepdims=True), u.shape)
        tools = np.concatenate([np.ones_like(length), np.log(length), u, v**2, v**3, law], axis=1)
        white = whitener(picked(tools), centre=False) / np.sqrt(self.ends.sum())
        self.instruments = as_floats(np.einsum("ij,tjp->tip", white, tools))
        seen = np.asarray(jax.jit(basis)(picked((self.after - self.before) / self.unit)), float)
        explained = np.linalg.lstsq(picked(tools).T, seen.T)[0].T @ picked(tools)
        self.weights = as_floats(whitener(seen - explained))

    def _run(self, model: Model, steps: Steps, key: Array, keep: Any, extra: Any) -> Any:
        copies = self.copies(self.start.shape[-1])

        def tiled(x: Array) -> Array:
            return jnp.tile(x, copies)

        def visit(cloud: Cloud, item: Any) -> tuple[Cloud, Any]:
            before, after, unit, reset, extra = item
            moves = (jnp.atleast_2d(cloud.x) - tiled(before)) / tiled(unit)
            kept = keep(cloud, moves, (after - before) / unit, extra)
            x = jnp.where(tiled(reset), tiled(after).reshape(cloud.x.shape), cloud.x)
            score = None if cloud.score is None else jnp.where(tiled(reset), 0, cloud.score)
            return cloud.moved(x)._replace(score=score), kept

        x0 = tiled(self.start).T.reshape(-1, *self.shape)
        data = self.before, self.after, self.unit, self.reset, extra
        return simulate(model, self.scheme, x0, self.ts, steps, key, visit, data)

    def residuals(self, model: Model, steps: Steps, draw: Draw) -> Array:
        def keep(cloud: Cloud, simulated: Array, observed: Array, extra: Any) -> Array:
            instruments, counts = extra
            gaps = basis(simulated) - jnp.tile(basis(observed), simulated.shape[1] // len(counts))
            gaps = (gaps * likelihood_weights(cloud)).reshape(len(gaps), -1, len(counts)).mean(1)
            return jnp.matmul(gaps, (instruments * counts).T, precision="highest")

        sums = self._run(model, steps, draw[0], keep, (self.instruments, draw[1])).sum(axis=0)
        return jnp.matmul(self.weights, sums, precision="highest").ravel()

    def pairs(self, model: Model, steps: Steps, draw: Draw) -> Pairs:
        def keep(cloud: Cloud, simulated: Array, observed: Array, extra: None) -> Any:
            return simulated[:, : observed.shape[1]].T, observed.T

        both = self._run(model, steps, draw[0], keep, None)
        counts = jnp.asarray(draw[1])[self.ends].astype(int)
        index = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=len(counts))
        simulated, observed = (a[self.ends][index].reshape(-1, *self.shape) for a in both)
        return {"scaled increments": (simulated, observed)}

    def resample(self, rng: np.random.Generator, key: Array) -> Draw:
        """Bootstrap weights.

        Each transition has its own simulation noise, so this covers that too.
        """
        many = self.ends.shape[1] >= _ENOUGH_TRACKS
        return key, as_floats(self.ends * rng.poisson(size=self.ends.shape[many:]))
