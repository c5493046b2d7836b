"""Distances, against SciPy, POT and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import KEY

import mvjax as mv

METHODS = ["exact", "sinkhorn", "sliced"]
weighted = st.lists(st.tuples(st.floats(-50, 50), st.floats(0.1, 5)), min_size=1, max_size=12)


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype("float32")


@given(weighted, weighted)
def test_one_dimension_matches_scipy(first, second):
    (a, u), (b, v) = np.transpose(first), np.transpose(second)
    ours = mv.wasserstein(a, b, p=1, a_weights=u, b_weights=v)
    assert_allclose(ours, stats.wasserstein_distance(a, b, u, v), rtol=1e-5, atol=1e-5)


def test_jit_and_grad_in_one_dimension():
    a, b = normal(30), normal(45, seed=1)
    exact = ot.wasserstein_1d(a.astype(float), b.astype(float), p=2) ** 0.5
    assert_allclose(jax.jit(mv.wasserstein)(a, b), exact, rtol=1e-5)
    slope = jax.grad(lambda shift: mv.wasserstein(a + shift, b) ** 2)(0.0)
    assert_allclose(slope, 2 * (a.mean() - b.mean()), rtol=1e-4)


def test_higher_dimensions_match_pot():
    a, b, w = normal(40, 3), normal(25, 3, seed=1), np.linspace(0, 1, 40)
    exact = ot.emd2(w / w.sum(), np.full(25, 1 / 25), ot.dist(a, b).astype(float)) ** 0.5
    assert_allclose(mv.wasserstein(a, b, a_weights=w), exact, rtol=1e-5)


@pytest.mark.parametrize("law", [mv.Normal(1.0, 2.0), stats.norm(1, 2), stats.norm(1, 2).ppf])
def test_a_point_against_a_law_gives_its_root_mean_square(law):
    assert_allclose(mv.wasserstein([0.0], law), 5**0.5, rtol=2e-3)


def test_sinkhorn_is_near_the_exact_distance_at_every_scale():
    a, b = normal(300, 2), normal(300, 2, seed=1) * 1.2 + np.float32([1, 0])
    for scale in (1e-3, 1.0, 1e3):
        near = mv.wasserstein(scale * a, scale * b, method="sinkhorn")
        assert_allclose(near, scale * mv.wasserstein(a, b), rtol=0.05)


def test_sinkhorn_raises_if_it_does_not_converge():
    with pytest.raises(mv.ConvergenceError):
        mv.wasserstein(
            normal(300, 2), normal(300, 2, seed=1) ** 3, method="sinkhorn", max_iterations=1
        )


def test_sliced_sees_a_shift_shortened_by_the_root_of_the_dimension():
    a = normal(500, 4)
    assert_allclose(mv.wasserstein(a, a + 1, method="sliced"), 1, rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_identical_clouds_give_zero_with_a_finite_gradient(method):
    a = jnp.asarray(normal(20, 2))
    value, slope = jax.value_and_grad(lambda x: mv.wasserstein(x, a, method=method))(a)
    assert value < 1e-3
    assert np.isfinite(slope).all()


@pytest.mark.parametrize("method", ["exact", "sinkhorn"])
def test_two_point_masses_give_their_distance(method):
    assert_allclose(mv.wasserstein([[0, 0]], [[3, 4]], method=method), 5, rtol=1e-5)


@pytest.mark.parametrize(
    ("a", "b", "options", "message"),
    [
        ([], [1.0], {}, "not empty"),
        ([0.0, np.nan], [1.0], {}, r"a\[1\] is not finite"),
        ([0.0, 1.0], [1.0], {"a_weights": [2, -1]}, "not negative"),
        (np.zeros((3, 2)), np.zeros((3, 3)), {}, "dimension"),
        (np.zeros((50_000, 2)), np.ones((50_000, 2)), {}, "sinkhorn.*sliced"),
    ],
)
def test_bad_clouds_are_refused(a, b, options, message):
    with pytest.raises(ValueError, match=message):
        mv.wasserstein(a, b, **options)


def test_the_floor_of_the_uniform_law():
    exact = (1 / (3 * 501)) ** 0.5  # Twice the mean variance of the order statistics.
    assert_allclose(mv.sampling_floor(mv.Uniform(), n=500, key=KEY, repeats=400), exact, rtol=0.1)
    cloud = np.random.default_rng(0).random(500)
    assert_allclose(mv.sampling_floor(cloud, key=KEY, repeats=400), exact, rtol=0.15)
