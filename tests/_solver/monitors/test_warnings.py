"""A wrong run warns, with about the size of its error, and a sound one does not."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import SPIN, WELL_VARIANCE, Forced, Linear, Logistic, Stiff, Well
from hypothesis import example, given
from hypothesis import strategies as st
from support import KEY, SCHEMES, name_of

import mvjax as mv

EULER, WEAK2, MILSTEIN, IMPLICIT = SCHEMES


def run(model, x0, **options):
    """Any warning is an error here, unless the test expects it."""
    return mv.solve(model, x0, key=KEY, **{"n": 2000 if hasattr(x0, "sample") else None} | options)


def warned(match, model, x0, **options):
    with pytest.warns(mv.AccuracyWarning) as caught:
        sol = run(model, x0, **options)
    assert [str(w.message) for w in caught if w.filename == __file__] == [
        finding.message for finding in sorted(sol.findings, key=lambda f: f.size)
    ]
    (finding,) = [f for f in sol.findings if re.search(match, f.message)]
    assert not sol.accurate
    return sol, finding


def advised_step(finding):
    return float(re.search(r"Choose dt=(\S+)", finding.message)[1])


def test_taming_in_head_counts_warns_and_names_a_scheme_that_is_right():
    options = {"x0": np.array([10.0]), "t1": 10, "dt": 0.01}
    warned("taming.*TamedWeak2", Logistic(), **options)
    right = 1000 / (1 + 99 * np.exp(-10))
    assert run(Logistic(), scheme=WEAK2, **options).final == pytest.approx(right, rel=1e-4)


@pytest.mark.parametrize("model", [Well(origin=300.0), Well(unit=3.0), Well(origin=-4.0)], ids=str)
def test_the_taming_warning_gives_about_the_size_of_the_error(model):
    sol, finding = warned("taming", model, model.law(0, 3), t1=8, dt=2**-8)
    error = 1 - WELL_VARIANCE / model.plain(sol.final).var()
    assert error / 2 < finding.size < 2 * error


def test_taming_is_judged_at_the_save_times():
    options = {"x0": np.array([10.0]), "t1": 2000, "dt": 0.01}
    assert run(Logistic(), **options).final == pytest.approx(1000, rel=1e-3)
    assert warned("taming", Logistic(), save_at=[10, 2000], **options)[1].t < 100


def test_a_pair_force_that_is_tamed_hard_warns():
    model = mv.models.GranularMedia(strength=1e-2, sigma=10 * 2**0.5)
    warned("taming", model, mv.Normal(0.0, 10.0), n=100, t1=2, dt=2**-7)


@pytest.mark.parametrize("scheme", [EULER, WEAK2, MILSTEIN], ids=name_of)
def test_a_stiff_run_warns_and_names_a_step_that_does(scheme):
    options = {"x0": mv.PointMass(0.0), "scheme": scheme}
    _, finding = warned("stiff", Stiff(), t1=1, dt=0.01, **options)
    sol = run(Stiff(), t1=0.02, dt=advised_step(finding), **options)
    assert sol.final.var() == pytest.approx(5e-4, rel=0.15)


@pytest.mark.parametrize(("a", "b"), [(-150.0, 0.0), (-90.0, 0.0), (-20.0, -130.0)])
def test_the_stiffness_warning_has_the_error_of_eulers_step(a, b):
    _, finding = warned("stiff", Linear(a, b), mv.Normal(), t1=1, dt=0.01)
    assert finding.size + 1 == pytest.approx(1 / (1 + (a + b) * 0.005), rel=0.02)


@pytest.mark.long
def test_a_lightly_damped_oscillation_is_stiff_for_euler_alone():
    model, options = Linear(SPIN), {"x0": mv.PointMass([0.0, 0.0]), "t1": 5, "dt": 2**-10}
    sol, finding = warned("stiff", model, **options)
    assert finding.size + 1 == pytest.approx(float(sol.final.var()) / 0.5, rel=0.1)
    assert 1 / (1 - 1250 * advised_step(finding)) < 1.1  # Euler's factor on the variance.
    assert run(model, scheme=WEAK2, **options).final.var() == pytest.approx(0.5, rel=0.1)


@pytest.mark.long
def test_stiffness_is_found_in_many_dimensions():
    ring = np.roll(np.eye(30), 1, axis=0)
    model, x0 = Linear(400 * (ring + ring.T - 2 * np.eye(30))), np.zeros((40, 30))
    _, finding = warned("stiff", model, x0, t1=0.5, dt=1e-3)
    assert finding.size + 1 == pytest.approx(1 / (1 - 0.8), rel=0.2)
    assert run(model, x0, t1=0.05, dt=1e-4).accurate


def test_a_blow_up_from_stiffness_says_so():
    with pytest.raises(mv.SimulationError, match=r"non-finite.*stiff.*Choose dt=7e-05"):
        run(Linear(-1000.0), mv.Normal(), t1=1, dt=0.01)
    assert not warned("stiff", Linear(-1000.0), mv.Normal(), t1=1, dt=0.01, throw=False)[0].ok


def test_a_stiff_spell_that_the_run_remembers_warns():
    class Spell(Linear):
        def local_drift(self, t, x):
            return jnp.where(t < 1, -190.0, 0.0) * x

    model = Spell(sigma=0.0)
    warned("stiff", model, mv.Normal(), t1=3, dt=0.01)


def test_semi_implicit_warns_of_what_it_cannot_follow():
    options = {"x0": mv.PointMass(0.0), "t1": 2, "dt": 0.01, "scheme": IMPLICIT}
    warned("stiff.*local_drift", Linear(b=-190.0), **options)
    sol, _ = warned("stiff", Linear(a=-1000.0, b=1000.0, push=1.0), **options)
    assert sol.final.mean() < 1  # It should be 2, but the implicit part holds the mean back.
    sol, finding = warned("stiff", Stiff(k=0.0, cubic=1e4), **options)
    error = sol.final.var() / 0.00478 - 1  # The variance is Γ(3/4) / Γ(1/4) √(2 / cubic).
    assert error / 2 < finding.size < 2 * error


@pytest.mark.parametrize(
    "scheme", [EULER, WEAK2, pytest.param(IMPLICIT, marks=pytest.mark.long)], ids=name_of
)
@pytest.mark.parametrize("start", [1e3, 1e4])
def test_a_move_that_float32_loses_warns_and_is_right_in_float64(scheme, start):
    model, options = Linear(push=0.1, sigma=0.0), {"t1": 10, "dt": 1e-3, "scheme": scheme}
    sol, finding = warned("rounding of x.*float64", model, np.array([start]), **options)
    moved = float(sol.final[0]) - start
    assert finding.size == pytest.approx(abs(moved - 1) / max(moved, 1), rel=0.3)
    with jax.enable_x64():
        assert run(model, np.array([start]), **options).final[0] == pytest.approx(start + 1, 1e-9)


def test_noise_dithers_rounding_away_unless_it_is_lost_too():
    options = {"t1": 10, "dt": 1e-3}
    sol = run(Linear(push=0.1), mv.PointMass(1e4), **options)
    assert np.mean(sol.final - 1e4) == pytest.approx(1, abs=0.3)
    warned("float64", Linear(push=0.1), mv.PointMass(1e4), scheme=WEAK2, **options)
    warned("float64", Linear(sigma=0.01), mv.PointMass(1e6), **options)


@pytest.mark.parametrize(
    "x0",
    [
        5e6 + np.random.default_rng(0).normal(0, 0.05, 2000),
        10**9 + np.arange(2000) % 20,
        mv.Normal(5e6, 0.05),
        mv.Discrete([5e6, 5e6 + 0.1]),
    ],
    ids=["floats", "integers", "normal", "discrete"],
)
def test_a_start_that_loses_its_spread_warns(x0):
    warned("x0 loses its spread.*float64", Linear(sigma=0.0), x0, t1=1, dt=0.1)


def test_a_lost_spread_that_the_noise_outgrows_does_not():
    x0 = 1 + np.random.default_rng(0).normal(0, 1e-9, 2000)
    assert run(Linear(), x0, t1=1, dt=0.1).accurate


@pytest.mark.long
def test_a_clock_that_float32_cannot_hold_warns_if_anything_reads_it():
    x0, late = np.zeros(1), {"t0": 1e8, "t1": 1e8 + 3, "dt": 2**-6}
    warned("float64.*t0", Forced(), x0, **late)
    warned("t0", Linear(), x0, observe=lambda t, mu: jnp.cos(t), **late)
    times = 1e8 + np.arange(4)
    assert run(Linear(), x0, save_at=times, **late).ts.tolist() == times.tolist()
    assert not jax.jit(lambda: run(Linear(), x0, save_at=times, **late).accurate)()
    with jax.enable_x64():
        final = run(Forced(), x0, scheme=WEAK2, **late).final
        assert final[0] == pytest.approx(np.sin(1e8 + 3) - np.sin(1e8), abs=1e-4)
    assert run(Forced(), x0, t0=1e3, t1=1e3 + 3, dt=2**-6).accurate


QUICK = {"Example1", "GranularMedia", "Merton"}


@pytest.mark.parametrize(
    "name",
    [n if n in QUICK else pytest.param(n, marks=pytest.mark.long) for n in mv.models.__all__],
)
def test_a_built_in_model_raises_no_alarm(name):
    model = getattr(mv.models, name)()
    times = np.arange(6.0)
    assert run(model, model.initial_law(), n=300, t1=5, dt=2**-8, save_at=times).accurate


@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_a_far_start_warns_only_until_it_is_forgotten(scheme):
    options = {"x0": mv.Normal(0.0, 1e6), "dt": 2**-6, "scheme": scheme}
    assert run(Well(), t1=8, save_at=[0, 8], **options).final.var() < 1
    with pytest.warns(mv.AccuracyWarning):
        assert run(Well(), t1=2**-4, **options).final.var() > 100


def test_coordinates_of_very_different_sizes_raise_no_alarm():
    class Epidemic(mv.Model):
        def local_drift(self, t, x):
            caught = 0.3 * x[0] * x[1] / 1e7
            return jnp.array([-caught, caught - 0.1 * x[1], 0.1 * x[1]])

    final = run(Epidemic(), np.array([[1e7 - 10, 10, 0]]), t1=300, dt=0.1, scheme=WEAK2).final
    assert final[0, 2] == pytest.approx(0.94048e7, rel=1e-3)  # The root of r = 1 - exp(-3r).


def test_watching_shows_a_model_no_nan():
    def strict(x):
        return -np.asarray_chkfinite(x)

    class Outside(mv.Model):
        def local_drift(self, t, x):
            return jax.pure_callback(strict, x, x, vmap_method="expand_dims")

    with jax.debug_nans(True):
        sol = run(Outside(), np.ones(3), t1=0.02, dt=0.01)
    assert np.allclose(sol.final, 0.99**2)


def test_a_cloud_that_collapses_raises_no_alarm():
    sol = run(Linear(a=-1.0, push=1.0, sigma=0.0), mv.Normal(), t1=50, dt=2**-8)
    assert sol.final == pytest.approx(np.ones(2000), abs=1e-4)


def test_a_model_that_knows_its_number_of_particles_is_examined_too():
    class Weighted(Linear):
        def mean_field_drift(self, t, x, mu):
            return jnp.full(500, self.b) @ mu.particles / mu.n

    _, finding = warned("stiff", Weighted(b=np.float32(-150)), np.ones(500), t1=1, dt=0.01)
    assert finding.size == pytest.approx(3, rel=0.05)


class Forcing(mv.Model):
    def local_drift(self, t, x):
        return jnp.sin(2 * jnp.pi * t / 60)


@pytest.mark.parametrize("backend", ["auto", "xla"])
@given(t0=st.integers(10**9, 4 * 10**9))
@example(t0=1.8e9)
def test_a_late_clock_warns_however_its_multiple_rounds(backend, t0):
    with mv.use_backend(backend):
        warned("cannot tell the times", Forcing(), np.zeros(1), t0=t0, t1=t0 + 30, dt=0.25)


def test_a_clock_coordinate_warns_only_when_it_is_wrong():
    model = Linear(np.diag([-1.0, 0.0]), push=np.array([0.0, 1.0]), sigma=np.array([1.0, 0.0]))
    assert run(model, mv.PointMass([0.0, 0.0]), t1=10, dt=0.01).final[0, 1] == pytest.approx(
        10, 1e-4
    )
    sol, finding = warned("rounding of x", model, mv.PointMass([0.0, 1e4]), t1=10, dt=0.0013)
    assert finding.size == pytest.approx(10 / float(sol.final[0, 1] - 1e4) - 1, rel=0.3)


class Kalman(mv.Model):
    """An ensemble Kalman sampler, whose stationary law is the standard normal."""

    def mean_field_drift(self, t, x, mu):
        return -mu.cov() @ x

    def diffusion(self, t, x, mu):
        return jnp.linalg.cholesky(2 * mu.cov())


@pytest.mark.long
def test_a_blow_up_in_a_drift_that_reads_the_law_gets_advice_that_can_be_followed():
    options = {"x0": mv.Normal([0.0, 0.0], 30.0), "n": 1000, "t1": 3}
    with pytest.raises(mv.SimulationError, match="No scheme tames mean_field_drift") as caught:
        run(Kalman(), dt=0.01, **options)
    assert "local_drift" not in str(caught.value)
    dt = float(re.search(r"Choose dt=(\S+)", str(caught.value))[1])
    assert run(Kalman(), dt=dt, **options).final.var() == pytest.approx(1, abs=0.2)


def test_a_stiff_local_drift_beside_such_a_drift_is_still_sent_to_semi_implicit():
    class Both(Linear):
        def mean_field_drift(self, t, x, mu):
            return -mu.var() * x

    warned("stiff.*SemiImplicit", Both(-150.0), mv.Normal(), t1=1, dt=0.01)


@pytest.mark.parametrize(
    ("x0", "sigma"),
    [
        (np.linspace(50, 90, 500), 0.0),
        (np.linspace(50, 90, 500), 0.03),
        (np.resize([70.0, -70], 500), 0.0),
    ],
    ids=["one side", "a little noise", "both sides"],
)
def test_taming_that_leaves_a_far_start_behind_warns(x0, sigma):
    class Cubic(Linear):
        growth = 2

        def local_drift(self, t, x):
            return -(x**3)

    model, right = Cubic(sigma=sigma), 0.5**0.5
    sol, finding = warned("taming.*TamedWeak2", model, x0, t1=1, dt=2**-6)
    assert finding.size == pytest.approx(np.abs(sol.final).mean() / right - 1, rel=0.4)
    assert np.abs(run(model, x0, t1=1, dt=2**-6, scheme=WEAK2).final).mean() == pytest.approx(
        right, 0.05
    )
    assert run(model, x0, t1=20, dt=2**-6).accurate
