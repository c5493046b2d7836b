"""The extreme of a function within one step of a particle's path.

Along the function's gradient the path is taken for a Brownian bridge. With an exponential number e,
one of variance s² that moves by Δ peaks (√(Δ² + 2 s² e) - |Δ|) / 2 above its higher end. The
function is evaluated at that point of the state space, so the result is a value that it does take,
and it is exact for any monotone function of a Brownian motion.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from mvjax._equation.measure import Measure, hits_in, lift, weigh
from mvjax._equation.model import noise_term
from mvjax._solver.noise import extreme_exponentials
from mvjax._solver.step.apply_walls import path_end
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.state import State

_UNROLLED = 8  # So many entries of a function's value are written out one by one.


def largest_in_step(
    step: RawStep, f: Callable[..., PyTree], sign: int, before: State, after: State
) -> PyTree:
    """For each particle and entry, the f that makes `sign * f` largest after the step's start."""
    t1, hits = step.t + step.h, hits_in(before.carried)

    def one(mu: Measure, x: Array, start: Array, end: Array, e: Array, stays: Array) -> PyTree:
        def signed(t: Array, y: Array) -> Array:
            return sign * ravel_pytree(f(t, step.dynamics.box(mu).nearest_inside(y), mu))[0]

        def peak(k: int | Array) -> Array:
            slope = lax.stop_gradient(jax.grad(lambda y: signed(t1, y)[k])(end))
            rises, point = _peak_of_bridge(step, mu, start, end, slope, e)
            return signed(jnp.where(rises, t1, step.t), point)[k]

        last, unravel = ravel_pytree(f(t1, x, mu))
        if len(last) <= _UNROLLED:
            peaks = jnp.stack([*map(peak, range(len(last)))])
        else:
            peaks = jax.vmap(peak)(jnp.arange(len(last)))
        # A peak outside f's domain is NaN, and does not count.
        counts = peaks > sign * last if stays is None else (peaks > sign * last) & ~stays
        return unravel(jnp.where(counts, sign * peaks, last))

    e = extreme_exponentials(step.noise, step.start, upper=sign > 0)
    ends = after.x, before.x, path_end(after)
    return lift(one, after.measure(step), *ends, e, hits and hits.absorbed)


def _peak_of_bridge(
    step: RawStep, mu: Measure, start: Array, end: Array, slope: Array, e: Array
) -> tuple[Array, Array]:
    """Whether the end is the higher one along the `slope`, and the highest point."""
    dynamics, steepest = step.dynamics, jnp.abs(slope).max()
    slope = jnp.where(steepest > 0, slope / steepest, 0)
    change = (slope * (end - start)).sum()
    higher = jnp.where(change > 0, end, start)
    noises = [dynamics.diffusion] * dynamics.has_diffusion
    noises += [dynamics.common_diffusion] * dynamics.has_common_noise
    if not noises:
        return change > 0, higher
    taming = step.noise_taming(step.t, start, mu)

    def covariance_with_slope(g: Array) -> Array:
        along = weigh(slope, taming)
        loading = (g * along.reshape(-1, 1)).sum(axis=0) if g.ndim == 2 else g * along
        return step.h * weigh(noise_term(g, loading, start), taming)

    direction = sum(covariance_with_slope(g(step.t, start, mu)) for g in noises)
    variance = (slope * direction).sum()
    safe = jnp.where(variance > 0, variance, 1)
    excess = (jnp.sqrt(change**2 + 2 * safe * e) - jnp.abs(change)) / 2
    return change > 0, higher + direction / safe * excess
