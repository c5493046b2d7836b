"""A drift's mean Jacobian over a cloud, by finite differences, which every model allows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.numerics import ulp_of
from mvjax._equation.measure import Measure
from mvjax._equation.model.dynamics import Dynamics
from mvjax._equation.model.sample import Sample

_DIRECTIONS = 12  # In more dimensions, Arnoldi's method finds those that matter.


class DriftJacobians(NamedTuple):
    """Jacobians in a basis of m directions, scaled to the cloud, so that they have no unit of x."""

    local: Array  # `(m, m)`, for b1.
    rest: Array  # `(2, m, m)`, for the rest: if one particle moves, and if the whole law does.
    # `(2, d)`: the whole drift's slope along each coordinate, for both kinds of move.
    diagonal: Array
    bend: Array  # How much b1's slope varies over the cloud.


def drift_jacobians(
    dynamics: Dynamics,
    t: Array,
    sample: Sample,
    n: int,
    fd_step: Array,
    *,
    mean_jumps: bool = False,
) -> DriftJacobians:
    """From a sample of a run's `n` particles, with a `(d,)` finite-difference step.

    With `mean_jumps`, the mean of the jumps that are not compensated counts as a drift.
    """

    def drifts(move: Array, law_move: Array) -> tuple[Array, Array]:
        def moved(by: Array) -> Sample:
            return sample._replace(points=sample.points + by.reshape(dynamics.shape))

        def both(x: Array, mu: Measure) -> tuple[Array, Array]:
            rest = dynamics.compensated_mean_field_drift(t, x, mu)
            rest += dynamics.jumps.uncompensated_mean(t, x, mu) if mean_jumps else 0
            return dynamics.local_drift(t, x, mu).ravel(), rest.ravel()

        return moved(move).each(both, moved(law_move).measure(n, dynamics.model))

    return _by_differences(drifts, fd_step, len(sample.points))


def _by_differences(
    drifts: Callable[..., tuple[Array, Array]], fd_step: Array, probes: int
) -> DriftJacobians:
    dim = len(fd_step)
    count = min(dim, _DIRECTIONS)
    guesses = np.eye(dim) if dim == count else np.random.default_rng(0).normal(size=(count, dim))

    # Iteration -1 moves nothing. Both ends of a difference must come from the same compiled code,
    # or they would be rounded differently.
    def probe(carry: tuple[Array, ...], item: Any) -> tuple[tuple, tuple]:
        (basis, last, still), (k, direction) = carry, item
        if dim > count:
            direction = _orthonormal(_orthonormal(last, basis) + 1e-3 * direction, basis)
        direction *= k >= 0
        move = fd_step * direction
        values = jnp.stack([*drifts(move, 0 * move), drifts(move, move)[1]])
        still = jnp.where(k < 0, values, still)
        changes = (values - still) / fd_step
        clear = jnp.isfinite(changes) & (jnp.abs(values - still) > 2 * ulp_of(still))
        changes = jnp.where(clear, changes, 0)
        mean, bend = changes.mean(axis=1), (changes[0] @ direction).std()
        return (basis.at[k].set(direction), mean[0] + mean[1], still), (mean, bend)

    start = [jnp.zeros(shape, fd_step.dtype) for shape in [(count, dim), (dim,), (3, probes, dim)]]
    items = np.arange(-1, count), guesses[np.arange(-1, count)].astype(fd_step.dtype)
    (basis, _, _), (responses, bends) = lax.scan(probe, tuple(start), items)
    responses = responses[1:]
    matrices = jnp.einsum("id,jpd->pij", basis, responses)
    whole = responses[:, :1] + responses[:, 1:]
    diagonal = (basis[:, None] * whole).sum(axis=0) / (basis**2).sum(axis=0)
    return DriftJacobians(matrices[0], matrices[1:], diagonal, bends.max())


def _orthonormal(v: Array, basis: Array) -> Array:
    v /= jnp.maximum(jnp.abs(v).max(), jnp.finfo(v.dtype).tiny)
    for _ in range(2):
        v -= (basis @ v) @ basis
    return v / jnp.maximum(jnp.linalg.norm(v), jnp.finfo(v.dtype).eps)


def fd_step_for(spread: Array, ulp: Array, noise_move: Array, drift_move: Array) -> Array:
    """A finite-difference step that is small for a cloud, but stands clear of rounding.

    A cloud with no spread takes its size from how far a step's noise or drift moves it.
    """
    bare = jnp.where(
        noise_move > 0, jnp.maximum(noise_move / 16, ulp), jnp.maximum(drift_move / 64, 128 * ulp)
    )
    size = jnp.where(spread > 16 * ulp, jnp.maximum(spread / 16, 4 * ulp), bare)
    return 2 * ulp_of(size) / jnp.finfo(size.dtype).eps  # A power of 2 is added to x exactly.
