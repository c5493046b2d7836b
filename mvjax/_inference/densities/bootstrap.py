"""Other tracks that the model might have made, in the same mean field and at the same times."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.trees import take_last
from mvjax._inference.densities.coefficients import BATCHED, CoefficientArgs
from mvjax._inference.densities.filtering import Filter, ObservationModel
from mvjax._inference.densities.flow import Flow, Gaussian, over_points
from mvjax._inference.densities.matrices import applied, square_root
from mvjax._inference.densities.points import Moves

_MOST_JUMPS = 24  # In a step.


def bootstrap_tracks(
    flow: Flow,
    filter: Filter,
    where: Any,
    rules: Any,
    observation: ObservationModel,
    moves: Moves,
    steps: Any,
    key: Array,
) -> Array:
    """New values for `moves.after`. Each fresh move starts where the real one did.

    Gaussian steps alternate with the jumps that fall due in them, in Strang's order. `rules` has
    each source's marks, with their cumulative weights.
    """
    d, lanes = len(observation.mean), moves.t.shape[1]

    def drawn(state: Gaussian, normals: Array) -> Array:
        return state.mean + applied(square_root(state.cov), normals)

    def visit(x: Array, item: Any) -> tuple[Array, Array]:
        move, key = item
        locate, h = where(move.track), move.span / steps

        def step(k: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            x, blur = both
            own = jax.random.fold_in(key, k)
            normals = jax.random.normal(own, (3, d, 1, lanes))
            if filter.has_latent_state:
                start = drawn(filter.started(observation, move.before), normals[1])
                x = jnp.where(move.fresh & (k == 0), start, x)
            begin, end = (move.t + jnp.clip(k + side, 0, steps) * h for side in (-0.5, 0.5))
            state = flow(Gaussian.at(x), locate, begin, end - begin, 1)
            x = _skewed(flow, locate(begin, state), x, state, drawn(state, normals[0]))
            if flow.marks.parts:
                x = _jumped(flow, rules, locate(end, state), x[:, 0], h * (k < steps), own)[:, None]
            return x, normals[2] if filter.has_latent_state else blur

        x = x if filter.has_latent_state else filter.started(observation, move.before).mean
        x, blur = lax.fori_loop(0, steps + 1, step, (x, jnp.zeros_like(x)))
        rows = np.array(filter.observed)
        return x, x[rows, 0] + jnp.sqrt(observation.noise)[:, None] * blur[rows, 0]

    keys = jax.random.split(key, len(moves.t))
    return lax.scan(visit, jnp.zeros((d, 1, lanes)), (moves, keys))[1]


def _skewed(flow: Flow, at: CoefficientArgs, start: Array, end: Gaussian, x: Array) -> Array:
    """Milstein's term for each coordinate, with the mean and the variance kept.

    Without it, a noise such as √x would take particles below 0.
    """
    if flow.is_linear:
        return x

    def growth(at: CoefficientArgs, x: Array) -> Array:
        own = jax.jacfwd(lambda x: jnp.log(flow.coefficients.variance(at, x).diagonal()))(x)
        return jnp.nan_to_num(own.diagonal(), posinf=0, neginf=0)

    variance = jnp.stack([row[k] for k, row in enumerate(end.cov)])
    lean = over_points(growth, at, (start + end.mean) / 2) / 4
    lean *= jnp.sqrt(1 / jnp.maximum(3 * lean**2 * variance, 1))
    step = x - end.mean
    return end.mean + jnp.sqrt(1 - 2 * lean**2 * variance) * step + lean * (step**2 - variance)


def _jumped(
    flow: Flow, rules: Any, at: CoefficientArgs, x: Array, time: Array, key: Array
) -> Array:
    """x after jump upon jump for so long a `time`. It is NaN if they are too many to follow."""
    coefficients = flow.coefficients

    def next_jump(at: CoefficientArgs, x: Array, uniforms: Array) -> tuple[Array, Array]:
        wait, size = jnp.asarray(jnp.inf), jnp.zeros_like(x)
        for (k, (nodes, levels)), (clock, level) in zip(rules.items(), uniforms, strict=True):
            own = -jnp.log1p(-clock) / coefficients.rate(k, at, x)
            z = take_last(nodes, jnp.searchsorted(levels, level))
            size = jnp.where(own < wait, coefficients.jump(k, at, x, z), size)
            wait = jnp.fmin(own, wait)
        return wait, size

    def again(state: PyTree) -> PyTree:
        x, left, turn = state
        uniforms = jax.random.uniform(jax.random.fold_in(key, turn), (len(rules), 2, len(left)))
        wait, size = jax.vmap(next_jump, (BATCHED, -1, -1), -1)(at, x, uniforms)
        return jnp.where(wait < left, x + size, x), left - wait, turn + 1

    def goes_on(state: PyTree) -> Array:
        return (state[1] > 0).any() & (state[2] < _MOST_JUMPS)

    x, left, _ = lax.while_loop(goes_on, again, (x, time, 0))
    return jnp.where(left > 0, jnp.nan, x)
