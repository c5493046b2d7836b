"""What the runs behind a bound may never see: rare events, other basins, and an unstable limit."""

import inspect
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import Births
from support import KEY, jumping, model_of

import mvjax as mv
from mvjax._estimates.limits import level_search

long = pytest.mark.long


def mean(t, mu):
    return mu.mean()


class Tilted(mv.Model):
    """Its stationary law is in the well at -1.04, but the other one holds for ages."""

    boundary: object
    growth = 2

    def local_drift(self, t, x):
        return x - x**3 - 0.1

    def diffusion(self, t, x, mu):
        return 0.14


@long
@pytest.mark.parametrize(
    "wall", [mv.Reflect(-3, 3), mv.Absorb(high=5.0)], ids=["Reflect", "Absorb"]
)
def test_an_idle_wall_does_not_hide_a_second_basin(wall):
    with pytest.raises(mv.ConvergenceError, match="Different starts settle on different laws"):
        mv.invariant_measure(Tilted(wall), mv.Normal(1.0, 0.1), mean, key=KEY, atol=0.01)


@long
def test_a_wall_that_shuts_the_second_basin_out_leaves_one_law():
    x = np.linspace(0.5, 2, 3001)
    density = np.exp((x**2 - x**4 / 2 - 0.2 * x) / 0.14**2)
    result = mv.invariant_measure(
        Tilted(mv.Reflect(0.5)), mv.Uniform(0.9, 1.1), mean, key=KEY, atol=0.005
    )
    assert abs(result.value - x @ density / density.sum()) < 1.5 * result.error


class Magnet(mv.Model):
    """From a symmetric start the limit stays symmetric, at E x² = 1/2."""

    unit: float = 1.0

    def mean_field_drift(self, t, x, mu):
        return 3 * self.unit * jnp.tanh(mu.mean() / self.unit) - x

    def diffusion(self, t, x, mu):
        return self.unit


def square(t, mu):
    return mu.expect(jnp.square)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_broken_symmetry_warns_and_both_fixes_work(unit):
    def found(t1, lean=0.0):
        x0 = mv.Normal(lean * unit, 0.5**0.5 * unit)
        result = mv.expectation(Magnet(unit), x0, square, t1=t1, key=KEY, atol=0.05 * unit**2)
        return result.value / unit**2

    with pytest.warns(mv.AccuracyWarning) as caught:
        found(15)
    assert any("scatter between systems does not fall with N" in str(w.message) for w in caught)
    assert found(1) == pytest.approx(0.5, abs=0.05)
    assert found(10, lean=0.5) == pytest.approx(0.5 + 2.98470**2, abs=0.07)  # m = 3 tanh m.


@long
def test_systems_that_each_collapse_to_a_point_raise_no_alarm():
    model = model_of(mean_field_drift=lambda self, t, x, mu: mu.mean() - x)
    result = mv.expectation(model, mv.Normal(1.0, 1.0), mean, t1=12, key=KEY, atol=0.01)
    assert abs(result.value - 1) < 1.5 * result.error


def shocks(rate, marks, **members):
    measure = mv.CompoundPoisson(rate, marks, compensated=False)
    return jumping(lambda x, z: z, measure, diffusion=lambda self, t, x, mu: 0.1, **members)


@pytest.mark.parametrize(
    ("rate", "marks"),
    [(1e-6, mv.PointMass(1e5)), pytest.param(1.0, mv.Discrete([0, 1e9], [1, 1e-10]), marks=long)],
    ids=["a low rate", "a rare mark"],
)
def test_a_jump_that_no_run_has_met_is_in_the_error(rate, marks):
    with pytest.warns(mv.AccuracyWarning, match=r"too rare.*by 0\.1\. .*raise their rate"):
        result = mv.expectation(shocks(rate, marks), mv.PointMass(0.0), mean, t1=1, key=KEY)
    assert not result.converged
    assert result.error == pytest.approx(0.1, rel=0.02)


@long
def test_at_a_higher_rate_its_effect_can_be_measured_as_advised():
    result = mv.expectation(
        shocks(0.1, mv.PointMass(1e5)), mv.PointMass(0.0), mean, t1=1, key=KEY, rtol=0.01
    )
    assert result.value * 1e-6 / 0.1 == pytest.approx(0.1, rel=0.015)


