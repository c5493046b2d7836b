"""The empirical measure, against NumPy."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import mvjax as mv


@given(arrays("float32", (37, 2), elements=st.integers(-80, 80).map(lambda k: k / 8)))
def test_the_measure_agrees_with_numpy(x):
    mu, line = mv.Measure(x), mv.Measure(x[:, 0])
    assert_allclose(mu.mean(), x.mean(axis=0), atol=1e-5)
    assert_allclose(mu.var(), x.var(axis=0), atol=1e-4)
    assert_allclose(mu.cov(), np.cov(x.T, bias=True), atol=1e-4)
    assert_allclose(mu.expect(jnp.prod), x.prod(axis=1).mean(), atol=1e-4)
    assert_allclose(line.cdf(x[:, 0]), (x[:, :1] >= x[:, 0]).mean(axis=1), atol=1e-6)
    assert_allclose(line.quantile([0, 0.3, 1]), np.quantile(x[:, 0], [0, 0.3, 1]), atol=1e-4)
