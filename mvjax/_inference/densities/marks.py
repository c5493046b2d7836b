"""The law of the marks as a few Gaussians, and the jumps that each of them makes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e

from mvjax._equation.laws import Normal, is_built_in
from mvjax._inference.densities.coefficients import CoefficientArgs, Coefficients, Setting
from mvjax._inference.densities.matrices import added, outer

_PARTS = 5
_MOST_ATOMS = 12
_OVERLAP = 0.25  # Each part's share of a normal law's variance.
_SWEEPS = 60


class JumpMoments(NamedTuple):
    """For each part along the last axis: how often it comes, and γ's mean and covariance."""

    rate: Array
    mean: Array
    cov: Array


class Marks:
    """Each mark law as a mixture of Gaussian parts. The nodes of its rule are shared out only once.

    So the parts move smoothly with the law's parameters. Without `theta`, each law is one part.
    """

    def __init__(self, coefficients: Coefficients, theta: np.ndarray | None = None) -> None:
        self.coefficients = coefficients
        self._shares = {
            k: np.ones((1, 1)) if theta is None else _shares(coefficients, k, theta)
            for k in coefficients.sources
        }
        self.parts = sum(map(len, self._shares.values()))

    def setting(self, theta: np.ndarray) -> Setting:
        """The parameters, and each source's masses of parts and `(2k, k, parts)` sigma points."""
        found, rules = {}, jax.device_get(self.coefficients.rules(theta)) if self.parts else {}
        for k, (nodes, weights) in rules.items():
            mass = (self._shares[k] * weights).sum(-1).clip(1e-300)
            within = self._shares[k] * weights / mass[:, None]
            gaps = nodes - (mean := within @ nodes.T)[..., None]
            cov = np.nan_to_num((gaps * within[:, None]) @ gaps.swapaxes(1, 2))
            ridge = np.eye(len(nodes)) * (1e-14 * np.abs(cov) + 1e-300)
            steps = np.sqrt(len(nodes)) * np.linalg.cholesky(cov + ridge).T
            found[k] = mass, mean.T + np.concatenate([steps, -steps])
        return Setting(theta, found)

    def jump_moments(self, at: CoefficientArgs, x: Array) -> JumpMoments:
        """The rate, the mean and the covariance of each part's jump, for one particle."""
        coefficients, found = self.coefficients, []
        for k, (mass, points) in at.setting.marks.items():
            jump = jax.vmap(lambda z, k=k: coefficients.jump(k, at, x, z), -1, -1)
            sizes = [jump(marks) for marks in points]
            mean = added(sizes) / len(sizes)
            cov = added(outer(size - mean) for size in sizes) / len(sizes)
            found.append(JumpMoments(mass * coefficients.rate(k, at, x), mean, cov))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *found)

    def total_rate(self, at: CoefficientArgs, x: Array) -> Array:
        return added(self.coefficients.rate(k, at, x) for k in self._shares)


def _shares(coefficients: Coefficients, source: int, theta: np.ndarray) -> np.ndarray:
    """`(parts, nodes)`, and each column sums to 1."""
    law = coefficients.sources[source].marks
    is_normal = isinstance(law, Normal) and is_built_in(law)
    if is_normal and coefficients.is_linear() and coefficients.jumps_linearly(source):
        return np.ones((1, 1))
    nodes, weights = jax.device_get(coefficients.rules(theta)[source])
    if len(weights) <= _MOST_ATOMS:
        return np.eye(len(weights))
    middle, spread = np.median(nodes, axis=1), np.subtract(*np.quantile(nodes, [0.9, 0.1], axis=1))
    nodes = ((nodes.T - middle) / np.where(spread > 0, spread, 1)).T
    shares = _by_rank(np.sqrt(np.arange(1, len(nodes) + 1)) @ nodes, weights)
    for _ in range(0 if is_normal else _SWEEPS):
        shares = _sharpened(shares, nodes, weights)
    return shares


def _by_rank(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The shares that split a normal law at Gauss and Hermite's nodes, for any law by its ranks."""
    from scipy import special  # It takes a while to import.

    order, level = np.argsort(values), np.empty(len(values))
    level[order] = np.cumsum(weights[order]) - weights[order] / 2
    centres, masses = hermite_e.hermegauss(_PARTS)
    gaps = special.ndtri(level.clip(1e-15, 1 - 1e-15)) - np.sqrt(1 - _OVERLAP) * centres[:, None]
    return special.softmax(np.log(masses)[:, None] - gaps**2 / (2 * _OVERLAP), axis=0)


def _sharpened(shares: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One sweep of the EM algorithm for a Gaussian mixture."""
    from scipy import special

    logs = []
    for masses in shares * weights + 1e-300:
        gaps = nodes - (nodes @ masses / masses.sum())[:, None]
        cov = (gaps * masses) @ gaps.T / masses.sum() + 1e-6 * np.eye(len(nodes))
        distance = (gaps * np.linalg.solve(cov, gaps)).sum(axis=0)
        logs.append(np.log(masses.sum()) - (distance + np.linalg.slogdet(cov)[1]) / 2)
    return special.softmax(logs, axis=0)
