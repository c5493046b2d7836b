"""`probability` against tails that are known by other means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from support import KEY, jumping, model_of

import mvjax as mv
from benchmarks.tails import TAILS, Jumping, Reverting, Tail, by_jumps, gaussian, itself, passage
from mvjax._compiler.runtime.platforms import as_accelerator
from mvjax._equation.laws import at_normals
from mvjax._estimates.rare.tagged import TaggedSystems

long = pytest.mark.long
BROWNIAN = model_of(diffusion=lambda self, t, x, mu: jnp.ones_like(x))
ZERO, SIX_SIGMAS = mv.PointMass(0.0), stats.norm.sf(6)


def assert_finds(tail, rtol=0.1, **options):
    result = tail.ask(KEY, rtol=rtol, **options)
    assert result.converged
    assert abs(result.value - tail.exact) <= 1.5 * result.error, f"{result} is not {tail.exact}"
    assert result.error <= rtol * result.value
    return result


class Scaled(mv.Model):
    """`Reverting`, with its own unit, origin and clock."""

    unit: float
    origin: float
    clock: float

    def mean_field_drift(self, t, x, mu):
        return ((mu.mean() - self.origin) / 2 - (x - self.origin)) / self.clock

    def diffusion(self, t, x, mu):
        return self.unit / self.clock**0.5


@settings(max_examples=3)
@given(
    unit=st.sampled_from([1e-6, 1.0, 1e5]),
    origin=st.sampled_from([-100.0, 0.0]),
    clock=st.sampled_from([1e-4, 3e3]),
)
def test_a_far_tail_in_any_units(unit, origin, clock):
    model, start = Scaled(unit, origin * unit, clock), mv.PointMass((origin + 1) * unit)
    assert_finds(Tail(model, start, itself, (origin + 4.5) * unit, 1.59560e-9, t1=clock))


def test_a_key_fixes_the_result_which_draws_the_tail_on_its_way():
    tail = Tail(Scaled(1.0, 0.0, 1.0), mv.PointMass(1.0), itself, 3.75, 8.73005e-7)
    result = assert_finds(tail, progress=True)
    assert result.value == tail.ask(KEY).value
    assert isinstance(result, mv.Expectation)
    assert sum(result.error_parts.values()) == pytest.approx(result.error)
    levels, chances = result.plot().lines[0].get_data()
    np.testing.assert_allclose(chances, [gaussian(level).exact for level in levels], rtol=0.7)


@given(z=st.floats(-12, 12), is_double=st.booleans())
def test_a_start_lies_as_far_out_in_its_law_as_its_normal_number(z, is_double):
    with jax.enable_x64(is_double):
        (x,) = at_normals(mv.Laplace(), jnp.array([z]), jnp.zeros(1))
    exact = -np.sign(z) * (stats.norm.logsf(abs(z)) + np.log(2))
    tolerance = 1e-12 if is_double else 3e-6
    assert float(x) == pytest.approx(exact, rel=tolerance, abs=tolerance)


def test_the_references_are_the_known_answers():
    found = [TAILS[name]().exact for name in [*TAILS][:4]]
    assert found == pytest.approx([8.73005e-7, 1.59560e-9, 1.65881e-10, 2.42446e-9], rel=1e-5)


@long
@pytest.mark.parametrize("name", [*TAILS][2:])
def test_the_benchmarks_tails(name):
    assert_finds(TAILS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", TAILS)
def test_coverage(name):
    tail = TAILS[name]()
    results = [tail.ask(jax.random.key(seed)) for seed in range(40)]
    covered = sum(abs(r.value - tail.exact) <= r.error for r in results)
    print(f"{name}: {covered} of 40, in {np.median([r.seconds for r in results]):.1f} s")
    assert covered >= 35
    assert all(r.converged for r in results)


def with_inertia():
    """The noise reaches the score only through another coordinate."""

    class Kinetic(mv.Model):
        def mean_field_drift(self, t, x, mu):
            return {"q": x["p"], "p": mu.mean()["q"] / 2 - x["q"] - x["p"]}

        def diffusion(self, t, x, mu):
            return {"p": 1.0}

    a = np.array([[0, 1], [-1, -1.0]])
    settled, flow = linalg.solve_continuous_lyapunov(a, -np.diag([0, 1.0])), linalg.expm(2 * a)
    above = 6 * (settled - flow @ settled @ flow.T)[0, 0] ** 0.5
    return Tail(Kinetic(), {"q": ZERO, "p": ZERO}, lambda x: x["q"], above, SIX_SIGMAS, t1=2.0)


def by_the_start():
    model = model_of(local_drift=lambda self, t, x: -0.2 * x)
    return Tail(model, mv.Normal(), jnp.abs, 6 * np.exp(-0.2), 2 * SIX_SIGMAS)


def by_a_laplace_start(start=None):
    """Far out, Brownian motion multiplies its tail by exp(1/2)."""
    return Tail(BROWNIAN, start or mv.Laplace(), itself, 18.0, np.exp(0.5 - 18) / 2)


def by_a_leaf_that_does_not_move():
    """It is what a warning suggests for a `PerParticle`."""
    model = model_of(
        local_drift=lambda self, t, x: {"q": x["speed"]},
        diffusion=lambda self, t, x, mu: {"q": 1.0},
    )
    start = {"speed": mv.Laplace(0.0, 1.0), "q": ZERO}
    return by_a_laplace_start()._replace(model=model, x0=start, score=lambda x: x["q"])


def by_a_count():
    model = jumping(lambda x, z: z, mv.CompoundPoisson(0.5, mv.PointMass(1.0), compensated=False))
    return Tail(model, ZERO, itself, 9, stats.poisson(0.5).sf(9))


def by_births():
    """A Yule process from 1 is geometric. Its rate depends on the state."""
    births = mv.CompoundPoisson(
        lambda t, x, mu: jnp.minimum(x, 12) / 8, mv.PointMass(1.0), False, 1.5
    )
    return Tail(
        jumping(lambda x, z: z, births), mv.PointMass(1.0), itself, 9, (-np.expm1(-1 / 8)) ** 9
    )


def with_a_wall():
    model = model_of(diffusion=lambda self, t, x, mu: 1.0, boundary=lambda self: mv.Absorb(-0.2))
    return Tail(model, ZERO, itself, 6.0, SIX_SIGMAS - stats.norm.sf(6.4))


def with_a_delay():
    """The mean is 0 at t = 1, as it starts at 1 and has been 1 before."""
    model = model_of(
        mean_field_drift=lambda self, t, x, mu: -mu.past(1.0).mean(),
        diffusion=lambda self, t, x, mu: 1.0,
    )
    return Tail(model, mv.PointMass(1.0), itself, 6.0, SIX_SIGMAS)


def unlike_particles():
    class Unlike(mv.Model):
        sigma: float

        def diffusion(self, t, x, mu):
            return self.sigma

    model = Unlike(mv.PerParticle(mv.Discrete([0.5, 1.0], [0.75, 0.25])))
    return Tail(model, ZERO, itself, 6.0, SIX_SIGMAS / 4)


CASES = {
    "inertia": with_inertia,
    # Five coordinates also make tiles that the particles do not fill.
    "five ways": lambda: Tail(BROWNIAN, mv.PointMass(np.zeros(5)), jnp.max, 6.0, 5 * SIX_SIGMAS),
    "a lognormal": lambda: Tail(
        model_of(diffusion=lambda self, t, x, mu: x),
        mv.PointMass(1.0),
        itself,
        np.exp(5.5),
        SIX_SIGMAS,
    ),
    "one jump beyond what 32 bits draw": lambda: by_jumps(7.0, Jumping(0.1, 1e-4, 1.0)),
    "the start, on either side": by_the_start,
    "a Laplace start": by_a_laplace_start,
    "a leaf that does not move": by_a_leaf_that_does_not_move,
    "a count": by_a_count,
    "births": by_births,
    "ruin over a long time": lambda: passage(10.0, 50.0),
    "a wall": with_a_wall,
    "a delay": with_a_delay,
    "unlike particles": unlike_particles,
    "no rare event": lambda: gaussian(0.0),
}


@long
@pytest.mark.parametrize("name", CASES)
def test_other_kinds_of_event(name):
    assert_finds(CASES[name](), rtol=0.2)


class Own(mv.SemiImplicit):
    """A user's scheme is also traced by itself, with no particles to steer."""

    def step(self, step, cloud):
        return super().step(step, cloud)


