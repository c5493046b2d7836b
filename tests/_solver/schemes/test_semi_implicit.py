"""SemiImplicit, against Lyapunov's equation and other known laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import SPIN, Linear, Stiff
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov
from support import KEY, assert_mean, moments

import mvjax as mv
from mvjax.models import Example1, Interbank, MeanFieldOU

IMPLICIT = {"scheme": mv.SemiImplicit(), "key": KEY}


@pytest.mark.parametrize("k", [1e2, 1e3, 1e7])
@pytest.mark.parametrize("start", [0.0, 1e6])
def test_the_stiff_variance_at_a_long_step(k, start):
    x = mv.solve(Stiff(k), mv.PointMass(start), n=50_000, t1=0.5, dt=0.01, **IMPLICIT).final
    assert_mean(2 * k * x**2, 1)


def mixed(rates):
    """A matrix with these eigenvalues, that is far from normal."""
    basis = np.eye(len(rates)) + 0.4 * np.random.default_rng(0).normal(size=(len(rates),) * 2)
    return basis @ np.diag(rates) @ np.linalg.inv(basis)


@pytest.mark.parametrize(
    "a",
    [
        SPIN,
        np.array([[998.0, 1998], [-999, -1999]]),
        mixed([-2, -50, -900]),
        pytest.param(mixed(-(4.0 ** np.arange(1, 6))), marks=pytest.mark.long),
    ],
    ids=["spin", "two rates", "three", "five"],
)
def test_a_linear_system_has_its_exact_covariance(a):
    x = mv.solve(Linear(a), np.zeros((8000, len(a))), t1=6, dt=2**-4, **IMPLICIT).final
    assert_mean(x[:, :, None] * x[:, None], solve_continuous_lyapunov(a, -np.eye(len(a))))


def test_stiff_jumps_and_a_mean_field():
    model = MeanFieldOU(a=-1000.0, b=500.0, sigma=1.0, rate=300.0, mark_mean=0.1, mark_scale=0.1)
    x = mv.solve(model, mv.PointMass(50.0), n=50_000, t1=0.5, dt=0.01, **IMPLICIT).final
    assert_mean(x, 0, bias=0.001)
    assert_mean(x**2, (1 + 300 * 0.02) / 2000)


def test_a_fast_nonlinear_oscillation_comes_back_from_afar():
    class Langevin(mv.Model):
        def local_drift(self, t, x):
            return jnp.array([x[1], -(x[0] ** 3) - x[0] - x[1]])

        def diffusion(self, t, x, mu):
            return jnp.array([0, 2**0.5])

    x = mv.solve(Langevin(), mv.Normal([0.0, 0.0], 1e6), n=4000, t1=60, dt=2**-4, **IMPLICIT).final
    assert_mean(x**2, [0.46792, 1], bias=0.02)


def test_a_stiff_double_well_keeps_each_particle_on_its_side():
    model, x0 = Stiff(k=-1000.0, cubic=1000.0), np.linspace(0.3, 0.7, 2000)
    assert_allclose(mv.solve(model, x0, t1=0.5, dt=0.01, **IMPLICIT).final, 1, atol=0.1)


def test_common_noise():
    options = {"t1": 1, "dt": 2**-5, "replicas": 2000, "observe": moments}
    means, variances = mv.solve(Interbank(), np.zeros(100), **options, **IMPLICIT).observed
    assert_mean(means**2, 0.25 + 0.75 / 100)
    assert_mean(variances, 0.99 * 0.75 * -np.expm1(-2) / 2, bias=0.007)


@pytest.mark.long
@pytest.mark.long
def test_the_gradient_of_a_stiff_variance():
    def variance(k):
        return mv.solve(Stiff(k), np.zeros(50_000), t1=0.05, dt=0.01, **IMPLICIT).final.var()

    assert jax.grad(variance)(1000.0) == pytest.approx(-0.5 / 1000**2, rel=0.04)


@pytest.mark.long
def test_its_weak_order_is_one():
    options = {"n": 50_000, "t1": 1, "dts": 2.0 ** -np.arange(4, 7), "replicas": 4}
    assert 0.85 < mv.weak_error(Example1(), mv.PointMass(1.0), **options, **IMPLICIT).slope < 1.3


@pytest.mark.long
def test_an_invariant_measure_steps_over_the_fast_mode():
    a = np.array([[-1.0, 1.0], [0.0, -1000.0]])
    model, x0 = Linear(a, sigma=np.array([1.0, 30.0])), mv.PointMass([0.0, 0.0])
    result = mv.invariant_measure(model, x0, atol=0.01, **IMPLICIT)
    exact = np.diag(solve_continuous_lyapunov(a, -np.diag([1.0, 900.0])))
    assert (np.abs(result.value["var"] - exact) < 1.5 * result.error["var"]).all()
    assert result.dt > 0.01
