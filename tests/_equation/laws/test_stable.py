"""Stable noise against its characteristic function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import KEY, assert_mean, jumping, name_of

import mvjax as mv

long = pytest.mark.long


class Driven(mv.Model):
    alpha: float = 1.5
    scale: float = 1.0
    skew: float = 0.0
    pull: float = 0.0

    def local_drift(self, t, x):
        return -self.pull * x

    def levy_measure(self):
        return mv.Stable(self.alpha, self.scale, self.skew)

    def jump(self, t, x, mu, z):
        return z


class InDisguise(Driven):
    """The same, but its trace does not show that γ is linear."""

    def jump(self, t, x, mu, z):
        return jnp.where(jnp.isnan(z), 0, z)


def run(model, x0=None, **options):
    x0 = np.zeros(50_000) if x0 is None else x0
    return mv.solve(model, x0, **{"t1": 1, "dt": 0.25, "key": KEY} | options)


def assert_stable(x, alpha, scale=1.0, skew=0.0, t=1.0, bias=0.0):
    u = np.array([0.3, 1, 2]) / scale
    tilt = -2 / np.pi * np.log(u) if alpha == 1 else np.tan(np.pi * alpha / 2)
    exact = np.exp(-t * (scale * u) ** alpha * (1 - 1j * skew * tilt))
    waves = np.exp(1j * np.outer(np.asarray(x, float), u))
    assert_mean(waves.real, exact.real, bias)
    assert_mean(waves.imag, exact.imag, bias)


@given(
    st.sampled_from([0.5, 1.0, 1.999]) | st.floats(0.45, 0.97) | st.floats(1.03, 1.99),
    st.sampled_from([1e-9, 0.7, 1e6]),
    st.sampled_from([-1.0, 0.0, 1.0]) | st.floats(-1, 1),
)
def test_increments_are_exact(alpha, scale, skew):
    assert_stable(run(Driven(alpha, scale, skew)).final, alpha, scale, skew)


def test_the_law_is_scipys_far_into_the_tail():
    x = np.asarray(run(Driven(1.3, 2.0, 0.5), np.zeros(10**6), dt=1).final)
    levels = np.array([-300, -20, 0, 20, 300])
    assert_mean(x[:, None] <= levels, stats.levy_stable(1.3, 0.5, scale=2).cdf(levels))


def test_a_subordinator_never_falls():
    assert run(Driven(0.5, skew=1.0), dt=1).final.min() > 0


@long
@pytest.mark.parametrize("x64", [False, True])
def test_parts_of_steps_and_finer_substeps_have_the_same_law(x64):
    model = Driven(1.2, 1.0, -0.6)
    with jax.enable_x64(x64):
        first = run(model, t1=0.6, dt=0.5, noise_dt=0.25, save_at=[0.1, 0.6])
        whole = run(model, first, dt=0.5, noise_dt=0.25)
        assert_allclose(run(model, dt=1, noise_dt=0.25).final, run(model).final, 1e-3, 1e-3)
    for x, t in [(first.xs[0], 0.1), (first.final, 0.6), (whole.final, 1)]:
        assert_stable(x, 1.2, 1.0, -0.6, t)


@pytest.mark.parametrize("alpha", [0.8, 1.5])
@pytest.mark.parametrize(
    ("scheme", "dt"), [(mv.TamedEuler(), 2**-7), pytest.param(mv.TamedWeak2(), 2**-3, marks=long)]
)
def test_ornstein_uhlenbeck(alpha, scheme, dt):
    x = run(Driven(alpha, pull=1.0), scheme=scheme, dt=dt).final
    assert_mean(np.cos(x), np.exp(np.expm1(-alpha) / alpha), bias=0.001)


@long
def test_a_vector_of_scales_gives_independent_coordinates():
    x = run(jumping(lambda x, z: z, mv.Stable(1.5, [1.0, 2.0])), np.zeros((50_000, 2))).final
    assert_stable(x.sum(axis=1), 1.5, (1 + 2**1.5) ** (1 / 1.5))


@pytest.mark.parametrize(("alpha", "skew"), [(0.6, 0.8), (1.0, -0.5), (1.5, 1.0), (1.9, 0.3)])
@pytest.mark.long
def test_jump_by_jump_gives_the_same_law(alpha, skew):
    assert_stable(run(InDisguise(alpha, 0.7, skew), dt=2**-5).final, alpha, 0.7, skew, bias=0.003)


@long
@pytest.mark.parametrize("alpha", [0.7, 1.4])
def test_a_bounded_jump_is_compensated_only_above_one(alpha):
    def moment(power):
        height = 2 * special.gamma(1 + alpha) * np.sin(np.pi * alpha / 2) / np.pi
        parts = [
            integrate.quad(lambda z: np.tanh(z) ** power * z ** (-1 - alpha), *ends)[0]
            for ends in [(0, 1), (1, np.inf)]
        ]
        return height * sum(parts)

    model = jumping(lambda x, z: jnp.tanh(z), mv.Stable(alpha, 1.0, 1.0))
    x, mean = run(model, dt=2**-6).final, moment(1) if alpha < 1 else 0
    assert_mean(x, mean)
    assert_mean((x - mean) ** 2, moment(2))


@long
@pytest.mark.parametrize("kind", [Driven, InDisguise])
def test_the_gradient_in_alpha_and_scale(kind):
    def value(p):
        def observe(t, mu):
            return mu.expect(lambda y: jnp.exp(-(y**2)))

        return run(kind(*p), np.zeros(400_000), observe=observe, dt=2**-3).observed[0]

    def exact(alpha, scale):
        u = np.linspace(0, 12, 4001)
        return integrate.trapezoid(np.exp(-(u**2) / 4 - (scale * u) ** alpha), u) / np.pi**0.5

    at = np.array([1.4, 0.8])
    slopes = [(exact(*(at + d)) - exact(*(at - d))) / 2e-4 for d in 1e-4 * np.eye(2)]
    assert_allclose(jax.grad(value)(jnp.asarray(at)), slopes, atol=0.012)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2.0, 1.0), "Brownian"),
        ((0, 1.0), "0 < alpha < 2"),
        ((1, 1, 1.5), "-1 to 1"),
        ((1, -1), "below 0"),
    ],
)
def test_a_parameter_out_of_range(arguments, message):
    with pytest.raises(ValueError, match=message):
        mv.Stable(*arguments)


def test_alpha_is_checked_under_jit():
    with pytest.raises(Exception, match="0 < alpha < 2"):
        jax.jit(lambda a: run(Driven(a), np.zeros(4)).final)(2.5).block_until_ready()


def test_what_does_not_exist_is_said():
    with pytest.raises(ValueError, match="cannot be compensated"):
        run(jumping(lambda x, z: z**2, mv.Stable(1.5, 1.0)), np.zeros(4))
    model = jumping(
        lambda x, z: z, mv.Stable(0.9, 1.0), mean_field_drift=lambda s, t, x, mu: mu.mean() - x
    )
    with pytest.warns(mv.AccuracyWarning, match=r"mu.mean\(\), which is infinite or undefined"):
        run(model, np.zeros(4), dt=2**-4)


@pytest.mark.parametrize(
    "scheme", [mv.TamedMilstein(), mv.SemiImplicit(), mv.TamedWeak2()], ids=name_of
)
def test_a_scheme_that_would_lose_its_order_refuses(scheme):
    with pytest.raises(ValueError, match=r"Use scheme=mv.TamedEuler"):
        run(jumping(lambda x, z: x * z, mv.Stable(1.5, 1.0)), np.ones(4), scheme=scheme)
