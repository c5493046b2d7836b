"""Jumps that depend on the state, against conserved quantities and known moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import Births, Flips
from hypothesis import given
from hypothesis import strategies as st
from support import KEY, assert_mean, jumping, name_of, only_finding

import mvjax as mv

long = pytest.mark.long
IN_TURN = [mv.TamedWeak2(), mv.SemiImplicit()]


def run(model, start, n=20_000, **options):
    x0 = start if hasattr(start, "sample") else mv.PointMass(start)
    return mv.solve(model, x0, n=n, key=KEY, **options)


@given(
    unit=st.sampled_from([1e-9, 1.0, 1e12]),
    clock=st.sampled_from([1e-4, 1.0, 1e5]),
    origin=st.sampled_from([0.0, -30.0]),
)
def test_flips_warn_with_their_error_in_any_units(unit, clock, origin):
    model, options = Flips(2 / clock, origin * unit), {"t1": 2 * clock, "dt": clock / 100}
    _, finding = only_finding("jumps", run, model, (origin + 1) * unit, **options)
    # With k flips in a step, v becomes (1 - 2k) v, whose mean square is 1 + 4 (rate dt)².
    assert finding.size == pytest.approx(1.0016**200 - 1, rel=0.25)
    assert "TamedWeak2" in finding.message


@pytest.mark.parametrize("scheme", IN_TURN, ids=name_of)
def test_the_schemes_that_it_names_keep_a_flips_size(scheme):
    v = run(Flips(), 1.0, t1=0.5, dt=0.25, scheme=scheme).final
    assert (np.abs(v) == 1).all()
    assert_mean(v, np.exp(-2))


def test_a_flip_that_is_written_as_a_drift_and_a_martingale_warns_too():
    measure = mv.CompoundPoisson(2.0, mv.PointMass(1.0))
    model = jumping(lambda x, z: -2 * x, measure, local_drift=lambda self, t, x: -4 * x)
    only_finding("jumps", run, model, 1.0, t1=10, dt=0.01)


@long
def test_common_flips_warn_and_the_scheme_that_takes_them_is_right():
    def flipped(**options):
        return mv.solve(
            Flips(common=True), [1.0, -1.0], t1=2, dt=0.1, replicas=50, key=KEY, **options
        )

    only_finding("jumps", flipped)
    assert (np.abs(flipped(scheme=mv.SemiImplicit()).final) == 1).all()


@long
def test_a_users_scheme_is_judged_by_how_it_takes_the_jumps():
    class Frozen(mv.Scheme):
        def step(self, step, cloud):
            return step.move(cloud, lambda x, mu, dw: 0 * x)

    class InTurn(mv.Scheme):
        def step(self, step, cloud):
            cloud, sums = step.jumps(cloud, seen=1.0)
            return cloud.moved(cloud.x + sums)

    only_finding("jumps", run, Flips(), 1.0, t1=2, dt=0.1, scheme=Frozen())
    assert (np.abs(run(Flips(), 1.0, t1=2, dt=0.1, scheme=InTurn()).final) == 1).all()


def test_a_count_that_falls_below_zero_names_the_cause():
    with pytest.raises(mv.SimulationError, match=r"negative.*two deaths.*TamedWeak2"):
        run(Births(), 10.0, n=5000, t1=50, dt=1)


def test_with_a_clipped_rate_the_warning_has_the_share_below_zero():
    sol, finding = only_finding("jumps", run, Births(floor=0.0), 10.0, t1=50, dt=1)
    assert finding.size == pytest.approx(float((sol.final < 0).mean()), rel=0.4)
    assert "cannot be reached" in finding.message


@long
@pytest.mark.parametrize("scheme", IN_TURN, ids=name_of)
def test_births_and_deaths_in_turn(scheme):
    x = run(Births(), 10.0, t1=50, dt=5, scheme=scheme).final
    assert x.min() == 0
    assert_mean(np.stack([x, x**2], axis=1), [6.06531, 6.06531**2 + 7.07932**2])


@long
def test_semi_implicit_keeps_a_count_whole_beside_a_stiff_coordinate():
    class Tracked(Births):
        def local_drift(self, t, x):
            return jnp.array([0, 777 * (x[0] - x[1])])

        def jump(self, t, x, mu, z):
            return tuple(jnp.array([change, 0]) for change in z)

    x = run(Tracked(), [10.0, 0.0], n=5000, t1=50, dt=1, scheme=mv.SemiImplicit()).final
    assert (x[:, 0] % 1 == 0).all()
    assert_mean(x, 6.06531, bias=0.05)


@long
def test_semi_implicit_lets_a_stiff_drift_undo_a_jump_before_the_next():
    measure = mv.CompoundPoisson(300.0, mv.PointMass(1.0), compensated=False)
    model = jumping(lambda x, z: 1 + x / 2, measure, local_drift=lambda self, t, x: -1000 * x)
    sol = jax.jit(lambda: run(model, 0.0, t1=0.3, dt=0.01, scheme=mv.SemiImplicit()))()
    assert_mean(sol.final, 300 / (1000 - 150), bias=0.01)


def collisions():
    """Kac's model, which keeps the energy."""

    def jump(self, t, x, mu, z):
        return x * (jnp.cos(z[0]) - 1) + mu.quantile(z[1]) * jnp.sin(z[0])

    marks = mv.Uniform([0.0, 0.0], [2 * np.pi, 1.0])
    measure = mv.CompoundPoisson(1.0, marks, compensated=False)
    return type("Kac", (mv.Model,), {"levy_measure": lambda self: measure, "jump": jump})()


@long
def test_collisions_that_gain_energy_warn():
    options = {"start": mv.Normal(), "n": 10_000, "t1": 10, "dt": 0.05}
    sol, finding = only_finding("jumps", run, collisions(), **options)
    assert finding.size == pytest.approx(float(sol.final.var()) - 1, rel=0.6)
    assert run(collisions(), scheme=mv.TamedWeak2(), **options).final.var() == pytest.approx(
        1, abs=0.15
    )


def poisson(rate, change=1.0, **options):
    return mv.CompoundPoisson(rate, mv.PointMass(change), **{"compensated": False} | options)


SOUND = {
    "a queue that forgets, for a long time": (
        jumping(
            lambda x, z: z,
            (poisson(20.0), poisson(lambda t, x, mu: jnp.maximum(x, 0), -1.0, bound=70.0)),
        ),
        (20.0, 200, 0.02),
    ),
    "frequent compensated jumps with a mean": (
        jumping(lambda x, z: x * z, poisson(2000.0, 0.005, compensated=True)),
        (1.0, 1, 0.01),
    ),
    "a regime that cannot leave 0 and 1 for long": (
        jumping(lambda x, z: jnp.where(x > 0.5, -1.0, 1.0), poisson(1.0)),
        (0.0, 100, 0.002),
    ),
    "resets of a diffusion": (
        jumping(lambda x, z: -x, poisson(1.0), diffusion=lambda self, t, x, mu: 1.0),
        (0.0, 100, 0.01),
    ),
    "flips at a short step": (Flips(), (1.0, 1, 1e-3)),
}


@long
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_run_raises_no_alarm(name):
    model, (start, t1, dt) = SOUND[name]
    assert run(model, start, n=500, t1=t1, dt=dt).accurate
