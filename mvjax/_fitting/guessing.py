"""A first guess that is of the right size, however far off the start is.

It sets the model's coefficients at the data's points beside how the data change: for tracks by
Euler's step, and for clouds by d E f / dt = E L f. That is close to a linear regression, so it has
none of the plateaus of a real fit.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mvjax._base.trees import evenly_spaced
from mvjax._fitting.features import spread
from mvjax._fitting.parameters import Parameters
from mvjax._fitting.pointwise import Pointwise, Rates
from mvjax._fitting.scoring import Budget, Summit, search
from mvjax._fitting.surface import Surface
from mvjax._likelihood.filtering import Terms
from mvjax._likelihood.points import Points

_POINTS = 4096
_BLOCKS = 16
_STEPS = 80
_FREQUENCIES = np.array([0.8, 1.6])[:, None, None, None]
_TRAPEZOID = 0.05  # The share of a change that this rule is expected to miss.


class Guess(NamedTuple):
    """`error` is about each entry's standard error if the others are known, or else 0."""

    theta: np.ndarray
    error: np.ndarray


def guess_from_tracks(
    parameters: Parameters, points: Points, noise: np.ndarray, hidden: np.ndarray
) -> Guess:
    """`noise` is that of the observations. Hidden coordinates start at `hidden`."""
    ends = points.ends[points.age[points.ends] > bool(points.hidden)]
    ends = ends[np.argsort(points.t[ends], kind="stable")]
    blocks = int(np.clip(len(ends) // 64, 1, _BLOCKS))
    ends = ends[
        np.linspace(0, len(ends) - 1, min(len(ends), _POINTS) // blocks * blocks).astype(int)
    ]
    ends, rows = ends.reshape(blocks, -1), list(points.observed)
    start, end, blur = np.zeros((3, points.dim, *ends.shape))
    start += hidden[:, None, None]
    start[rows], end[rows] = points.values[:, ends - 1], points.values[:, ends]
    blur[rows] = 2 * np.square(noise)[:, None, None]
    gaps = points.t[ends] - points.t[ends - 1]
    rates = Pointwise(parameters, points.shape, start, points.t[ends - 1], points.track[ends])
    if points.hidden:
        if (
            found := _imputed(functools.partial(rates, _awake(parameters)), points, ends, start)
        ) is None:
            return Guess(parameters.start, 0 * parameters.start)
        start[points.hidden], end[points.hidden] = found
    moves = end - start
    # A coordinate without noise of its own is regressed on, and so is one that told the hidden.
    is_quiet: Any = ~_diagonal(rates(_awake(parameters), start).noise).any(axis=(1, 2))
    is_quiet[rows] |= bool(points.hidden)
    blur += (is_quiet * spread(moves.reshape(len(moves), -1).T) ** 2)[:, None, None]
    steps = _EulerSteps(lambda theta: rates(theta, start), moves, gaps, blur)
    summit = _best(parameters, Surface(steps.gaussian, parameters.limits, is_gaussian=True))
    if summit and rates.marks.parts:
        surface = Surface(steps.with_jumps, parameters.limits, is_gaussian=False)
        summit = search(surface, summit.theta, Budget(_STEPS), widely=True) or summit
    return _as_guess(parameters, summit)


def _imputed(
    rates: Callable[[np.ndarray], Rates], points: Points, ends: np.ndarray, x: np.ndarray
) -> np.ndarray | None:
    """The hidden coordinates that explain the moves up to each start and each end, if any do."""
    rows, base = list(points.observed), rates(x).velocity
    nudged = [rates(x + np.eye(len(x))[k][:, None, None]).velocity for k in points.hidden]
    slope = np.nan_to_num(np.array(nudged) - base)[:, rows].T
    if not slope.any():
        return None
    found = []
    for at in (ends - 1, ends):
        speeds = (points.values[:, at] - points.values[:, at - 1]) / (
            points.t[at] - points.t[at - 1]
        )
        found.append((np.linalg.pinv(slope) @ (speeds - base[rows]).T[..., None])[..., 0].T)
    return x[points.hidden] + found


class _EulerSteps(NamedTuple):
    rates: Callable[[np.ndarray], Rates]
    moves: np.ndarray
    gaps: np.ndarray
    blur: np.ndarray

    def gaussian(self, theta: np.ndarray) -> Terms:
        rates = self.rates(theta)
        variance = self.gaps * _diagonal(rates.noise + rates.scatter) + self.blur + 0 * rates.rate
        return _gaussian_terms(self.gaps * rates.velocity - self.moves, variance)

    def with_jumps(self, theta: np.ndarray) -> Terms:
        """No jump, or one of two counts that have the mean and the variance of the others."""
        rates = self.rates(theta)
        expected = np.maximum(rates.rate * self.gaps, 1e-300)
        some = -np.expm1(-expected)
        beyond = (expected / some - 1).clip(0)
        variance = ((1 + beyond) * (expected - beyond)).clip(0)
        down = beyond / np.sqrt(1 + beyond)  # So that the counts are 1 and 2 when jumps are rare.
        up = np.where(beyond > 1e-6, variance / down, 1)
        lead = down / (down + up)
        counts = np.array([0 * up, 1 + beyond - down, 1 + beyond + up])
        weights = np.array([1 - some, some * (1 - lead), some * lead])
        mean = rates.push / (expected / self.gaps)
        variance = _diagonal(rates.scatter) / (expected / self.gaps) - mean**2
        miss = self.moves - self.gaps * (rates.velocity - rates.push) - counts[:, None] * mean
        total = self.gaps * _diagonal(rates.noise) + self.blur + counts[:, None] * variance
        logs = np.log(weights) - (miss**2 / total + np.log(total)).sum(1) / 2
        top = logs.max(0)
        return Terms((top + np.log(np.exp(logs - top).sum(0))).ravel(), None, None)


def guess_from_clouds(parameters: Parameters, ts: np.ndarray, clouds: list[np.ndarray]) -> Guess:
    """One cloud alone is taken to be stationary."""
    kept, shape = evenly_spaced(len(ts), 2 * _BLOCKS), clouds[0].shape[1:]
    ts, clouds = ts[kept], [clouds[k].reshape(len(clouds[k]), -1) for k in kept]
    size = min(max(map(len, clouds)), max(_POINTS // len(ts), 256))
    x = np.array([_resized(cloud, size) for cloud in clouds]).transpose(2, 0, 1)
    rates = Pointwise(parameters, shape, x, ts[:, None], np.arange(size))
    balance = _Balance(ts, x, np.array([*map(len, clouds)]).clip(max=size))
    surface = Surface(lambda theta: balance(rates(theta)), parameters.limits, is_gaussian=True)
    return _as_guess(parameters, _best(parameters, surface))


def _resized(cloud: np.ndarray, size: int) -> np.ndarray:
    ranks = ((np.arange(size) + 0.5) / size * len(cloud)).astype(int)
    return cloud[np.argsort(cloud[:, 0])[ranks]]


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
        pace = 1j * _FREQUENCIES * drift - _FREQUENCIES**2 * _diagonal(rates.noise / cov) / 2
        if rates.rate.any():
            rate = np.maximum(rates.rate, 1e-300)
            mean = rates.push / self.unit / rate
            variance = _diagonal(rates.scatter / cov) / rate - mean**2
            phase = 1j * _FREQUENCIES * mean
            pace += rates.rate * (np.expm1(phase - _FREQUENCIES**2 * variance / 2) - phase)
        found = self._stacked(velocity, turned + turned.swapaxes(0, 1) + noise, pace * self.waves)
        found = found.mean(-1)
        if len(self.gaps):
            misses = (self.gaps * (found[:, 1:] + found[:, :-1]) / 2 - self.change) / self.error
        else:  # A model that stands still keeps any law, so only ratios to the noise count.
            misses = found * np.sqrt(self.size) / _diagonal(noise).mean()
        return _gaussian_terms(misses.reshape(1, -1), np.ones((1, misses.size)))

    def _stacked(self, linear: np.ndarray, square: np.ndarray, waves: np.ndarray) -> np.ndarray:
        return np.concatenate([linear, square[self.pairs], *waves.real, *waves.imag])


def _diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices[np.diag_indices(len(matrices))]


def _gaussian_terms(excess: np.ndarray, variance: np.ndarray) -> Terms:
    excess, variance = (a.reshape(len(a), -1) for a in (excess, variance))
    return Terms(-(excess**2 / variance + np.log(variance)).sum(0) / 2, excess, variance)


def _awake(parameters: Parameters) -> np.ndarray:
    """The start without zeros, at which a parameter can hide the others, or silence the noise."""
    start = parameters.start
    return np.where(
        parameters.is_idle, parameters.move(start, np.where(parameters.high > start, 1, -1)), start
    )


def _best(parameters: Parameters, surface: Surface) -> Summit | None:
    best = None
    for start in (parameters.start, _awake(parameters))[: 1 + parameters.is_idle.any()]:
        found = search(surface, start, Budget(_STEPS), widely=True)
        if found and (best is None or found.spot.value > best.spot.value + 1):
            best = found
    return best


def _as_guess(parameters: Parameters, summit: Summit | None) -> Guess:
    if summit is None:
        return Guess(_awake(parameters), 0 * parameters.start)
    is_plain = summit.theta == summit.spot.u
    return Guess(summit.theta, summit.slopes.axes(summit.free)[2] * is_plain)
