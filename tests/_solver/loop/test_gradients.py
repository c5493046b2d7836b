"""Derivatives through `solve`, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import EULER_FIRST, KEY, Levy, assert_mean, model_of, moments, name_of, quick_jit

import mvjax as mv
from mvjax.models import Example1, MeanFieldOU, Merton, SpikingNeurons


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
def test_reverse_and_forward_mode_match_finite_differences(x64, scheme):
    def loss(p):
        model = Example1(linear=p[0], coupling=p[1], sigma_slope=p[2], mark_scale=p[3], rate=6.0)
        x0 = p[4] * jnp.linspace(0, 1, 50)  # One particle starts at the tamer's kink.
        sol = mv.solve(model, x0, t1=0.5, dt=2**-4, save_at=[0.25, 0.5], scheme=scheme, key=KEY)
        return jnp.mean(jnp.sin(sol.xs + 1))

    p = np.array([2.0, 1.0, 0.4, 0.5, 1.0])
    value, forward = quick_jit(loss), quick_jit(lambda p: jax.jvp(loss, (p,), (p,))[1])
    differences = np.array([value(p + e) - value(p - e) for e in 1e-6 * np.eye(5)]) / 2e-6
    assert_allclose(quick_jit(jax.grad(loss))(p), differences, rtol=1e-5, atol=1e-8)
    assert_allclose(forward(p), differences @ p, rtol=1e-5)


def test_ou_gradients_match_the_closed_form():
    def exact(p):
        a, b, sigma, rate, scale, start = p
        level = sigma**2 + rate * (0.09 + scale**2)
        return start * jnp.exp(a + b) + level * jnp.expm1(2 * a) / (2 * a)

    def simulated(p, key):
        model = MeanFieldOU(*p[:4], 0.3, p[4])
        sol = mv.solve(model, mv.PointMass(p[5]), n=4000, t1=1, dt=2**-8, observe=moments, key=key)
        return sum(sol.observed)[0]

    p = jnp.array([-1.0, 0.7, 0.5, 2.0, 0.4, 1.0])
    gradients = jax.jit(jax.vmap(jax.grad(simulated), (None, 0)))(p, jax.random.split(KEY, 24))
    assert_mean(gradients, quick_jit(jax.grad(exact))(p), bias=0.005)


@pytest.mark.long
@pytest.mark.long
def test_the_derivative_of_mertons_call_in_the_jump_rate():
    def call(t, mu):
        return np.exp(-0.05 * 0.25) * mu.expect(lambda s: jnp.maximum(s - 100, 0))

    def price(rate):
        options = {"n": 50_000, "replicas": 16, "t1": 0.25, "dt": 2**-7, "key": KEY}
        return mv.solve(Merton(rate=rate), mv.PointMass(100.0), observe=call, **options).observed

    prices, slopes = jax.jvp(price, (0.1,), (1.0,))
    assert_mean(prices, 4.391246, bias=0.005)  # Both from Merton's series.
    assert_mean(slopes, 7.90006, bias=0.01)
    assert slopes.std() < 0.2


@pytest.mark.parametrize("gain", [pytest.param(1.0, marks=pytest.mark.long), 2.0])
def test_the_derivative_through_a_rate_that_depends_on_the_state(gain):
    class Death(mv.Model):
        gain: float

        def levy_measure(self):
            return mv.CompoundPoisson(
                lambda t, x, mu: self.gain * (x > 0.5), mv.PointMass(), compensated=False, bound=2.0
            )

        def jump(self, t, x, mu, z):
            return -1.0

    def share(t, mu):
        return mu.expect(lambda x: x > 0.5)

    def alive(gain):
        options = {"replicas": 16, "t1": 1, "dt": 2**-6, "key": KEY}
        return mv.solve(Death(gain), np.ones(5000), observe=share, **options).observed

    assert_mean(jax.jvp(alive, (gain,), (1.0,))[1], -np.exp(-gain), bias=0.003)


def test_no_nan_at_the_kink_of_an_odd_growth():
    class Quadratic(mv.Model):
        growth = 1

        def local_drift(self, t, x):
            return -x

    def total(x0):
        return mv.solve(Quadratic(), x0, t1=0.5, dt=0.25, save_at=[0.3], key=KEY).xs.sum()

    assert_allclose(jax.grad(total)(jnp.zeros((3, 2))), 0.75 * 0.95, rtol=1e-5)


def run(model, **options):
    return mv.solve(model, np.ones(10), t1=1, dt=0.5, key=KEY, **options)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda p: run(Levy(rate=p)).final, "sol.final"),
        (lambda p: run(Levy(rate=p), observe=lambda t, mu: mu.particles).observed, "mu.particles"),
        (lambda p: run(SpikingNeurons(current=p)).xs, "sol.xs"),
        (lambda p: run(mv.models.Burgers(p)).final, "staircase"),
    ],
)
def test_a_derivative_that_would_be_wrong_raises(loss, message):
    with pytest.raises(mv.DerivativeError, match=message):
        jax.jit(jax.grad(lambda p: loss(p).sum())).lower(1.0)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_second_derivatives_raise(outer, inner):
    with pytest.raises(mv.DerivativeError, match="Second derivatives"):
        outer(inner(lambda p: run(mv.models.Kuramoto(p)).final.var()))(1.0)


@pytest.mark.long
def test_reverse_mode_memory_grows_like_the_root_of_the_steps():
    def loss(model):
        return mv.solve(model, mv.Normal(), n=10**5, t1=10, dt=1e-3, observe=moments, key=KEY)

    gradient = jax.jit(jax.grad(lambda model: loss(model).observed[1].sum()))
    assert gradient.lower(Example1()).compile().memory_analysis().temp_size_in_bytes < 400e6


def halved(x):
    return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)


@pytest.mark.parametrize(
    ("pull", "slopes", "why_not"),
    [
        (halved, [1, 1 / 4], "while_loop"),
        (jax.custom_batching.sequential_vmap(jnp.square), [1, 6], "Linearization|transpos"),
    ],
)
def test_a_drift_without_reverse_mode_keeps_forward_mode(pull, slopes, why_not):
    def end(x):
        model = model_of(local_drift=lambda self, t, x: -pull(x))
        return mv.solve(model, x, t1=0.125, dt=0.125, key=KEY).final

    x = jnp.array([0.5, 3.0])
    assert_allclose(jax.jvp(end, (x,), (jnp.ones(2),))[1], 1 - np.array(slopes) / 8)
    with pytest.raises((ValueError, NotImplementedError), match=why_not):
        jax.grad(lambda x: end(x).sum())(x)