@long
def test_such_a_jump_does_not_matter_to_a_bounded_observer():
    def observe(t, mu):
        return mu.expect(jnp.cos), mu.quantile(0.5)

    model = shocks(1e-7, mv.PointMass(1e6))
    result = mv.expectation(model, mv.PointMass(0.0), observe, t1=1, key=KEY, atol=0.005)
    assert result.value == pytest.approx((np.exp(-0.005), 0), abs=0.005)


@long
def test_invariant_measure_allows_for_it_too():
    model = shocks(1e-10, mv.PointMass(1e9), local_drift=lambda self, t, x: -x)
    with pytest.warns(mv.AccuracyWarning, match="too rare"):
        result = mv.invariant_measure(model, mv.Normal(), mean, key=KEY)
    assert abs(result.value - 0.1) < result.error < 0.5


@long
@pytest.mark.parametrize("seed", range(3))
def test_a_chance_of_one_in_a_million_has_an_error_that_holds(seed):
    model = model_of(
        mean_field_drift=lambda self, t, x, mu: mu.mean() / 2 - x,
        diffusion=lambda self, t, x, mu: 1.0,
    )
    options = {"t1": 1, "key": jax.random.key(seed), "rtol": 0.05, "budget": 4}
    with pytest.warns(mv.AccuracyWarning) as caught:
        result = mv.expectation(
            model, mv.PointMass(1.0), lambda t, mu: mu.expect(lambda y: y > 3.75), **options
        )
    assert any("budget of 4 s ran out" in str(w.message) for w in caught)
    assert result.error == 0 or abs(result.value - 8.73005e-7) < 2 * result.error


def stopwatch(monkeypatch, seconds):
    """A clock that moves only by `seconds(systems, particles)` for each batch."""
    clock, real_draw = [0.0], level_search.Systems.draw

    def draw(self, difference, index, pause):
        samples = real_draw(self, difference, index, pause)
        clock[0] += seconds(self, sum(n for _, n, _ in difference.runs()) * samples.shape[1])
        return samples

    monkeypatch.setattr(level_search.Systems, "draw", draw)
    for module in (level_search, inspect.getmodule(mv.expectation)):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    return clock


def test_a_budget_too_small_for_a_first_estimate_gives_a_value_with_no_bound(monkeypatch):
    model, clock = mv.models.MeanFieldOU(), stopwatch(monkeypatch, lambda systems, particles: 5)
    call = partial(mv.expectation, model, mv.PointMass(1.0), mean, t1=0.5, key=KEY, atol=0.01)
    with pytest.warns(mv.AccuracyWarning, match="before the error could be measured.*Raise budget"):
        rough = call(budget=1)
    assert clock[0] < 40  # A first estimate has eight batches.
    assert rough.error == np.inf
    assert not rough.converged
    assert call(budget=1000).value == pytest.approx(rough.value, abs=0.02)


@long
def test_dear_paths_get_a_value_within_the_budget(monkeypatch):
    """The clock here counts the candidates for a jump, at ten million a second."""
    clock = stopwatch(
        monkeypatch, lambda systems, particles: particles * 50 * systems.rate(4) / 1e7
    )
    with pytest.warns(mv.AccuracyWarning, match="budget of 20 s ran out"):
        result = mv.expectation(Births(300.0), mv.PointMass(100.0), mean, t1=50, key=KEY, budget=20)
    assert clock[0] < 26
    assert abs(result.value - 60.65307) < 1.5 * result.error < 3


@pytest.mark.parametrize(
    "call",
    [
        lambda model: mv.invariant_measure(model, mv.Normal(), key=KEY),
        lambda model: mv.weak_error(model, mv.Normal(), n=10, t1=1, dts=[0.5, 0.25], key=KEY),
        lambda model: mv.fit(model, mv.Stationary(np.arange(9.0)), params=["sigma"], key=KEY),
    ],
    ids=["invariant_measure", "weak_error", "fit"],
)
def test_a_call_that_reads_its_runs_says_that_it_has_no_derivative(call):
    with pytest.raises(
        TypeError, match=r"cannot work under jit, vmap or grad.*central differences"
    ):
        jax.grad(lambda a: call(mv.models.MeanFieldOU(a=a)))(-1.0)


@long
def test_it_says_so_of_a_closure_too():
    def stationary(a):
        model = model_of(local_drift=lambda self, t, x: a * x)
        return mv.invariant_measure(model, mv.Normal(), key=KEY).value["var"]

    with pytest.raises(TypeError, match="cannot work under jit, vmap or grad"):
        jax.grad(stationary)(-1.0)
