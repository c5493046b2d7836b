"""The orders and the stability of TamedWeak2 and TamedMilstein."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import KEY, Hard, assert_mean, coarse, moments, name_of

import mvjax as mv
from mvjax.models import Example1, Example2, Example3, GranularMedia, Interbank, Merton

WEAK2, MILSTEIN = mv.TamedWeak2(), mv.TamedMilstein()
# Stationary variances from the Fokker-Planck equation.
EXAMPLES = [(Example1(), 0.187706), (Example2(), 0.112091), (Example3(), [0.220263, 0.201987])]


def variances(model, dt, n, count):
    times = 6 + 3 * np.arange(count)
    options = {"n": n, "t1": times[-1], "dt": dt, "save_at": times, "key": KEY}
    sol = mv.solve(model, model.initial_law(), scheme=WEAK2, observe=moments, **options)
    return sol.observed[1]


def test_weak2_finds_the_stationary_variance():
    model, variance = EXAMPLES[0]
    assert_mean(variances(model, 2**-5, 20_000, 30) / variance, 1, bias=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "variance"), EXAMPLES, ids=name_of)
@pytest.mark.parametrize(("dt", "bias"), [(2**-5, 0.005), (2**-6, 0.0015)])
def test_weak2_meets_its_stated_bias(model, variance, dt, bias):
    ratio = variances(model, dt, 200_000, 150) / np.array(variance)
    assert np.abs(ratio.mean(axis=0) - 1).max() < bias


def exact_second_moments():
    def slope(t, y):
        m, s = y[:2], y[2:].reshape(2, 2)
        pull, push = 2 * np.cos(t) * m, 0.5 * m
        half = Hard.A @ s + np.outer(pull, m) + np.outer(Hard.G2 @ m, push)
        noise = sum(c * g @ s @ g.T for c, g in [(1, Hard.G1), (1, Hard.G2), (0.64, Hard.J)])
        return np.append(Hard.A @ m + pull, half + half.T + noise + np.outer(push, push))

    return solve_ivp(slope, (0, 1), np.ones(6), rtol=1e-10).y[2:, -1]


def second_moments(t, mu):
    return mu.expect(lambda x: jnp.outer(x, x).ravel())


def errors_in_second_moments(dt, replicas):
    def one(key):
        options = {"n": 100_000, "t1": 1, "dt": dt, "key": key, "scheme": WEAK2}
        return mv.solve(Hard(), mv.PointMass([1.0, 1.0]), observe=second_moments, **options)

    runs = [one(key).observed[0] for key in jax.random.split(KEY, replicas)]
    return np.array(runs) / exact_second_moments() - 1


def test_weak2_is_accurate_with_every_feature_at_once():
    assert_mean(errors_in_second_moments(1 / 8, 12), 0, bias=0.002)  # Euler is 10% off here.


@pytest.mark.parametrize("scheme", [WEAK2, MILSTEIN], ids=name_of)
@coarse
def test_a_far_start_returns_to_equilibrium(scheme):
    x0 = np.resize(np.float32([1000, -1000]), 5000)
    x = mv.solve(Example1(), x0, t1=10, dt=2**-3, scheme=scheme, key=KEY).final
    assert 0.15 < x.var() < 0.35


def test_milstein_has_strong_order_one_against_the_exact_path(x64):
    class LogPrice(Merton):
        def local_drift(self, t, x):
            jumps = super().compensator(t, 1.0, None) - self.compensator(t, x, None)
            return self.interest - self.sigma**2 / 2 - jumps

        def diffusion(self, t, x, mu):
            return self.sigma

        def jump(self, t, x, mu, z):
            return z

        def compensator(self, t, x, mu):
            return self.rate * self.mark_mean

    fields = {"sigma": 0.5, "rate": 2.0, "mark_mean": -0.2, "mark_scale": 0.2}
    options = {"t1": 1, "noise_dt": 2**-7, "key": KEY}
    exact = np.exp(mv.solve(LogPrice(**fields), np.zeros(4000), dt=1, **options).final)
    steps = 2.0 ** -np.arange(3, 8)
    for scheme, order in [(MILSTEIN, 1), (mv.TamedEuler(), 0.5)]:
        runs = [
            mv.solve(Merton(**fields), np.ones(4000), dt=dt, scheme=scheme, **options)
            for dt in steps
        ]
        errors = [np.sqrt(np.mean((run.final - exact) ** 2)) for run in runs]
        assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


def test_milstein_reports_noise_that_does_not_commute():
    with pytest.raises(mv.SimulationError, match="do not commute"):
        mv.solve(Hard(), np.ones((4, 2)), t1=0.5, dt=0.5, scheme=MILSTEIN, key=KEY)


@pytest.mark.parametrize("scheme", [WEAK2, MILSTEIN], ids=name_of)
@pytest.mark.parametrize(
    "model", [Interbank(), GranularMedia(method=mv.RandomBatch())], ids=name_of
)
def test_a_feature_that_would_cost_order_is_refused(scheme, model):
    with pytest.raises(ValueError, match="TamedEuler"):
        mv.solve(model, np.ones(4), t1=1, dt=0.5, scheme=scheme, key=KEY)
