"""From the likelihood's maximum to estimates, their errors, and the residuals."""

from typing import Any, NamedTuple

import numpy as np

from mvjax._fitting.maximising import IMITATIONS, Maximiser, Maximum
from mvjax._fitting.residuals import Diagnosis, Imitation, diagnose, standardised
from mvjax._fitting.result import TOLERATED
from mvjax._likelihood.likelihood import Likelihood, Resolution

_FEW_TIMES = 3
_NORMALS = 20_000  # Enough for a smooth curve.
_POINTS_FOR_A_SANDWICH = 50  # For each parameter.


class Estimates(NamedTuple):
    """`theta` ends with the noise, if that was fitted."""

    theta: np.ndarray
    covariance: np.ndarray
    unidentified: np.ndarray
    pinned: np.ndarray
    log_likelihood: float
    approximation: str | None
    residuals: np.ndarray  # (k, moves), with NaN for those that only locate what is hidden.
    imitated: np.ndarray  # The residuals of tracks that the model makes.
    diagnosis: Diagnosis


def estimates_of(maximiser: Maximiser, found: Maximum) -> Estimates:
    surface, (_, spot, slopes, free, _) = found.surface, found.summit
    likelihood, inverse = maximiser.likelihood, slopes.inverse(free)
    u, counted = surface.towards(spot.u, found.shift), likelihood.counted
    finest = found.resolution.doubled() if found.is_extrapolated else found.resolution
    if not np.isfinite(value := maximiser.log_likelihood(finest, surface.theta(u))):
        u, value = spot.u, maximiser.log_likelihood(found.resolution, surface.theta(spot.u))
    is_ample = counted.sum() >= _POINTS_FOR_A_SANDWICH * len(u)
    covariance = inverse @ slopes.scatter @ inverse if is_ample else inverse
    if likelihood.coefficients.summary_size:
        covariance = (
            covariance
            + inverse @ _shared(maximiser, slopes.scores, standardised(spot.terms)) @ inverse
        )
    covariance *= found.calibration.inflation if found.calibration else 1
    imitations = _imitations(maximiser, found)
    residuals = np.full((len(maximiser.points.values), len(counted)), np.nan)
    residuals[:, counted] = standardised(spot.terms)
    return Estimates(
        theta=surface.theta(u),
        covariance=surface.stretch(u)[:, None] * covariance * surface.stretch(u),
        unidentified=slopes.unidentified(free) | (inverse.diagonal() * surface.stiffness > 0.1),
        pinned=~free,
        log_likelihood=value,
        approximation=_approximation(likelihood, found),
        residuals=residuals,
        imitated=np.concatenate([r for r, _ in imitations], axis=1),
        diagnosis=diagnose(maximiser.points, counted, spot.terms, imitations, len(u)),
    )


def _shared(maximiser: Maximiser, scores: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """What moves at one time add to the scores' scatter by sharing the mean field's own noise.

    The likelihood takes them to be independent. But a pull towards the mean damps each track's
    noise, and not the mean's. So the residuals' mean at each time is wider than it should be.
    """
    points = maximiser.points
    ends = points.t[points.ends[maximiser.likelihood.counted]]
    time = np.unique(np.round((ends - ends.min()) / np.median(points.gaps)), return_inverse=True)[1]
    root, found = np.sqrt(np.bincount(time)), np.zeros((len(scores),) * 2)
    for r in residuals * (len(root) > _FEW_TIMES):
        # Some two of the times' means have been fitted.
        widening = np.square(np.bincount(time, r) / root).sum() / max(len(root) - 2, 1)
        loads = np.array([np.bincount(time, score * r) / root for score in scores])
        found += max(widening - 1, 0) * loads @ loads.T
    return found


def _imitations(maximiser: Maximiser, found: Maximum) -> list[Imitation]:
    likelihood, (theta, spot, *_) = maximiser.likelihood, found.summit
    if likelihood.is_exact or found.is_normal:
        rng = maximiser.generator(0)
        count = np.clip(_NORMALS // len(spot.terms.log), IMITATIONS, 100)
        return [Imitation(rng.normal(size=spot.terms.mean.shape)) for _ in range(count)]

    def made(number: int) -> tuple[Any, Any]:
        tracks = maximiser.imitation(found.resolution, theta, number)
        return tracks, maximiser.terms(Resolution(found.resolution.steps), theta, tracks)

    known = found.calibration and found.calibration.imitations
    return [
        Imitation(np.nan_to_num(standardised(terms)), likelihood.starts(tracks))
        for tracks, terms in known or found.surface.each(made, range(IMITATIONS))
    ]


def _approximation(likelihood: Likelihood, found: Maximum) -> str | None:
    if likelihood.is_exact or found.resolution.pieces:
        return None
    if not likelihood.is_gaussian:
        kind = "a mixture of Gaussians" + ", merged after each point" * likelihood.remembers
    else:
        kind = "a Gaussian filter" if likelihood.remembers else "a Gaussian for each move"
        kind += ", though the model is not linear"
    if found.calibration is None or found.calibration.left > TOLERATED:
        return kind
    if removed := found.calibration.removed:
        return f"{kind}. Simulation found a bias of {removed:.2g} standard errors, and removed it"
    return f"{kind}. Simulation found no bias"
