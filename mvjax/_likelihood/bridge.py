"""The density of a diffusion on a line, by a sum over the paths between two points.

The gap is cut into pieces, over each of which the law is a Gaussian, skewed as far as the noise
varies. Chapman and Kolmogorov's integrals join them, by the trapezoid rule on grids that follow
the paths from one point to the other.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._likelihood.coefficients import Situation
from mvjax._likelihood.flow import Flow, Gaussian, Locate, over_points
from mvjax._likelihood.points import Moves

_REACH = 4.5  # Standard deviations of the paths, on each side.
_NARROWEST = 0.55  # Of a grid's spacing. The rule may miss a narrower Gaussian, or count it twice.
_MOST_BEND = 0.3


def log_densities(flow: Flow, where: Any, moves: Moves, pieces: int, count: Any) -> Array:
    """By round and lane, with `count` steps in each piece."""
    return lax.map(lambda move: _of_round(flow, where(move.track), move, pieces, count), moves)


def _of_round(flow: Flow, locate: Locate, move: Moves, pieces: int, count: Any) -> Array:
    h = move.span / pieces
    nodes = np.linspace(-_REACH, _REACH, round(6 * pieces**0.5))[:, None]
    # The first grid is all at the start, and the last is all at the end.
    centres, widths, bends = (a[:, None] for a in _paths(flow, locate, move, pieces, count))
    u = bends * nodes
    grids = centres + widths * nodes * (1 + u / 2 + u**2 / 6)
    spacings = widths * (nodes[1] - nodes[0]) * (1 + u + u**2 / 2)

    def onwards(logs: Array, item: Any) -> tuple[Array, None]:
        k, here, there, spacing = item
        start = Gaussian.at(here[None])
        mean, variance = (
            a.reshape(here.shape) for a in flow(start, locate, move.t + k * h, h, count)[:2]
        )
        spread = jnp.sqrt(jnp.maximum(variance, (_NARROWEST * spacing) ** 2))
        bend = _limited(spread * _noise(flow, locate(move.t + k * h, start), (here + mean) / 2)[1])
        # These are the mean and the standard deviation of what `_normal_score` makes normal.
        sharpness = (1 + 0.75 * bend**2) / spread
        mean -= (bend / 2 + 0.875 * bend**3) / sharpness
        logs += jnp.log(sharpness * jnp.where(spacing > 0, spacing, 1 / len(nodes)))
        is_sound = jnp.isfinite(logs + mean)
        logs = jnp.where(is_sound, logs, -jnp.inf)
        mean, sharpness = (jnp.where(is_sound, a, 0) for a in (mean, sharpness))
        scores = [
            _normal_score((there - m) * s, b) for m, s, b in zip(mean, sharpness, bend, strict=True)
        ]
        terms = [log - y**2 / 2 for log, (y, _) in zip(logs, scores, strict=True)]
        top = jnp.stack(terms).max(0)
        total = sum(
            jnp.exp(term - top) * slope for term, (_, slope) in zip(terms, scores, strict=True)
        )
        return top + jnp.log(total / np.sqrt(2 * np.pi)), None

    items = np.arange(float(pieces)), grids[:-1], grids[1:], spacings[:-1]
    return lax.scan(onwards, jnp.zeros(grids.shape[1:]), items)[0][0]


def _normal_score(z: Array, bend: Array) -> tuple[Array, Array]:
    """log(1 + bend z) / bend to third order, which rises everywhere, and its slope."""
    u = bend * z
    return z * (1 - u / 2 + u**2 / 3), 1 - u + u**2


def _limited(bend: Array) -> Array:
    bend = jnp.nan_to_num(bend, posinf=0, neginf=0)
    return bend * lax.rsqrt(1 + (bend / _MOST_BEND) ** 2)


def _noise(flow: Flow, at: Situation, x: Array) -> tuple[Array, Array]:
    """g² and the slope of log g, at `(..., lanes)` points."""

    def local(at: Situation, x: Array) -> tuple[Array, Array]:
        variance, slope = jax.jvp(lambda x: flow.coefficients.variance(at, x), (x,), (1 + 0 * x,))
        return variance[0, 0], (slope / (2 * variance))[0, 0]

    return over_points(local, at, x[None])


def _paths(flow: Flow, locate: Locate, move: Moves, pieces: int, count: Any) -> list[Array]:
    """Where the paths are between the pieces, their spread, and how that grows with x."""
    h = move.span / pieces

    def onwards(state: Gaussian, k: Array) -> tuple[Gaussian, Any]:
        state = flow(state.with_slope(), locate, move.t + k * h, h, count)
        return state, (state.mean[0, 0], state.cov[0, 0, 0], state.slope[0, 0, 0])

    start = Gaussian.at(move.before[:, None]).with_slope()
    mean, variance, slope = lax.scan(onwards, start, np.arange(float(pieces)))[1]
    reach = lax.cumprod(slope[1:], reverse=True)
    gain = variance[:-1] * reach / variance[-1]
    centres = mean[:-1] + gain * (move.after[0] - mean[-1])
    noise, growth = _noise(
        flow, locate(move.t + move.span / 2, start), jnp.stack([centres, mean[:-1]])
    )
    widening = jnp.clip(jnp.nan_to_num(noise[0] / noise[1], nan=1), 1 / 16, 16)
    widths = jnp.sqrt(variance[:-1] * jnp.maximum(1 - gain * reach, 1e-12) * widening)
    ends = [jnp.pad(a, [(1, 1), (0, 0)]) for a in (widths, _limited(widths * growth[0]))]
    return [jnp.concatenate([move.before, centres, move.after]), *ends]
