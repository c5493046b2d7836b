"""Delays, beside the method of steps and the stationary law of a linear delay equation."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import factorial
from support import EULER_FIRST, KEY, assert_mean, biased, coarse, model_of, name_of, only_finding

import mvjax as mv

ONES = np.ones(4)


class OfMean(mv.Model):
    tau: float = 1.0
    sigma: float = 0.0
    max_delay: ClassVar[float] = 1.5

    def mean_field_drift(self, t, x, mu):
        return -self.delayed(x, mu)

    def diffusion(self, t, x, mu):
        return self.sigma

    def delayed(self, x, mu):
        return mu.past(self.tau).mean()


class OfOwn(OfMean):
    def delayed(self, x, mu):
        return mu.own_past(self.tau)


class OfCloud(OfMean):
    def delayed(self, x, mu):
        return mu.past(self.tau).expect(lambda y: y + 1e-9 * jnp.sin(x - y))


each_kind = pytest.mark.parametrize("kind", [OfMean, OfOwn, OfCloud])


def by_steps(t, tau=1.0):
    """The solution of x' = -x(t - tau) that is 1 until 0."""
    k = np.arange(60)
    return ((-1.0) ** k * np.maximum(t - (k - 1) * tau, 0) ** k / factorial(k)).sum()


def run(model, x0=ONES, **options):
    return mv.solve(model, x0, **{"t1": 3, "dt": 2**-7, "key": KEY, "scheme": mv.Euler()} | options)


def drifting(drift, **members):
    return model_of(mean_field_drift=drift, **members)


@each_kind
def test_the_method_of_steps(kind):
    sol = run(kind(), dt=2**-10, save_at=[2, 3])
    assert_allclose(sol.xs[:, 0], [-1 / 2, -1 / 6], atol=1e-3)


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
@pytest.mark.parametrize("kind", [OfMean, OfOwn])
def test_every_scheme_off_the_grid(kind, scheme):
    sol = run(kind(0.7303), scheme=scheme, dt=2**-9)
    assert_allclose(sol.final, by_steps(3, 0.7303), atol=3e-3)


@settings(max_examples=15)
@given(st.floats(0.1, 1.5))
@pytest.mark.parametrize("kind", [OfMean, OfOwn])
@coarse
def test_any_delay(kind, tau):
    assert_allclose(run(kind(tau), dt=2**-9).final, by_steps(3, tau), atol=4e-3)


@each_kind
@pytest.mark.parametrize("tau", [0.0, 1e-3])
def test_a_delay_shorter_than_the_step(kind, tau):
    assert_allclose(run(kind(tau), t1=1).final, np.exp(-1), atol=3e-3)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_in_other_units(unit):
    model = drifting(lambda self, t, x, mu: -(mu.own_past(unit) + mu.past(unit).mean()) / 2 / unit)
    assert_allclose(run(model, t1=3 * unit, dt=unit / 1000).final, -1 / 6, atol=1e-3)


def test_the_stationary_variance():
    sol = run(OfOwn(1.0, 1.0), np.zeros(20_000), t1=20, dt=2**-8)
    assert_mean(sol.final**2, 1.704112, bias=0.015)


@coarse
@pytest.mark.parametrize("tau", [1.0, 0.7303])
def test_a_summary_keeps_the_second_order(tau):
    errors = [
        run(OfMean(tau), scheme=mv.TamedWeak2(), dt=dt).final[0] - by_steps(3, tau)
        for dt in (2**-3, 2**-6)
    ]
    assert abs(errors[1]) < abs(errors[0]) / 30


def test_several_delays_and_a_history():
    # With these rates, exp(-t) solves the equation.
    def drift(self, t, x, mu):
        reads = mu.own_past(0.3), mu.past(0.5).mean(), mu.past(0.81).expect(jnp.square) ** 0.5
        return -(jnp.array(reads) * np.exp([-0.3, -0.5, -0.81])).mean()

    ts = np.linspace(-1, 0, 400)
    for history in (lambda t, x: x * jnp.exp(-t), mv.Signal(ts, np.exp(-ts), "linear")):
        assert_allclose(run(drifting(drift), t1=1, history=history).final, np.exp(-1), atol=3e-3)


def test_a_history_may_jump_at_the_start():
    sol = run(OfOwn(), t1=2, dt=2**-9, history=lambda t: 0.0, save_at=[1, 2])
    assert_allclose(sol.xs[:, 0], [1, 0], atol=3e-3)


def test_delays_that_vary():
    pantograph = drifting(lambda self, t, x, mu: mu.own_past(t / 2), max_delay=0.5)
    series = sum(2.0 ** (-k * (k - 1) / 2) / factorial(k) for k in range(9))
    assert_allclose(run(pantograph, t1=1, dt=2**-9).final, series, atol=2e-3)
    with pytest.raises(mv.SimulationError, match="max_delay"):
        run(pantograph, t1=2)
    taus = np.array([0.4, 0.6, 1.0, 1.2])
    sol = run(OfOwn(mv.PerParticle(taus)), dt=2**-9)
    assert_allclose(sol.final, [by_steps(3, tau) for tau in taus], atol=3e-3)


def test_a_delayed_mean_keeps_no_particles():
    def kept(model):
        sol = run(model, np.ones(1000), t1=0.25)
        return sum(np.size(a) for a in jax.tree.leaves(sol))

    assert kept(OfMean()) < 5 * 1000
    assert 128 * 1000 < kept(OfOwn()) < 2 * 128 * 1000


