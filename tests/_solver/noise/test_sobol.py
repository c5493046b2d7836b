"""Sobol's noise: even over a system's particles, and of the exact law for each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc
from support import assert_mean

from mvjax._equation.laws.gaussian import far_tail_quantile
from mvjax._equation.measure import Shard
from mvjax._solver.noise import Counter, Instant, NoisePath, Sobol, Stream, fold_events
from mvjax._solver.noise.sobol import Dimensions

N = 256
PARTICLES = jnp.arange(N, dtype=jnp.uint32)


def dimension(seed, row):
    stream = Stream(np.uint32(seed), np.uint32(7))
    return Dimensions.of(stream, N, np.uint32(row), Counter.of(0), np.uint32(row))


@given(seed=st.integers(0, 2**32 - 1), row=st.sampled_from([0, 1, 40, 255, 256, 9999]))
def test_a_block_has_one_number_in_each_part_and_is_found_by_rank(seed, row):
    own = dimension(seed, row)
    block = np.asarray(own.numbers(PARTICLES))[64:128]
    assert sorted(block >> 26) == [*range(64)]
    place, words = own.ranked(jnp.full(1, 64, jnp.uint32), 64, PARTICLES[:64])
    np.testing.assert_array_equal(place, np.argsort(block))
    np.testing.assert_array_equal(words, np.sort(block))


def test_without_their_shifts_the_points_are_scipys():
    found = np.array([dimension(3, row).numbers(PARTICLES) for row in range(30)])
    points = (found ^ found[:, :1]).T / 2**32
    assert {*map(tuple, points)} == {*map(tuple, qmc.Sobol(30, scramble=False).random(N))}


@pytest.mark.parametrize("mean", [0.01, 0.7, 6.0])
def test_each_particles_jumps_are_poissons_and_a_systems_total_scatters_little(mean):
    def counts(seed):
        shard, sobol = Shard(N, systems=2), Sobol(1, 0, 0, 1)
        noise = NoisePath(Stream(seed, seed), shard, Counter.of(0), jnp.ones(()), sobol=sobol)

        def count(totals, events):
            mark = events.mark_words(0, ())[0] / 2.0**32
            return totals.at[:, events.particle].add(jnp.stack([mark**0, mark]), mode="drop")

        span = Instant(0, jnp.float32(0.5)), Instant(2)
        return fold_events(noise, mean / 1.5, *span, count, jnp.zeros((2, N)), in_turn=True)

    number, marks = np.moveaxis(jax.jit(jax.vmap(counts))(jnp.arange(4000, dtype=jnp.uint32)), 1, 0)
    for particle in (0, 77):
        assert_mean(number[:, particle], mean)
        assert_mean((number[:, particle] - mean) ** 2, mean)
        assert_mean((marks[:, particle] - mean / 2) ** 2, mean / 3)
    assert_mean(number.mean(axis=1), mean)
    assert number.sum(axis=1).var() < N * mean / 3


@given(st.floats(1, 80))
def test_the_normal_quantile_far_beyond_what_random_bits_reach(depth):
    p = np.exp(-depth)
    assert far_tail_quantile(jnp.float32(p)) == pytest.approx(stats.norm.isf(p), rel=2e-5)
