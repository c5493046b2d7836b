"""Find the largest value of a ratio by hill climbing from many random starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.errors import DerivativeError
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import fast_compile_options

_STARTS, _CLIMBERS, _STEPS = 2048, 32, 400


class Region(NamedTuple):
    """Points lie within `radius` of 0, and pairs are at least a share `gap` apart."""

    radius: float
    gap: float


WIDE, NARROW = Region(1e3, 1e-5), Region(1e2, 1e-3)

Witness = dict[str, Any]
# A ratio maps a table of numbers in [-1, 1], one row for each vector that it needs, to its
# value and to the points that the table stands for.
Ratio = Callable[[Array, Region], tuple[Array, Witness]]


class Peak(NamedTuple):
    value: float
    witness: Witness


def between(u: Array, low: Any, high: Any) -> Array:
    """Spread [-1, 1] over the orders of magnitude from low to high."""
    return low * (high / low) ** ((u + 1) / 2)


def vector(row: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """The first entry of a row sets the length, and the rest the direction."""
    return between(row[0], low, high) * row[1:] / jnp.linalg.norm(row[1:])


def maximise(ratio: Ratio, shape: tuple[int, int], rng: np.random.Generator) -> list[Peak]:
    """The peaks in the wide and in the narrow region. A NaN counts as infinite.

    Compiling takes longer than climbing, so only the ratio is compiled, and NumPy does the rest.
    """
    starts = rng.uniform(-1, 1, (_STARTS, *shape))
    random_steps = rng.normal(size=(_STEPS, _CLIMBERS, *shape))
    random_steps *= 10 ** rng.uniform(-3, 0, (_STEPS, _CLIMBERS, 1, 1)) * (
        rng.random(random_steps.shape) < 0.5
    )
    evaluate = _RatioBatch(ratio)
    batches = starts.reshape(-1, _CLIMBERS, *shape)
    heights = np.hstack([evaluate(np.stack([u, u]))[0] for u in batches])
    highest = starts[np.argsort(-heights, kind="stable")[:, :_CLIMBERS]]
    heights, _, witnesses = evaluate(_hill_climb(evaluate, highest, random_steps))
    return [
        Peak(float(heights[at]), {name: np.asarray(a)[at] for name, a in witnesses.items()})
        for at in enumerate(heights.argmax(axis=1))
    ]


class _RatioBatch:
    """A ratio's heights, slopes and witnesses, at a table for each region and climber."""

    def __init__(self, ratio: Ratio) -> None:
        ratio = without_effects(ratio)

        def at(u: Array, region: Region) -> Any:
            try:
                return jax.value_and_grad(ratio, has_aux=True)(u, region)
            except DerivativeError:
                return ratio(u, region), None

        def everywhere(u: Array) -> PyTree:
            regions = Region(*np.repeat([WIDE, NARROW], _CLIMBERS, axis=0).T)
            found = jax.vmap(at)(u.reshape(-1, *u.shape[2:]), regions)
            return jax.tree.map(lambda a: a.reshape(*u.shape[:2], *a.shape[1:]), found)

        self.compiled = jax.jit(everywhere, compiler_options=fast_compile_options())

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, Any, Witness]:
        (heights, witnesses), slopes = self.compiled(u)
        heights = np.asarray(heights)
        return np.where(np.isnan(heights), np.inf, heights), slopes, witnesses


def _hill_climb(evaluate: _RatioBatch, u: np.ndarray, random_steps: np.ndarray) -> np.ndarray:
    """Try in turn a step up the gradient and one at random, which gets past kinks."""
    best = np.full((*u.shape[:2], 1, 1), -np.inf)
    slope, stride = np.zeros_like(u), np.full_like(best, 0.1)
    for k, random_step in enumerate(random_steps):
        is_uphill = k % 2 == 0
        steepest = np.abs(slope).max(axis=(2, 3), keepdims=True) + 1e-300
        trial = np.clip(u + (stride * (slope / steepest) if is_uphill else random_step), -1, 1)
        heights, slopes, _ = evaluate(trial)
        better = heights[..., None, None] > best
        if is_uphill:
            stride = np.clip(stride * np.where(better, 2, 0.4), 1e-6, 0.5)
        rise = random_step if slopes is None else np.asarray(slopes)
        slope = np.where(better, np.where(np.isfinite(rise), rise, 0), slope)
        u, best = np.where(better, trial, u), np.maximum(best, heights[..., None, None])
    return u
