"""`control` against optima that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special
from support import KEY, model_of

import mvjax as mv
from benchmarks import regulator

long = pytest.mark.long


class Pushed(mv.Model):
    """In units of 1, dx = push dt + dB / 2."""

    push: float = 0.0
    unit: float = 1.0
    clock: float = 1.0

    def local_drift(self, t, x):
        return self.push

    def diffusion(self, t, x, mu):
        return self.unit / self.clock**0.5 / 2


def effort(model, t, x, mu):
    return (model.push * model.clock / model.unit) ** 2 / 2 / model.clock


def crowding(model, x, mu):
    """With `effort`, a planner pushes by 2 / 7 and an agent by 2 / 5."""
    return (x / model.unit - 1) ** 2 + 2 * x * mu.mean() / model.unit**2


def cost_of(push):
    return push**2 / 2 + (push - 1) ** 2 + 0.25 + 2 * push**2


def trained(model=Pushed(), x0=mv.PointMass(0.0), **options):  # noqa: B008
    given = {"params": ["push"], "running_cost": effort, "final_cost": crowding, "key": KEY}
    given["budget"] = 900  # So that a slow machine gets the same answer.
    return mv.control(model, x0, **given | {"t1": getattr(model, "clock", 1.0)} | options)


def assert_costs(result, exact, rel=0.002):
    assert result.converged
    assert abs(result.cost - exact) <= 1.5 * result.error + rel * abs(exact)


@settings(max_examples=4)
@given(
    unit=st.sampled_from([1e-6, 1.0, 1e5]),
    clock=st.sampled_from([1e-3, 1.0, 50.0]),
    start=st.sampled_from([0.0, 1e-5, -300.0]),
)
def test_a_planner_in_any_units_and_from_any_start(unit, clock, start):
    result = trained(Pushed(start * unit / clock, unit, clock), dt=clock / 16)
    assert result.model.push * clock / unit == pytest.approx(2 / 7, abs=0.005)
    assert_costs(result, cost_of(2 / 7))
    assert result.exploitability is None


def test_a_game_has_another_answer_that_nobody_can_exploit():
    result = trained(game=True, dt=1 / 16, progress=True)
    assert result.model.push == pytest.approx(2 / 5, abs=0.005)
    assert_costs(result, cost_of(2 / 5))
    assert 0 <= result.exploitability < 1e-4
    assert "exploitability" in repr(result)
    assert len(result.plot().lines[0].get_ydata()) == len(result.training_costs)


@long
def test_a_stalled_game_reports_what_a_reply_gains():
    """Against the planner's 2 / 7, one agent's best push is 10 / 21."""
    with pytest.warns(mv.AccuracyWarning, match="stalled. One agent still gains 0.05"):
        result = trained(Pushed(2 / 7), game=True, dt=1 / 16, optimiser=optax.sgd(1e-12))
    assert not result.converged
    assert result.exploitability == pytest.approx(1.5 * (10 / 21 - 2 / 7) ** 2, rel=0.02)
    assert abs(result.cost - cost_of(2 / 7)) <= 1.5 * result.error


@long
@pytest.mark.parametrize(
    ("rate", "message"), [(0.05, None), (1e-9, "fresh optimiser gains 0.2"), (10.0, "worse")]
)
def test_an_optimiser_of_your_own(rate, message):
    if message is None:
        return assert_costs(trained(dt=1 / 16, optimiser=optax.sgd(rate)), cost_of(2 / 7))
    with pytest.warns(mv.AccuracyWarning, match=message):
        result = trained(dt=1 / 16, optimiser=optax.sgd(rate))
    assert not result.converged
    assert result.cost <= cost_of(0) + 2 * result.error


@long
def test_a_cost_with_a_jump_is_a_stall_and_the_advice_works():
    def missing(width):
        return lambda model, x, mu: jax.nn.sigmoid((0.5 - x) / width) if width else x < 0.5

    with pytest.warns(mv.AccuracyWarning, match="gradient does not show"):
        assert not trained(Pushed(0.5), final_cost=missing(0), dt=1 / 16).converged
    best = optimize.minimize_scalar(lambda a: a**2 / 2 + special.ndtr(1 - 2 * a), (0, 1))
    assert_costs(trained(final_cost=missing(0.02), dt=1 / 16), best.fun, rel=0.005)


@long
def test_a_field_without_a_gradient_is_a_stall():
    class Clipped(Pushed):
        def local_drift(self, t, x):
            return jnp.clip(self.push, -1, 1)

    with pytest.warns(mv.AccuracyWarning, match="gradient in push is always 0"):
        assert not trained(Clipped(5.0), running_cost=None, dt=1 / 16).converged


def test_a_budget_that_ends_is_no_convergence():
    with pytest.warns(mv.AccuracyWarning) as caught:
        result = trained(dt=1 / 16, budget=1e-3)
    assert any("budget ran out" in str(w.message) for w in caught)
    assert not result.converged
    assert abs(result.cost - cost_of(result.model.push)) <= 1.5 * result.error


@long
def test_the_others_controls_are_given_in_a_game():
    """The cost has the own push times the mean push, in place of x times the mean."""

    def impact(mean_push):
        return lambda model, t, x, mu: effort(model, t, x, mu) + model.push * mean_push(model, mu)

    options = {"final_cost": lambda model, x, mu: (x - 1) ** 2, "game": True, "dt": 1 / 16}
    theirs = impact(lambda model, mu: mu.weighted(lambda y, other: other.push).mass())
    assert trained(running_cost=theirs, **options).model.push == pytest.approx(0.5, abs=0.005)
    with pytest.raises(mv.DerivativeError, match=r"other\.policy"):
        trained(running_cost=impact(lambda model, mu: mu.expect(lambda y: model.push)), **options)


class Arrivals(mv.Model):
    push: float = 0.3
    is_varying: bool = False

    def levy_measure(self):
        options = {"bound": 3.0} if self.is_varying else {}
        rate = (lambda t, x, mu: jnp.clip(self.push, 0, 3)) if self.is_varying else self.push
        return mv.CompoundPoisson(rate, mv.PointMass(1.0), compensated=False, **options)

    def jump(self, t, x, mu, z):
        return z


@long
@pytest.mark.parametrize(("is_varying", "game"), [(False, False), (True, True)])
def test_a_rate_of_jumps(is_varying, game):
    """λ² / 2 + (λ - 2)² + λ is least at λ = 1."""
    result = trained(
        Arrivals(is_varying=is_varying),
        running_cost=lambda model, t, x, mu: model.push**2 / 2,
        final_cost=lambda model, x, mu: (x - 2) ** 2,
        game=game,
        dt=1 / 16,
    )
    assert result.model.push == pytest.approx(1, abs=0.04)
    assert_costs(result, 2.5)


@long
def test_common_noise_and_the_steps_are_refined():
    class Rescued(Pushed):
        def mean_field_drift(self, t, x, mu):
            return -self.push * mu.mean()

        def local_drift(self, t, x):
            return 0.0

        def common_diffusion(self, t, x, mu):
            return 1.0

    best = optimize.minimize_scalar(lambda k: k**2 / 100 - np.expm1(-2 * k) / (2 * k), (1, 3))
    result = trained(
        Rescued(0.5),
        running_cost=lambda model, t, x, mu: model.push**2 / 100,
        final_cost=lambda model, x, mu: x**2,
        rtol=0.03,
    )
    assert result.model.push == pytest.approx(best.x, rel=0.08)
    assert_costs(result, best.fun + 0.25)
    assert result.dt <= 1 / 64


@long
def test_a_reflecting_wall():
    class Walled(Pushed):
        def boundary(self):
            return mv.Reflect(0.0)

    def cost(push):  # x(1) has the law of the largest value of the free path.
        def tail(a):
            return special.ndtr(2 * (push - a)) + np.exp(8 * push * a) * special.ndtr(
                -2 * (push + a)
            )

        return push**2 / 2 + 2 * integrate.quad(tail, 0, 5)[0]

    best = optimize.minimize_scalar(cost, bounds=(-2, 0))
    result = trained(Walled(), final_cost=lambda model, x, mu: 2 * x, dt=1 / 16)
    assert result.model.push == pytest.approx(best.x, abs=0.02)
    assert_costs(result, best.fun)


@long
def test_named_leaves_unlike_particles_a_late_start_and_two_fields():
    """Each is pushed by a + b × its own target, and the best is two thirds of that target."""

    class Unlike(mv.Model):
        target: float
        a: float = 1.0
        b: float = 0.0

        def local_drift(self, t, x):
            return {"q": self.a + self.b * self.target}

        def diffusion(self, t, x, mu):
            return {"p": 1.0}

    result = mv.control(
        Unlike(mv.PerParticle(mv.Normal())),
        {"q": mv.PointMass(0.0), "p": mv.Normal()},
        params=["a", "b"],
        running_cost=lambda model, t, x, mu: (model.a + model.b * model.target) ** 2 / 2,
        final_cost=lambda model, x, mu: (x["q"] - model.target) ** 2 + mu.var()["p"],
        t0=3.0,
        t1=4.0,
        key=KEY,
    )
    assert type(result.model) is Unlike
    assert (result.model.a, result.model.b) == pytest.approx((0, 2 / 3), abs=0.01)
    assert_costs(result, 1 / 3 + 2)


@long
def test_a_delay_for_a_planner():
    """From x = 1 before 0, dx = -push E x(t - 1) dt has the mean 1 - 2 push + push² / 2 at 2."""

    class Late(Pushed):
        def local_drift(self, t, x):
            return 0.0

        def mean_field_drift(self, t, x, mu):
            return -self.push * mu.past(1.0).mean()

    costs = {"running_cost": None, "final_cost": lambda model, x, mu: x**2}
    result = trained(Late(0.2), mv.PointMass(1.0), t1=2, **costs)
    assert result.model.push == pytest.approx(2 - 2**0.5, abs=0.01)
    assert_costs(result, 0.5)


@long
@pytest.mark.parametrize(("dim", "game"), [(1, True), (1, False), (20, False)])
def test_a_network_on_the_linear_quadratic_problem(dim, game):
    result = regulator.trained(dim, KEY, game, budget=600)
    cost, mean = regulator.EXACT["game" if game else "planner"]
    assert result.converged
    assert result.cost == pytest.approx(dim * cost, rel=0.005)
    assert regulator.final_mean(result.model, dim) == pytest.approx(mean, abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"params": []}, "params is empty"),
        ({"params": ["psuh"]}, "Did you mean 'push'"),
        ({"running_cost": None, "final_cost": None}, "nothing to minimise"),
        ({"final_cost": 1.0}, "final_cost must take"),
        ({"final_cost": lambda model, x, mu: jnp.ones(2)}, "one number"),
        ({"final_cost": lambda x: x}, "final_cost must take model, x, mu"),
        ({"optimiser": optax.adam}, "optax.adam"),
        ({"x0": np.zeros(4)}, "must be a law"),
        ({"rtol": 0}, "cannot be met"),
        (
            {
                "model": model_of(boundary=lambda self: mv.Absorb(-1.0)),
                "final_cost": None,
                "running_cost": lambda *a: 0.0,
            },
            "wrt=",
        ),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trained(**change)


@long
def test_a_cost_that_is_never_finite():
    with pytest.raises(mv.SimulationError, match="not finite before any training"):
        trained(final_cost=lambda model, x, mu: jnp.log(x), dt=1 / 2048)
