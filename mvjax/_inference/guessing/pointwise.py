"""What a model does at the data's own points, which takes no simulation and cannot blow up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._inference.common import Parameters
from mvjax._inference.densities import (
    CoefficientArgs,
    Coefficients,
    Marks,
    Setting,
    WeightedPoints,
    jitted,
    outer,
)

_LAW_POINTS = 96


class Rates(NamedTuple):
    """For `(blocks, n)` points. `velocity` includes the jumps, and `noise` does not.

    `push` and `scatter` are the jumps' first two moments, times their `rate`.
    """

    velocity: Any
    noise: Any
    rate: Any
    push: Any
    scatter: Any


def at_even_ranks(values: np.ndarray, count: int) -> np.ndarray:
    """The places of `count` values that stand for all those along the last axis."""
    ranks = ((np.arange(count) + 0.5) / count * values.shape[-1]).astype(int)
    return np.argsort(values)[..., ranks]


class Pointwise:
    """Points come in blocks, `(d, blocks, n)`, and each block is the law for its own points."""

    def __init__(
        self, parameters: Parameters, shape: tuple[int, ...], x: np.ndarray, t: Any, track: Any
    ) -> None:
        t, track = np.broadcast_to(t, x.shape[1:]), np.broadcast_to(track, x.shape[1:])
        track = track.astype(np.int32)
        chosen = at_even_ranks(x[0], _LAW_POINTS)
        points = np.take_along_axis(x, chosen[None], -1)
        points += x.mean(-1, keepdims=True) - points.mean(-1, keepdims=True)
        laws = WeightedPoints(points.swapaxes(0, 1), np.take_along_axis(track, chosen, -1))
        first = WeightedPoints(laws.points[0], laws.tracks[0])
        coefficients = Coefficients(parameters.apply, parameters.start, shape, first, _LAW_POINTS)
        self.marks = Marks(coefficients)
        self._blocks = jax.device_put((laws, x.swapaxes(0, 1), t, track))
        self._rates = jitted(jax.vmap(self._of_block, (None, 0), -2))

    def __call__(self, theta: np.ndarray, x: np.ndarray | None = None) -> Rates:
        """The rates at the points, or at other points `x` in the same mean field."""
        laws, own, *rest = self._blocks
        blocks = laws, own if x is None else x.swapaxes(0, 1), *rest
        return Rates(*map(np.asarray, self._rates(self.marks.setting(theta), blocks)))

    def _of_block(self, setting: Setting, block: Any) -> Rates:
        coefficients, (law, *points) = self.marks.coefficients, block
        summary = coefficients.summary(setting.theta, law)

        def of_point(x: Array, t: Array, track: Array) -> Rates:
            at = CoefficientArgs(setting, t, track, summary)
            velocity, noise = coefficients.velocity(at, x), coefficients.variance(at, x)
            if not self.marks.parts:
                return Rates(velocity, noise, *map(jnp.zeros_like, (t, x, noise)))
            rate, mean, cov = self.marks.jump_moments(at, x)
            moments = (rate * moment for moment in (1, mean, cov + outer(mean)))
            return Rates(velocity, noise, *(moment.sum(-1) for moment in moments))

        return jax.vmap(of_point, -1, -1)(*points)
