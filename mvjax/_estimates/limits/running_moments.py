"""The mean and the variance of samples that arrive in batches."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass
class RunningMoments:
    """Its arrays are `(2, numbers)`, for a level difference and for its finest run.

    The sums are of the gaps from the first batch's median, which keeps their digits.
    """

    count: int = 0
    batches: int = 0  # Those that have been begun, so that none is drawn twice.
    origin: Any = None
    total: Any = 0.0
    squares: Any = 0.0
    peak: Any = 0.0

    def add(self, samples: np.ndarray) -> None:
        if self.origin is None:
            self.origin = np.median(samples, axis=1)
        gaps = samples - self.origin[:, None]
        self.count += gaps.shape[1]
        self.total = self.total + gaps.sum(axis=1)
        self.squares = self.squares + np.square(gaps).sum(axis=1)
        self.peak = np.maximum(self.peak, np.square(gaps).max(axis=1))

    @property
    def mean(self) -> np.ndarray:
        return (self.origin + self.total / self.count)[0]

    @property
    def variance(self) -> np.ndarray:
        return self._variances[0]

    @property
    def variance_of_one_run(self) -> np.ndarray:
        return self._variances[1]

    @property
    def variance_of_mean(self) -> np.ndarray:
        return self.variance / self.count

    @property
    def largest_share(self) -> np.ndarray:
        """How much of the variance one sample holds."""
        return self.peak[0] / np.where(self.squares[0] > 0, self.squares[0], 1)

    @property
    def rare_event(self) -> np.ndarray:
        """The largest sample of each number that is mostly 0, and otherwise 0."""
        return np.where(self.origin[0] == 0, np.sqrt(self.peak[0]), 0)

    @property
    def _variances(self) -> np.ndarray:
        return np.maximum(self.squares - self.total**2 / self.count, 0) / (self.count - 1)
