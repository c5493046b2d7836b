"""A first guess from tracks, by the likelihood of Euler's step."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvjax._inference.common import Parameters, spread
from mvjax._inference.densities import Terms, TrackPoints, search
from mvjax._inference.guessing.imputing import filled, imputed
from mvjax._inference.guessing.multistart import (
    BLOCKS,
    POINTS,
    STEPS,
    Guess,
    as_guess,
    best_of,
    diagonal,
    gaussian_terms,
    log_likelihood_of,
    nonzero_start,
)
from mvjax._inference.guessing.pointwise import Pointwise, Rates
from mvjax._inference.optimize import StepBudget

_USUAL_JUMPS = 0.1  # In a gap.


def guess_from_tracks(
    parameters: Parameters, points: TrackPoints, noise: np.ndarray, hidden: np.ndarray
) -> Guess:
    """A guess from tracks whose observations have this `noise`.

    Hidden coordinates start at `hidden`.
    """
    ends = points.ends[points.age[points.ends] > bool(points.hidden)]
    ends = ends[np.argsort(points.t[ends], kind="stable")]
    blocks = int(np.clip(len(ends) // 64, 1, BLOCKS))
    kept = np.linspace(0, len(ends) - 1, min(len(ends), POINTS) // blocks * blocks)
    ends, rows = ends[kept.astype(int)].reshape(blocks, -1), list(points.observed)
    start, end = (filled(points, at, hidden) for at in (ends - 1, ends))
    gaps, blur = points.t[ends] - points.t[ends - 1], np.zeros(start.shape)
    blur[rows] = 2 * np.square(noise)[:, None, None]
    rates = Pointwise(parameters, points.shape, start, points.t[ends - 1], points.track[ends])
    if points.hidden:
        at_start = functools.partial(rates, nonzero_start(parameters))
        start, end = (
            imputed(at_start, points, at, x) for at, x in ((ends - 1, start), (ends, end))
        )
        if not (end - start)[points.hidden].any():
            return Guess(nonzero_start(parameters), 0 * parameters.start)
    moves = end - start
    # Give a made-up noise to a coordinate that has none, or that the hidden ones were imputed from.
    # It is then fitted by least squares.
    is_quiet: Any = ~diagonal(rates(nonzero_start(parameters), start).noise).any(axis=(1, 2))
    is_quiet[rows] |= bool(points.hidden)
    blur += (is_quiet * spread(moves.reshape(len(moves), -1).T) ** 2)[:, None, None]
    steps = _EulerSteps(lambda theta: rates(theta, start), moves, gaps, blur)
    optimum = best_of(parameters, log_likelihood_of(parameters, steps.gaussian))
    if optimum and rates.marks.parts:
        if (turned := steps.turned(optimum.theta, parameters)) is not None:
            gaussian = log_likelihood_of(parameters, steps.gaussian)
            optimum = search(gaussian, turned, StepBudget(STEPS), widely=False) or optimum
        objective = log_likelihood_of(parameters, steps.with_jumps, is_gaussian=False)
        optimum = search(objective, optimum.theta, StepBudget(STEPS), widely=True) or optimum
    return as_guess(parameters, optimum)


class _EulerSteps(NamedTuple):
    rates: Callable[[np.ndarray], Rates]
    moves: np.ndarray
    gaps: np.ndarray
    blur: np.ndarray

    def gaussian(self, theta: np.ndarray) -> Terms:
        """The likelihood with the jumps counted as noise.

        A variance cannot tell jumps from diffusion, so two pseudo-observations pull their share and
        their rate to usual values.
        """
        rates = self.rates(theta)
        noise, scatter = diagonal(rates.noise), diagonal(rates.scatter)
        excess = (self.gaps * rates.velocity - self.moves).reshape(len(noise), -1)
        variance = (self.gaps * (noise + scatter) + self.blur + 0 * rates.rate).reshape(
            excess.shape
        )
        share = np.nan_to_num(scatter.mean(axis=(1, 2)) / noise.mean(axis=(1, 2)), nan=1, posinf=1)
        count = (rates.rate * self.gaps).mean() / _USUAL_JUMPS
        made_up = np.log([np.where(a > 0, a, 1) for a in (share, count + 0 * share)]).T
        return gaussian_terms(np.hstack([excess, made_up]), np.hstack([variance, 1 + 0 * made_up]))

    def turned(self, theta: np.ndarray, parameters: Parameters) -> np.ndarray | None:
        """The parameters with one sign changed, if that gives the jumps the skew that the moves
        have.
        """
        rates = self.rates(theta)
        misses = self.moves - self.gaps * rates.velocity
        skew = np.mean(misses**3, axis=(1, 2)) / np.mean(misses**2, axis=(1, 2)).clip(1e-300) ** 2

        def lean(theta: np.ndarray) -> float:
            return float(skew @ self.rates(theta).push.mean(axis=(1, 2)))

        flips = theta * (1 - 2 * np.eye(len(theta))) if lean(theta) < 0 else []
        allowed = (
            flip for flip in flips if ((parameters.low < flip) & (flip < parameters.high)).all()
        )
        return next((flip for flip in allowed if lean(flip) > 0), None)

    def with_jumps(self, theta: np.ndarray) -> Terms:
        """The likelihood as a mixture: no jump, or one of two counts with Poisson's moments."""
        rates = self.rates(theta)
        expected = np.maximum(rates.rate * self.gaps, 1e-300)
        some = -np.expm1(-expected)
        beyond = (expected / some - 1).clip(0)
        variance = ((1 + beyond) * (expected - beyond)).clip(0)
        down = beyond / np.sqrt(1 + beyond)  # So that the counts are 1 and 2 when jumps are rare.
        up = np.where(beyond > 1e-6, variance / down, 1)
        lead = down / (down + up)
        counts = np.array([0 * up, 1 + beyond - down, 1 + beyond + up])
        weights = np.array([1 - some, some * (1 - lead), some * lead])
        mean = rates.push / (expected / self.gaps)
        variance = diagonal(rates.scatter) / (expected / self.gaps) - mean**2
        miss = self.moves - self.gaps * (rates.velocity - rates.push) - counts[:, None] * mean
        total = self.gaps * diagonal(rates.noise) + self.blur + counts[:, None] * variance
        logs = np.log(weights) - (miss**2 / total + np.log(total)).sum(1) / 2
        top = logs.max(0)
        usual = -(np.log(expected.mean() / _USUAL_JUMPS) ** 2) / 8  # For data that have no jumps.
        return Terms(
            top.ravel() + np.log(np.exp(logs - top).sum(0)).ravel() + usual / top.size, None, None
        )
