"""`invariant_measure`, against the Fokker-Planck equation and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, name_of

import mvjax as mv
from mvjax.models import DesaiZwanzig, Example1, Example2, MeanFieldOU

KNOWN = [(Example1(), -0.017003, 0.187706), (Example2(), 0, 0.112091), (MeanFieldOU(), 0, 0.25)]


def covers(result, mean, var, slack=1.0):
    truth = {"mean": mean, "var": var}
    return all(abs(result.value[k] - truth[k]) <= slack * result.error[k] for k in truth)


@pytest.mark.long
def test_example_1_to_the_accuracy_asked_for():
    result = mv.invariant_measure(Example1(), mv.Normal(), key=KEY, atol=1e-3)
    assert max(result.error.values()) <= 1e-3
    assert covers(result, *KNOWN[0][1:], slack=1.5)
    assert result.particles.var() == pytest.approx(0.187706, rel=0.03)
    assert result.plot().get_ylabel() == "density"


@pytest.mark.slow
@pytest.mark.parametrize(("model", "mean", "var"), KNOWN, ids=name_of)
def test_the_error_covers_the_truth(model, mean, var):
    keys = jax.random.split(KEY, 40)
    results = [mv.invariant_measure(model, mv.Normal(), key=key, atol=2e-3) for key in keys]
    covered = sum(covers(result, mean, var) for result in results)
    print(f"{name_of(model)}: {covered} of 40")
    assert covered >= 35
    assert max(max(result.error.values()) for result in results) <= 2e-3


@pytest.mark.slow
def test_it_does_where_two_steps_happen_to_agree():
    """Example 2 on a slower clock. Its variance is low by 1e-4 at both dt = 2^-4 and 2^-5."""
    c = 0.93
    model = Example2(2.5 * c, 3.4 * c, 0.05 * c, 0.65 * c**0.5, 0.15 * c**0.5, rate=c)
    options = {"observe": lambda t, mu: mu.var(), "atol": 1.5e-4}
    keys = jax.random.split(jax.random.key(3), 20)
    results = [mv.invariant_measure(model, mv.Normal(), key=key, **options) for key in keys]
    covered = sum(abs(result.value - 0.112091) <= result.error for result in results)
    print(f"{covered} of 20")
    assert covered >= 17


@pytest.mark.parametrize(
    "x0",
    [mv.Normal(1.0, 0.1), mv.Normal()],
    ids=["near one", "between"],
)
@pytest.mark.long
def test_two_stable_laws_are_reported(x0):
    with pytest.raises(mv.ConvergenceError, match="different laws"):
        mv.invariant_measure(DesaiZwanzig(sigma=0.8), x0, key=KEY)


def test_a_system_that_drifts_away_does_not_settle():
    class Drifting(mv.Model):
        def local_drift(self, t, x):
            return 1.0

    with pytest.raises(mv.ConvergenceError, match="does not settle"):
        mv.invariant_measure(Drifting(), mv.Normal(), key=KEY)


@pytest.mark.long
def test_a_law_that_circles_for_ever_does_not_settle():
    class Circling(mv.Model):
        def mean_field_drift(self, t, x, mu):
            m = mu.mean()
            return (2 - jnp.hypot(*m)) * m - x + jnp.array([-m[1], m[0]])

        def diffusion(self, t, x, mu):
            return 1.0

    with pytest.raises(mv.ConvergenceError, match="oscillate"):
        mv.invariant_measure(Circling(), mv.Normal([1.0, 0.0], 1.0), key=KEY, atol=0.6)


def test_the_budget_ends_the_run():
    with pytest.raises(mv.ConvergenceError, match="budget"):
        mv.invariant_measure(Example1(), mv.Normal(), key=KEY, atol=1e-7, budget=1)


def test_a_model_that_depends_on_time_is_refused():
    class Forced(mv.Model):
        def local_drift(self, t, x):
            return jnp.sin(t) - x

    with pytest.raises(ValueError, match="depends on t"):
        mv.invariant_measure(Forced(), mv.Normal(), key=KEY)
    with pytest.raises(TypeError, match="must be a law"):
        mv.invariant_measure(Example1(), np.zeros(5), key=KEY)


def variance(t, mu):
    return mu.var()


def test_a_relative_tolerance_in_small_units():
    model = MeanFieldOU(sigma=5e-4, mark_scale=5e-4)
    result = mv.invariant_measure(model, mv.Normal(0.0, 1e-3), variance, key=KEY, rtol=0.02)
    assert result.converged
    assert result.error <= 0.02 * result.value
    assert abs(result.value - 0.25e-6) <= 1.5 * result.error


@pytest.mark.long
def test_a_tolerance_that_is_not_met_gives_the_estimate_so_far_if_asked():
    options = {"observe": variance, "key": KEY, "throw": False}
    mv.invariant_measure(MeanFieldOU(), mv.Normal(), atol=0.01, **options)  # This compiles it.
    with pytest.warns(mv.AccuracyWarning, match="budget"):
        result = mv.invariant_measure(MeanFieldOU(), mv.Normal(), rtol=1e-5, budget=10, **options)
    assert not result.converged
    assert abs(result.value - 0.25) <= 1.5 * result.error < 0.01


def test_a_tolerance_of_zero_is_refused():
    with pytest.raises(ValueError, match="cannot be met"):
        mv.invariant_measure(Example1(), mv.Normal(), key=KEY, rtol=0.0)
