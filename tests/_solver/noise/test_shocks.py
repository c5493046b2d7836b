"""Jumps that a replica's particles share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import KEY, assert_mean, jumping, name_of

import mvjax as mv

pytestmark = pytest.mark.unchecked

long = pytest.mark.long


class Shocked(mv.Model):
    rate: float = 3.0
    size: float = 0.5

    def levy_measure(self):
        common = mv.CompoundPoisson(self.rate, mv.Normal(self.size, 1.0), common=True)
        return common, mv.CompoundPoisson(2.0, mv.Normal())

    def jump(self, t, x, mu, z):
        return jnp.array([z[0], 0]), jnp.array([0, z[1]])


def counter(rate, **options):
    measure = mv.CompoundPoisson(rate, mv.PointMass(1.0), False, common=True, **options)
    return jumping(lambda x, z: z * jnp.ones_like(x), measure)


def run(model, x0, **options):
    return mv.solve(model, x0, **{"t1": 1, "dt": 0.25, "replicas": 20_000, "key": KEY} | options)


@pytest.mark.parametrize(
    "scheme", [mv.TamedEuler(), pytest.param(mv.SemiImplicit(), marks=long)], ids=name_of
)
def test_a_replica_shares_its_shocks_beside_each_particles_own_jumps(scheme):
    x = np.asarray(run(Shocked(), np.zeros((2, 2)), scheme=scheme).final)
    assert_array_equal(x[:, 0, 0], x[:, 1, 0])
    assert_mean(x[:, 0], [0, 0])
    assert_mean(x[:, 0] ** 2, [3 * 1.25, 2])
    assert_mean(x[:, 0, 1] * x[:, 1, 1], 0)


@long
def test_the_counts_are_poisson_on_one_path_at_any_step():
    model, x0 = counter(9.0), np.zeros(1)
    sol = run(model, x0, save_at=[0.1, 0.6, 1])
    for x, t in zip(np.moveaxis(sol.xs, 1, 0), sol.ts, strict=True):
        assert_mean(
            x == np.arange(4) + int(9 * t), stats.poisson(9 * t).pmf(np.arange(4) + int(9 * t))
        )
    assert_array_equal(run(model, x0, dt=1, noise_dt=0.25).final, sol.final)
    assert_array_equal(run(model, run(model, x0, t1=0.6)).final, sol.final)
    assert_array_equal(run(model, np.zeros(5), replicas=None).final, sol.final[0, 0])


@long
def test_a_rate_may_depend_on_the_law():
    model = counter(lambda t, x, mu: 2.0 * (mu.mean() < 0.5), bound=2.0)
    x = run(model, np.zeros(2), dt=2**-6).final
    assert_array_equal(x[:, 0], x[:, 1])
    assert_mean(x[:, 0] == 0, np.exp(-2))


@long
def test_the_gradient_is_right_in_a_mark_and_refused_in_the_rate():
    def square(**fields):
        return jnp.mean(run(Shocked(**fields), np.zeros((1, 2))).final[..., 0] ** 2)

    assert_allclose(jax.grad(lambda size: square(size=size))(0.5), 3, rtol=0.08)
    with pytest.raises(mv.DerivativeError, match="Common jumps"):
        jax.grad(lambda rate: square(rate=rate))(3.0)


@pytest.mark.parametrize("scheme", [mv.TamedWeak2(), mv.TamedMilstein()], ids=name_of)
def test_a_scheme_that_would_lose_its_order_refuses(scheme):
    with pytest.raises(ValueError, match="common jumps"):
        run(counter(1.0), np.zeros(2), scheme=scheme, replicas=None)
