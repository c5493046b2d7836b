"""What a step gets wrong of the jumps: in their compensator, and below their cutoff."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mvjax._base.sums import root, root_mean_square
from mvjax._laws.levy import Source
from mvjax._laws.rules import Rule
from mvjax._measure.measure import Measure
from mvjax._model.compensator import FINE
from mvjax._model.jumps import Jumps
from mvjax._model.model import defines


class SmallJumps(NamedTuple):
    """What a Gaussian leaves out of the small jumps in a time h. All are lengths."""

    shift: Array
    scatter: Array
    skew: Array  # The cube root of the third cumulant.
    tails: Array  # The fourth root of the fourth.


def compensator_error(jumps: Jumps, t: Array, x: Array, mu: Measure) -> Array | None:
    """How far the compensator is from that of a finer rule. None if it is exact."""
    own = defines(jumps.model, "compensator")
    gap: Any = jumps.compensator(t, x, mu) if own else 0
    doubt, least, judged = jnp.zeros_like(x), jnp.zeros_like(x), own
    for k, source in enumerate(jumps.sources):
        used = None if own or not source.compensated else jumps.mean_jump(k, t, x, mu)
        if not source.compensated or (used and used.exact):
            continue
        count, judged = used and used.nodes, True
        nodes, weights, error = _reference(source, count)
        sizes = jax.vmap(functools.partial(jumps.size, k, t, x, mu))(jnp.asarray(nodes, x.dtype))
        weights, rate = (jnp.asarray(a, x.dtype) for a in (weights, source.intensity(t, x, mu)))
        value: Any = used.value if used else 0
        gap += rate * (value - weights @ sizes)
        bound = rate * error * root_mean_square((sizes.T * root(weights * len(weights))).T)
        if count:  # Two fine rules are alike, and may agree by chance.
            least += bound / 4
        else:
            doubt += bound
    return jnp.copysign(jnp.maximum(jnp.abs(gap) - doubt, least), gap) if judged else None


def _reference(source: Source, count: int | None) -> Rule:
    """A rule that shares no nodes with the one in use, and is finer."""
    if source.is_finite:
        return source.fine_rule(0)
    if count == FINE or not source.has_gauss_rule:
        return source.fine_rule(3 * FINE // 2 + 8)
    return source.fine_rule(768)


def small_jumps_error(jumps: Jumps, t: Array, x: Array, mu: Measure, h: Array) -> SmallJumps | None:
    """The Gaussian has the variance that the small jumps would have if γ were linear in z."""
    if not jumps.small:
        return None
    parts = []
    for k in jumps.small:
        source = jumps.sources[k]
        nodes, masses = (jnp.asarray(a, x.dtype) for a in source.small_rule())
        sizes = jax.vmap(functools.partial(jumps.size, k, t, x, mu), out_axes=-1)(nodes)
        linear = jumps.slope(k, t, x, mu)[..., None] * nodes
        parts.append((sizes, linear, h * masses, h * masses * (1 - source.compensation)))
    sizes, linear, masses, free = (jnp.concatenate(a, axis=-1) for a in zip(*parts, strict=True))
    unit = jnp.maximum(jnp.abs(sizes).max(axis=-1), jnp.abs(linear).max(axis=-1))
    sizes, linear = (a / jnp.where(unit > 0, unit, 1)[..., None] for a in (sizes, linear))
    return SmallJumps(
        shift=unit * ((sizes - linear) @ free),
        scatter=unit * root(jnp.abs((sizes**2 - linear**2) @ masses)),
        skew=unit * jnp.cbrt(sizes**3 @ masses),
        tails=unit * root(sizes**4 @ masses, 4),
    )
