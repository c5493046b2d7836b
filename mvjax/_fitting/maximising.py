"""Tracks, fitted by their likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvjax._fitting.calibrating import Calibration, calibrate
from mvjax._fitting.guessing import guess_from_tracks
from mvjax._fitting.observing import hidden_guess
from mvjax._fitting.parameters import Parameters
from mvjax._fitting.residuals import Diagnosis, diagnose, standardised
from mvjax._fitting.scoring import Budget, Summit, climb, search
from mvjax._fitting.surface import Surface
from mvjax._likelihood.filtering import Terms
from mvjax._likelihood.likelihood import Likelihood, Resolution
from mvjax._likelihood.points import Points

_FINE_ENOUGH = 0.15  # Standard errors by which half the step may move the estimate.
_MOST_STEPS = 128
_FIRST_PIECES, _MOST_PIECES = 4, 16
_MOST_PAIRS = 10**6  # Moves times points in the law, if the paths are to be summed.
_IMITATIONS = 8
_POINTS_FOR_A_SANDWICH = 50  # For each parameter.


class Maximum(NamedTuple):
    """`theta` ends with the noise, if that was fitted. The biases are in standard errors."""

    theta: np.ndarray
    covariance: np.ndarray
    unidentified: np.ndarray
    pinned: np.ndarray
    remaining: float
    step_bias: float
    calibration: Calibration
    log_likelihood: float
    residuals: np.ndarray  # (k, moves), with NaN for those that only locate what is hidden.
    imitated: np.ndarray
    noise_seen: np.ndarray  # The least observation noise that the residuals point to.
    diagnosis: Diagnosis
    dt: float
    approximation: str | None


@dataclasses.dataclass
class Maximiser:
    """Make and use it in float64."""

    parameters: Parameters
    points: Points
    noise: np.ndarray
    fits_noise: bool
    has_field: bool
    seed: Any

    def __post_init__(self) -> None:
        hidden = hidden_guess(self.parameters.model, self.points)
        self.guess = guess_from_tracks(self.parameters, self.points, self.noise, hidden).theta
        self.likelihood = Likelihood(
            self.parameters.apply,
            self.guess,
            self.points,
            noisy=bool(self.noise.any()),
            has_field=self.has_field,
            hidden_guess=hidden,
        )
        self.resolution = Resolution()
        # Each nudge of the parameters is used again for every imitation.
        self._surroundings = functools.lru_cache(2 * len(self.guess) + 16)(self._work_out)

    def maximise(self, max_steps: int, record: Callable[[float], None]) -> Maximum | None:
        """None if the likelihood is not finite."""
        likelihood, budget = self.likelihood, Budget(max_steps, record)
        is_exact = likelihood.is_linear and likelihood.coefficients.is_steady()
        start, guess = (self._with_noise(a) for a in (self.parameters.start, self.guess))
        likelihood.warm_up(self.guess, self.noise, imitates=self._approximation() is not None)
        surface = self._surface() if is_exact else self._roughly_resolved(guess)
        if (summit := self._searched(surface, start, guess, budget, record)) is None:
            return None
        bias, checked = 0.0, self._approximation() is None
        if self._can_sum_paths() and budget.steps > 0 and (summed := self._summed(summit, budget)):
            surface, summit, bias, checked = *summed, True
        elif not is_exact:
            surface, summit, bias = self._refined(surface, summit, budget)
        if checked or summit.remaining == np.inf:
            calibration = Calibration(summit, [])
        else:
            sets = 4 * _IMITATIONS if likelihood.is_gaussian else _IMITATIONS
            calibration = calibrate(surface, summit, self._imitate, sets)
        return self._report(surface, calibration, bias)

    def _searched(
        self, surface: Surface, start: np.ndarray, guess: np.ndarray, budget: Budget, record: Any
    ) -> Summit | None:
        """From the better of the two. A guess that knows little of what is hidden does not decide."""
        spots = surface.each(surface.at, (start, guess))
        if spots[0].value > -np.inf:
            record(spots[0].value)
        if spots[1].value > spots[0].value:
            start, guess = guess, start
            record(spots[1].value)
        best = search(surface, start, budget, widely=bool(self.points.hidden))
        if best and (self.points.hidden or not best.is_sound) and (start != guess).any():
            other = self._surface()
            found = search(other, guess, Budget(min(budget.steps, 60)), widely=False)
            if found and found.spot.value > best.spot.value + 1:
                budget.spend(found.spot.value)
                return search(surface, found.theta, budget, widely=True)
        return best

    def _roughly_resolved(self, theta: np.ndarray) -> Surface:
        """Halve the step until the likelihood is near enough to search in."""
        value = self._surface().at(theta).value
        while self.resolution.steps < _MOST_STEPS // 8:
            coarse, self.resolution = self.resolution, Resolution(2 * self.resolution.steps)
            value, last = self._surface().at(theta).value, value
            if np.isfinite(last) and abs(value - last) < 2e-3 * len(self.points.t):
                self.resolution = coarse
                break
        return self._surface()

    def _refined(
        self, surface: Surface, summit: Summit, budget: Budget
    ) -> tuple[Surface, Summit, float]:
        """Halve the step until that no longer moves the estimate."""
        while True:
            coarse = steps, pieces = self.resolution
            self.resolution = Resolution(2 * steps, 2 * pieces)
            finer, spot = self._surface(surface).gradient(summit.spot.u, summit.slopes.nudges)
            inverse = summit.slopes.inverse(summit.free)
            change = np.where(summit.free, finer - summit.slopes.gradient, 0)
            bias = float(np.sqrt(np.nan_to_num(np.abs(change @ inverse @ change), nan=np.inf)))
            is_last = pieces == _MOST_PIECES or 2 * steps == _MOST_STEPS or budget.steps <= 0
            if bias < _FINE_ENOUGH or is_last or spot.value == -np.inf:
                self.finest, self.resolution = self.resolution if bias < np.inf else coarse, coarse
                return surface, summit, bias
            surface = self._surface(surface)
            summit = self._climbed(surface, summit, spot, budget)

    def _climbed(self, surface: Surface, last: Summit, spot: Any, budget: Budget) -> Summit:
        """On from the `last` summit, which remains in doubt if it was."""
        summit = climb(surface, spot, budget)
        return (
            summit._replace(remaining=np.inf)
            if last.remaining == np.inf and not summit.is_sound
            else summit
        )

    def _can_sum_paths(self) -> bool:
        pairs = self.likelihood.coefficients.summary_size * len(self.points.t)
        return self.likelihood.can_sum_paths and pairs < _MOST_PAIRS

    def _summed(self, summit: Summit, budget: Budget) -> tuple[Surface, Summit, float] | None:
        """The same by the sum over paths. None if that does not settle, as at a singular point."""
        gaussian = self.resolution
        self.resolution = Resolution(max(gaussian.steps, _FIRST_PIECES), _FIRST_PIECES)
        surface = self._surface()
        if (spot := surface.charted(summit.theta)).value > -np.inf:
            found = self._climbed(surface, summit, spot, budget)
            if (
                found.remaining < 0.5
                and (refined := self._refined(surface, found, budget))[2] < 0.5
            ):
                return refined
        self.resolution = gaussian
        return None

    def _report(self, surface: Surface, calibration: Calibration, bias: float) -> Maximum:
        theta, spot, slopes, free, remaining = calibration.summit
        likelihood, inverse = self.likelihood, slopes.inverse(free)
        counted, enough = likelihood.counted, _POINTS_FOR_A_SANDWICH * len(theta)
        covariance = inverse @ slopes.scatter @ inverse if counted.sum() >= enough else inverse
        stretch = surface.stretch(spot.u)
        imitations = self._imitated_residuals(calibration)
        diagnosis = diagnose(self.points, counted, spot.terms, imitations, len(theta))
        residuals = np.full((len(self.points.values), len(counted)), np.nan)
        residuals[:, counted] = standardised(spot.terms)
        finest = getattr(self, "finest", self.resolution)
        whole = likelihood.terms(self._surroundings(tuple(theta), finest.steps, False), finest)
        return Maximum(
            theta=theta,
            covariance=calibration.inflation * stretch[:, None] * covariance * stretch,
            unidentified=slopes.unidentified(free),
            pinned=~free,
            remaining=remaining,
            step_bias=bias,
            calibration=calibration,
            log_likelihood=float(whole.log.sum()),
            residuals=residuals,
            imitated=np.concatenate([r for r, _ in imitations], axis=1),
            noise_seen=np.sqrt(np.abs(diagnosis.correlation) * np.median(spot.terms.var, axis=1)),
            diagnosis=diagnosis,
            dt=float(self.points.gaps.max() / self.resolution.steps),
            approximation=self._approximation(),
        )

    def _imitated_residuals(self, calibration: Calibration) -> list[tuple[np.ndarray, Any]]:
        """Each with the points that its moves began at, where those are not the real ones."""
        theta, spot = calibration.summit[:2]
        if self.likelihood.is_linear and self.likelihood.is_gaussian:
            rng = np.random.default_rng(self.seed)
            return [(rng.normal(size=spot.terms.mean.shape), None) for _ in range(_IMITATIONS)]
        found = []
        for k in range(_IMITATIONS):
            tracks = (
                calibration.imitations[k][0] if calibration.imitations else self._imitate(theta, k)
            )
            terms = (
                calibration.imitations[k][1].terms
                if calibration.imitations
                else self._terms(Resolution(self.resolution.steps), theta, tracks)
            )
            starts = np.nan_to_num(self.likelihood.starts(tracks))[:, self.likelihood.counted]
            found.append((np.nan_to_num(standardised(terms)), starts))
        return found

    def _approximation(self) -> str | None:
        likelihood = self.likelihood
        if not likelihood.is_gaussian:
            return "a mixture of Gaussians" + ", merged after each point" * likelihood.remembers
        if likelihood.is_linear or self.resolution.pieces:
            return None
        return f"a Gaussian {'filter' if likelihood.remembers else 'for each move'}, though the model is not linear"

    def _with_noise(self, theta: np.ndarray) -> np.ndarray:
        return np.append(theta, self.noise) if self.fits_noise else theta

    def _surface(self, like: Surface | None = None) -> Surface:
        """At the present resolution."""
        evaluate = functools.partial(self._terms, self.resolution)
        if like is not None:
            return like.with_terms(evaluate)
        extra, (low, high) = len(self.noise) * self.fits_noise, self.parameters.limits
        limits = np.append(low, [0.0] * extra), np.append(high, [np.inf] * extra)
        is_gaussian = self.likelihood.is_gaussian and not self.resolution.pieces
        return Surface(
            evaluate, limits, is_gaussian=is_gaussian, is_costly=len(self.points.t) > 2000
        )

    def _terms(self, resolution: Resolution, theta: np.ndarray, tracks: Any = None) -> Terms:
        surroundings = self._surroundings(tuple(theta), resolution.steps, True)
        terms, counted = (
            self.likelihood.terms(surroundings, resolution, tracks),
            self.likelihood.counted,
        )
        return terms if counted.all() else Terms(*(a[..., counted] for a in terms))

    def _imitate(self, theta: np.ndarray, k: int) -> Any:
        steps = self.resolution.steps
        seed = np.random.default_rng([*self.seed, k]).integers(2**32, size=4, dtype=np.uint32)
        surroundings = self._surroundings(tuple(theta), steps, False)
        return self.likelihood.imitation(surroundings, max(4 * steps, 16), seed)

    def _work_out(self, values: tuple[float, ...], steps: int, vague: bool) -> Any:
        theta, fitted = np.split(np.array(values), [len(self.guess)])
        noise = fitted if self.fits_noise else self.noise
        return self.likelihood.surroundings(theta, noise, steps, vague=vague)
