"""`expectation` against answers that are known by other means."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import KEY, assert_mean, jumping, model_of

import mvjax as mv
from benchmarks.answers import QUESTIONS
from mvjax import models
from mvjax._equation.model import ModelInfo
from mvjax._estimates.limits.levels import LevelDifference
from mvjax._estimates.limits.systems import Systems

long = pytest.mark.long


class Linear(mv.Model):
    """With y = x / unit and s = t / clock: dy = (push + pulse(s) - k y + E y / 2) ds + σ dB."""

    unit: float = 1.0
    clock: float = 1.0
    k: float = 1.0
    sigma: float = 1.0
    pulse: float = 0.0
    push: float = 0.0

    def mean_field_drift(self, t, x, mu):
        pulse = jnp.exp(-(((t / self.clock - 0.303) / 0.0015) ** 2)) / 0.0015 / np.pi**0.5
        force = (self.push + self.pulse * pulse) * self.unit
        return (force - self.k * x + mu.mean() / 2) / self.clock

    def diffusion(self, t, x, mu):
        return self.sigma * self.unit / self.clock**0.5


def mean(t, mu):
    return mu.mean()


def shape(t, mu):
    return {"mean": mu.mean(), "sd": jnp.sqrt(mu.var())}


def linear(model=Linear(), x0=1.0, **options):  # noqa: B008
    options = {"t1": model.clock, "key": KEY, "atol": 0.005 * model.unit} | options
    return mv.expectation(model, mv.PointMass(x0 * model.unit), shape, **options)


def assert_covers(result, exact):
    """Half as much again makes a 95% bound one of over 3 standard errors."""
    gaps = jax.tree.map(lambda v, e, x: np.abs(v - x) <= 1.5 * e, result.value, result.error, exact)
    assert np.all(np.hstack(jax.tree.leaves(gaps))), f"{result} is not {exact}"


SD = (-np.expm1(-2) / 2) ** 0.5
EXACT = {"mean": np.exp(-0.5), "sd": SD}


@settings(max_examples=4)
@given(unit=st.sampled_from([1e-6, 1.0, 1e5]), clock=st.sampled_from([1e-4, 1.0, 3e3]))
def test_a_pytree_that_is_nonlinear_in_the_law_in_any_units(unit, clock):
    result = linear(Linear(unit, clock))
    assert_covers(result, {name: unit * value for name, value in EXACT.items()})
    assert result.converged
    assert max(result.error.values()) <= 0.005 * unit
    assert sum(part["sd"] for part in result.error_parts.values()) == pytest.approx(
        result.error["sd"]
    )


def test_a_key_fixes_the_result_and_each_number_may_have_its_own_tolerance():
    first, again, other = (
        linear(atol={"mean": 0.1, "sd": 2e-5}, key=jax.random.key(seed)) for seed in (1, 1, 2)
    )
    assert first.value == again.value != other.value
    assert first.error["sd"] <= 2e-5 < linear(atol={"mean": 1e-3, "sd": 0.1}).error["sd"]


def test_a_relative_tolerance_and_a_late_start():
    result = linear(Linear(pulse=1.0), x0=100.0, atol=None, rtol=0.005, t0=2.0, t1=3.0)
    assert_covers(result, {"mean": 100 * np.exp(-0.5), "sd": SD})
    assert result.error["sd"] <= 0.005 * result.value["sd"]


def test_a_pulse_that_the_first_levels_step_over_is_found():
    result = linear(Linear(pulse=1.0), x0=0.0, atol=0.02)
    assert_covers(result, {"mean": np.exp(-0.697 / 2), "sd": SD})


@long
def test_levels_that_blow_up_are_left_out():
    assert_covers(linear(Linear(k=150.0), atol=0.002), {"mean": 0, "sd": 300**-0.5})


@pytest.mark.long
def test_unstable_levels_that_stay_finite_do_not_swamp_the_sum():
    """Without noise, no variance shows that they are useless."""
    still = Linear(k=130.5, sigma=0.0, push=130.0)
    assert_covers(mv.expectation(still, mv.PointMass(2.0), mean, t1=1, key=KEY, atol=1e-4), 1.0)


@long
def test_a_loose_tolerance_does_not_stop_at_a_step_that_is_far_too_long():
    result = linear(Linear(1e-6, k=20.0), atol=1e-3)
    assert result.value["sd"] == pytest.approx(1e-6 * 40**-0.5, rel=0.04)


def test_the_end_of_the_budget_is_reported_with_an_error_that_holds():
    with pytest.warns(mv.AccuracyWarning, match="budget of 0.5 s ran out"):
        result = linear(atol=1e-5, budget=0.5, progress=True)
    assert not result.converged
    assert "above the tolerance" in repr(result)
    assert_covers(result, EXACT)


def test_a_budget_that_ends_before_any_run_raises(monkeypatch):
    monkeypatch.setattr("mvjax._estimates.limits.level_search._PATIENCE", 0.0)
    with pytest.raises(mv.ConvergenceError, match="before there was a first estimate"):
        linear(budget=1e-6)


@long
def test_float64_reaches_a_tolerance_that_float32_cannot(x64):
    result = linear(Linear(sigma=0.0), atol=1e-8)
    assert result.converged
    assert_covers(result, {"mean": np.exp(-0.5), "sd": result.value["sd"]})
    assert result.value["sd"] < 1e-8


def test_a_tolerance_below_the_floats_names_float64():
    still = Linear(k=0.5, sigma=0.0)
    with pytest.warns(mv.AccuracyWarning) as caught:
        linear(still, x0=1e4, atol=1e-5)
    assert any(
        "finer than the floats" in str(w.message) and "float64" in str(w.message) for w in caught
    )


@pytest.mark.parametrize("name", [pytest.param(name, marks=long) for name in QUESTIONS])
def test_the_benchmarks_questions(name):
    question = QUESTIONS[name]()
    result = question.ask(KEY, atol=2e-3 * question.unit)
    assert_covers(result, question.exact)
    # Only where the variance rests at 0 is order 2 out of reach.
    assert (result.scheme == "TamedEuler") == ("Kahl" in name or "passage" in name)


@pytest.mark.slow
@pytest.mark.parametrize("name", QUESTIONS)
def test_coverage(name):
    question = QUESTIONS[name]()
    atol = 1e-3 * question.unit
    with warnings.catch_warnings(record=True) as caught:  # Heavy tails may show in some runs.
        warnings.simplefilter("always", mv.AccuracyWarning)
        results = [question.ask(jax.random.key(seed), atol=atol) for seed in range(40)]
    covered = sum(abs(r.value - question.exact) <= r.error for r in results)
    seconds = np.median([r.seconds for r in results])
    print(f"{name}: {covered} of 40, with {len(caught)} warnings, in a median of {seconds:.1f} s")
    assert covered - len(caught) >= 35
    assert not caught or "Kahl" in name
    assert max(r.error for r in results) <= atol


@pytest.mark.parametrize("sigma", [1.0, -1.0])
def test_a_long_step_meets_the_wall_with_the_short_ones_and_keeps_its_law(sigma):
    question, words = QUESTIONS["first passage"](), np.zeros(2, np.uint32)
    model = models.DefaultContagion(0.0, sigma)
    info = ModelInfo.of(model, ())
    systems = Systems(model, info, mv.TamedEuler(), *question[1:3], (0.0, 1.0), words, False)
    systems.prepare(512)
    gaps, fine = systems.draw(LevelDifference(512, 8, 0, 2), 0, lambda: None)
    assert np.abs(gaps).max() <= 1 / 512
    assert_mean(fine - gaps, 0.317311)


class Gap(mv.Normal):
    def sample(self, key):
        return jnp.diff(super().sample(key))[0]


CASES = {
    "common noise": (
        (models.Interbank(), mv.PointMass(0.0), lambda t, mu: (mu.var(), mu.mean() ** 2)),
        (0.75 * SD**2, 0.25),
    ),
    "pairs": (
        (
            model_of(mean_field_drift=lambda self, t, x, mu: mu.expect(lambda y: y - x)),
            mv.Normal(0.0, 3.0),
            lambda t, mu: mu.var(),
        ),
        9 * np.exp(-2),
    ),
    "a kink in the law": (
        (Linear(sigma=4.0), mv.PointMass(0.0), lambda t, mu: jnp.abs(mu.mean())),
        0.0,
    ),
    "unlike particles": (
        (
            models.RandomKuramoto(mv.PerParticle(mv.Normal()), 0.0),
            mv.PointMass(0.0),
            lambda t, mu: mu.expect(jnp.cos),
        ),
        np.exp(-0.5),
    ),
    "a start that takes more random numbers than it has coordinates": (
        (mv.Model(), {"a": Gap(np.zeros(2)), "b": mv.Normal()}, lambda t, mu: mu.cov()["a"]["b"]),
        0.0,
    ),
    "a cutoff that goes by the step": (
        (
            jumping(lambda x, z: jnp.sin(z), mv.Stable(1.0, 1.0)),
            mv.PointMass(0.0),
            lambda t, mu: mu.var(),
        ),
        1.0,  # ∫ sin² z dz / π z².
    ),
}


@pytest.mark.parametrize(
    "name", [name if "common" in name else pytest.param(name, marks=long) for name in CASES]
)
def test_other_kinds_of_model(name):
    question, exact = CASES[name]
    result = mv.expectation(*question, t1=1, key=KEY, atol=0.01)
    assert result.converged
    assert_covers(result, exact)


@long
@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda t, mu: mu.expect(lambda x: x > 10), "0 in every system.*mv.probability"),
        (lambda t, mu: mu.expect(lambda x: jnp.exp(9 * x)), "cannot be trusted.*mv.probability"),
    ],
)
def test_a_rare_event_warns(observe, message):
    with pytest.warns(mv.AccuracyWarning) as caught:
        mv.expectation(Linear(), mv.PointMass(0.0), observe, t1=1, key=KEY, atol=1e3, budget=20)
    assert any(re.search(message, str(w.message)) for w in caught)


@long
@pytest.mark.parametrize(
    ("model", "observe", "message"),
    [
        (Linear(), lambda t, mu: mu.particles, "an entry for each particle"),
        (Linear(), lambda t, mu: 1j * mu.mean(), "must return real numbers"),
        (Linear(), lambda t, mu: jnp.log(-mu.var()), "observe is not finite"),
        (model_of(local_drift=lambda self, t, x: 9 + x**2), shape, "became non-finite"),
        (model_of(boundary=lambda self: mv.Absorb(low=2.0)), shape, "outside the model's walls"),
    ],
)
def test_a_question_without_an_answer(model, observe, message):
    with pytest.raises((ValueError, mv.SimulationError), match=message):
        mv.expectation(model, mv.PointMass(1.0), observe, t1=1, key=KEY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": np.zeros(5)}, "must be a law"),
        ({"observe": "mean"}, "must be a function"),
        ({"atol": 0}, "cannot be met"),
        ({"rtol": -1}, "below 0"),
        ({"atol": {"other": 1.0}}, "does not match"),
        ({"t1": 0}, "no time"),
        ({"model": Linear(k=mv.PerParticle(np.ones(4)))}, "fixes it"),
        (
            {"model": model_of(mean_field_drift=lambda s, t, x, mu: mu.neighbours(RING, abs))},
            "fixes it",
        ),
    ],
)
def test_bad_input(change, message):
    good = {"model": Linear(), "x0": mv.PointMass(1.0), "observe": shape, "t1": 1, "key": KEY}
    with pytest.raises((TypeError, ValueError), match=message):
        mv.expectation(**good | change)


RING = sparse.eye_array(4, k=1)


def test_it_refuses_a_derivative():
    with pytest.raises(TypeError, match="under jit, vmap or grad"):
        jax.grad(lambda k: linear(Linear(k=k)).value["mean"])(1.0)


def test_observe_may_be_named_or_left_out():
    options = {"t1": 1.0, "key": KEY, "atol": 0.01}
    named = mv.expectation(Linear(), mv.Normal(1.0), observe=mean, **options)
    default = mv.expectation(Linear(), mv.Normal(1.0), **options)
    assert named.value == pytest.approx(np.exp(-0.5), abs=0.015)
    assert default.value["mean"] == pytest.approx(np.exp(-0.5), abs=0.015)
    assert default.value["var"] == pytest.approx((1 + np.exp(-2)) / 2, abs=0.015)
