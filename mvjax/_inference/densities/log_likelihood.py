"""A log-likelihood as the search sees it, with finite differences that no unit changes."""

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mvjax._base.threads import thread_map
from mvjax._inference.densities.filtering import Terms
from mvjax._inference.optimize import Derivatives, Iterate, Objective

_CHANGE = 2e-5  # How far a difference moves the forecasts, in their standard deviations.
_TRIES = 8
_TOWARDS_A_BOUND = 0.99
_NEAR = 0.02  # Standard errors from a bound.


class LogLikelihood(Objective):
    """Its coordinates `u` are the parameters, or the squares of those whose sign does not matter.

    Variances add, so the likelihood is simple in the square of a noise level, and regular at 0.
    `evaluate(theta, *more)` gives the terms. They are Gaussian, or else only their `log` counts.
    `ridge` is added to the information's diagonal.
    """

    def __init__(
        self,
        evaluate: Callable[..., Terms],
        limits: tuple[np.ndarray, np.ndarray],
        ridge: np.ndarray,
        *,
        is_gaussian: bool,
        is_costly: bool = False,
    ) -> None:
        self.evaluate, self.limits, self.is_gaussian = evaluate, limits, is_gaussian
        self.ridge = ridge
        self.low, self.high = (a.copy() for a in limits)
        self.sign = np.zeros(len(self.low))  # It is 1 or -1 where u is a square.
        self.is_costly, self._fd_steps = is_costly, np.zeros(len(self.low))

    def with_terms(self, evaluate: Callable[..., Terms]) -> "LogLikelihood":
        """The same coordinates, for a likelihood that is nearly the same."""
        other = copy.copy(self)
        other.evaluate = evaluate
        return other

    def each(self, f: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        return thread_map(f, items) if self.is_costly else [*map(f, items)]

    def theta(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.sign, self.sign * np.sqrt(np.abs(u)), u)

    def dtheta_du(self, u: np.ndarray) -> np.ndarray:
        """dθ/du."""
        return np.divide(0.5, self.theta(u), out=np.ones(len(u)), where=u * self.sign != 0)

    def at(self, u: np.ndarray, *more: Any) -> Iterate:
        with np.errstate(all="ignore"):
            terms = self.evaluate(self.theta(u), *more)
            value = float(terms.log.sum())
        return Iterate(u, value if np.isfinite(value) else -np.inf, terms)

    def step_limits(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longest steps down and up, which stop short of the bounds."""
        return _TOWARDS_A_BOUND * (self.low - u), _TOWARDS_A_BOUND * (self.high - u)

    def reparametrize(self, theta: np.ndarray) -> Iterate:
        """Find which parameters are even, and which must keep their sign.

        Return the point in new `u`.
        """
        self.low, self.high, self.sign = *(a.copy() for a in self.limits), 0 * self.sign
        here = self.at(theta)
        if here.value == -np.inf:
            return here

        def change_by(factor: float, k: int) -> float:
            return self._change(
                here, self.at(theta * np.where(np.arange(len(theta)) == k, factor, 1))
            )

        flipped = self.each(lambda k: change_by(-1, k), range(len(theta)))
        is_even = [
            c < 1e-9 and change_by(2, k) > max(1e4 * c, 1e-13) for k, c in enumerate(flipped)
        ]
        for k in np.flatnonzero(np.array(is_even) | ~np.isfinite(flipped)):
            (self.low if theta[k] > 0 else self.high)[k] = np.clip(0, self.low[k], self.high[k])
        self.sign = np.sign(theta) * is_even
        squares = np.sort([self.low**2, self.high**2], axis=0)
        self.low, self.high = np.where(self.sign, squares, [self.low, self.high])
        self._fd_steps = 0 * self._fd_steps
        return here._replace(u=np.where(self.sign, theta**2, theta))

    def derivatives(self, iterate: Iterate) -> Derivatives:
        found = self.each(lambda k: self._difference(iterate, k), range(len(iterate.u)))
        fd_steps, others = (
            np.array([fd_step for fd_step, _ in found]),
            [other for _, other in found],
        )
        self._fd_steps = np.abs(fd_steps) * [other is not iterate for other in others]
        with np.errstate(all="ignore"):
            derivatives = self._derivatives_from(iterate, others, fd_steps)
        return derivatives._replace(information=derivatives.information + np.diag(self.ridge))

    def gradient(
        self, u: np.ndarray, fd_steps: np.ndarray, *more: Any
    ) -> tuple[np.ndarray, Iterate]:
        """The gradient for other data, with the finite-difference steps that suit the real ones."""
        iterate, others = (
            self.at(u, *more),
            [self.at(u + step, *more) for step in np.diag(fd_steps)],
        )
        with np.errstate(all="ignore"):
            return (np.array([other.value for other in others]) - iterate.value) / fd_steps, iterate

    def pinned(self, u: np.ndarray, derivatives: Derivatives) -> np.ndarray:
        """Which entries are at a bound that the likelihood pushes them against."""
        step_limits = np.where(derivatives.gradient < 0, u - self.low, self.high - u)
        own = np.sqrt(derivatives.information.diagonal())
        with np.errstate(invalid="ignore"):
            return (own > 0) & (step_limits * np.maximum(own, np.abs(derivatives.gradient)) < _NEAR)

    def _derivatives_from(
        self, iterate: Iterate, others: list[Iterate], fd_steps: np.ndarray
    ) -> Derivatives:
        log, mean, var = iterate.terms
        if not self.is_gaussian:
            scores = np.array([other.terms.log - log for other in others]) / fd_steps[:, None]
            return Derivatives(scores, scores @ scores.T, fd_steps)
        by_mean = np.array([(other.terms.mean - mean) / np.sqrt(var) for other in others])
        by_var = np.array([(other.terms.var - var) / var for other in others])
        by_mean, by_var = (a / fd_steps[:, None, None] for a in (by_mean, by_var))
        misses = -mean / np.sqrt(var)
        scores = (by_mean * misses + by_var * (misses**2 - 1) / 2).sum(1)
        information = np.tensordot(by_mean, by_mean, ((1, 2), (1, 2)))
        information += np.tensordot(by_var, by_var, ((1, 2), (1, 2))) / 2
        return Derivatives(scores, information, fd_steps)

    def _difference(self, iterate: Iterate, k: int) -> tuple[float, Iterate]:
        """A step in entry k that changes the terms by about `_CHANGE`, and the point that it
        reaches.

        If no step does, `iterate` itself comes back.
        """
        u, axis = iterate.u, np.arange(len(iterate.u)) == k
        up, down = self.high[k] - u[k], u[k] - self.low[k]
        size, best = self._fd_steps[k] or _CHANGE * abs(u[k]) or _CHANGE, (1.0, iterate)
        side, most = (1, up / 2) if up >= down else (-1, down / 2)
        for _ in range(_TRIES):
            fd_step = (u[k] + side * min(max(size, 1e-13 * abs(u[k])), most)) - u[k]
            change = self._change(iterate, other := self.at(u + fd_step * axis))
            if 1e-11 < change < np.inf:
                best = fd_step, other
            if _CHANGE / 30 < change < _CHANGE * 10:
                break
            size = abs(fd_step) * np.clip(_CHANGE / max(change, 1e-300), 1e-4, 1e4)
        return best

    def _change(self, iterate: Iterate, other: Iterate) -> float:
        if other.value == -np.inf:
            return np.inf
        (log, mean, var), new = iterate.terms, other.terms
        with np.errstate(all="ignore"):
            if not self.is_gaussian:
                return float(np.sqrt(np.mean((new.log - log) ** 2)))
            unit = var * np.mean(mean**2 / var, axis=1, keepdims=True).clip(1)
            squares = (new.mean - mean) ** 2 / unit + (new.var / var - 1) ** 2
            return float(np.sqrt(np.mean(squares)))