@long
@pytest.mark.parametrize("scheme", [mv.TamedMilstein(), Own()], ids=["Milstein", "implicit"])
def test_other_schemes_are_steered_too(scheme):
    assert_finds(by_jumps(5.0), rtol=0.3, scheme=scheme)


@long
def test_the_program_for_a_gpu_is_steered_too(monkeypatch):
    """Only the first pilots, on small batches, as the whole would take minutes here."""
    monkeypatch.setattr(TaggedSystems, "batch", lambda self, n: 2**14 // n)
    with as_accelerator(), pytest.warns(mv.AccuracyWarning, match="Raise budget"):
        levels, chances = by_jumps(8.0).ask(KEY, budget=1e-3).tail
    assert chances[-1] < 5e-4
    np.testing.assert_allclose(chances, [by_jumps(level).exact for level in levels], rtol=0.5)


@long
def test_an_impossible_event_is_0_with_a_bound():
    walled = model_of(
        diffusion=lambda self, t, x, mu: 1.0, boundary=lambda self: mv.Reflect(high=1.0)
    )
    with pytest.warns(mv.AccuracyWarning, match="No particle could be brought above 2.*impossible"):
        result = mv.probability(walled, ZERO, itself, above=2, t1=1, key=KEY)
    assert (result.value, result.converged) == (0, False)
    assert 0 < result.error < 0.01
    assert "below" in result.plot().get_legend().get_texts()[-1].get_text()


class OwnLaplace:
    def sample(self, key):
        return jax.random.laplace(key)


class Hurried(mv.Model):
    speed: object

    def local_drift(self, t, x):
        return self.speed

    def diffusion(self, t, x, mu):
        return 1.0


@long
def test_a_bound_allows_for_draws_that_cannot_be_steered():
    with pytest.warns(mv.AccuracyWarning, match="The start is not drawn from far tails"):
        result = by_a_laplace_start(OwnLaplace()).ask(KEY, budget=1e-3)
    assert result.value == 0
    assert result.error >= 1e-4


@long
def test_a_way_by_a_draw_that_no_pilot_sees_is_warned_of():
    model = Hurried(mv.PerParticle(mv.Discrete([0.0, 10.0], [1.0, 1e-12])))
    with pytest.warns(mv.AccuracyWarning, match="leaves out.*speed is not drawn from far tails"):
        mv.probability(model, ZERO, itself, above=6, t1=1, key=KEY, rtol=0.3)


def test_a_budget_that_ends_on_the_way_gives_a_bound_that_holds():
    tail = Tail(Scaled(1.0, 0.0, 1.0), mv.PointMass(1.0), itself, 4.5, 1.59560e-9)
    with pytest.warns(mv.AccuracyWarning, match="Raise budget from 0.001 s"):
        result = tail.ask(KEY, budget=1e-3)
    assert result.value == 0 < tail.exact < result.error


@long
def test_a_score_that_is_nan():
    with pytest.raises(mv.SimulationError, match="score is NaN"):
        mv.probability(BROWNIAN, ZERO, jnp.sqrt, above=3, t1=1, key=KEY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": mv.models.Interbank()}, "common noise.*mv.expectation"),
        ({"model": mv.models.FlemingViot()}, "selection"),
        ({"model": jumping(lambda x, z: z, mv.Stable(1.5))}, "stable noise"),
        ({"model": model_of(mean_field_drift=lambda s, t, x, mu: mu.particles.max())}, "particles"),
        ({"score": 3.0}, "must be a function"),
        ({"x0": mv.Normal(np.zeros(2))}, "returns 2 numbers"),
        ({"x0": np.zeros(4)}, "must be a law"),
        ({"above": [1.0, 2.0]}, "several levels"),
        ({"above": np.nan}, "not finite"),
        ({"rtol": 0}, "not positive"),
    ],
)
def test_bad_input(change, message):
    good = {"model": Reverting(), "x0": mv.PointMass(0.5), "score": itself, "above": 4.0}
    with pytest.raises((TypeError, ValueError), match=message):
        mv.probability(**good | change, t1=1, key=KEY)
