"""The warning of a step that is too long, against errors that are known in closed form."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import Linear
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, assert_mean, jumping, model_of, only_finding

import mvjax as mv
from mvjax._solver.loop import accuracy

long = pytest.mark.long


class Oscillators(mv.Model):
    """The first half of x are positions, in this `unit` about an `origin`. All variances are 1."""

    friction: float = 0.1
    unit: float = 1.0
    origin: float = 0.0

    def local_drift(self, t, x):
        q, p = jnp.split(x, 2)
        return jnp.append(self.unit * p, (self.origin - q) / self.unit - self.friction * p)

    def diffusion(self, t, x, mu):
        return jnp.repeat(jnp.array([0, jnp.sqrt(2 * self.friction)]), len(x) // 2)


class BAOAB(mv.Scheme):
    """Its positions' variance is exact, and its velocities' is 1 - dt² / 4."""

    friction: float

    def step(self, step, cloud):
        h, decay = step.h, jnp.exp(-self.friction * step.h)

        def move(x, mu, dw):
            def drift(q, p):
                return jnp.split(step.drift(step.t, jnp.append(q, p), mu), 2)

            q, p = jnp.split(x, 2)
            p += h / 2 * drift(q, 0 * p)[1]
            q += h / 2 * drift(q, p)[0]
            p = decay * p + jnp.sqrt((1 - decay**2) / h) * dw[len(q) :]
            q += h / 2 * drift(q, p)[0]
            return jnp.append(q, p + h / 2 * drift(q, 0 * p)[1])

        return cloud.moved(step.each(move, cloud, step.dw()))


def run(model, dt, pairs=1):
    x0 = mv.Normal(np.repeat([model.origin, 0], pairs), np.repeat([model.unit, 1], pairs))
    return mv.solve(model, x0, n=4000, t1=150, dt=dt, scheme=BAOAB(model.friction), key=KEY)


@pytest.mark.parametrize(
    "model",
    [Oscillators(), Oscillators(2.0), Oscillators(unit=1e-7), Oscillators(unit=1e5, origin=3e6)],
    ids=str,
)
def test_baoab_with_the_right_variance_raises_no_alarm(model):
    q = run(model, 0.5).final[:, 0]
    assert_mean(((q - model.origin) / model.unit) ** 2, 1)


def test_nor_does_it_without_friction():
    assert run(Oscillators(0.0), 0.1).accurate


@long
def test_nor_in_many_dimensions():
    assert_mean(run(Oscillators(), 0.5, pairs=8).final[:, :8] ** 2, 1)


def named_step(finding):
    return float(re.search(r"Choose dt=(\S+)", finding.message)[1])


def test_at_a_long_step_it_warns_with_its_own_error_and_names_a_step_that_does():
    _, finding = only_finding("step", run, Oscillators(), 1.5)
    assert finding.size == pytest.approx(1 - (1 - 1.5**2 / 4) ** 0.5, rel=0.7)
    assert 0.1 <= named_step(finding) <= 0.5
    assert_mean(run(Oscillators(), named_step(finding)).final ** 2, 1, bias=0.07)


class Copy(mv.Scheme):
    """Euler's step, with no word on its response."""

    def step(self, step, cloud):
        return mv.Euler().step(step, cloud)


@long
def test_under_jit_a_users_euler_step_has_eulers_error():
    def solve(model):
        return mv.solve(model, mv.Normal(), n=500, t1=1, dt=0.01, scheme=Copy(), key=KEY)

    (finding,) = jax.jit(solve)(Linear(-50.0)).findings
    assert finding.size == pytest.approx((1 - 50 * 0.005) ** -0.5 - 1, rel=0.15)
    assert jax.jit(solve)(Linear(-5.0)).accurate


def test_a_scheme_that_needs_the_real_run_still_runs():
    class Scaled(Copy):
        def step(self, step, cloud):
            return super().step(step, cloud.moved(cloud.x * np.ones(500, np.float32)))

    sol = mv.solve(Linear(-1.0), mv.Normal(), n=500, t1=5, dt=0.01, scheme=Scaled(), key=KEY)
    assert_mean(sol.final**2, 0.5)


def solve(model, start, t1, dt, **options):
    x0 = start if hasattr(start, "sample") else mv.PointMass(start)
    return mv.solve(model, x0, **{"n": 4000, "t1": t1, "dt": dt, "key": KEY} | options)


def equation(drift, noise):
    return model_of(
        local_drift=lambda self, t, x: drift(t, x), diffusion=lambda self, t, x, mu: noise(x)
    )


class Growth(mv.Model):
    clock: float
    origin: float

    def local_drift(self, t, x):
        return 2 * (x - self.origin) / self.clock

    def diffusion(self, t, x, mu):
        return 0.2 * (x - self.origin) / jnp.sqrt(self.clock)


