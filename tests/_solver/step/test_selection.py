"""Selection, beside the ground states of the harmonic oscillator and of a box."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import EULER_FIRST, KEY, biased, coarse, model_of, name_of, only_finding

import mvjax as mv

BOX_VARIANCE = 1 / 4 - 2 / np.pi**2


class Brownian(mv.Model):
    def diffusion(self, t, x, mu):
        return 1.0


class Weighted(Brownian):
    k: float = 1.0

    def feynman_kac_rate(self, t, x, mu):
        return -self.k * x**2 / 2


class Tilting(mv.Model):
    def feynman_kac_rate(self, t, x, mu):
        return x


class Boxed(Brownian):
    def boundary(self):
        return mv.Reset(0.0, 1.0, to=mv.Survivor())


class Both(Weighted, Boxed):
    pass


each_kind = pytest.mark.parametrize("kind", [Weighted, Boxed, Both])


def seen(t, mu):
    return mu.var(), mu.log_growth()


def run(model, x0=mv.PointMass(0.5), **options):  # noqa: B008
    sized = {"n": 100_000} if isinstance(x0, mv.PointMass | mv.Normal | mv.Uniform) else {}
    return mv.solve(model, x0, **{"t1": 1, "dt": 2**-6, "key": KEY} | sized | options)


def rated(rate, **members):
    return model_of(feynman_kac_rate=rate, **members)


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
def test_the_harmonic_oscillator(scheme):
    ts = np.array([0.3, 1, 6])
    sol = run(Weighted(), mv.PointMass(0.0), t1=6, scheme=scheme, observe=seen, save_at=ts)
    assert_allclose(sol.observed, [np.tanh(ts), -np.log(np.cosh(ts)) / 2], rtol=0.015)
    assert_allclose(sol.final.var(), 1, rtol=0.02)


@pytest.mark.parametrize("scheme", EULER_FIRST, ids=name_of)
def test_the_box(scheme):
    sol = run(Boxed(), t1=2, scheme=scheme, observe=seen, save_at=[0.99, 2])
    assert_allclose(sol.observed[0], BOX_VARIANCE, rtol=0.015)
    assert_allclose(sol.observed[1], np.log(4 / np.pi) - np.pi**2 / 2 * sol.ts, rtol=0.005)
    assert 0 < sol.final.min() < sol.final.max() < 1
    assert_allclose(sol.hit_count.mean(), 128 * -np.expm1(-(np.pi**2) / 128), rtol=0.04)


def test_each_is_native():
    assert {run(kind(), n=5000).backend for kind in (Weighted, Boxed, Both)} == {"native"}


def test_a_wall_and_a_rate_add_up():
    class Rated(Boxed):
        def feynman_kac_rate(self, t, x, mu):
            return 3.0

    growth = run(Rated(), observe=seen).observed[1]
    assert_allclose(growth, np.log(4 / np.pi) - np.pi**2 / 2 + 3, atol=0.03)


@coarse
def test_a_step_in_which_most_die():
    model = model_of(
        mean_field_drift=lambda self, t, x, mu: 0.9,
        boundary=lambda self: mv.Reset(high=1.0, to=mv.Survivor()),
    )
    start = np.linspace(0.0005, 0.9995, 1000)
    sol = run(model, start, dt=1.0, observe=seen)
    assert_allclose(sol.observed[1], np.log(0.1), rtol=1e-5)
    assert_allclose(np.sort(sol.final), np.repeat(start[:100] + 0.9, 10), rtol=1e-5)


@settings(max_examples=20)
@given(st.integers(0, 2**31), st.floats(0.1, 2))
@coarse
def test_each_particle_has_its_weight_in_offspring(seed, spread):
    start = np.unique(np.random.default_rng(seed).normal(0, spread, 5100).astype("f4"))[:5000]
    final = run(Tilting(), start, dt=1.0).final
    weights = np.exp(start.astype(float)) / np.exp(start.astype(float)).mean()
    offspring = np.bincount(np.searchsorted(start, final), minlength=len(start))
    assert np.abs(np.cumsum(offspring - weights)).max() < 2.1


@pytest.mark.parametrize(("length", "time"), [(1e-8, 1e-6), (1e8, 1e5)])
def test_in_other_units(length, time):
    model = rated(
        lambda self, t, x, mu: (1e3 - (x / length) ** 2 / 2) / time,
        diffusion=lambda self, t, x, mu: length / time**0.5,
    )
    var, growth = run(model, mv.PointMass(0.0), t1=3 * time, dt=time / 32, observe=seen).observed
    assert_allclose([var / length**2, growth - 3e3], [[1], [-np.log(np.cosh(3)) / 2]], rtol=0.02)


def test_the_growth_keeps_its_digits_over_many_steps():
    growth = run(Tilting(), np.array([0.0, 0.1, 0.2]), dt=1e-5, observe=seen).observed[1]
    assert_allclose(growth, np.log(np.exp([0, 0.1, 0.2]).mean()), rtol=1e-3)


def test_the_rate_and_the_drift_see_the_weighted_law():
    # The variance solves v' = 1 - 2 v - v², and the mean stays.
    model = rated(
        lambda self, t, x, mu: -((x - mu.mean()) ** 2) / 2,
        mean_field_drift=lambda self, t, x, mu: mu.mean() - x,
        diffusion=lambda self, t, x, mu: 1.0,
    )
    final = run(model, mv.Normal(3.0, 1.0), t1=5).final
    assert_allclose([final.mean(), final.var()], [3, 2**0.5 - 1], rtol=0.02)


@pytest.mark.parametrize("kills", [False, True])
def test_copies_inherit_functionals_past_and_parameters(kills):
    class Racing(mv.Model):
        speed: float

        def mean_field_drift(self, t, x, mu):
            return {"q": self.speed, "lagged": mu.own_past(0.25)["q"]}

        def feynman_kac_rate(self, t, x, mu):
            return 0.0 if kills else -8 * x["q"]

        def boundary(self):
            return mv.Reset(high={"q": 0.4 if kills else 2.0}, to=mv.Survivor())

    area = {"area": mv.Integral(lambda t, x, mu: x["q"])}
    model, start = Racing(mv.PerParticle(mv.Uniform(0.0, 1.0))), {"q": 0.0, "lagged": 0.0}
    half = run(model, start, n=20_000, t1=0.75, functionals=area, replicas=2)
    sol = run(model, half, functionals=area)
    speed = sol.per_particle["speed"]
    assert_allclose(speed.mean(), 0.2 if kills else 1 / 4 - 1 / np.expm1(4), rtol=0.02)
    assert_allclose(sol.final["q"], speed, atol=1e-5)
    assert_allclose(sol.functionals["area"], speed / 2, atol=1e-5)
    assert_allclose(sol.final["lagged"], speed * 0.75 * (0.75 - 2**-6) / 2, atol=1e-5)


@pytest.mark.parametrize("needs_cloud", [False, True])
def test_the_past_keeps_its_weights(needs_cloud):
    def drift(self, t, x, mu):
        return {"b": mu.past(0.5).expect(lambda y: y["a"] + (1e-9 * x["a"] if needs_cloud else 0))}

    model = rated(lambda self, t, x, mu: 3.0 * x["a"], mean_field_drift=drift)
    sol = run(model, {"a": np.tile([0.0, 1.0, 0.0, 0.0], 500), "b": 0.0}, t1=2, dt=2**-8)
    assert_allclose(sol.final["b"], 0.5 / 4 + np.log((3 + np.exp(4.5)) / 4) / 3, rtol=0.01)


def test_a_start_that_repeats_is_resampled_without_bias():
    final = run(Tilting(), np.tile([0.0, 1.0], 10_000)).final
    assert_allclose(final.mean(), 1 / (1 + np.exp(-1)), atol=0.01)


def test_copies_get_fresh_noise():
    assert len(np.unique(run(Boxed(), run(Boxed(), n=1000), t1=1 + 2**-6).final)) > 880


@each_kind
@coarse
def test_replicas_devices_save_times_and_jit_change_only_rounding(kind):
    options = {"n": 50, "replicas": 2, "t1": 1.5, "dt": 2**-5}
    whole = run(kind(), **options).final
    other = jax.jit(lambda: run(kind(), mesh=mv.device_mesh(3), save_at=[0.3], **options).final)()
    assert_allclose(other, whole, atol=1e-4)


@biased
def test_the_back_ends_agree_over_many_tiles():
    start = np.random.default_rng(0).uniform(size=20_001)
    native = run(Boxed(), start, t1=0.1).final
    with mv.use_backend("xla"):
        assert np.isclose(run(Boxed(), start, t1=0.1).final, native, atol=1e-5).mean() > 0.99


@each_kind
@coarse
def test_checkpoints_and_files_hold_it(kind, tmp_path):
    options = {"n": 300, "observe": seen, "save_at": [0.25]}
    kept = {"checkpoint": mv.Checkpoint(tmp_path / "steps")}
    half = run(kind(), t1=0.5, **options, **kept)
    assert_array_equal(run(kind(), **options, **kept).final, run(kind(), **options).final)
    mv.save(tmp_path / "run.nc", half)
    both = [run(kind(), x0, observe=seen).observed for x0 in (half, mv.load(tmp_path / "run.nc"))]
    assert_array_equal(*both)


def test_a_run_goes_on_with_its_growth():
    sol = run(Weighted(), run(Weighted(), mv.PointMass(0.0)), t1=2, observe=seen)
    assert_allclose(np.ravel(sol.observed), [np.tanh(2), -np.log(np.cosh(2)) / 2], rtol=0.015)


def test_gradients_count_the_resampling():
    def values(k):
        sol = run(Weighted(k), mv.PointMass(0.0), t1=4, dt=2**-4, observe=seen)
        return jnp.hstack(sol.observed)

    def exact(k):
        return jnp.array([jnp.tanh(4 * k**0.5) / k**0.5, -jnp.log(jnp.cosh(4 * k**0.5)) / 2])

    assert_allclose(jax.jacrev(values)(2.0), jax.jacrev(exact)(2.0), rtol=0.04)
    with pytest.raises(mv.DerivativeError, match="resampled"):
        jax.grad(lambda k: run(Weighted(k), n=10).final.var())(1.0)


def test_the_gradient_in_a_jump_rate():
    class Counting(mv.Model):
        rate: float

        def levy_measure(self):
            return mv.CompoundPoisson(self.rate, mv.PointMass(1.0), compensated=False)

        def jump(self, t, x, mu, z):
            return z

        def feynman_kac_rate(self, t, x, mu):
            return -x

    def growth(rate):
        return run(Counting(rate), mv.PointMass(0.0), t1=2, observe=seen).observed[1][0]

    assert_allclose(jax.grad(growth)(3.0), -1 - np.exp(-2), rtol=0.03)


@pytest.mark.long
def test_expectation_takes_it():
    options = {"t1": 1, "key": KEY, "atol": 5e-3}
    found = mv.expectation(Weighted(), mv.PointMass(0.0), seen, **options).value
    assert_allclose(found, [np.tanh(1), -np.log(np.cosh(1)) / 2], atol=5e-3)
    found = mv.expectation(Boxed(), mv.PointMass(0.5), seen, **options | {"atol": 0.02}).value
    assert_allclose(found[1], np.log(4 / np.pi) - np.pi**2 / 2, atol=0.02)


def test_a_collapsed_ancestry_warns():
    model = rated(lambda self, t, x, mu: 50 * x)
    assert only_finding("ancestry", run, model, mv.Normal(), n=1000)[1].size > 0.5


def test_a_step_that_is_long_for_the_rate_warns():
    only_finding("step", run, Weighted(100.0), t1=2, dt=0.25)


@coarse
def test_it_raises_if_all_die():
    for model in (Boxed(), rated(lambda self, t, x, mu: -jnp.inf)):
        with pytest.raises(mv.SimulationError, match="have died"):
            run(model, n=2, t1=100, dt=0.5)
    assert not run(Boxed(), n=2, t1=100, dt=0.5, throw=False).ok


def test_a_rate_of_minus_infinity_kills():
    model = rated(lambda self, t, x, mu: jnp.where(x < 3, -jnp.inf, 0.0))
    sol = run(model, np.arange(10.0), observe=lambda t, mu: (mu.mean(), mu.log_growth()))
    assert_allclose(np.ravel(sol.observed), [6, np.log(0.7)], rtol=1e-5)
    assert sol.final.min() == 3


def test_mistakes_are_named():
    with pytest.raises(mv.SimulationError, match="feynman_kac_rate is NaN"):
        run(rated(lambda self, t, x, mu: jnp.log(x)), np.arange(-1.0, 9))
    with pytest.raises(ValueError, match="one real number"):
        run(Weighted(), np.ones((4, 2)))
    with pytest.raises(TypeError, match="not the class"):
        mv.Reset(0, 1, to=mv.Survivor)
    with pytest.raises(ValueError, match="have weights"):
        run(Weighted(), n=4, observe=lambda t, mu: mu.particles)
    with pytest.warns(UserWarning, match="Did you mean feynman_kac_rate"):
        model_of(feynman_kac=lambda self: 0)
    with pytest.raises(mv.UnsupportedError, match="Adaptive"):
        run(Weighted(), dt=mv.Adaptive())
    with pytest.raises(mv.UnsupportedError, match="selection"):
        mv.invariant_measure(Boxed(), mv.Uniform(), key=KEY)
    with pytest.raises(mv.UnsupportedError, match="particle by particle"):
        mv.strong_error(Boxed(), mv.Uniform(), n=500, t1=0.25, dts=[2**-6, 2**-7], key=KEY)
    with pytest.raises(mv.UnsupportedError, match="feynman_kac_rate"):
        mv.fit(
            Weighted(),
            mv.Snapshots([0, 1], np.random.default_rng(0).normal(size=(2, 99))),
            params=["k"],
            key=KEY,
        )
