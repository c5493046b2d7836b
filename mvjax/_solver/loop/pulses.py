"""Find what a model's coefficients do in time between the points at which a pilot reads them."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.numerics import ulp_of
from mvjax._equation.measure import Measure
from mvjax._solver.loop.pilot import Pilot

_SCAN_LEVEL = 18  # They are read at least 2^18 times in a run.
_PIECES, _LANES = 16, 8  # A window's pieces, and how many particles share the times in each.


def missed_forcing(pilot: Pilot, length: Array, level: Array, move: Array) -> Array:
    """How far the drift and the noise would move particles by what straight pieces leave out.

    The particles and their law stay as they are at the start of the window, which has this `length`
    and `level`. The result is `(columns,)`, as is the `move` that they make in the window anyway.
    """
    problem, lanes = pilot.problem, np.arange(_PIECES * _LANES)
    dynamics, sample = problem.coefficients().dynamics, pilot.sample(len(lanes))
    mu = sample.few(32).measure(pilot.particles, problem.model)
    piece, lane = (part.astype(length.dtype) for part in np.divmod(lanes, _LANES))
    turns = 1 << jnp.maximum(_SCAN_LEVEL - level - int(np.log2(len(lanes))), 0)
    # The share of a piece by which rounding may move a time.
    blur = jnp.minimum(2 * ulp_of(jnp.abs(pilot.t) + length) * _PIECES / length, 1)

    latest = jnp.add(pilot.t, length)
    if problem.info.signals:  # The window may end at a break, whose value belongs to the next.
        latest, blur = jnp.maximum(latest - 6 * ulp_of(latest), pilot.t), jnp.minimum(4 * blur, 1)

    def rates(x: Array, mu: Measure, t: Array) -> Array:
        velocity, noise = dynamics.mean_velocity(t, x, mu), dynamics.noise_level(t, x, mu)
        return jnp.stack([velocity.ravel(), jnp.square(noise).ravel()])

    def read(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The first two turns read the ends of each piece."""
        first, last, total = carry
        share = jnp.where(turn < 0, turn + 2, (turn + (lane + 0.5) / _LANES) / turns)
        found = sample.each(
            rates, mu, jnp.minimum(pilot.t + length * (piece + share) / _PIECES, latest)
        )
        first, last = jnp.where(turn == -2, found, first), jnp.where(turn == -1, found, last)
        line = first + share[:, None, None] * (last - first)
        bend = jnp.abs(found - line) - 4 * ulp_of(found) - blur * jnp.abs(last - first)
        return first, last, total + jnp.where((turn >= 0) & (bend > 0), bend, 0)

    zeros = jnp.zeros((len(lanes), 2, pilot.state.x[..., 0].size), length.dtype)
    total = lax.fori_loop(-2, turns, read, (zeros, zeros, zeros))[2]
    by_drift, by_noise = map(pilot.in_columns, total.mean(axis=0) * length / turns)
    return by_drift + jnp.hypot(move, jnp.sqrt(by_noise)) - move
