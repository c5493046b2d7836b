"""The times and the partners of a noise field."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_mean

from mvjax._equation.measure.shard import Shard
from mvjax._solver.noise.bits import Counter, Stream
from mvjax._solver.noise.brownian import area_signs
from mvjax._solver.noise.path import Instant, NoisePath


def noise(origin=0, epoch=None, n=5):
    stream = Stream(jnp.uint32(1), jnp.uint32(2))
    return NoisePath(stream, Shard(n), Counter.of(origin), jnp.asarray(0.5), epoch)


@pytest.mark.parametrize("origin", [0, -7, 2**31, 2**32 - 1, 3 * 2**32])
def test_time_counts_substeps_from_the_epoch(x64, origin):
    assert noise(origin, epoch=10.0).time(Instant(3, 0.25)) == 10 + (origin + 3.25) / 2


def test_every_particle_is_as_likely_a_partner():
    partners = jax.jit(lambda: noise().partners(jnp.int32(0), 5000))()
    assert_mean(np.asarray(partners)[:, None] == np.arange(5), 0.2)


def test_the_signs_of_areas_are_fair_and_independent():
    first, second = signs = np.asarray(jax.jit(lambda: area_signs(noise(n=5000), 2))())
    assert set(signs.ravel()) == {-1, 1}
    assert_mean(np.transpose([first, second, first * second]), 0)
