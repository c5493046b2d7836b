"""What the forecasts' errors say of a fit to tracks. Imitations show what a right model leaves."""

from typing import NamedTuple

import numpy as np

from mvjax._fitting.features import spread, whitener
from mvjax._likelihood.filtering import Terms
from mvjax._likelihood.points import Points

_CLIP = 3.0


class Diagnosis(NamedTuple):
    """For each coordinate, how each residual goes with the one before, and that in standard errors."""

    misfit: float
    correlation: np.ndarray
    score: np.ndarray


def standardised(terms: Terms) -> np.ndarray:
    return -terms.mean / np.sqrt(terms.var)


def diagnose(
    points: Points, counted: np.ndarray, real: Terms, imitations: list[np.ndarray], fitted: int
) -> Diagnosis:
    """Means of the residuals' shapes, and of their products with what was known before them."""
    ends = points.ends[counted]
    follows = np.diff(ends, prepend=-1) == 1
    x, t, gap = map(
        _centred,
        (points.values[:, ends - 1], points.t[None, ends], np.log(points.gaps[None, counted])),
    )

    def features(residuals: np.ndarray, level: np.ndarray, x: np.ndarray) -> np.ndarray:
        r, calm = residuals.clip(-_CLIP, _CLIP), np.cos(1.4 * residuals) - level
        before, calm_before = (np.roll(a, 1, axis=1) * follows for a in (r, calm))
        known = [before, x, x**2 - 1, t, gap, calm_before]
        shapes = [r, r**2, calm, np.sin(1.4 * residuals), np.cos(2.8 * residuals)]
        return np.concatenate([a * b for a in (r, calm) for b in known] + shapes)

    level = np.mean([np.cos(1.4 * r).mean(axis=1, keepdims=True) for r, _ in imitations], axis=0)
    own = features(standardised(real), level, x)
    others = np.concatenate(
        [features(r, level, x if y is None else _centred(y)) for r, y in imitations], axis=1
    )
    excess = (own.mean(axis=1) - others.mean(axis=1)) * np.sqrt(
        len(ends) / (1 + 1 / len(imitations))
    )
    both = np.concatenate([own - own.mean(axis=1, keepdims=True), others[:, : len(ends)]], axis=1)
    count = np.count_nonzero(both.std(axis=1) > 1e-6)
    misfit = np.square(whitener(both) @ excess).sum() / max(count - fitted, 1)
    lagged = slice(len(points.values))
    size = np.mean(standardised(real).clip(-_CLIP, _CLIP) ** 2, axis=1) * max(follows.mean(), 1e-9)
    correlation = (own[lagged].mean(axis=1) - others[lagged].mean(axis=1)) / size
    return Diagnosis(
        float(misfit), correlation, excess[lagged] / own[lagged].std(axis=1).clip(1e-9)
    )


def _centred(rows: np.ndarray) -> np.ndarray:
    varies = np.ptp(rows, axis=1, keepdims=True) > 1e-9 * np.abs(rows).max(axis=1, keepdims=True)
    return varies * ((rows.T - rows.mean(axis=1)) / spread(rows.T)).T.clip(-_CLIP, _CLIP)
