"""Counting jumps ahead, against finding them in rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import stats

from mvjax._equation.measure.shard import Shard
from mvjax._solver.noise.bits import Counter, Stream
from mvjax._solver.noise.blocks import longest_block
from mvjax._solver.noise.events import fold_events
from mvjax._solver.noise.path import Instant, NoisePath, PrecountedJumps
from mvjax._solver.noise.precount import JumpCapacity, precount_jumps

N, STEPS = 2048, 4


def jumps_in(noise, rate, in_turn):
    def count(seen, events):
        new = seen.at[events.particle].get(mode="clip") + 1
        hit = seen.at[events.particle]
        return hit.set(new, mode="drop") if in_turn else hit.add(1, mode="drop")

    return fold_events(
        noise, rate, Instant(), Instant(1), count, jnp.zeros(N, int), in_turn=in_turn
    )


@jax.jit(static_argnums=0)
def last_step(capacity, seed, rate):
    noise = NoisePath(Stream(seed, seed), Shard(N), Counter.of(7), jnp.float32(1))
    counts, fits = precount_jumps(noise, rate, STEPS, capacity)
    origin, precounted = (
        noise.substep(STEPS - 1),
        PrecountedJumps(counts[-1], capacity.slots, capacity.turns),
    )
    found = jumps_in(noise.at(origin, precounted), rate, capacity.turns > 0)
    return fits, found, jumps_in(noise.at(origin), rate, False)


@pytest.mark.parametrize("in_turn", [False, True])
@given(st.integers(0, 2**32 - 1), st.floats(0, 2))
def test_a_count_that_fits_has_every_jump(in_turn, seed, share):
    capacity = JumpCapacity.of(1 / 8, N, N * STEPS, in_turn=in_turn)
    fits, found, known = last_step(capacity, np.uint32(seed), np.float32(share / 8))
    assert fits or share > 0.5
    if fits:
        assert_array_equal(found, known)


@pytest.mark.parametrize(
    ("capacity", "rate"), [(JumpCapacity(1, 16, 0), 1 / 8), (JumpCapacity(1, 96, 1), 1 / 32)]
)
def test_too_few_slots_or_turns_do_not_fit(capacity, rate):
    fits, found, known = last_step(capacity, np.uint32(1), np.float32(rate))
    assert found.sum() < known.sum()
    assert not fits


@given(st.sampled_from([1 / 64, 1 / 8, 1 / 4, 5 / 4]), st.integers(1, 10**5))
def test_a_capacity_seldom_overflows_at_its_rate(jumps_per_step, n):
    slots = JumpCapacity.of(jumps_per_step, n, n, in_turn=False).slots
    assert stats.poisson.sf(slots - 1, jumps_per_step * longest_block(n)) < 2e-8
