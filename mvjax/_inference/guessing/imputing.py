"""Hidden coordinates, as far as a single move tells them: a velocity from a difference, say."""

import functools
from collections.abc import Callable

import numpy as np

from mvjax._inference.common import Parameters
from mvjax._inference.densities import TrackPoints
from mvjax._inference.guessing.pointwise import Pointwise, Rates


class HiddenAtFirst:
    """The hidden coordinates at each track's first point.

    They are `hidden` if its move tells nothing.
    """

    def __init__(self, parameters: Parameters, points: TrackPoints, hidden: np.ndarray) -> None:
        self._points, self._ends = points, np.flatnonzero(points.age == 1)[None]
        self._x, t = filled(points, self._ends - 1, hidden), points.t[self._ends - 1]
        self._rates = Pointwise(parameters, points.shape, self._x, t, points.track[self._ends])
        self._tracks, self._count = (
            np.searchsorted(points.firsts, self._ends[0] - 1),
            len(points.firsts),
        )

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """`(d, tracks)`, with 0 for the observed coordinates."""
        hidden, found = self._points.hidden, np.zeros((self._points.dim, self._count))
        rates = functools.partial(self._rates, theta)
        x = imputed(rates, self._points, self._ends, self._x)[hidden, 0]
        found[hidden] = x.mean(axis=1, keepdims=True)
        found[np.ix_(hidden, self._tracks)] = x
        return found

    def only_in_the_noise(self, theta: np.ndarray) -> list[int]:
        """The hidden coordinates that set the observed ones' noise, but never reach their drift."""
        base, reached = self._rates(theta), list(self._points.observed)
        nudged = {
            k: self._rates(theta, self._x + np.eye(len(self._x))[k][:, None, None])
            for k in self._points.hidden
        }
        for _ in nudged:
            reached += [
                k for k, at in nudged.items() if (at.velocity != base.velocity)[reached].any()
            ]
        changes = {
            k: (at.noise != base.noise) | (at.scatter != base.scatter) for k, at in nudged.items()
        }
        return [
            k
            for k, change in changes.items()
            if k not in reached and change[reached, reached].any()
        ]


def filled(points: TrackPoints, at: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    x = hidden[:, None, None] + np.zeros(at.shape)
    x[list(points.observed)] = points.values[:, at]
    return x


def imputed(
    rates: Callable[[np.ndarray], Rates], points: TrackPoints, ends: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """`x` with the hidden coordinates whose drift best explains the moves to `ends`."""
    rows, base, axes = list(points.observed), rates(x).velocity, np.eye(len(x))[points.hidden]
    nudged = np.array([rates(x + axis[:, None, None]).velocity for axis in axes])
    slope = np.nan_to_num(nudged - base, posinf=0, neginf=0)[:, rows].T
    moves = points.values[:, ends] - points.values[:, ends - 1]
    excess = np.nan_to_num(moves / (points.t[ends] - points.t[ends - 1]) - base[rows])
    return x + ((np.linalg.pinv(slope) @ excess.T[..., None])[..., 0] @ axes).T
