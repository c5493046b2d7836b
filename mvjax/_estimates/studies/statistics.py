"""Standard errors and fitted lines from independent replicas."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Statistic = Callable[[np.ndarray], np.ndarray]


def mean_and_error(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.mean(axis=0), rows.std(axis=0, ddof=1) / np.sqrt(len(rows))


def student(level: float, freedom: float) -> float:
    """How many standard errors make a two-sided interval of this level."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, (1 + level) / 2))


def jackknife(samples: np.ndarray, statistic: Statistic) -> tuple[np.ndarray, np.ndarray]:
    """A statistic of the mean over the first axis, and its standard error."""
    count, mean = len(samples), samples.mean(axis=0)
    others = np.array([statistic(mean + (mean - row) / (count - 1)) for row in samples])
    return statistic(mean), np.sqrt(count - 1) * others.std(axis=0)


class Line(NamedTuple):
    """A fitted line with the 95% interval of its slope. All are NaN without two points."""

    slope: float = np.nan
    interval: tuple[float, float] = (np.nan, np.nan)
    intercept: float = np.nan

    def __str__(self) -> str:
        if np.isnan(self.slope):
            return "not fitted, as under two points stand clear of the noise"
        return f"{self.slope:.3g} (95%: {self.interval[0]:.3g} to {self.interval[1]:.3g})"


def fit_line(x: np.ndarray, samples: np.ndarray, y: Statistic, used: np.ndarray) -> Line:
    """Fit `y` of the replicas' mean against x. The points may be correlated."""
    if len(np.unique(x[used])) < 2:
        return Line()
    solver = np.linalg.pinv(np.vander(x[used], 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        (slope, intercept), errors = jackknife(samples, lambda mean: solver @ y(mean)[used])
    width = student(0.95, len(samples) - 1) * errors[0]
    return Line(float(slope), (float(slope - width), float(slope + width)), float(intercept))
