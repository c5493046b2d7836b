"""The search for the likelihood's maximum, at a resolution that no longer moves it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvjax._inference.common import Parameters
from mvjax._inference.densities import (
    Likelihood,
    LogLikelihood,
    Resolution,
    Terms,
    TrackPoints,
    hidden_guess,
    search,
)
from mvjax._inference.guessing import HiddenAtFirst, guess_from_tracks
from mvjax._inference.likelihood.bias_correction import BiasCorrection, correct_bias
from mvjax._inference.likelihood.residuals import looks_right
from mvjax._inference.optimize import OptResult, StepBudget, levenberg_marquardt

# Half the step may move the estimate by so many standard errors. The error is of second order, so
# that move is extrapolated, and a quarter of it is counted as what may be left.
_FINE_ENOUGH = 1.0
_MOST_STEPS = 128
_FIRST_PIECES, _MOST_PIECES = 4, 16
# The most numbers that may summarise the law, if the coefficients are to be cheap.
_FEW_NUMBERS = 32
# If the sum over paths gains less log-likelihood than this, its first resolution is enough.
_NEARLY_GAUSSIAN = 100
_GAUSSIAN = 3  # A gain that no test of the residuals would notice.
_STEPS_OF_A_SUM = 8  # A search that needs more has met a density that the grids do not resolve.
BOOTSTRAP_SAMPLES = 8


class Maximum(NamedTuple):
    """A maximum.

    `shift` leads from the optimum to the estimate, and `step_bias` is in standard errors.
    """

    objective: LogLikelihood
    optimum: OptResult
    resolution: Resolution
    shift: np.ndarray
    step_bias: float = 0.0
    is_extrapolated: bool = False  # From twice the resolution.
    is_normal: bool = False  # Whether the residuals are, though the model is not linear.
    correction: BiasCorrection | None = None


class Maximiser:
    """Searches in float64.

    Its parameter vectors end with the observation noise, if that is fitted.
    """

    def __init__(
        self,
        parameters: Parameters,
        points: TrackPoints,
        noise: np.ndarray,
        *,
        fits_noise: bool,
        calls: frozenset[str],
        seed: np.ndarray,
    ) -> None:
        self.points, self._seed, self._noise = points, seed, noise
        hidden = hidden_guess(parameters.model, points)
        guess = guess_from_tracks(parameters, points, noise, hidden).theta
        self.hidden = HiddenAtFirst(parameters, points, hidden) if points.hidden else None
        self.likelihood = Likelihood(
            parameters.apply,
            guess,
            points,
            noisy=bool(noise.any()),
            calls=calls,
            hidden=self.hidden,
        )
        fitted, self._count = noise[: len(noise) * fits_noise], len(guess)
        self._start, self._guess = (np.append(a, fitted) for a in (parameters.start, guess))
        self._limits = (
            np.append(parameters.low, 0 * fitted),
            np.append(parameters.high, np.inf + fitted),
        )
        self._ridge = np.append(parameters.ridge, 0 * fitted)
        # Each finite-difference point is used again for every bootstrap sample.
        self._surroundings = functools.lru_cache(2 * len(guess) + 16)(self._work_out)

    def maximise(self, max_steps: int, record: Callable[[float], None]) -> Maximum | None:
        """The maximum, or None if the likelihood is not finite."""
        likelihood, budget = self.likelihood, StepBudget(max_steps, record)
        is_pairwise = likelihood.coefficients.summary_size >= _FEW_NUMBERS
        sums = likelihood.can_sum_paths and not is_pairwise
        likelihood.warm_up(
            self._guess[: self._count],
            _FIRST_PIECES * sums,
            bootstraps=not (sums or likelihood.is_exact),
        )
        is_exact = likelihood.is_linear and likelihood.coefficients.is_steady()
        resolution = Resolution() if is_exact else self._rough_resolution()
        objective = self._objective(resolution)
        if (optimum := self._searched(objective, budget, record)) is None:
            return None
        found = Maximum(objective, optimum, resolution, optimum.step)
        found = found if is_exact else self._refined(found, budget)
        if sums and (summed := self._summed(found, budget)):
            return summed
        if likelihood.is_exact or found.optimum.remaining == np.inf:
            return found
        sets = (
            4 * BOOTSTRAP_SAMPLES
            if likelihood.is_gaussian and not is_pairwise
            else BOOTSTRAP_SAMPLES
        )
        bootstrap = functools.partial(self.bootstrap, found.resolution)
        if likelihood.marks.parts and np.isnan(bootstrap(found.optimum.theta, 0)).mean() > 0.9:
            return found._replace(is_normal=True)  # So many jumps are a diffusion.
        correction = correct_bias(found.objective, found.optimum, bootstrap, sets)
        if correction.removed:  # The correction covers the step's bias too.
            found = found._replace(optimum=correction.optimum, shift=0 * found.shift)
        return found._replace(correction=correction)

    def terms(self, resolution: Resolution, theta: np.ndarray, tracks: Any = None) -> Terms:
        """The terms that count in the likelihood, of the real tracks or of bootstrapped ones."""
        surroundings = self._surroundings(tuple(theta), resolution.steps, True)
        terms = self.likelihood.terms(surroundings, resolution, tracks)
        counted = self.likelihood.counted
        return terms if counted.all() else Terms(*(a[..., counted] for a in terms))

    def log_likelihood(self, resolution: Resolution, theta: np.ndarray) -> float:
        """The log-likelihood of all moves, comparable with that of a model with nothing hidden."""
        surroundings = self._surroundings(tuple(theta), resolution.steps, False)
        return float(self.likelihood.terms(surroundings, resolution).log.sum())

    def generator(self, number: int) -> np.random.Generator:
        """A random stream that no plain seed gives, since the user's own may have made the data."""
        return np.random.default_rng([*self._seed, number, 2**31])

    def bootstrap(self, resolution: Resolution, theta: np.ndarray, number: int) -> Any:
        seed = self.generator(number).integers(2**32, size=4, dtype=np.uint32)
        surroundings = self._surroundings(tuple(theta), resolution.steps, False)
        return self.likelihood.bootstrap(surroundings, max(4 * resolution.steps, 16), seed)

    def _searched(
        self, objective: LogLikelihood, budget: StepBudget, record: Any
    ) -> OptResult | None:
        """Search from the start or the guess, whichever is better, and in doubt from both."""
        first, second = objective.each(objective.at, (self._start, self._guess))
        if first.value > -np.inf:
            record(first.value)
        if second.value > first.value:
            first, second = second, first
            record(first.value)
        best = search(objective, first.u, budget, widely=False)
        if best and not looks_right(best.iterate.terms):
            best = search(objective, best.theta, budget, widely=True)
        is_good = best and best.remaining < 0.5 and looks_right(best.iterate.terms)
        if not is_good and (first.u != second.u).any():
            other = objective.with_terms(objective.evaluate)
            found = search(other, second.u, StepBudget(min(budget.steps, 60)), widely=False)
            if found and (best is None or found.iterate.value > best.iterate.value + 1):
                budget.spend(found.iterate.value)
                return search(objective, found.theta, budget, widely=True)
        return best

    def _rough_resolution(self) -> Resolution:
        """The coarsest resolution at which the likelihood is near enough to search."""
        resolution = Resolution()
        value = self._objective(resolution).at(self._guess).value
        while resolution.steps < _MOST_STEPS // 8:
            value, last = self._objective(resolution.doubled()).at(self._guess).value, value
            if np.isfinite(last) and abs(value - last) < 2e-3 * len(self.points.t):
                break
            resolution = resolution.doubled()
        return resolution

    def _refined(self, found: Maximum, budget: StepBudget) -> Maximum:
        """Double the resolution until that no longer moves the maximum, and extrapolate what is
        left.
        """
        while True:
            objective, optimum, finer = found.objective, found.optimum, found.resolution.doubled()
            other = objective.with_terms(functools.partial(self.terms, finer))
            derivatives = other.derivatives(iterate := other.at(optimum.iterate.u))
            if iterate.value == -np.inf:
                return found._replace(step_bias=np.inf)
            change = np.where(optimum.free, derivatives.gradient - optimum.derivatives.gradient, 0)
            move = optimum.derivatives.inverse(optimum.free) @ change
            size = float(np.sqrt(np.nan_to_num(abs(change @ move), nan=np.inf)))
            if size < _FINE_ENOUGH:
                return found._replace(
                    shift=optimum.step + 4 / 3 * move, step_bias=size / 4, is_extrapolated=True
                )
            if finer.pieces >= _MOST_PIECES or finer.steps >= _MOST_STEPS or budget.steps <= 0:
                return found._replace(step_bias=size)
            found = _continued(other, optimum, iterate, finer, budget)

    def _summed(self, found: Maximum, budget: StepBudget) -> Maximum | None:
        """The maximum of the sum over paths, or None if that does not settle, as at a singular
        point.
        """
        resolution = Resolution(max(2 * found.resolution.steps, _FIRST_PIECES), _FIRST_PIECES)
        objective = found.objective.with_terms(functools.partial(self.terms, resolution))
        objective.is_gaussian = False
        if budget.steps <= 0 or (iterate := objective.at(found.optimum.iterate.u)).value == -np.inf:
            return None
        gaussian, found = (
            found.optimum,
            _continued(objective, found.optimum, iterate, resolution, budget),
        )
        if found.optimum.remaining > 0.5:
            return None
        if (gain := found.optimum.iterate.value - gaussian.iterate.value) < _NEARLY_GAUSSIAN:
            return found._replace(is_normal=gain < _GAUSSIAN)
        self.likelihood.warm_up(self._guess[: self._count], 2 * _FIRST_PIECES, bootstraps=True)
        return found if (found := self._refined(found, budget)).step_bias < 0.5 else None

    def _objective(self, resolution: Resolution) -> LogLikelihood:
        evaluate, is_costly = functools.partial(self.terms, resolution), len(self.points.t) > 2000
        return LogLikelihood(
            evaluate,
            self._limits,
            self._ridge,
            is_gaussian=self.likelihood.is_gaussian,
            is_costly=is_costly,
        )

    def _work_out(self, values: tuple[float, ...], steps: int, vague: bool) -> Any:
        theta, fitted = np.split(np.array(values), [self._count])
        noise = fitted if len(fitted) else self._noise
        return self.likelihood.surroundings(theta, noise, steps, vague=vague)


def _continued(
    objective: LogLikelihood,
    last: OptResult,
    iterate: Any,
    resolution: Resolution,
    budget: StepBudget,
) -> Maximum:
    """Search on from the `last` optimum. If that was a stall, another plateau counts as one too."""
    optimum = levenberg_marquardt(
        objective, iterate, budget, _STEPS_OF_A_SUM if resolution.pieces else None
    )
    if last.remaining == np.inf and not optimum.is_sound:
        optimum = optimum._replace(remaining=np.inf)
    return Maximum(objective, optimum, resolution, optimum.step)
