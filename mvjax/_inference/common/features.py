"""The statistics that a fit matches, and their weights."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

_FREQUENCIES = (0.7, 1.4, 2.4)


def basis(u: Array) -> Array:
    """Moments to order two, and waves, of points `(d, N)` that have a spread of about 1.

    The waves see the law's shape. Unlike higher moments, they are not at the mercy of its tails.
    """
    rows = [u, u**2, *(wave(w * u) for w in _FREQUENCIES for wave in (jnp.sin, jnp.cos))]
    for a, b in itertools.combinations(u, 2):
        waves = [wave(a + sign * b) for sign in (1, -1) for wave in (jnp.sin, jnp.cos)]
        rows.append(jnp.stack([a * b, *(waves if len(u) <= 3 else [])]))
    return jnp.concatenate(rows)


def spread(points: np.ndarray) -> np.ndarray:
    """Each coordinate's standard deviation, or if it does not vary, its size or 1."""
    deviation, size = points.std(axis=0), np.abs(points).max(axis=0)
    return np.where(deviation > 1e-13 * size, deviation, np.where(size > 0, size, 1.0))


def whitener(values: Any, *, centre: bool = True) -> np.ndarray:
    """The matrix that makes the rows of `(K, N)` values uncorrelated, with variance 1.

    A ridge keeps it from trusting directions that N points cannot have measured.
    """
    values = np.asarray(values, float)
    values = values - values.mean(axis=1, keepdims=True) * centre
    size = np.sqrt((values**2).mean(axis=1))
    size = np.where(size > 1e-6, size, 1.0)
    unit = values / size[:, None]
    variances, axes = np.linalg.eigh(unit @ unit.T / unit.shape[1])
    ridge = 1e-3 + 0.3 * len(unit) / unit.shape[1]
    return (axes / np.sqrt(np.maximum(variances, 0) + ridge)).T / size


def held_out_shift(values: Any, white: np.ndarray) -> np.ndarray:
    """How the rows' means would seem to move if each point were weighted by the others alone.

    A rare point widens the covariance that weighs it, and so counts too little. Leaving it out
    divides its share by 1 - h, where h is its leverage (the Sherman-Morrison formula).
    """
    values = np.asarray(values, float)
    centred = values - values.mean(axis=1, keepdims=True)
    leverage = np.square(white @ centred).sum(axis=0) / values.shape[1]
    return (centred * leverage / (1 - leverage)).mean(axis=1)