@each_kind
@biased
def test_replicas_devices_continuation_save_times_and_jit_change_nothing(kind):
    model, options = kind(0.37, 1.0), {"n": 20, "replicas": 2, "dt": 2**-4}
    whole = run(model, mv.Normal(), t1=2, **options).final
    half = run(model, mv.Normal(), t1=0.75, mesh=mv.device_mesh(3), save_at=[0.3], **options)
    rest = jax.jit(lambda half: run(model, half, t1=2, **options))(half)
    assert_allclose(rest.final, whole, atol=1e-5)


@each_kind
def test_a_run_goes_on_at_another_step(kind):
    sol = run(kind(), run(kind(), t1=1.5, dt=2**-9), dt=1e-3)
    assert_allclose(sol.final, -1 / 6, atol=2e-3)


@each_kind
def test_files_and_checkpoints_hold_the_past(kind, tmp_path):
    model = kind(0.37, 1.0)
    whole = run(model, t1=1).final
    kept = {"checkpoint": mv.Checkpoint(tmp_path / "steps"), "save_at": [0.25]}
    mv.save(tmp_path / "run.nc", run(model, t1=0.5, **kept))
    assert_array_equal(run(model, mv.load(tmp_path / "run.nc"), t1=1).final, whole)
    assert_array_equal(run(model, t1=1, **kept).final, whole)


@each_kind
@pytest.mark.parametrize("tau", [1.0, 0.7303])
def test_the_gradient_in_a_delay(kind, tau):
    def end(tau):
        return run(kind(tau), dt=2**-9).final.mean()

    exact = (by_steps(3, tau + 1e-5) - by_steps(3, tau - 1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.grad(end))(tau), exact, atol=0.01)


def test_names_angles_and_integers():
    def drift(self, t, x, mu):
        then = mu.own_past(0.505)
        return {"angle": 40.0, "seen": jnp.cos(then["angle"] - x["angle"]) + then["k"] % 1}

    model = drifting(drift, boundary=lambda self: {"angle": mv.Periodic(0, 2 * np.pi)})
    start = {"angle": 0.0, "seen": 0.0, "k": 2}
    sol = run(model, start, n=3, t1=1, dt=0.01, history=lambda t: {"angle": 40 * t})
    assert_allclose(sol.final["seen"], np.cos(40 * 0.505), atol=2e-3)


def test_a_delay_in_the_noise_and_in_a_jump_rate():
    model = model_of(
        diffusion=lambda self, t, x, mu: mu.own_past(2.0),
        jump=lambda self, t, x, mu, z: z,
        levy_measure=lambda self: mv.CompoundPoisson(
            lambda t, x, mu: mu.past(2.0).mean(), mv.PointMass(1.0), bound=4.0
        ),
    )
    sol = run(model, np.zeros(50_000), t1=1, dt=2**-5, history=lambda t: 3.0)
    assert_mean(sol.final**2, 9 + 3)


def test_a_long_step_warns():
    only_finding("step", run, OfMean(), dt=0.5)


@pytest.mark.long
def test_expectation_takes_them():
    options = {"t1": 3, "key": KEY, "atol": 3e-3, "history": lambda t: 1.0}
    for model in (OfMean(1.0, 0.3), OfOwn(1.0, 0.3)):
        found = mv.expectation(model, mv.Normal(1.0, 0.1), lambda t, mu: mu.mean(), **options)
        assert_allclose(found.value, -1 / 6, atol=3e-3)


@pytest.mark.long
@pytest.mark.parametrize("kind", [OfMean, OfOwn])
def test_a_delay_is_fitted(kind):
    ts = np.arange(9) / 2
    sol = run(kind(1.0, 0.2), mv.Normal(1.0, 0.1), n=2000, t1=4, dt=2**-9, save_at=ts)
    found = mv.fit(kind(0.7, 0.2), mv.Snapshots(ts, sol.xs), params=["tau"], key=jax.random.key(1))
    assert_allclose(found.model.tau, 1.0, atol=0.02)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="0 or more"):
        run(OfOwn(-1.0))
    with pytest.raises(ValueError, match="max_delay"):
        run(drifting(lambda self, t, x, mu: mu.own_past(t / 2)))
    with pytest.raises(mv.UnsupportedError, match="even grid"):
        run(OfMean(), dt=mv.Adaptive())
    with pytest.raises(ValueError, match="only in a model's methods"):
        run(OfMean(), observe=lambda t, mu: mu.past(1.0).mean())
    with pytest.raises(ValueError, match="Leave it out"):
        run(mv.Model(), history=lambda t: 1.0)
    with pytest.raises(TypeError, match="must be a function"):
        run(OfMean(), history=1.0)
    with pytest.raises(ValueError, match="history"):
        run(OfMean(), history=mv.Signal([-0.5, 0], [1.0, 1.0]))
    with pytest.raises(mv.UnsupportedError, match="would lose"):
        mv.invariant_measure(OfMean(), mv.Normal(), key=KEY)


@pytest.mark.parametrize(
    "drift",
    [
        lambda self, t, x, mu: mu.own_past(1.0),
        lambda self, t, x, mu: mu.past(1.0).expect(jnp.sin),
        lambda self, t, x, mu: mu.past(1.9).mean(),
    ],
)
def test_a_run_cannot_go_on_with_a_past_that_was_not_kept(drift):
    earlier = run(drifting(lambda self, t, x, mu: mu.past(1.0).mean()), t1=2)
    with pytest.raises((ValueError, mv.SimulationError), match="has kept"):
        run(drifting(drift), earlier)
