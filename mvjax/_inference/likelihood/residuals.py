"""What the forecasts' errors say of a fit to tracks.

A bootstrap shows what a right model leaves.
"""

from typing import NamedTuple

import numpy as np

from mvjax._inference.common import spread, whitener
from mvjax._inference.densities import Terms, TrackPoints

_CLIP = 3.0


class Diagnosis(NamedTuple):
    """For each coordinate: how successive residuals go together, and that in standard errors.

    `noise` is roughly the observation noise that would explain it.
    """

    misfit: float
    correlation: np.ndarray
    score: np.ndarray
    noise: np.ndarray


class BootstrapSample(NamedTuple):
    """The residuals of bootstrapped moves, and their `starts`, or None for the real ones."""

    residuals: np.ndarray
    starts: np.ndarray | None = None


def standardised(terms: Terms) -> np.ndarray:
    return -terms.mean / np.sqrt(terms.var)


def looks_right(terms: Terms) -> bool:
    """A quick test that the residuals have about the right size, and little autocorrelation."""
    r = standardised(terms)
    size, memory = np.mean(r**2, axis=1), np.mean(r[:, 1:] * r[:, :-1], axis=1)
    return bool(np.abs([np.log(size) / 2, memory]).max() < 0.1 + 4 / np.sqrt(r.shape[1]))


def diagnose(
    points: TrackPoints,
    counted: np.ndarray,
    real: Terms,
    bootstraps: list[BootstrapSample],
    fitted: int,
) -> Diagnosis:
    """Means of the residuals' shapes, and of their products with what was known before them."""
    ends, residuals = points.ends[counted], standardised(real)
    follows = np.diff(ends, prepend=-1) == 1
    starts = points.values[:, ends - 1]
    t, gap = _centred(points.t[None, ends]), _centred(np.log(points.gaps[None, counted]))
    level = np.mean([_smallness(other.residuals) for other in bootstraps], axis=(0, 2))[:, None]

    def features(other: BootstrapSample) -> np.ndarray:
        x, past = (starts, residuals) if other.starts is None else (other.starts, other.residuals)
        r, smallness, x = (
            other.residuals.clip(-_CLIP, _CLIP),
            _smallness(other.residuals) - level,
            _centred(x),
        )
        before = np.roll([past.clip(-_CLIP, _CLIP), _smallness(past) - level], 1, axis=-1) * follows
        products = [a * b for a in (r, smallness) for b in (*before, x, x**2 - 1, t, gap)]
        return np.concatenate(
            [*products, r, r**2, smallness, np.sin(1.4 * r), _smallness(2 * other.residuals)]
        )

    own = features(BootstrapSample(residuals))
    mean = own.mean(axis=1)
    excess = mean - np.mean([(other := features(each)).mean(axis=1) for each in bootstraps], axis=0)
    scores = excess * np.sqrt(len(ends) / (1 + 1 / len(bootstraps)))
    both = np.concatenate([a - a.mean(axis=1, keepdims=True) for a in (own, other)], axis=1)
    count = np.count_nonzero(both.std(axis=1) > 1e-6)
    misfit = np.square(whitener(both) @ scores).sum() / max(count - fitted, count / 2)
    lagged = slice(len(residuals))
    size = np.mean(residuals.clip(-_CLIP, _CLIP) ** 2, axis=1) * max(follows.mean(), 1e-9)
    correlation = excess[lagged] / size
    noise = np.sqrt(np.abs(correlation) * np.median(real.var, axis=1))
    score = scores[lagged] / own[lagged].std(axis=1).clip(1e-9)
    return Diagnosis(float(misfit), correlation, score, noise)


def _smallness(residuals: np.ndarray) -> np.ndarray:
    """A bounded measure of how small residuals are, which no outlier sways."""
    return np.cos(1.4 * residuals)


def _centred(rows: np.ndarray) -> np.ndarray:
    varies = np.ptp(rows, axis=1, keepdims=True) > 1e-9 * np.abs(rows).max(axis=1, keepdims=True)
    return varies * ((rows.T - rows.mean(axis=1)) / spread(rows.T)).T.clip(-_CLIP, _CLIP)
