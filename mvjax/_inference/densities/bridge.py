"""The density of a diffusion on a line, by a sum over the paths between two points.

The gap is cut into pieces, over each of which the law is a Gaussian, skewed as far as the noise
varies and the drift curves. Chapman and Kolmogorov's integrals join them, by the trapezoid rule on
grids that follow the paths from one point to the other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mvjax._inference.densities.coefficients import CoefficientArgs
from mvjax._inference.densities.flow import Flow, Gaussian, Locate, over_points
from mvjax._inference.densities.matrices import added
from mvjax._inference.densities.points import Moves

_REACH = 4.5  # Standard deviations of the paths, on each side.
_NARROWEST = 0.55  # Of a grid's spacing. The rule may miss a narrower Gaussian, or count it twice.
_MOST_BEND = 0.3


def log_densities(flow: Flow, where: Any, moves: Moves, pieces: int, count: Any) -> Array:
    """Each move's log-density, `(rounds, lanes)`, with `count` steps in each piece.

    Far out it underflows to -inf.
    """
    return lax.map(lambda move: _of_round(flow, where(move.track), move, pieces, count), moves)


def _of_round(flow: Flow, locate: Locate, move: Moves, pieces: int, count: Any) -> Array:
    h, lanes = move.span / pieces, len(move.t)
    nodes = np.linspace(-_REACH, _REACH, round(6 * pieces**0.5))[:, None, None]
    first, (centres, widths, bends) = _paths(flow, locate, move, pieces, count)
    u = bends * nodes
    grids = centres + widths * nodes * (1 + u / 2 + u**2 / 6)  # (nodes, pieces - 1, lanes)
    spacings = widths * (nodes[1] - nodes[0]) * (1 + u + u**2 / 2)
    ts = (move.t + np.arange(1, pieces)[:, None] * h).ravel()
    start = Gaussian.at(grids.reshape(1, len(nodes), -1))
    end = flow(start, locate, ts, hs := jnp.tile(h, pieces - 1), count)
    kernels = _Kernel.of(flow, locate(ts, start), start, end, hs, spacings.reshape(len(nodes), -1))
    kernels = jax.tree.map(lambda a: a.reshape(-1, pieces - 1, lanes).swapaxes(0, 1), kernels)
    grids, spacings = grids.swapaxes(0, 1), spacings.swapaxes(0, 1)

    def reached(masses: Array, kernel: _Kernel, there: Array) -> Array:
        each = (_Kernel(*parts).density(there) for parts in zip(*kernel, strict=True))
        return added(mass * density for mass, density in zip(masses, each, strict=True))

    def onwards(masses: Array, item: Any) -> tuple[Array, None]:
        kernel, there, spacing = item
        return reached(masses, kernel, there) * spacing, None

    inner = jax.tree.map(lambda a: a[:-1], kernels), grids[1:], spacings[1:]
    masses = lax.scan(onwards, first.density(grids[0]) * spacings[0], inner)[0]
    last = jax.tree.map(lambda a: a[-1], kernels)
    return jnp.log((masses * last.density(move.after)).sum(0))


class _Kernel(NamedTuple):
    """The law after one piece. It is empty for a start outside the model's domain."""

    centre: Array
    sharpness: Array
    bend: Array

    @classmethod
    def of(
        cls,
        flow: Flow,
        at: CoefficientArgs,
        start: Gaussian,
        end: Gaussian,
        h: Array,
        spacing: Any = 0.0,
    ) -> "_Kernel":
        mean, variance = end.mean[0], end.cov[0, 0]
        spread = jnp.sqrt(jnp.maximum(variance, (_NARROWEST * spacing) ** 2))
        middle = (start.mean[0] + mean) / 2
        bend = _limited(spread * (_noise(flow, at, middle)[1] + _curve(flow, at, middle) * h / 3))
        # These undo what `_normal_score` does to the mean and the variance.
        sharpness = (1 + 0.75 * bend**2) / spread
        centre = mean - (bend / 2 + 0.875 * bend**3) / sharpness
        is_sound = jnp.isfinite(centre + sharpness)
        return cls(jnp.where(is_sound, centre, 0), jnp.where(is_sound, sharpness, 0), bend)

    def density(self, x: Array) -> Array:
        score, slope = _normal_score((x - self.centre) * self.sharpness, self.bend)
        return jnp.exp(-(score**2) / 2) * slope * (self.sharpness / np.sqrt(2 * np.pi))


def _normal_score(z: Array, bend: Array) -> tuple[Array, Array]:
    """log(1 + bend z) / bend to third order, which rises everywhere, and its slope."""
    u = bend * z
    return z * (1 - u / 2 + u**2 / 3), 1 - u + u**2


def _limited(bend: Array) -> Array:
    bend = jnp.nan_to_num(bend, posinf=0, neginf=0)
    return bend * jnp.sqrt(1 / (1 + (bend / _MOST_BEND) ** 2))


def _noise(flow: Flow, at: CoefficientArgs, x: Array) -> tuple[Array, Array]:
    """g² and the slope of log g, at `(..., lanes)` points."""

    def local(at: CoefficientArgs, x: Array) -> tuple[Array, Array]:
        variance, slope = jax.jvp(lambda x: flow.coefficients.variance(at, x), (x,), (1 + 0 * x,))
        return variance[0, 0], (slope / (2 * variance))[0, 0]

    return over_points(local, at, x[None])


def _curve(flow: Flow, at: CoefficientArgs, x: Array) -> Array:
    """The drift's second derivative."""

    def local(at: CoefficientArgs, x: Array) -> Array:
        return jax.jacfwd(jax.jacfwd(lambda x: flow.coefficients.drift(at, x)))(x)[0, 0, 0]

    return over_points(local, at, x[None])


def _paths(
    flow: Flow, locate: Locate, move: Moves, pieces: int, count: ArrayLike
) -> tuple[_Kernel, tuple[Array, Array, Array]]:
    """The first piece. Then where the paths are between pieces, their spread, and its growth."""
    h = move.span / pieces

    def onwards(state: Gaussian, k: Any) -> tuple[Gaussian, Gaussian]:
        return (flow(state.with_slope(), locate, move.t + k * h, h, count),) * 2

    start = Gaussian.at(move.before[:, None]).with_slope()
    states = lax.scan(onwards, start, np.arange(float(pieces)))[1]
    mean, variance, slope = (a.reshape(pieces, -1) for a in states[:3])
    reach = lax.cumprod(slope[1:], reverse=True)
    gain = variance[:-1] * reach / variance[-1]
    centres = mean[:-1] + gain * (move.after[0] - mean[-1])
    at = locate(move.t + move.span / 2, start)
    noise, growth = _noise(flow, at, jnp.stack([centres, mean[:-1]]))
    widening = jnp.clip(jnp.nan_to_num(noise[0] / noise[1], nan=1), 1 / 16, 16)
    widths = jnp.sqrt(variance[:-1] * jnp.maximum(1 - gain * reach, 1e-12) * widening)
    first = _Kernel.of(flow, at, start, jax.tree.map(lambda a: a[0], states), h)
    return first, (centres, widths, _limited(widths * growth[0]))
