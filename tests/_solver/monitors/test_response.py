"""A user's scheme is judged by its own step, against its known variance on a linear model."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import Linear
from support import KEY, assert_mean, only_finding

import mvjax as mv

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


def test_at_a_long_step_it_warns_with_its_own_error_and_names_a_step_that_does():
    _, finding = only_finding("stiffness", run, Oscillators(), 1.5)
    assert finding.size + 1 == pytest.approx(1 / (1 - 1.5**2 / 4), rel=0.15)
    dt = float(re.search(r"Choose dt=(\S+)", finding.message)[1])
    assert 0.1 < dt < 0.5
    assert_mean(run(Oscillators(), dt).final ** 2, 1, bias=0.05)


class Copy(mv.Scheme):
    """Euler's step, with no word on its response."""

    def step(self, step, cloud):
        return mv.Euler().step(step, cloud)


@long
@pytest.mark.parametrize(("a", "b"), [(-150.0, 0.0), (-20.0, -130.0)])
def test_a_users_euler_step_has_eulers_error(a, b):
    def solve(model):
        return mv.solve(model, mv.Normal(), n=500, t1=1, dt=0.01, scheme=Copy(), key=KEY)

    (finding,) = jax.jit(solve)(Linear(a, b)).findings
    assert finding.size + 1 == pytest.approx(1 / (1 + (a + b) * 0.005), rel=0.02)


@long
def test_a_scheme_that_needs_the_real_run_is_taken_for_eulers():
    class Scaled(Copy):
        def step(self, step, cloud):
            return super().step(step, cloud.moved(cloud.x * np.ones(500, np.float32)))

    options = {"n": 500, "t1": 1, "dt": 0.01, "scheme": Scaled(), "key": KEY}
    _, finding = only_finding("stiffness", mv.solve, Linear(-150.0), mv.Normal(), **options)
    assert finding.size == pytest.approx(3, rel=0.02)
