"""Laws and the empirical measure, against SciPy and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import stats
from support import KEY, assert_mean

import mvjax as mv

LAWS = [
    (mv.Normal(1.0, 2.0), stats.norm(1, 2)),
    (mv.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    (mv.Laplace(1.0, 0.5), stats.laplace(1, 0.5)),
    (mv.Exponential(2.0), stats.expon(0, 2)),
    (mv.Discrete([2, -1, 0], [5, 3, 2]), stats.rv_discrete(values=([-1, 0, 2], [0.3, 0.2, 0.5]))),
    (mv.PointMass(3.0), stats.rv_discrete(values=([3], [1]))),
]


@pytest.mark.parametrize(("law", "reference"), LAWS)
def test_draws_quantiles_and_quadrature(law, reference):
    levels = np.array([0.01, 0.25, 0.45, 0.7, 0.99])
    points = reference.ppf(levels)
    assert_allclose(law.quantile(levels), points, atol=1e-5)
    engine = mv.solve(mv.Model(), law, n=50_000, t1=0, dt=1, key=KEY).final
    for draws in (engine, jax.vmap(law.sample)(jax.random.split(KEY, 50_000))):
        assert_mean(draws[:, None] <= points, reference.cdf(points))
    nodes, weights = map(np.asarray, law.quadrature())
    for k in range(5):
        assert_allclose(weights @ nodes**k, reference.moment(k), rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mv.Normal(0, -1), "pass 0 or more"),
        (lambda: mv.Laplace(np.nan), "not finite"),
        (lambda: mv.Uniform(1, 0), "Swap"),
        (lambda: mv.Normal([0, 0], [1, 1, 1]), "differ in length"),
        (lambda: mv.Discrete([1, 2], [1]), "one weight for each"),
        (lambda: mv.Discrete([1, 2], [0, 0]), "all 0"),
        (lambda: mv.CompoundPoisson(lambda t, x, mu: x, mv.Normal()), "needs bound"),
        (lambda: mv.TemperedStable(1, 1, 1.5, compensated=False), "alpha < 1"),
    ],
)
def test_bad_laws(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@given(arrays("float32", (37, 2), elements=st.integers(-80, 80).map(lambda k: k / 8)))
def test_the_measure_agrees_with_numpy(x):
    mu, line = mv.Measure(x), mv.Measure(x[:, 0])
    assert_allclose(mu.mean(), x.mean(axis=0), atol=1e-5)
    assert_allclose(mu.var(), x.var(axis=0), atol=1e-4)
    assert_allclose(mu.cov(), np.cov(x.T, bias=True), atol=1e-4)
    assert_allclose(mu.expect(jnp.prod), x.prod(axis=1).mean(), atol=1e-4)
    assert_allclose(line.cdf(x[:, 0]), (x[:, :1] >= x[:, 0]).mean(axis=1), atol=1e-6)
    assert_allclose(line.quantile([0, 0.3, 1]), np.quantile(x[:, 0], [0, 0.3, 1]), atol=1e-4)
