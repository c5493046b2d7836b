"""A log-likelihood as the search sees it, with slopes by differences that no unit changes."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from mvjax._base.threads import side_by_side
from mvjax._likelihood.filtering import Terms

_CHANGE = 2e-5  # How far a difference moves the forecasts, in their standard deviations.
_TRIES = 8
_TOWARDS_A_BOUND = 0.99
_BLIND = 1e-8  # An eigenvalue of the information's correlations that differences cannot resolve.
_NEAR = 0.02  # Standard errors from a bound.


class Spot(NamedTuple):
    """`value` is the log-likelihood, or -inf outside the model's domain."""

    u: np.ndarray
    value: float
    terms: Terms


class Slopes(NamedTuple):
    """Each point has `scores`. `information` is Fisher's for Gaussians, and else the `scatter`."""

    scores: np.ndarray
    information: np.ndarray
    nudges: np.ndarray

    @property
    def gradient(self) -> np.ndarray:
        return self.scores.sum(axis=1)

    @property
    def scatter(self) -> np.ndarray:
        return self.scores @ self.scores.T

    def axes(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The correlations' eigenvalues and axes, and each entry's error if all others are known.

        Axes that the data do not inform have the eigenvalue 0.
        """
        own = np.sqrt(self.information.diagonal())
        unit = np.divide(1, own, out=np.zeros_like(own), where=own > 0)
        sizes, inner = np.linalg.eigh((unit[:, None] * self.information * unit)[np.ix_(free, free)])
        return np.where(sizes > _BLIND, sizes, 0), np.eye(len(free))[:, free] @ inner, unit

    def inverse(self, free: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """Of the information, within the directions that are free and informed."""
        sizes, axes, unit = self.axes(free)
        axes = unit[:, None] * axes[:, sizes > 0]
        return (axes / (sizes[sizes > 0] + damping)) @ axes.T

    def unidentified(self, free: np.ndarray) -> np.ndarray:
        sizes, axes, _ = self.axes(free)
        return np.linalg.norm(axes[:, sizes == 0], axis=1) > 0.02


class Surface:
    """Its coordinates `u` are the parameters, but for the squares of those whose sign is moot.

    Variances add, so the likelihood is simple in the square of a noise level, and regular at 0.
    `evaluate(theta, *more)` gives the terms. They are Gaussian, or else only their `log` counts.
    `stiffness` is added to the information's diagonal.
    """

    def __init__(
        self,
        evaluate: Callable[..., Terms],
        limits: tuple[np.ndarray, np.ndarray],
        stiffness: np.ndarray,
        *,
        is_gaussian: bool,
        is_costly: bool = False,
    ) -> None:
        self.evaluate, self.limits, self.is_gaussian = evaluate, limits, is_gaussian
        self.stiffness = stiffness
        self.low, self.high = (a.copy() for a in limits)
        self.sign = np.zeros(len(self.low))  # It is 1 or -1 where u is a square.
        self.is_costly, self._nudges = is_costly, np.zeros(len(self.low))

    def with_terms(self, evaluate: Callable[..., Terms]) -> "Surface":
        """The same coordinates, for a likelihood that is nearly the same."""
        other = copy.copy(self)
        other.evaluate = evaluate
        return other

    def each(self, f: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        return side_by_side(f, items) if self.is_costly else [*map(f, items)]

    def theta(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.sign, self.sign * np.sqrt(np.abs(u)), u)

    def stretch(self, u: np.ndarray) -> np.ndarray:
        """dθ/du."""
        return np.divide(0.5, self.theta(u), out=np.ones(len(u)), where=u * self.sign != 0)

    def at(self, u: np.ndarray, *more: Any) -> Spot:
        with np.errstate(all="ignore"):
            terms = self.evaluate(self.theta(u), *more)
            value = float(terms.log.sum())
        return Spot(u, value if np.isfinite(value) else -np.inf, terms)

    def room(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longest steps down and up, which stop short of the bounds."""
        return _TOWARDS_A_BOUND * (self.low - u), _TOWARDS_A_BOUND * (self.high - u)

    def towards(self, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        return u + step.clip(*self.room(u))

    def charted(self, theta: np.ndarray) -> Spot:
        """Learn which entries have no sign, and which must keep theirs."""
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
        self._nudges = 0 * self._nudges
        return here._replace(u=np.where(self.sign, theta**2, theta))

    def slopes(self, spot: Spot) -> Slopes:
        found = self.each(lambda k: self._difference(spot, k), range(len(spot.u)))
        nudges, others = np.array([nudge for nudge, _ in found]), [other for _, other in found]
        self._nudges = np.abs(nudges) * [other is not spot for other in others]
        with np.errstate(all="ignore"):
            slopes = self._slopes_from(spot, others, nudges)
        return slopes._replace(information=slopes.information + np.diag(self.stiffness))

    def gradient(self, u: np.ndarray, nudges: np.ndarray, *more: Any) -> tuple[np.ndarray, Spot]:
        """For other data, with the differences that suit the real ones."""
        spot, others = self.at(u, *more), [self.at(u + step, *more) for step in np.diag(nudges)]
        with np.errstate(all="ignore"):
            return (np.array([other.value for other in others]) - spot.value) / nudges, spot

    def pinned(self, u: np.ndarray, slopes: Slopes) -> np.ndarray:
        """Which entries are at a bound that the likelihood pushes them against."""
        room = np.where(slopes.gradient < 0, u - self.low, self.high - u)
        own = np.sqrt(slopes.information.diagonal())
        with np.errstate(invalid="ignore"):
            return (own > 0) & (room * np.maximum(own, np.abs(slopes.gradient)) < _NEAR)

    def _slopes_from(self, spot: Spot, others: list[Spot], nudges: np.ndarray) -> Slopes:
        log, mean, var = spot.terms
        if not self.is_gaussian:
            scores = np.array([other.terms.log - log for other in others]) / nudges[:, None]
            return Slopes(scores, scores @ scores.T, nudges)
        by_mean = np.array([(other.terms.mean - mean) / np.sqrt(var) for other in others])
        by_var = np.array([(other.terms.var - var) / var for other in others])
        by_mean, by_var = (a / nudges[:, None, None] for a in (by_mean, by_var))
        misses = -mean / np.sqrt(var)
        scores = (by_mean * misses + by_var * (misses**2 - 1) / 2).sum(1)
        information = np.tensordot(by_mean, by_mean, ((1, 2), (1, 2)))
        information += np.tensordot(by_var, by_var, ((1, 2), (1, 2))) / 2
        return Slopes(scores, information, nudges)

    def _difference(self, spot: Spot, k: int) -> tuple[float, Spot]:
        """A nudge that changes the terms by about `_CHANGE`. If none does, `spot` comes back."""
        u, axis = spot.u, np.arange(len(spot.u)) == k
        up, down = self.high[k] - u[k], u[k] - self.low[k]
        size, best = self._nudges[k] or _CHANGE * abs(u[k]) or _CHANGE, (1.0, spot)
        side, most = (1, up / 2) if up >= down else (-1, down / 2)
        for _ in range(_TRIES):
            nudge = (u[k] + side * min(max(size, 1e-13 * abs(u[k])), most)) - u[k]
            change = self._change(spot, other := self.at(u + nudge * axis))
            if 1e-11 < change < np.inf:
                best = nudge, other
            if _CHANGE / 30 < change < _CHANGE * 10:
                break
            size = abs(nudge) * np.clip(_CHANGE / max(change, 1e-300), 1e-4, 1e4)
        return best

    def _change(self, spot: Spot, other: Spot) -> float:
        if other.value == -np.inf:
            return np.inf
        (log, mean, var), new = spot.terms, other.terms
        with np.errstate(all="ignore"):
            if not self.is_gaussian:
                return float(np.sqrt(np.mean((new.log - log) ** 2)))
            unit = var * np.mean(mean**2 / var, axis=1, keepdims=True).clip(1)
            squares = (new.mean - mean) ** 2 / unit + (new.var / var - 1) ** 2
            return float(np.sqrt(np.mean(squares)))
