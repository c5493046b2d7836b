"""Small matrices, and the order in which points are visited."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from tracks import transition

from mvjax._inference.densities.matrices import exponentials, square_root
from mvjax._inference.densities.points import TrackPoints, in_lanes

EXPONENTIALS = jax.jit(exponentials)


@pytest.mark.parametrize("d", [1, 3])
@given(seed=st.integers(0, 99), gap=st.floats(1e-4, 1), power=st.integers(-8, 8))
def test_a_linear_step_is_exact_in_any_units(d, seed, gap, power):
    a, g = np.random.default_rng(seed).normal(size=(2, d, d))
    decay, cov = transition(a, g @ g.T, gap)
    unit = 10.0 ** (power * np.arange(d))
    turned, squared = np.outer(unit, 1 / unit), np.outer(unit, unit)
    with jax.enable_x64():
        found = EXPONENTIALS(
            (a * turned)[..., None], (g @ g.T * squared)[..., None], np.array([gap])
        )
    found = np.asarray(jax.device_get(found))[..., 0] / [turned, turned, squared]
    assert_allclose(found, [decay, np.linalg.solve(a, decay - np.eye(d)), cov], atol=1e-8 * gap)


def test_a_root_of_a_covariance_without_full_rank(x64):
    g = np.array([[0, 0], [2.0, 0], [1, 0], [1, 3]])
    root = np.asarray(square_root(jax.numpy.asarray(g @ g.T)))
    assert_allclose(root @ root.T, g @ g.T, atol=1e-14)


@given(lengths=st.lists(st.integers(1, 9), min_size=1, max_size=12), has_latent_state=st.booleans())
def test_each_move_is_visited_once_and_in_its_tracks_order(lengths, has_latent_state):
    track = np.repeat(np.arange(len(lengths) + 1), [*lengths, 2])
    number = np.arange(float(len(track)))
    points = TrackPoints(track, number, number[None], (0,), ())
    moves, place = in_lanes(points, has_latent_state)
    assert_array_equal(moves.after.ravel()[place], points.ends)
    turn, lane = np.nonzero(~moves.fresh)
    assert (turn > 0).all()
    assert_array_equal(moves.before[turn, 0, lane], moves.after[turn - 1, 0, lane])
    assert moves.t.size <= 3 * len(points.ends)
