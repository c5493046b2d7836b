"""How simulated particles are set beside unpaired clouds of data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.errors import UnsupportedError
from mvjax._equation.model import Model, particle_params_of
from mvjax._files.datasets import Snapshots, Stationary
from mvjax._inference.common import basis, check_signals_cover, held_out_shift, spread, whitener
from mvjax._inference.moments.experiments import Draw, Experiment, Pairs, Setup, as_floats
from mvjax._inference.moments.simulating import Steps, likelihood_weights, simulate
from mvjax._solver.step import Cloud

_FEWEST_POINTS = 5


def columns(points: Any) -> Any:
    """From `(N[, d])` to `(d, N)`."""
    return points.reshape(len(points), -1).T


class WeightedClouds(NamedTuple):
    """The clouds, and for each target the weights of its features and a shift of their means."""

    clouds: list[Any]
    weights: Any
    shift: Any


class OnClouds(Experiment):
    """Starts from copies of the first cloud, and matches the features of the targets."""

    sample: WeightedClouds

    def __init__(self, setup: Setup, points: np.ndarray, size: int) -> None:
        if given := [k for k, node in particle_params_of(setup.model).items() if node.law is None]:
            raise ValueError(
                f"{given[0]} has a value for each particle, but these data do not say which is "
                "which. Give mv.PerParticle a law, such as mv.Discrete(values), or pass Tracks."
            )
        super().__init__(setup, points, size)

    def _take(self, clouds: list[np.ndarray], targets: list[np.ndarray]) -> None:
        if min(map(len, targets)) < _FEWEST_POINTS:
            raise ValueError(
                f"A cloud has under {_FEWEST_POINTS} points, too few to fit. Merge nearby times, "
                "or pass Tracks if you know which particle is which."
            )
        self.frames = as_floats(
            np.array([[columns(x).mean(1), spread(columns(x).T)] for x in targets])
        )
        features = self._features_of(targets)
        whiteners = [whitener(f) for f in features]
        self._shift = as_floats(np.array([*map(held_out_shift, features, whiteners)]))
        # A simulation that is smaller than the first cloud starts from its first points.
        shuffled = as_floats([np.random.default_rng(0).permutation(x) for x in clouds])
        self.sample = WeightedClouds(shuffled, _for_means(whiteners, targets), 0 * self._shift)

    def held_out(self) -> WeightedClouds:
        return self.sample._replace(shift=self._shift)

    def reweigh(self, pairs: Pairs) -> None:
        """Take the weights from simulated clouds, with the data pooled in to restrain outliers."""
        pools = self._features_of([np.concatenate(pair) for pair in pairs.values()])
        weights = _for_means([*map(whitener, pools)], [seen for _, seen in pairs.values()])
        self.sample, self._shift = self.sample._replace(weights=weights), self.sample.shift

    def _features_of(self, targets: list[np.ndarray]) -> list[Array]:
        frames = zip(targets, self.frames, strict=True)
        return [jax.jit(self._features)(columns(x), frame) for x, frame in frames]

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
        start = draw[1].clouds[0]
        x0 = jnp.tile(start.T, self.copies(len(start))).T[: 2 * self.n]

        def visit(cloud: Cloud, item: Any) -> tuple[Cloud, Any]:
            return cloud, keep(cloud, item)

        return simulate(model, self.scheme, x0, self.ts, steps, draw[0], visit, data)

    def _gaps(self, simulated: Array, sample: WeightedClouds) -> Array:
        targets = sample.clouds[-len(self.frames) :]
        frames = zip(targets, self.frames, strict=True)
        observed = jnp.stack([self._features(columns(x), f).mean(axis=1) for x, f in frames])
        return (sample.weights * (simulated - observed - sample.shift)[:, None]).sum(-1).ravel()

    def resample(self, rng: np.random.Generator, key: Array) -> Draw:
        clouds = [x[rng.integers(len(x), size=len(x))] for x in self.sample.clouds]
        return jax.random.fold_in(key, rng.integers(2**31)), self.sample._replace(clouds=clouds)


def _for_means(whiteners: list[np.ndarray], targets: list[Any]) -> np.ndarray:
    sizes = np.array([*map(len, targets)])
    return as_floats(np.array(whiteners) * np.sqrt(sizes)[:, None, None])


class OnSnapshots(OnClouds):
    def __init__(self, setup: Setup, data: Snapshots) -> None:
        if len(data.ts) < 2:
            raise ValueError(
                "One snapshot shows no motion. Add later ones, or if it is a sample of the "
                "stationary law, pass mv.Stationary(sample)."
            )
        super().__init__(setup, np.concatenate(data.clouds), max(map(len, data.clouds)))
        self.ts = data.ts
        check_signals_cover(self.info, self.ts)
        self._take(data.clouds, data.clouds[1:])

    def residuals(self, model: Model, steps: Steps, draw: Draw) -> Array:
        simulated = self._run(model, steps, draw, self._mean_features, self.frames)
        return self._gaps(simulated, draw[1])

    def pairs(self, model: Model, steps: Steps, draw: Draw) -> Pairs:
        xs = self._run(model, steps, draw, lambda cloud, _: cloud.x.T, None)
        later = draw[1].clouds[1:]
        return {f"t = {t:.10g}": (xs[k], later[k]) for k, t in enumerate(self.ts[1:])}


class OnStationary(OnClouds):
    """Runs on from the sample until the start is forgotten, and averages over the second half."""

    _LOOKS = 8
    _STEPS_PER_LOOK = 8

    def __init__(self, setup: Setup, data: Stationary) -> None:
        super().__init__(setup, data.sample, len(data.sample))
        if self.info.delays:
            raise UnsupportedError(
                "One stationary sample has no past, which this model reads. Pass mv.Snapshots."
            )
        self.ts = self._STEPS_PER_LOOK * np.arange(self._LOOKS + 1.0)  # In natural steps.
        self._take(data.clouds, data.clouds)

    def steps_for(self, model: Model) -> Steps:
        return Steps.of(self.ts, 1 if self.scheme.implicit else 0.5)._replace(
            time_scale=self.natural_step(model)
        )

    def rescaled(self, model: Model, steps: Steps) -> Steps:
        natural = self.natural_step(model)
        return (
            steps if 0.5 <= natural / steps.time_scale <= 2 else steps._replace(time_scale=natural)
        )

    def residuals(self, model: Model, steps: Steps, draw: Draw) -> Array:
        frames = np.repeat(self.frames, self._LOOKS, axis=0)
        simulated = self._run(model, steps, draw, self._mean_features, frames)
        return self._gaps(simulated[self._LOOKS // 2 :].mean(axis=0, keepdims=True), draw[1])

    def pairs(self, model: Model, steps: Steps, draw: Draw) -> Pairs:
        xs = self._run(model, steps, draw, lambda cloud, _: cloud.x.T, None)
        return {"stationary": (xs[-1], draw[1].clouds[0])}