@given(
    unit=st.sampled_from([1e-9, 1.0, 1e12]),
    clock=st.sampled_from([1e-4, 1.0, 1e5]),
    origin=st.sampled_from([0.0, -30.0]),
)
def test_growth_warns_with_its_error_in_any_units_and_names_a_step(unit, clock, origin):
    given = Growth(clock, origin * unit), (origin + 1) * unit, 3 * clock
    _, finding = only_finding("step", solve, *given, clock / 40)
    assert finding.size == pytest.approx(1 - 1.05**120 / np.exp(6), rel=0.5)
    right = solve(*given, named_step(finding)).final / unit - origin
    assert_mean(right, np.exp(6), bias=0.04 * np.exp(6))


UNSOUND = {
    "a forcing whose period is the step": (
        equation(lambda t, x: 10 * jnp.cos(2 * jnp.pi * t) - 0.1 * x, lambda x: 0.2),
        (0.0, 10, 1.0),
        (0.016, 0.15),
    ),
    "a ratchet": (
        equation(lambda t, x: jnp.where(x % 1 < 0.8, -1.25, 5.0), lambda x: 0.7),
        (mv.Uniform(0.0, 1.0), 20, 0.05),
        (0.45, 0.15),
    ),
}


@pytest.mark.parametrize("name", UNSOUND)
def test_the_step_that_it_names_gives_the_right_mean(name):
    model, (start, t1, dt), (right, bias) = UNSOUND[name]
    sol, finding = only_finding("step", solve, model, start, t1, dt, n=1000)
    assert abs(sol.final.mean() - right) > 3
    assert_mean(solve(model, start, t1, named_step(finding), n=1000).final, right, bias=bias)


def test_a_forcing_warns_where_the_drift_has_no_rate_in_x():
    model = equation(lambda t, x: jnp.cos(2 * jnp.pi * t), lambda x: 0.2)
    sol, _ = only_finding("step", solve, model, mv.Normal(0.0, 1.0), 300, 1.0, n=1000)
    assert_mean(sol.final, 300)  # It should be 0.


@pytest.mark.parametrize("start", [3.0, 5.0, 6.0])
def test_a_pulse_that_begins_just_after_a_step_warns(start):
    model = equation(lambda t, x: 50.0 * ((t > start) & (t < start + 0.02)), lambda x: 0.1)
    sol, _ = only_finding("step", solve, model, 0.0, 10, 0.05, n=1000)
    assert_mean(sol.final, 0)  # It should be 1.


@long
def test_the_energy_that_euler_feeds_to_predators_and_prey_warns():
    model = equation(lambda t, x: jnp.array([1 - x[1], x[0] - 1]) * x, lambda x: 0.01 * x)
    sol, finding = only_finding("step", solve, model, [2.0, 1.0], 30, 0.02, n=500)

    def energy(x):
        return (x - np.log(x)).sum(axis=1) - (3 - np.log(2))

    assert energy(sol.final).mean() > 0.2
    assert_mean(energy(solve(model, [2.0, 1.0], 30, named_step(finding), n=500).final), 0, 0.03)


@long
def test_compensated_flips_by_semi_implicit_warn():
    measure = mv.CompoundPoisson(2.0, mv.PointMass(1.0))
    model = jumping(lambda x, z: -2 * x, measure, local_drift=lambda self, t, x: -4 * x)
    sol, finding = only_finding("step", solve, model, 1.0, 10, 0.1, scheme=mv.SemiImplicit())
    assert (sol.final**2).mean() < 0.6
    assert finding.size > 0.2


SOUND = {
    "a forcing whose errors cancel": (UNSOUND["a forcing whose period is the step"][0], 100, 0.01),
    "paths that part, in one law": (UNSOUND["a ratchet"][0], 5, 0.002),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_run_raises_no_alarm(name):
    model, t1, dt = SOUND[name]
    assert solve(model, 0.0, t1, dt, n=1000).accurate


def test_kinds_of_particle_that_take_turns_are_all_in_the_sample():
    """One kind alone has no spread, and would be judged by its noise."""
    x0 = np.tile(np.float32([-30, 0, 30]), 2000)
    model = equation(
        lambda t, x: -8 * jnp.sin(2 * jnp.pi * x / 30) * 30 / (2 * jnp.pi), lambda x: 1.0
    )
    assert mv.solve(model, x0, t1=3, dt=0.06, key=KEY).accurate
    only_finding("step", mv.solve, model, 0 * x0, t1=3, dt=0.06, key=KEY)


def test_a_step_far_shorter_than_the_model_needs_no_pilot(monkeypatch):
    monkeypatch.delattr(accuracy, "measure_on_host")
    assert solve(Linear(-1.0), 1.0, 5, 0.01).accurate
    with pytest.raises(NameError):
        solve(Linear(-1.0), 1.0, 5, 0.25)
