"""Functionals of the paths, beside closed forms for Brownian motion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import (
    EULER_FIRST,
    KEY,
    Levy,
    assert_mean,
    biased,
    coarse,
    model_of,
    name_of,
    only_finding,
)

import mvjax as mv


def position(t, x, mu):
    return x


ALL = {
    "area": mv.Integral(position),
    "peak": mv.Maximum(position),
    "trough": mv.Minimum(position),
    "moved": mv.Displacement(),
}
PEAK = (2 / np.pi) ** 0.5  # E max B on [0, 1].


class Brownian(mv.Model):
    sigma: float = 1.0
    speed: float = 0.0

    def mean_field_drift(self, t, x, mu):
        return self.speed

    def diffusion(self, t, x, mu):
        return self.sigma


def followed(model, x0, functionals=ALL, **options):
    options = {"t1": 1, "dt": 2**-4, "key": KEY} | options
    return mv.solve(model, x0, functionals=functionals, **options)


def walled(wall, **members):
    return model_of(diffusion=lambda self, t, x, mu: 1.0, boundary=lambda self: wall, **members)


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
def test_brownian_motion(scheme):
    sol = followed(Brownian(), np.zeros(400_000), scheme=scheme)
    found = sol.functionals
    assert_mean(np.stack([found["peak"], -found["trough"]], -1), PEAK)
    assert_mean(found["area"] ** 2, 1 / 3 - 2**-8 / 12)
    assert_allclose(found["moved"], sol.final, atol=1e-6)
    # By reflection, the drawdown has the law of |B|.
    assert_mean(found["peak"] - sol.final < 0.25, 2 * norm.cdf(0.25) - 1)


@pytest.mark.parametrize(("length", "time"), [(1e-8, 1e-6), (1e8, 1e5)])
def test_in_other_units(length, time):
    usual = followed(Brownian(), np.zeros(500)).functionals
    other = followed(Brownian(length / time**0.5), np.zeros(500), t1=time, dt=time / 16).functionals
    assert_allclose(other["peak"] / length, usual["peak"], atol=1e-5)
    assert_allclose(other["area"] / length / time, usual["area"], atol=1e-5)


@coarse
def test_the_extreme_of_a_monotone_function_is_exact_in_one_step():
    found = followed(
        Brownian(), np.zeros(400_000), {"e": mv.Maximum(lambda t, x, mu: jnp.exp(x))}, dt=1
    )
    assert_mean(found.functionals["e"], 2 * np.exp(0.5) * norm.cdf(1))


def test_an_extreme_stays_in_the_functions_range():
    functionals = {
        "sine": mv.Maximum(lambda t, x, mu: jnp.sin(x)),
        "gap": mv.Minimum(lambda t, x, mu: jnp.sqrt(x**2)),
    }
    found = followed(Brownian(), np.ones(1000), functionals).functionals
    assert found["sine"].max() <= 1
    assert found["gap"].min() >= 0


@pytest.mark.parametrize("kind", ["diffusion", "common_diffusion"])
def test_the_bridge_of_correlated_coordinates(kind):
    g = jnp.array([[1.0, 0.0], [0.6, 0.8]])
    model, gap = (
        model_of(**{kind: lambda self, t, x, mu: g}),
        mv.Maximum(lambda t, x, mu: x[0] - x[1]),
    )
    sol = followed(model, np.zeros((1, 2)), {"gap": gap, "each": ALL["peak"]}, replicas=100_000)
    assert_mean(sol.functionals["gap"], 0.8**0.5 * PEAK)
    assert_mean(sol.functionals["each"], PEAK)


@coarse
def test_each_of_many_entries_has_its_own_extreme():
    assert_mean(followed(Brownian(), np.zeros((20_000, 9)), dt=0.5).functionals["peak"], PEAK)


@pytest.mark.parametrize("wall", [mv.Absorb(high=1.0), mv.Reset(high=1.0, to=-5.0)], ids=name_of)
@coarse
def test_a_peak_stops_at_a_wall(wall):
    sol = followed(walled(wall), np.zeros(200_000), dt=2**-6)
    peak = np.asarray(sol.functionals["peak"])
    assert peak.max() == 1 == peak[sol.hit_count > 0].min()
    assert_mean(peak, 2 * (norm.pdf(0) - norm.pdf(1)) + 2 * norm.cdf(-1), bias=0.003)
    assert_allclose(sol.functionals["moved"], sol.final, atol=1e-5)


@coarse
def test_a_displacement_ignores_wrapping_even_by_several_periods_a_step():
    free = followed(Brownian(speed=10.0), np.zeros(100)).final
    ring = walled(mv.Periodic(0, 0.25), mean_field_drift=lambda self, t, x, mu: 10.0)
    assert_allclose(followed(ring, np.zeros(100)).functionals["moved"], free, atol=1e-5)


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_an_integral_keeps_its_digits_over_a_million_steps(backend):
    cost = {"cost": mv.Integral(lambda t, x, mu: x)}
    with mv.use_backend(backend):
        sol = followed(mv.Model(), np.float32([0.7, 1.3]), cost, t1=1000, dt=1e-3)
    assert_allclose(sol.functionals["cost"], [700, 1300], rtol=3e-7)


@coarse
def test_an_integral_keeps_the_second_order():
    model = model_of(local_drift=lambda self, t, x: -x)
    cost = {"cost": mv.Integral(lambda t, x, mu: t * x * mu.mean())}
    exact, options = (1 - 3 * np.exp(-2)) / 4, {"scheme": mv.TamedWeak2()}
    long, short = (
        followed(model, np.ones(2), cost, dt=dt, **options).functionals["cost"][0] - exact
        for dt in (2**-3, 2**-4)
    )
    assert_allclose(long / short, 4, atol=0.15)


def test_a_functional_leaves_the_paths_and_the_tamer_alone():
    model, huge = mv.models.Example1(), {"cost": mv.Integral(lambda t, x, mu: 1e6)}
    options = {"n": 100, "dt": 2**-8}
    with_one, without = (followed(model, mv.Normal(), f, **options) for f in (huge, None))
    assert_allclose(with_one.final, without.final, atol=1e-6)
    assert without.functionals == {}


@biased
def test_replicas_devices_continuation_save_times_and_jit_change_nothing():
    options = {"n": 50, "replicas": 2}
    whole = followed(Levy(), mv.Normal(), **options).functionals
    half = followed(Levy(), mv.Normal(), t1=0.5, mesh=mv.device_mesh(3), save_at=[0.3], **options)
    rest = jax.jit(lambda half: followed(Levy(), half, **options))(half).functionals
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), rest, whole)


def test_files_and_checkpoints_hold_them(tmp_path):
    whole, start = followed(Brownian(), np.zeros(30)).functionals, np.zeros(30)
    kept = {"checkpoint": mv.Checkpoint(tmp_path / "steps"), "save_at": [0.25]}
    mv.save(tmp_path / "run.nc", followed(Brownian(), start, t1=0.5, **kept))
    for sol in (
        followed(Brownian(), mv.load(tmp_path / "run.nc")),
        followed(Brownian(), start, **kept),
    ):
        jax.tree.map(assert_array_equal, sol.functionals, whole)
    edited = ALL | {"area": mv.Integral(lambda t, x, mu: 2 * x)}
    with pytest.raises(ValueError, match="a functional has changed"):
        followed(Brownian(), start, edited, t1=2, **kept)


def test_observe_sees_the_joint_law_so_far():
    def observe(t, mu):
        joint = mu.functionals
        return joint.expect(lambda p: p["peak"] - p["x"]["b"]), joint["peak"].quantile(0.5)

    model = model_of(diffusion=lambda self, t, x, mu: {"b": 1.0})
    functionals = {"peak": mv.Maximum(lambda t, x, mu: x["b"]), "moved": mv.Displacement()}
    ts = np.array([0.3, 1])
    sol = followed(model, {"b": 0.0, "k": 1}, functionals, n=200_000, observe=observe, save_at=ts)
    assert_allclose(sol.observed, np.outer([PEAK, norm.ppf(0.75)], ts**0.5), atol=0.007)
    assert set(sol.functionals["moved"]) == {"b", "k"}


def test_gradients_pass_through_the_paths_and_the_function():
    def values(sigma, weight):
        functionals = {"peak": ALL["peak"], "cost": mv.Integral(lambda t, x, mu: weight * x**2)}
        found = followed(Brownian(sigma), np.zeros(100_000), functionals).functionals
        return found["peak"].mean() + found["cost"].mean()

    by_sigma, by_weight = jax.grad(values, (0, 1))(2.0, 3.0)
    assert_allclose([by_sigma, by_weight], [PEAK + 6, 2], rtol=0.02)


def test_a_new_lambda_compiles_nothing_but_a_new_value_counts():
    traces = []

    def run(weight):
        def f(t, x, mu):
            traces.append(0)
            return weight * x

        return followed(Brownian(), np.ones(5), {"c": mv.Integral(f)}).functionals["c"]

    first = run(1.0)
    count = len(traces)
    assert_array_equal(run(1.0), first)
    assert len(traces) - count < count / 2
    assert_allclose(run(2.0), 2 * first, rtol=1e-6)


def test_a_step_that_misses_the_integrand_warns_and_adaptive_steps_follow_it():
    ripple = {"ripple": mv.Integral(lambda t, x, mu: jnp.cos(40 * t) + x)}
    only_finding("step", followed, mv.Model(), np.zeros(4), ripple, dt=2**-3)
    sol = followed(mv.Model(), np.zeros(4), ripple, dt=mv.Adaptive())
    assert_allclose(sol.functionals["ripple"], np.sin(40) / 40, atol=1e-4)
    found = followed(Brownian(), np.zeros(100_000), dt=mv.Adaptive(0.01)).functionals
    assert_mean(np.stack([found["area"] ** 2, found["peak"]], -1), [1 / 3, PEAK], bias=0.002)


@pytest.mark.long
def test_expectation_takes_them():
    pulse = mv.Integral(lambda t, x, mu: 100.0 * ((t > 0.41) & (t < 0.42)))
    found = mv.expectation(
        Brownian(), mv.PointMass(), t1=1, key=KEY, atol=3e-3, functionals=ALL | {"pulse": pulse}
    ).value
    seen = found["mean"]["peak"], found["var"]["area"], found["mean"]["pulse"]
    assert_allclose(seen, [PEAK, 1 / 3, 1], atol=3e-3)


def test_mistakes_are_named():
    start = np.zeros(4)
    with pytest.raises(TypeError, match="must be a dict from names"):
        followed(Brownian(), start, {"moved": mv.Displacement})
    with pytest.raises(ValueError, match="another name"):
        followed(Brownian(), start, {"x": mv.Displacement()})
    with pytest.raises(TypeError, match="returned nothing"):
        followed(Brownian(), start, {"c": mv.Integral(lambda t, x, mu: None)})
    with pytest.raises(ValueError, match="in a run with functionals="):
        followed(Brownian(), start, None, observe=lambda t, mu: mu.functionals.mean())
    with pytest.raises(ValueError, match="another kind or shape"):
        followed(Brownian(), followed(Brownian(), start), {"area": ALL["peak"]}, t1=2)
    with pytest.raises(mv.UnsupportedError, match="common noise"):
        followed(mv.models.Interbank(), start, {"low": mv.Minimum(lambda t, x, mu: mu.mean())})
