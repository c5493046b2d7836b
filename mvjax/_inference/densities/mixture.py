"""The law after a gap in which a particle may have jumped, as a mixture of Gaussians.

One Gaussian has no jump. Others have one, at each of a few times and for each part of the marks'
law, and are carried through the model in full. For more jumps those responses are added up: two
by their kinds, and the rest by their mean and covariance.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mvjax._equation.laws import unit_rule
from mvjax._inference.densities.coefficients import CoefficientArgs
from mvjax._inference.densities.flow import Flow, Gaussian, Locate, over_points
from mvjax._inference.densities.matrices import congruence, outer

_INSTANTS = 4
_COUNTED = 5  # The jumps that are counted exactly. Higher counts share two Gaussians.


class Mixture(NamedTuple):
    """C Gaussians in each of L lanes: `(C, L)` weights, `(d, C, L)` means, `(d, d, C, L)`
    covariances.
    """

    weight: Array
    mean: Array
    cov: Array

    def merged(self) -> "Mixture":
        """One Gaussian with the same moments. Further axes between C and L are kept."""
        mass = self.weight.sum(0, keepdims=True)
        share = self.weight / jnp.maximum(mass, 1e-300)
        mean = (share * self.mean).sum(1, keepdims=True)
        cov = (share * (self.cov + outer(self.mean - mean))).sum(2, keepdims=True)
        return Mixture(mass, mean, cov)


def forecast(
    flow: Flow, state: Gaussian, locate: Locate, t: Array, span: Array, count: ArrayLike
) -> tuple[list[Mixture], list[Mixture]]:
    """From one Gaussian in each lane: the law in parts, and a shorter mixture with the same
    moments.
    """
    lanes, (shares, weights) = len(t), unit_rule(_INSTANTS)

    # The last copy goes through the whole gap.
    waits, copies = (np.append(shares, 1)[:, None] * span).ravel(), _INSTANTS + 1
    state = jax.tree.map(lambda a: jnp.tile(a, copies), state._replace(hazard=0 * state.mean[0]))
    state = flow(state, locate, jnp.tile(t, copies), waits, count)
    before, unjumped = (jax.tree.map(lambda a, s=s: a[..., s], state) for s in _cut_at(-lanes))
    when, left = (jnp.tile(t, copies) + waits)[:-lanes], (jnp.tile(span, copies) - waits)[:-lanes]
    rate, spread, jumped_state = _after_jump(flow, locate(when, before), before)
    end = flow(jumped_state.with_slope(), locate, when, left, count)

    def by_instant(a: Array) -> Array:
        return a.reshape(*a.shape[:-1], _INSTANTS, lanes)

    chance = by_instant(rate) * weights[:, None] * span
    shift = by_instant(end.mean) - unjumped.mean[:, None]
    responses = Mixture(chance, shift, by_instant(congruence(end.slope, spread)))
    single = Mixture(chance * jnp.exp(-by_instant(end.hazard)), *map(by_instant, end[:2]))
    single = jax.tree.map(lambda a: a.reshape(*a.shape[:-3], -1, lanes), single)
    several, by_count = _several(responses, unjumped)
    jumped = single.weight.sum(0) + by_count.weight.sum(0)
    factor = -jnp.expm1(-unjumped.hazard) / jnp.maximum(jumped, 1e-300)
    single, several, by_count = (
        m._replace(weight=m.weight * factor) for m in (single, several, by_count)
    )
    none = Mixture(jnp.exp(-unjumped.hazard), unjumped.mean, unjumped.cov)
    return [none, single, several], [none, single, by_count]


def _cut_at(index: int) -> tuple[slice, slice]:
    return slice(index), slice(index, None)


def _after_jump(flow: Flow, at: CoefficientArgs, state: Gaussian) -> tuple[Array, Array, Gaussian]:
    """Each part's rate, the covariance that it adds, and the Gaussian just after it."""

    def local(at: CoefficientArgs, x: Array) -> Any:
        def moved(x: Array) -> Any:
            jump_moments = flow.marks.jump_moments(at, x)
            return x[:, None] + jump_moments.mean, jump_moments

        slope, jump_moments = jax.jacfwd(moved, has_aux=True)(x)
        return jnp.nan_to_num(slope.swapaxes(1, 2), posinf=0, neginf=0), jump_moments

    slope, jump_moments = over_points(local, at, state.mean[:, 0])
    mean, cov = state.mean + jump_moments.mean, congruence(slope, state.cov) + jump_moments.cov
    return (
        jump_moments.rate,
        jump_moments.cov,
        Gaussian(mean, cov, None, state.hazard + 0 * jump_moments.rate),
    )


def _several(responses: Mixture, unjumped: Gaussian) -> tuple[Mixture, Mixture]:
    """Two jumps or more, in full and by their count alone.

    The `responses` to one have the axes (parts, instants, lanes).
    """
    if len(responses.weight) > 1:
        responses = jax.tree.map(lambda a: a.swapaxes(-3, -2), responses)
    kinds = jax.tree.map(lambda a: a[..., 0, :, :], responses.merged())
    expected, mean, cov = kinds.merged()
    share = kinds.weight / jnp.maximum(expected, 1e-300)
    i, j = np.triu_indices(len(share))
    counts, chances = _counts(expected[0])
    rest = (counts - 2)[:, None]
    mixture = Mixture(
        chances[:, None] * (np.where(i == j, 1, 2)[:, None] * share[i] * share[j]),
        (unjumped.mean + kinds.mean[:, i] + kinds.mean[:, j])[:, None] + rest * mean[:, None],
        (unjumped.cov + kinds.cov[:, :, i] + kinds.cov[:, :, j])[:, :, None]
        + rest * cov[:, :, None],
    )
    by_count = Mixture(chances, unjumped.mean + counts * mean, unjumped.cov + counts * cov)
    return jax.tree.map(lambda a: a.reshape(*a.shape[:-3], -1, a.shape[-1]), mixture), by_count


def _counts(expected: Array) -> tuple[Array, Array]:
    """Poisson's law from 2 on. Two points stand for its tail, with its mean and variance."""
    n = range(_COUNTED + 1)
    none = jnp.exp(-expected)
    chances = [none * expected**k / math.factorial(k) for k in n]
    mass = jnp.maximum(-jnp.expm1(-expected) - sum(chances[1:]), 0)
    is_clear = mass > 1e-9  # Whether the tail's mass stands clear of rounding.
    mean = jnp.where(is_clear, expected * (1 + chances[-1] / mass), _COUNTED + 1)
    variance = expected - (mean - expected) * (mean - _COUNTED - 1)
    spread = jnp.sqrt(jnp.where(is_clear, jnp.maximum(variance, 0), 0))
    counts = [*(k + 0 * expected for k in n[2:]), mean - spread, mean + spread]
    return jnp.stack(counts), jnp.stack([*chances[2:], *[mass * is_clear / 2] * 2])
