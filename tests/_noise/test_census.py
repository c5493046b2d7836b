"""Counting jumps ahead, against finding them in rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import stats

from mvjax._measure.shard import Shard
from mvjax._noise.bits import Counter, Stream
from mvjax._noise.blocks import longest_block
from mvjax._noise.census import Room, take_census
from mvjax._noise.events import fold_events
from mvjax._noise.field import Counted, Instant, NoiseField

N, STEPS = 2048, 4


def jumps_in(field, rate, in_turn):
    def count(seen, events):
        new = seen.at[events.particle].get(mode="clip") + 1
        hit = seen.at[events.particle]
        return hit.set(new, mode="drop") if in_turn else hit.add(1, mode="drop")

    return fold_events(
        field, rate, Instant(), Instant(1), count, jnp.zeros(N, int), in_turn=in_turn
    )


@jax.jit(static_argnums=0)
def last_step(room, seed, rate):
    field = NoiseField(Stream(seed, seed), Shard(N), Counter.of(7), jnp.float32(1))
    census, fits = take_census(field, rate, STEPS, room)
    origin, counted = field.cell(STEPS - 1), Counted(census[-1], room.slots, room.turns)
    found = jumps_in(field.at(origin, counted), rate, room.turns > 0)
    return fits, found, jumps_in(field.at(origin), rate, False)


@pytest.mark.parametrize("in_turn", [False, True])
@given(st.integers(0, 2**32 - 1), st.floats(0, 2))
def test_a_census_that_fits_has_every_jump(in_turn, seed, share):
    room = Room.of(1 / 8, N, N * STEPS, in_turn=in_turn)
    fits, found, known = last_step(room, np.uint32(seed), np.float32(share / 8))
    assert fits or share > 0.5
    if fits:
        assert_array_equal(found, known)


@pytest.mark.parametrize(("room", "rate"), [(Room(1, 16, 0), 1 / 8), (Room(1, 96, 1), 1 / 32)])
def test_too_few_slots_or_turns_do_not_fit(room, rate):
    fits, found, known = last_step(room, np.uint32(1), np.float32(rate))
    assert found.sum() < known.sum()
    assert not fits


@given(st.sampled_from([1 / 64, 1 / 8, 1 / 4, 5 / 4]), st.integers(1, 10**5))
def test_a_room_seldom_overflows_at_its_load(load, n):
    slots = Room.of(load, n, n, in_turn=False).slots
    assert stats.poisson.sf(slots - 1, load * longest_block(n)) < 2e-8
