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
from support import coarse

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


def test_equal_clouds_are_no_negative_zero_apart():
    assert f"{mv.wasserstein(np.arange(5.0), np.arange(5.0)):g}" == "0"


def test_jit_and_grad_in_one_dimension():
    a, b = normal(30), normal(45, seed=1)
    exact = ot.wasserstein_1d(a.astype(float), b.astype(float), p=2) ** 0.5
    assert_allclose(jax.jit(mv.wasserstein)(a, b), exact, rtol=1e-5)
    slope = jax.grad(lambda shift: mv.wasserstein(a + shift, b) ** 2)(0.0)
    assert_allclose(slope, 2 * (a.mean() - b.mean()), rtol=1e-4)


def test_each_point_is_pulled_to_its_partner_in_rank():
    a, b = normal(30), normal(30, seed=1)
    slope = jax.jit(jax.grad(lambda a: mv.wasserstein(a, b) ** 2))(a)
    assert_allclose(slope, (a - np.sort(b)[a.argsort().argsort()]) / 15, atol=1e-6)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_higher_dimensions_match_pot(p):
    a, b, w = normal(40, 3), normal(25, 3, seed=1), np.linspace(0, 1, 40)
    exact = ot.emd2(w / w.sum(), np.full(25, 1 / 25), ot.dist(a, b).astype(float) ** (p / 2)) ** (
        1 / p
    )
    assert_allclose(mv.wasserstein(a, b, p=p, a_weights=w), exact, rtol=1e-5)


@pytest.mark.parametrize("law", [mv.Normal(1.0, 2.0), stats.norm(1, 2), stats.norm(1, 2).ppf])
def test_a_point_against_a_law_gives_its_root_mean_square(law):
    assert_allclose(mv.wasserstein([0.0], law), 5**0.5, rtol=2e-3)


def test_a_law_may_come_first_and_the_cloud_keeps_its_weights():
    distance = mv.wasserstein(mv.Uniform(0.0, 4.0), [0.0, 4.0], p=1, b_weights=[1, 3])
    assert_allclose(distance, (0.5 + 4.5) / 4, rtol=1e-5)


def entropic_cost(a, b, p, epsilon):
    """Sinkhorn's iteration on dense matrices."""
    kernel, v = np.exp(-(ot.dist(a, b) ** (p / 2)) / epsilon), np.ones(len(b))
    for _ in range(500):
        u = len(b) / (kernel @ v)
        v = len(a) / (u @ kernel)
    return epsilon * (np.log(u).mean() + np.log(v).mean())


@pytest.mark.parametrize("p", [1, 2])
@coarse
def test_sinkhorn_is_the_debiased_entropic_cost(p):
    a, b = normal(300, 2), normal(300, 2, seed=1) * np.float32([2, 0.5]) + np.float32([0.5, 0])
    x, y = a.astype(float), b.astype(float)
    variance = (x.var(0) + y.var(0)).sum() / 2 if p == 2 else np.vstack([x, y]).var(0).sum()
    ab, aa, bb = (entropic_cost(*c, p, 0.5 * variance ** (p / 2)) for c in [(x, y), (x, x), (y, y)])
    ours = mv.wasserstein(a, b, p=p, method="sinkhorn", epsilon=0.5)
    assert_allclose(ours**p, ab - (aa + bb) / 2, rtol=2e-3)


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


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_sliced_sees_a_shift_shortened_by_the_root_of_the_dimension(dim):
    a = normal(500, dim)
    assert_allclose(mv.wasserstein(a, a + 1, method="sliced"), 1, rtol=1e-4)


@pytest.mark.parametrize("angle", [0.0, 0.4, 2.0])
def test_sliced_w1_in_the_plane_is_the_mean_cosine_in_any_direction(angle):
    moved = [[np.cos(angle), np.sin(angle)]]
    assert_allclose(mv.wasserstein([[0, 0]], moved, p=1, method="sliced"), 2 / np.pi, rtol=1e-3)


@pytest.mark.parametrize("method", ["exact", "sliced"])
def test_a_weight_counts_as_so_many_copies(method):
    a, b, copies = normal(5, 2), normal(7, 2, seed=1), [1, 0, 3, 2, 5]
    weighed = mv.wasserstein(a, b, a_weights=copies, method=method)
    assert_allclose(weighed, mv.wasserstein(a.repeat(copies, 0), b, method=method), rtol=1e-5)


def test_a_bad_cloud_that_jit_hides_gives_no_number():
    distance = jax.jit(lambda a, w: mv.wasserstein(a, [0.0], p=1, a_weights=w, throw=False))
    a, w = np.array([1.0, 2.0]), np.array([3.0, 1.0])
    found = [distance(a, w), distance(a, w - 1.5), distance(a * [1, np.inf], w * [1, 0])]
    assert_allclose(found, [1.25, np.nan, np.nan])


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


@pytest.mark.parametrize("sizes", [(1, 4), (3, 7), (20, 9)])
def test_unweighted_clouds_of_two_sizes_match_scipy(sizes):
    a, b = (np.random.default_rng(n).normal(size=n) for n in sizes)
    assert_allclose(mv.wasserstein(a, b, p=1), stats.wasserstein_distance(a, b), rtol=1e-6)
