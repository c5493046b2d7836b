"""Laws, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import KEY, assert_mean

import mvjax as mv
from mvjax._equation.laws.interface import is_out_of_range

LAWS = [
    (mv.Normal(1.0, 2.0), stats.norm(1, 2)),
    (mv.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    (mv.Laplace(1.0, 0.5), stats.laplace(1, 0.5)),
    (mv.Exponential(2.0), stats.expon(0, 2)),
    (mv.Discrete([2, -1, 0], [2, 3, 5]), stats.rv_discrete(values=([-1, 0, 2], [0.3, 0.5, 0.2]))),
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
    assert_allclose(law.mean(), reference.mean(), atol=1e-6)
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


def test_the_quadrature_of_a_vector_has_independent_coordinates():
    nodes, weights = map(np.asarray, mv.Normal([1.0, -2.0], [0.5, 3.0]).quadrature())
    assert_allclose(weights @ nodes, [1, -2], rtol=1e-6)
    assert_allclose(weights @ (nodes**2).prod(axis=1), 1.25 * 13, rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: mv.Normal(0.0, p),
        lambda p: mv.Uniform(0.0, p),
        mv.Exponential,
        lambda p: mv.Discrete([0.0, 1.0], jnp.stack([2.0, p])),
    ],
)
def test_a_traced_parameter_is_checked_when_it_is_known(make):
    wrong = jax.vmap(lambda p: is_out_of_range(make(p)))(jnp.array([-0.5, 0.0, 0.5]))
    assert wrong.tolist() == [True, False, False]
