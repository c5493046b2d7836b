"""The bias of an approximate likelihood, measured on tracks that the fitted model makes.

Where it stands out, the estimate is moved until the real tracks have the same score as those
imitations. That is the efficient method of moments of Gallant and Tauchen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvjax._fitting.scoring import Summit
from mvjax._fitting.surface import Spot, Surface

_CLEAR = 3.0  # Standard errors of the measurement of the bias.
_SETS = 48
_ROUNDS = 6


class Calibration(NamedTuple):
    """`removed` and `left` are in standard errors. `inflation` multiplies the covariance."""

    summit: Summit
    imitations: list[tuple[Any, Spot]]
    removed: float = 0.0
    left: float = 0.0
    inflation: float = 1.0


def calibrate(
    surface: Surface, summit: Summit, imitate: Callable[[np.ndarray, int], Any], sets: int
) -> Calibration:
    """`imitate(theta, k)` makes the k-th set of tracks. The first look takes `sets` of them."""
    free, start = summit.free, summit.spot.u
    inverse = summit.slopes.inverse(free)
    errors = np.sqrt((inverse @ summit.slopes.scatter @ inverse).diagonal())

    def in_errors(shift: np.ndarray) -> float:
        return float(np.nan_to_num(np.abs(shift) / errors.clip(1e-300), nan=np.inf).max())

    def scores(summit: Summit, sets: range) -> list[Any]:
        def one(k: int) -> Any:
            tracks = imitate(summit.theta, k)
            return tracks, *surface.gradient(summit.spot.u, summit.slopes.nudges, tracks)

        return surface.each(one, sets)

    def shift_of(summit: Summit, found: list[Any]) -> np.ndarray:
        imitated = np.mean([gradient for _, gradient, _ in found], axis=0)
        return summit.slopes.inverse(free) @ np.where(free, summit.slopes.gradient - imitated, 0)

    def result(*more: float) -> Calibration:
        return Calibration(summit, [(tracks, spot) for tracks, _, spot in found], *more)

    found: list[Any] = []
    for count in (sets, _SETS):
        found += scores(summit, range(len(found), count))
        if in_errors(shift := shift_of(summit, found)) < _CLEAR / np.sqrt(count):
            return result()
    for _ in range(_ROUNDS):
        u = summit.spot.u
        spot = surface.at(
            u + np.nan_to_num(shift).clip(0.9 * (surface.low - u), 0.9 * (surface.high - u))
        )
        if spot.value == -np.inf or not np.isfinite(shift).all():
            break
        summit = summit._replace(
            theta=surface.theta(spot.u), spot=spot, slopes=surface.slopes(spot)
        )
        if in_errors(shift) < 1:  # What such a step leaves is of second order.
            shift = 0 * shift
            break
        found = scores(summit, range(_SETS))
        shift = shift_of(summit, found)
    return result(in_errors(summit.spot.u - start), in_errors(shift), 1 + 1 / _SETS)
