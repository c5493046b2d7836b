"""A first guess from clouds, by d E f / dt = E L f for a few functions f."""

import numpy as np

from mvjax._base.trees import subsample_indices
from mvjax._inference.common import Parameters, spread
from mvjax._inference.densities import Terms
from mvjax._inference.guessing.multistart import (
    BLOCKS,
    POINTS,
    Guess,
    as_guess,
    best_of,
    diagonal,
    gaussian_terms,
    log_likelihood_of,
)
from mvjax._inference.guessing.pointwise import Pointwise, Rates, at_even_ranks

_FREQUENCIES = np.array([0.8, 1.6])[:, None, None, None]
_TRAPEZOID = 0.05  # The share of a change that this rule is expected to miss.


def guess_from_clouds(parameters: Parameters, ts: np.ndarray, clouds: list[np.ndarray]) -> Guess:
    """A guess from clouds at the times `ts`. One cloud alone is taken to be stationary."""
    kept, shape = subsample_indices(len(ts), 2 * BLOCKS), clouds[0].shape[1:]
    ts, clouds = ts[kept], [clouds[k].reshape(len(clouds[k]), -1) for k in kept]
    size = min(max(map(len, clouds)), max(POINTS // len(ts), 256))
    x = np.array([cloud[at_even_ranks(cloud[:, 0], size)] for cloud in clouds]).transpose(2, 0, 1)
    rates = Pointwise(parameters, shape, x, ts[:, None], np.arange(size))
    balance = _Balance(ts, x, np.array([*map(len, clouds)]).clip(max=size))
    objective = log_likelihood_of(parameters, lambda theta: balance(rates(theta)))
    return as_guess(parameters, best_of(parameters, objective))


class _Balance:
    """How the clouds' means, covariances and waves change, less how the model would change them."""

    def __init__(self, ts: np.ndarray, x: np.ndarray, sizes: np.ndarray) -> None:
        centred = x - x.mean(-1, keepdims=True)
        widths = spread(centred.reshape(len(x), -1).T)
        self.unit = np.where(np.ptp(x, axis=-1).any(-1), widths, spread(x.mean(-1).T))[
            :, None, None
        ]
        self.u, self.gaps, self.pairs = centred / self.unit, np.diff(ts), np.triu_indices(len(x))
        self.waves = np.exp(1j * _FREQUENCIES * self.u)
        values = self._stacked(x / self.unit, self.u[:, None] * self.u, self.waves)
        self.change, variance = np.diff(values.mean(-1)), values.var(-1) / sizes
        typical = np.sqrt(np.mean(self.change**2, axis=1, keepdims=True)) if len(ts) > 1 else 0
        self.error = np.sqrt(
            variance[:, 1:] + variance[:, :-1] + (_TRAPEZOID * typical) ** 2 + 1e-12
        )
        self.size = sizes[0]

    def __call__(self, rates: Rates) -> Terms:
        velocity, cov = rates.velocity / self.unit, self.unit[:, None] * self.unit
        drift = velocity - velocity.mean(-1, keepdims=True)
        noise, turned = (rates.noise + rates.scatter) / cov, drift[:, None] * self.u
        pace = 1j * _FREQUENCIES * drift - _FREQUENCIES**2 * diagonal(rates.noise / cov) / 2
        if rates.rate.any():
            rate = np.maximum(rates.rate, 1e-300)
            mean = rates.push / self.unit / rate
            variance = diagonal(rates.scatter / cov) / rate - mean**2
            phase = 1j * _FREQUENCIES * mean
            pace += rates.rate * (np.expm1(phase - _FREQUENCIES**2 * variance / 2) - phase)
        found = self._stacked(velocity, turned + turned.swapaxes(0, 1) + noise, pace * self.waves)
        found = found.mean(-1)
        if len(self.gaps):
            misses = (self.gaps * (found[:, 1:] + found[:, :-1]) / 2 - self.change) / self.error
        else:  # A model that stands still keeps any law, so only ratios to the noise count.
            misses = found * np.sqrt(self.size) / diagonal(noise).mean()
        return gaussian_terms(misses.reshape(1, -1), np.ones((1, misses.size)))

    def _stacked(self, linear: np.ndarray, square: np.ndarray, waves: np.ndarray) -> np.ndarray:
        return np.concatenate([linear, square[self.pairs], *waves.real, *waves.imag])
