"""Weighted, tilted and conditional measures against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from support import KEY, model_of

import mvjax as mv

X = np.random.default_rng(0).normal(size=(500, 2)).astype("float32")


def test_weights_may_have_any_sign_and_are_not_normalised():
    mu, w = mv.Measure(X).weighted(lambda y, other: y[0] - 0.3), X[:, 0] - 0.3
    assert_allclose(mu.mass(), w.mean(), rtol=1e-5)
    assert_allclose(mu.mean(), w @ X / 500, rtol=1e-4)
    assert_allclose(mu.expect(jnp.cos), w @ np.cos(X) / 500, rtol=1e-4)
    assert_allclose(mu.convolve(jnp.sin, X[0]), w @ np.sin(X[0] - X) / 500, rtol=1e-4)
    with pytest.raises(ValueError, match=r"normalised\(\).var"):
        mu.var()
    with pytest.raises(ValueError, match="have weights"):
        _ = mu.particles


@pytest.mark.parametrize("method", [mv.ParticleMesh(512), mv.RandomBatch(20_000)], ids=repr)
def test_fast_methods_honour_the_weights(method):
    def drift(self, t, x, mu):
        return mu.weighted(lambda y, other: y).convolve(jnp.tanh, x, method=method)

    x = X[:100, 0]
    sol = mv.solve(model_of(mean_field_drift=drift), x, t1=0.1, dt=0.1, key=KEY)
    assert_allclose((sol.final - x) / 0.1, np.tanh(x[:, None] - x) @ x / 100, atol=0.025)


@jax.jit
def tilted_moments(slope, shift):
    mu = mv.Measure(X).tilted(lambda y: slope * y[0] + shift)
    return mu.mean(), mu.cov()


@given(st.floats(-3, 3) | st.sampled_from([1e4, -1e30]), st.sampled_from([0.0, -500.0, 500.0]))
def test_tilted_weights_never_overflow(slope, shift):
    w = special.softmax(slope * X[:, 0].astype(float))
    mean, cov = tilted_moments(slope, shift)
    assert_allclose(mean, w @ X, atol=1e-3)
    assert_allclose(cov, (X - w @ X).T * w @ (X - w @ X), atol=1e-3)


def test_the_gradient_of_a_tilted_mean_is_a_covariance():
    assert_allclose(jax.jacfwd(tilted_moments)(0.7, 0.0)[0], tilted_moments(0.7, 0.0)[1][0], 1e-4)


def regression(g, f, at, bandwidth):
    w = np.exp(-(((at[:, None] - g) / bandwidth) ** 2) / 2)
    return w @ f / w.sum(axis=1)


@jax.jit
def conditional(x, at, bandwidth=None):
    return mv.Measure(x).conditional(
        lambda y: y[1], given=lambda y: y[0], at=at, bandwidth=bandwidth
    )


@given(st.floats(0.1, 3))
def test_a_conditional_mean_is_nadaraya_and_watsons(bandwidth):
    x, at = np.c_[X[:, 0], np.sin(X[:, 0]) + X[:, 1]], np.linspace(-2, 2, 9)
    assert_allclose(conditional(x, at, bandwidth), regression(*x.T, at, bandwidth), atol=0.01)


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-12, 0), (1e9, 0), (1, 1000)])
def test_the_default_bandwidth_follows_the_data_and_ignores_outliers(unit, origin):
    g, noise = np.random.default_rng(1).normal(size=(2, 200_000))
    x = np.c_[origin + unit * g, g**2 + noise]
    x[:3, 0] = unit * np.array([1e6, -1e5, 1e4])
    at = np.linspace(-2, 2, 9)
    assert_allclose(conditional(x, origin + unit * at), at**2, rtol=0.03, atol=0.04)


def test_a_conditional_mean_is_defined_where_no_particle_is():
    assert_allclose(
        conditional(np.c_[np.ones(500), X[:, 1]], np.array([1, 5])), X[:, 1].mean(), 1e-4
    )
    two = np.array([[0.0, 1.0], [10.0, 3.0]])
    assert_allclose(conditional(two, np.array([-1e9, 2, 8, 1e9]), 0.1), [1, 1, 3, 3], rtol=1e-5)
    with pytest.raises(ValueError, match="is not positive"):
        mv.Measure(X).conditional(jnp.sum, given=jnp.sum, at=0.0, bandwidth=-1)
