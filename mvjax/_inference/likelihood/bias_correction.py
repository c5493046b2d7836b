"""The bias of an approximate likelihood, measured by a parametric bootstrap.

Where it stands out, the estimate is moved until the real tracks have the same score as tracks that
the fitted model makes. That is the efficient method of moments of Gallant and Tauchen.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mvjax._inference.densities import LogLikelihood, Terms
from mvjax._inference.optimize import OptResult

_CLEAR = 3.0  # Standard errors of the measurement of the bias.
_SETS, _FEW_SETS = 48, 8
_ROUNDS = 6
_SHORT = 1.5  # In standard errors. After so short a step, no bias is left that could be measured.


class BiasCorrection(NamedTuple):
    """`removed` and `left` are in standard errors. `inflation` multiplies the covariance."""

    optimum: OptResult
    bootstraps: list[tuple[Any, Terms]]
    removed: float = 0.0
    left: float = 0.0
    inflation: float = 1.0


def correct_bias(
    objective: LogLikelihood,
    optimum: OptResult,
    bootstrap: Callable[[np.ndarray, int], Any],
    sets: int,
) -> BiasCorrection:
    """`bootstrap(theta, k)` makes the k-th set of tracks.

    A first test for a bias takes `sets` of them.
    """
    free, start, inverse = (
        optimum.free,
        optimum.iterate.u,
        optimum.derivatives.inverse(optimum.free),
    )
    errors = np.sqrt((inverse @ optimum.derivatives.scatter @ inverse).diagonal())

    def in_errors(shift: np.ndarray) -> float:
        return float(np.nan_to_num(np.abs(shift) / errors.clip(1e-300), nan=np.inf).max())

    def scored(optimum: OptResult, number: int) -> tuple[np.ndarray, tuple[Any, Terms]]:
        tracks = bootstrap(optimum.theta, number)
        gradient, iterate = objective.gradient(
            optimum.iterate.u, optimum.derivatives.fd_steps, tracks
        )
        return np.where(free, gradient, 0), (tracks, iterate.terms)

    def mean_score(found: list[Any]) -> np.ndarray:
        return np.mean([gradient for gradient, _ in found], axis=0)

    found: list[Any] = []
    for count in (sets, _SETS):
        found += objective.each(partial(scored, optimum), range(len(found), count))
        if in_errors(inverse @ mean_score(found)) < _CLEAR / np.sqrt(count):
            return BiasCorrection(optimum, [bootstrap for _, bootstrap in found[:_FEW_SETS]])
    # With the same noise, a few sets tell how the score changes as the estimate moves.
    offset = mean_score(found) - mean_score(found := found[:_FEW_SETS])
    for _ in range(_ROUNDS):
        shift = optimum.derivatives.inverse(free) @ (
            optimum.derivatives.gradient - mean_score(found) - offset
        )
        if not 0.2 < (size := in_errors(shift)) < np.inf:
            break
        if (iterate := objective.at(objective.towards(optimum.iterate.u, shift))).value == -np.inf:
            break
        optimum = optimum._replace(
            theta=objective.theta(iterate.u),
            iterate=iterate,
            derivatives=objective.derivatives(iterate),
        )
        if size < _SHORT:
            shift = 0 * shift
            break
        found = objective.each(partial(scored, optimum), range(_FEW_SETS))
    bootstraps, removed = (
        [bootstrap for _, bootstrap in found],
        in_errors(optimum.iterate.u - start),
    )
    return BiasCorrection(optimum, bootstraps, removed, in_errors(shift), 1 + 1 / _SETS)
