"""How simulated particles are set beside unpaired clouds of data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._fitting.data import Snapshots, Stationary
from mvjax._fitting.experiments import Draw, Experiment, Pairs, as_floats
from mvjax._fitting.features import basis, spread, whitener
from mvjax._fitting.simulating import Steps, likelihood_weights, simulate
from mvjax._model.model import Model
from mvjax._model.stiffness import first_step
from mvjax._schemes.cloud import Cloud

_FEWEST_POINTS = 5


def columns(points: Any) -> Any:
    """From `(N[, d])` to `(d, N)`."""
    return points.reshape(len(points), -1).T


class _OnClouds(Experiment):
    """Starts from copies of `sample[0]`, and matches the features of `targets`."""

    def _standardise(self, targets: list[np.ndarray]) -> None:
        if min(map(len, targets)) < _FEWEST_POINTS:
            raise ValueError(
                f"A cloud has under {_FEWEST_POINTS} points, too few to fit. Merge nearby times, "
                "or pass Tracks if you know which particle is which."
            )
        self.frames = as_floats(
            np.array([[columns(x).mean(1), spread(columns(x).T)] for x in targets])
        )
        features = [
            jax.jit(self._features)(columns(x), f)
            for x, f in zip(targets, self.frames, strict=True)
        ]
        self.weights = as_floats(np.array([whitener(f) * np.sqrt(f.shape[1]) for f in features]))

    @staticmethod
    def _features(x: Array, frame: Array) -> Array:
        return basis((x - frame[0, :, None]) / frame[1, :, None])

    def _mean_features(self, cloud: Cloud, frame: Array) -> Array:
        features = self._features(jnp.atleast_2d(cloud.x), frame)
        mean = features.mean(axis=1)
        if cloud.score is None:
            return mean
        centred = jax.lax.stop_gradient(features - mean[:, None])
        return mean + (centred * (likelihood_weights(cloud) - 1)).mean(axis=1)

    def _run(
        self, model: Model, steps: Steps, draw: Draw, keep: Callable[..., Any], data: Any
    ) -> Any:
        start = draw[1][0]
        x0 = jnp.tile(start.T, self.copies(len(start))).T[: 2 * self.n]

        def visit(cloud: Cloud, item: Any) -> tuple[Cloud, Any]:
            return cloud, keep(cloud, item)

        return simulate(model, self.scheme, x0, self.ts, steps, draw[0], visit, data)

    def _gaps(self, simulated: Array, targets: list[Array]) -> Array:
        frames = zip(targets, self.frames, strict=True)
        observed = jnp.stack([self._features(columns(x), f).mean(axis=1) for x, f in frames])
        return (self.weights * (simulated - observed)[:, None]).sum(axis=-1).ravel()

    def _shuffled(self, clouds: list[np.ndarray]) -> list[np.ndarray]:
        """A simulation that is smaller than the first cloud starts from its first points."""
        return as_floats([np.random.default_rng(0).permutation(x) for x in clouds])

    def resample(self, rng: np.random.Generator, key: Array) -> Draw:
        clouds = [x[rng.integers(len(x), size=len(x))] for x in self.sample]
        return jax.random.fold_in(key, rng.integers(2**31)), clouds


class OnSnapshots(_OnClouds):
    def __init__(self, model: Model, data: Snapshots, n: int | None) -> None:
        if len(data.ts) < 2:
            raise ValueError(
                "One snapshot shows no motion. Add later ones, or if it is a sample of the "
                "stationary law, pass mv.Stationary(sample)."
            )
        super().__init__(model, np.concatenate(data.clouds), n, max(map(len, data.clouds)))
        self.ts, self.sample = data.ts, self._shuffled(data.clouds)
        self._standardise(data.clouds[1:])

    def residuals(self, model: Model, steps: Steps, draw: Draw) -> Array:
        simulated = self._run(model, steps, draw, self._mean_features, self.frames)
        return self._gaps(simulated, draw[1][1:])

    def pairs(self, model: Model, steps: Steps, draw: Draw) -> Pairs:
        xs = self._run(model, steps, draw, lambda cloud, _: cloud.x.T, None)
        return {f"t = {t:.10g}": (xs[k], draw[1][k + 1]) for k, t in enumerate(self.ts[1:])}


class OnStationary(_OnClouds):
    """Runs on from the sample until it is forgotten, and averages over the second half."""

    _LOOKS = 8
    _STEPS_PER_LOOK = 8

    def __init__(self, model: Model, data: Stationary, n: int | None) -> None:
        super().__init__(model, data.sample, n, len(data.sample))
        look = self._STEPS_PER_LOOK * first_step(model, as_floats(data.sample))
        self.ts, self.sample = look * np.arange(self._LOOKS + 1), self._shuffled(data.clouds)
        self._standardise(data.clouds)

    def residuals(self, model: Model, steps: Steps, draw: Draw) -> Array:
        frames = np.repeat(self.frames, self._LOOKS, axis=0)
        simulated = self._run(model, steps, draw, self._mean_features, frames)
        return self._gaps(simulated[self._LOOKS // 2 :].mean(axis=0, keepdims=True), draw[1])

    def pairs(self, model: Model, steps: Steps, draw: Draw) -> Pairs:
        xs = self._run(model, steps, draw, lambda cloud, _: cloud.x.T, None)
        return {"stationary": (xs[-1], draw[1][0])}
