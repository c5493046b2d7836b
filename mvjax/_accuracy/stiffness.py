"""How far a scheme's step is from following the drift's linear modes."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._accuracy.memory import History, kept_share
from mvjax._model.slopes import Slopes
from mvjax._schemes.scheme import Scheme

# The relative errors in a mode's variance that count as stiff. Euler's step meets the first at a
# third of its stability limit. An oscillation gains energy long before that, and so has its own.
_DECAYING, _OSCILLATING = 0.5, 0.2
_GOOD_ENOUGH = 0.05
_SETTLING = 0.8  # What a step may leave of a mode that is gone within a few.
_FEWEST_STEPS = 8
_AT_FIRST = 3.0  # In so few steps, the edge of a wide start counts only near the stability limit.


class Modes(NamedTuple):
    """Complex rates per step, `(samples, 2, modes)`: for one particle, and for the whole law."""

    local: Array  # The part from b1, or for an explicit scheme all of it.
    rest: Array
    bend: Array


def modes_of(scheme: Scheme, slopes: Slopes) -> Modes:
    local = slopes.local[:, None]
    whole = jnp.nan_to_num(local + slopes.rest, posinf=0, neginf=0)
    bend = slopes.bend[:, None, None] * scheme.implicit
    if whole.shape[-1] == 1:
        rates, own = whole[..., 0] + 0j, jnp.broadcast_to(local, whole.shape)[..., 0] + 0j
    elif scheme.implicit:
        rates, vectors = jnp.linalg.eig(whole)
        own = jnp.diagonal(jnp.linalg.solve(vectors, local @ vectors), axis1=-2, axis2=-1)
    else:
        rates = own = jnp.linalg.eigvals(whole)
    own = jnp.where(jnp.isfinite(own) & scheme.implicit, own, rates)
    return Modes(own, rates - own, bend)


def _errors(scheme: Scheme, modes: Modes, steps: Array) -> tuple[Array, Array]:
    """The relative error in each mode's variance after so many steps, and what would be too much.

    A growing mode is judged as the decaying one that is as fast.
    """
    z = modes.local + modes.rest
    local, rest = (jnp.where(z.real > 0, -part.conj(), part) for part in modes[:2])
    change, noise = scheme.respond(local, rest)
    gain = jnp.log1p(jnp.maximum(2 * change.real + jnp.abs(change) ** 2, -1 + 1e-7))
    ratio = noise * _sum(gain, steps) / _sum(gain, 1) / _sum(-2 * jnp.abs(z.real), steps)
    error = jnp.nan_to_num(jnp.maximum(ratio, 1 / ratio) - 1, nan=jnp.inf)
    if scheme.implicit:  # The law's own modes have no noise to misjudge, so they need only settle.
        settles = (np.arange(2) == 1)[:, None] & (jnp.abs(1 + change) < _SETTLING)
        error = jnp.where(settles, 0, error)
    limit = jnp.where(jnp.abs(z.imag) > jnp.abs(z.real), _OSCILLATING, _DECAYING)
    # An implicit stage is linearised. These factors are fitted to its error in cubic wells.
    bent = modes.bend * jnp.minimum(0.2, 2 / jnp.abs(z).max(axis=-1, keepdims=True))
    return jnp.maximum(error, bent), jnp.where(bent > error, _OSCILLATING, limit)


def _sum(rate: Array, steps: Array | int) -> Array:
    """∫ exp(rate s) ds from 0 to `steps`."""
    return jnp.where(jnp.abs(rate * steps) > 1e-6, jnp.expm1(rate * steps) / rate, steps)


def stiffness(scheme: Scheme, modes: Modes, history: History, age: Array) -> tuple[Array, Array]:
    """The error at each sample, or 0 if it is bearable, and the sample at which it arose."""
    error, limit = _errors(scheme, modes, jnp.maximum(age, _FEWEST_STEPS)[:, None, None])
    limit = jnp.where(age[:, None, None] < _FEWEST_STEPS, _AT_FIRST, limit)
    fresh = jnp.where((error > limit) & history.valid[:, None, None], error, 0).max(axis=(1, 2))
    kept = kept_share(history, history.spread, 2).min(axis=-1)

    def carry_on(old: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
        left = jnp.minimum(jnp.minimum(old[0], 1) * item[1], old[0])
        new = jnp.where(item[0] > 0, item[0], left), jnp.where(item[0] > 0, item[2], old[1])
        return new, new

    index = jnp.arange(len(fresh))
    errors, origins = lax.scan(carry_on, (0 * age[0], index[0]), (fresh, kept, index))[1]
    return jnp.where((fresh > 0) | (errors > _DECAYING), errors, 0), origins


def sufficient_share(scheme: Scheme, modes: Modes, sample: Array, age: Array) -> Array:
    """The share of the step, a power of 2, at and below which one sample's modes are followed."""
    shares = (0.5 ** np.arange(1, 41)).astype(age.dtype)[:, None, None]
    finer = Modes(*(shares * part[sample] for part in modes))
    error = _errors(scheme, finer, jnp.maximum(age, _FEWEST_STEPS) / shares)[0]
    return jnp.where(error > _GOOD_ENOUGH, shares, 1).min() / 2
