"""The bias of an approximate likelihood, measured on tracks that the fitted model makes.

Where it stands out, the estimate is moved until the real tracks have the same score as those
imitations. That is the efficient method of moments of Gallant and Tauchen.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvjax._fitting.scoring import Summit
from mvjax._fitting.surface import Surface
from mvjax._likelihood.filtering import Terms

_CLEAR = 3.0  # Standard errors of the measurement of the bias.
_SETS, _FEW_SETS = 48, 8
_ROUNDS = 6
_SHORT = 1.5  # Standard errors. Such a step leaves too little to look at.


class Calibration(NamedTuple):
    """`removed` and `left` are in standard errors. `inflation` multiplies the covariance."""

    summit: Summit
    imitations: list[tuple[Any, Terms]]
    removed: float = 0.0
    left: float = 0.0
    inflation: float = 1.0


def calibrate(
    surface: Surface, summit: Summit, imitate: Callable[[np.ndarray, int], Any], sets: int
) -> Calibration:
    """`imitate(theta, k)` makes the k-th set of tracks. The first look takes `sets` of them."""
    free, start, inverse = summit.free, summit.spot.u, summit.slopes.inverse(summit.free)
    errors = np.sqrt((inverse @ summit.slopes.scatter @ inverse).diagonal())

    def in_errors(shift: np.ndarray) -> float:
        return float(np.nan_to_num(np.abs(shift) / errors.clip(1e-300), nan=np.inf).max())

    def scored(summit: Summit, number: int) -> tuple[np.ndarray, tuple[Any, Terms]]:
        tracks = imitate(summit.theta, number)
        gradient, spot = surface.gradient(summit.spot.u, summit.slopes.nudges, tracks)
        return np.where(free, gradient, 0), (tracks, spot.terms)

    def mean_score(found: list[Any]) -> np.ndarray:
        return np.mean([gradient for gradient, _ in found], axis=0)

    found: list[Any] = []
    for count in (sets, _SETS):
        found += surface.each(partial(scored, summit), range(len(found), count))
        if in_errors(inverse @ mean_score(found)) < _CLEAR / np.sqrt(count):
            return Calibration(summit, [imitation for _, imitation in found[:_FEW_SETS]])
    # With the same noise, a few sets tell how the score changes as the estimate moves.
    offset = mean_score(found) - mean_score(found := found[:_FEW_SETS])
    for _ in range(_ROUNDS):
        shift = summit.slopes.inverse(free) @ (summit.slopes.gradient - mean_score(found) - offset)
        if not 0.2 < (size := in_errors(shift)) < np.inf:
            break
        if (spot := surface.at(surface.towards(summit.spot.u, shift))).value == -np.inf:
            break
        summit = summit._replace(
            theta=surface.theta(spot.u), spot=spot, slopes=surface.slopes(spot)
        )
        if size < _SHORT:
            shift = 0 * shift
            break
        found = surface.each(partial(scored, summit), range(_FEW_SETS))
    imitations, removed = [imitation for _, imitation in found], in_errors(summit.spot.u - start)
    return Calibration(summit, imitations, removed, in_errors(shift), 1 + 1 / _SETS)
