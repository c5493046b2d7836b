"""The search for the likelihood's maximum, at a resolution that no longer moves it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvjax._fitting.calibrating import Calibration, calibrate
from mvjax._fitting.guessing_tracks import guess_from_tracks
from mvjax._fitting.imputing import HiddenAtFirst
from mvjax._fitting.observing import hidden_guess
from mvjax._fitting.parameters import Parameters
from mvjax._fitting.residuals import looks_right
from mvjax._fitting.scoring import Budget, Summit, climb, search
from mvjax._fitting.surface import Surface
from mvjax._likelihood.filtering import Terms
from mvjax._likelihood.likelihood import Likelihood, Resolution
from mvjax._likelihood.points import Points

# Half the step may move the estimate by so many standard errors. The error is of second order, so
# that move is extrapolated, and a quarter of it is counted as what may be left.
_FINE_ENOUGH = 1.0
_MOST_STEPS = 128
_FIRST_PIECES, _MOST_PIECES = 4, 16
_FEW_NUMBERS = 32  # That sum up the law, if each look at the coefficients is to be cheap.
_NEARLY_GAUSSIAN = 100  # A gain in log-likelihood. The first sum leaves under a twentieth of it.
_GAUSSIAN = 3  # One that no test of the residuals would notice.
_STEPS_OF_A_SUM = 8  # A search that needs more has met a density that the grids do not resolve.
IMITATIONS = 8


class Maximum(NamedTuple):
    """`shift` leads from the summit to the estimate. `step_bias` is in standard errors."""

    surface: Surface
    summit: Summit
    resolution: Resolution
    shift: np.ndarray
    step_bias: float = 0.0
    is_extrapolated: bool = False  # From twice the resolution.
    is_normal: bool = False  # Whether the residuals are, though the model is not linear.
    calibration: Calibration | None = None


class Maximiser:
    """Make and use it in float64. Its parameter vectors end with the noise, if that is fitted."""

    def __init__(
        self,
        parameters: Parameters,
        points: Points,
        noise: np.ndarray,
        *,
        fits_noise: bool,
        calls: set[str],
        seed: np.ndarray,
    ) -> None:
        self.points, self._seed, self._noise = points, seed, noise
        hidden = hidden_guess(parameters.model, points)
        guess = guess_from_tracks(parameters, points, noise, hidden).theta
        self.hidden = HiddenAtFirst(parameters, points, hidden) if points.hidden else None
        options: Any = {"noisy": bool(noise.any()), "calls": calls, "hidden": self.hidden}
        self.likelihood = Likelihood(parameters.apply, guess, points, **options)
        fitted, self._count = noise[: len(noise) * fits_noise], len(guess)
        self._start, self._guess = (np.append(a, fitted) for a in (parameters.start, guess))
        self._limits = (
            np.append(parameters.low, 0 * fitted),
            np.append(parameters.high, np.inf + fitted),
        )
        self._stiffness = np.append(parameters.stiffness, 0 * fitted)
        # Each nudge of the parameters is used again for every imitation.
        self._surroundings = functools.lru_cache(2 * len(guess) + 16)(self._work_out)

    def maximise(self, max_steps: int, record: Callable[[float], None]) -> Maximum | None:
        """None if the likelihood is not finite."""
        likelihood, budget = self.likelihood, Budget(max_steps, record)
        is_pairwise = likelihood.coefficients.summary_size >= _FEW_NUMBERS
        sums = likelihood.can_sum_paths and not is_pairwise
        likelihood.warm_up(
            self._guess[: self._count],
            _FIRST_PIECES * sums,
            imitates=not (sums or likelihood.is_exact),
        )
        is_exact = likelihood.is_linear and likelihood.coefficients.is_steady()
        resolution = Resolution() if is_exact else self._rough_resolution()
        surface = self._surface(resolution)
        if (summit := self._searched(surface, budget, record)) is None:
            return None
        found = Maximum(surface, summit, resolution, summit.step)
        found = found if is_exact else self._refined(found, budget)
        if sums and (summed := self._summed(found, budget)):
            return summed
        if likelihood.is_exact or found.summit.remaining == np.inf:
            return found
        sets = 4 * IMITATIONS if likelihood.is_gaussian and not is_pairwise else IMITATIONS
        imitate = functools.partial(self.imitation, found.resolution)
        if likelihood.marks.parts and np.isnan(imitate(found.summit.theta, 0)).mean() > 0.9:
            return found._replace(is_normal=True)  # So many jumps are a diffusion.
        calibration = calibrate(found.surface, found.summit, imitate, sets)
        if calibration.removed:  # That has the step's bias in it.
            found = found._replace(summit=calibration.summit, shift=0 * found.shift)
        return found._replace(calibration=calibration)

    def terms(self, resolution: Resolution, theta: np.ndarray, tracks: Any = None) -> Terms:
        """Those that count, of the real tracks or of an imitation."""
        surroundings = self._surroundings(tuple(theta), resolution.steps, True)
        terms = self.likelihood.terms(surroundings, resolution, tracks)
        counted = self.likelihood.counted
        return terms if counted.all() else Terms(*(a[..., counted] for a in terms))

    def log_likelihood(self, resolution: Resolution, theta: np.ndarray) -> float:
        """Of all moves, so that it compares with that of a model with nothing hidden."""
        surroundings = self._surroundings(tuple(theta), resolution.steps, False)
        return float(self.likelihood.terms(surroundings, resolution).log.sum())

    def generator(self, number: int) -> np.random.Generator:
        """None that a user's own seed would give, which may have made the data."""
        return np.random.default_rng([*self._seed, number, 2**31])

    def imitation(self, resolution: Resolution, theta: np.ndarray, number: int) -> Any:
        seed = self.generator(number).integers(2**32, size=4, dtype=np.uint32)
        surroundings = self._surroundings(tuple(theta), resolution.steps, False)
        return self.likelihood.imitation(surroundings, max(4 * resolution.steps, 16), seed)

    def _searched(self, surface: Surface, budget: Budget, record: Any) -> Summit | None:
        """From the start or the guess, whichever is better, or in doubt from both."""
        first, second = surface.each(surface.at, (self._start, self._guess))
        if first.value > -np.inf:
            record(first.value)
        if second.value > first.value:
            first, second = second, first
            record(first.value)
        best = search(surface, first.u, budget, widely=False)
        if best and not looks_right(best.spot.terms):
            best = search(surface, best.theta, budget, widely=True)
        is_good = best and best.remaining < 0.5 and looks_right(best.spot.terms)
        if not is_good and (first.u != second.u).any():
            other = surface.with_terms(surface.evaluate)
            found = search(other, second.u, Budget(min(budget.steps, 60)), widely=False)
            if found and (best is None or found.spot.value > best.spot.value + 1):
                budget.spend(found.spot.value)
                return search(surface, found.theta, budget, widely=True)
        return best

    def _rough_resolution(self) -> Resolution:
        """One that is near enough to search at."""
        resolution = Resolution()
        value = self._surface(resolution).at(self._guess).value
        while resolution.steps < _MOST_STEPS // 8:
            value, last = self._surface(resolution.doubled()).at(self._guess).value, value
            if np.isfinite(last) and abs(value - last) < 2e-3 * len(self.points.t):
                break
            resolution = resolution.doubled()
        return resolution

    def _refined(self, found: Maximum, budget: Budget) -> Maximum:
        while True:
            surface, summit, finer = found.surface, found.summit, found.resolution.doubled()
            other = surface.with_terms(functools.partial(self.terms, finer))
            slopes = other.slopes(spot := other.at(summit.spot.u))
            if spot.value == -np.inf:
                return found._replace(step_bias=np.inf)
            change = np.where(summit.free, slopes.gradient - summit.slopes.gradient, 0)
            move = summit.slopes.inverse(summit.free) @ change
            size = float(np.sqrt(np.nan_to_num(abs(change @ move), nan=np.inf)))
            if size < _FINE_ENOUGH:
                return found._replace(
                    shift=summit.step + 4 / 3 * move, step_bias=size / 4, is_extrapolated=True
                )
            if finer.pieces >= _MOST_PIECES or finer.steps >= _MOST_STEPS or budget.steps <= 0:
                return found._replace(step_bias=size)
            found = _climbed(other, summit, spot, finer, budget)

    def _summed(self, found: Maximum, budget: Budget) -> Maximum | None:
        """By the sum over paths. None if that does not settle, as at a singular point."""
        resolution = Resolution(max(2 * found.resolution.steps, _FIRST_PIECES), _FIRST_PIECES)
        surface = found.surface.with_terms(functools.partial(self.terms, resolution))
        surface.is_gaussian = False
        if budget.steps <= 0 or (spot := surface.at(found.summit.spot.u)).value == -np.inf:
            return None
        gaussian, found = found.summit, _climbed(surface, found.summit, spot, resolution, budget)
        if found.summit.remaining > 0.5:
            return None
        if (gain := found.summit.spot.value - gaussian.spot.value) < _NEARLY_GAUSSIAN:
            return found._replace(is_normal=gain < _GAUSSIAN)
        self.likelihood.warm_up(self._guess[: self._count], 2 * _FIRST_PIECES, imitates=True)
        return found if (found := self._refined(found, budget)).step_bias < 0.5 else None

    def _surface(self, resolution: Resolution) -> Surface:
        evaluate, is_costly = functools.partial(self.terms, resolution), len(self.points.t) > 2000
        return Surface(
            evaluate,
            self._limits,
            self._stiffness,
            is_gaussian=self.likelihood.is_gaussian,
            is_costly=is_costly,
        )

    def _work_out(self, values: tuple[float, ...], steps: int, vague: bool) -> Any:
        theta, fitted = np.split(np.array(values), [self._count])
        noise = fitted if len(fitted) else self._noise
        return self.likelihood.surroundings(theta, noise, steps, vague=vague)


def _climbed(
    surface: Surface, last: Summit, spot: Any, resolution: Resolution, budget: Budget
) -> Maximum:
    """On from the `last` summit. If that was a stall, so is another plateau."""
    summit = climb(surface, spot, budget, _STEPS_OF_A_SUM if resolution.pieces else None)
    if last.remaining == np.inf and not summit.is_sound:
        summit = summit._replace(remaining=np.inf)
    return Maximum(surface, summit, resolution, summit.step)
