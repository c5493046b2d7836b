"""Quadrature rules that assume no smoothness."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from mvjax._compiler.usercode import call_plainly


class Rule(NamedTuple):
    """A quadrature rule.

    `error` bounds its error, as a share of the integrand's root mean square.
    """

    nodes: Any
    weights: Any
    error: float = 0.0


class QuantileLevels(NamedTuple):
    """A rule on (0, 1), whose nodes are 1 - p where `upper`, and otherwise p."""

    upper: np.ndarray
    p: np.ndarray
    weights: np.ndarray
    error: float


@functools.cache
def even_levels(count: int, shape: tuple[int, ...]) -> QuantileLevels:
    """About `count` levels of equal weight, so that a jump in the integrand costs 1 / (2 count)."""
    dim = math.prod(shape)
    upper, p, weights, error = _on_a_line(count) if dim == 1 else _on_a_lattice(count, dim)
    return QuantileLevels(
        upper.reshape(-1, *shape), p.reshape(-1, *shape), weights / weights.sum(), error
    )


def _on_a_line(count: int) -> QuantileLevels:
    """The trapezoid rule after a change of variable that is linear within, and geometric outside.

    It stays accurate to many digits for a smooth integrand, however that grows in the tails.
    """
    step, depth = (0.5, 60) if count >= 512 else (1.5, 18)
    half = count // 2 * step
    v = half - np.arange(step / 2, half + depth, step)
    p, weights = np.logaddexp(0, v) / (2 * half), np.exp(-np.logaddexp(0, -v))
    return QuantileLevels(
        np.repeat([False, True], len(v)), np.tile(p, 2), np.tile(weights, 2), 2 / count
    )


def _on_a_lattice(count: int, dim: int) -> QuantileLevels:
    """Kronecker's sequence, moved so that each coordinate alone has evenly spaced levels."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / dim)
    points = np.arange(count)[:, None] * root ** -np.arange(float(dim)) % 1
    u = (points.argsort(axis=0, kind="stable").argsort(axis=0) + 0.5) / count
    return QuantileLevels(u > 0.5, np.minimum(u, 1 - u), np.ones(count), 2 * count**-0.7)


def unit_rule(nodes: int, panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Gauss and Legendre's nodes and weights on equal panels of [0, 1]."""
    u, weights = legendre.leggauss(nodes)
    starts = np.arange(panels)[:, None]
    return ((starts + (u + 1) / 2) / panels).ravel(), np.tile(weights / 2 / panels, panels)


def sample_of(law: Any, key: Any) -> Array:
    """One draw from a law, by its own `sample`."""
    return jnp.asarray(call_plainly(f"{type(law).__name__}.sample", law.sample, key))


def sampled_rule(law: Any, count: int = 512) -> Rule:
    """A Monte Carlo rule of `count` draws from a law. Rules of different sizes are independent."""
    keys = jax.random.split(jax.random.key(count), count)
    nodes = jax.vmap(lambda key: sample_of(law, key))(keys)
    return Rule(nodes, np.full(count, 1 / count), 4.5 / count**0.5)
