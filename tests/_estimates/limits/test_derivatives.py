"""`expectation(wrt=...)` against derivatives that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import KEY

import mvjax as mv
from benchmarks.answers import SLOPES
from mvjax._estimates.limits.bumps import BACKWARD, CENTRAL, FORWARD, Bump, sized

long = pytest.mark.long


class Drifting(mv.Model):
    speed: object = 0.0
    sigma: float = 1.0

    def local_drift(self, t, x):
        return self.speed

    def diffusion(self, t, x, mu):
        return self.sigma


class Counting(mv.Model):
    rate: float = 0.0
    size: float = 1.0

    def levy_measure(self):
        return mv.CompoundPoisson(self.rate, mv.Normal(1.0, 1.0), compensated=False)

    def jump(self, t, x, mu, z):
        return self.size * z


def assert_slopes(result, exact):
    assert result.converged
    assert result.gradient.keys() == exact.keys()
    given = result.gradient, result.gradient_error, exact
    fits = jax.tree.map(lambda value, error, x: np.all(np.abs(value - x) <= 1.5 * error), *given)
    assert all(jax.tree.leaves(fits)), f"{result} is not {exact}"


@given(
    st.lists(st.floats(-5, 5), min_size=5, max_size=5),
    st.sampled_from([CENTRAL, FORWARD, BACKWARD]),
    st.sampled_from([2.0**-3, 1.0, 8.0]),
)
def test_the_differences_are_exact_for_a_quartic(coefficients, multiples, size):
    values = np.polynomial.Polynomial(coefficients)(size * np.array([0, *multiples]))
    found = Bump("", False, "", (), 0, size, multiples).weights() @ values
    expected = coefficients[1], coefficients[3] * size**2, coefficients[4] * size**3
    np.testing.assert_allclose(found, expected, atol=1e-6)


@given(value=st.sampled_from([0.0, 1e-6, 1.0, -1e4]), slope=st.sampled_from([1e-5, 1.0, 1e3]))
def test_a_bump_moves_the_cloud_by_about_a_tenth_of_its_deviation(value, slope):
    cloud = np.array([[-1.0, 1.0]])
    found = sized(Bump("", False, "", (), 0), value, lambda b, k: cloud + slope * k * b.size)
    assert 1 / 16 <= slope * found.size <= 1 / 8 + 1e-9
    assert slope * found.finest == pytest.approx(np.spacing(1.0), rel=0.01, abs=0)


@settings(max_examples=3)
@given(unit=st.sampled_from([1e-6, 1.0, 1e5]), origin=st.sampled_from([0.0, 1e-3, 1000.0]))
def test_a_digital_in_any_units_and_far_from_the_origin(unit, origin):
    """Far out, an eighth of the start would step over the whole law."""
    level = jnp.float32(origin * unit)
    names = ["x0", "speed"] if origin < 1 else ["x0"]  # Far out, float32 loses a step's drift.
    result = mv.expectation(
        Drifting(0.0, unit),
        mv.PointMass(origin * unit),
        jax.tree_util.Partial(share_above, level),
        t1=1,
        key=KEY,
        rtol=0.03,
        wrt=names,
        budget=30,
    )
    assert_slopes(result, dict.fromkeys(names, stats.norm.pdf(0) / unit))
    assert result.gradient_error["x0"] <= 0.03 * result.gradient["x0"]


@pytest.mark.parametrize("sigma", [0.0, 1.0])
def test_a_small_field_is_bumped_by_more_than_the_floats_lose(sigma):
    """An eighth of it would not move x at all."""
    options = {"t1": 1, "key": KEY, "rtol": 0.03, "wrt": ["speed"]}
    result = mv.expectation(Drifting(1e-5, sigma), mv.PointMass(50.0), mean, **options)
    assert_slopes(result, {"speed": 1.0})


@long
def test_a_rate_of_jumps_that_do_nothing_has_the_slope_0():
    options = {"t1": 1, "key": KEY, "atol": 0.05, "wrt": ["rate"]}
    result = mv.expectation(Counting(2.0, 0.0), mv.Normal(), mean, **options)
    assert result.gradient["rate"] == 0


def mean(t, mu):
    return mu.mean()


@pytest.mark.parametrize("origin", [1e5, 1e6])
def test_the_bound_holds_a_drift_that_float32_rounds_away(origin):
    observe = jax.tree_util.Partial(share_above, jnp.float32(origin))
    options = {"t1": 1, "key": KEY, "atol": 0.02, "wrt": ["speed"]}
    with pytest.warns(mv.AccuracyWarning) as caught:
        result = mv.expectation(Drifting(0.0, 1.0), mv.PointMass(origin), observe, **options)
    assert any("finer than the floats" in str(each.message) for each in caught)
    assert not result.converged
    assert abs(result.gradient["speed"] - stats.norm.pdf(0)) <= result.gradient_error["speed"]


def share_above(level, t, mu):
    return mu.expect(lambda x: x > level)


@long
def test_a_pytree_an_array_field_and_a_start_with_two_leaves():
    speed, start = np.array([1.0, -2.0]), mv.Normal(np.zeros(2), 0.5)
    options = {"t1": 2, "key": KEY, "atol": 0.02, "wrt": ["speed", "x0", "sigma"]}
    result = mv.expectation(Drifting(speed), start, **options)
    moves, zeros, ones = {"mean": np.eye(2), "var": np.zeros((2, 2))}, np.zeros(2), np.ones(2)
    exact = {
        "speed": jax.tree.map(lambda a: 2 * a, moves),
        "x0.loc": moves,
        "x0.scale": {"mean": zeros, "var": ones},
        "sigma": {"mean": zeros, "var": 4 * ones},
    }
    assert_slopes(result, exact)
    assert "d var / d x0.scale" in repr(result)
    bars = result.plot().containers[-1]
    assert bars.datavalues == pytest.approx([2, 0, 1, 0, 0, 0], abs=0.03)


@long
def test_a_leaf_of_a_named_start_and_of_a_law_for_each_particle():
    class Named(Drifting):
        def local_drift(self, t, x):
            return {"q": self.speed * x["p"]}

        def diffusion(self, t, x, mu):
            return {"q": 1.0}

    model, start = Named(mv.PerParticle(mv.Normal(2.0))), {"q": mv.Normal(), "p": mv.PointMass(3.0)}
    options = {"t1": 1, "key": KEY, "atol": 0.02, "wrt": ["x0.p", "speed.loc"]}
    result = mv.expectation(model, start, lambda t, mu: mu.mean()["q"], **options)
    assert_slopes(result, {"x0.p": 2.0, "speed.loc": 3.0})


@long
def test_at_the_edge_of_its_domain_a_derivative_is_one_sided():
    options = {"t1": 3, "key": KEY, "atol": 0.05, "wrt": ["rate"]}
    result = mv.expectation(Counting(0.0, 1.0), mv.Normal(), lambda t, mu: mu.var(), **options)
    assert_slopes(result, {"rate": 6.0})


@long
def test_a_bump_is_shortened_where_only_the_observer_is_sharp():
    def sharp(t, mu):
        return jnp.sin(100 * mu.mean())

    options = {"t1": 1, "key": KEY, "atol": 0.01, "rtol": 0.01, "wrt": ["speed"]}
    assert_slopes(mv.expectation(Drifting(), mv.PointMass(0.0), sharp, **options), {"speed": 100.0})


@long
def test_a_kink_is_not_given_a_slope():
    class Folded(Drifting):
        def local_drift(self, t, x):
            return jnp.maximum(self.speed, 0)

    options = {"t1": 1, "key": KEY, "atol": 0.01, "wrt": ["speed"], "budget": 8}
    with pytest.warns(mv.AccuracyWarning):
        result = mv.expectation(Folded(), mv.PointMass(1.0), lambda t, mu: mu.mean(), **options)
    assert not result.converged


def asked(name, key):
    """Euler sorts the particles once in a step, and the default scheme four times."""
    question, field = SLOPES[name]()
    scheme = mv.Euler() if name == "ranks" else None
    return question.ask(key, rtol=0.03, wrt=[field], scheme=scheme), {field: question.exact}


@long
@pytest.mark.parametrize("name", SLOPES)
def test_where_single_paths_have_no_derivative(name):
    assert_slopes(*asked(name, KEY))


@pytest.mark.slow
@pytest.mark.parametrize("name", SLOPES)
def test_coverage(name):
    results, exacts = zip(*(asked(name, jax.random.key(seed)) for seed in range(40)), strict=True)
    ((field, exact),) = exacts[0].items()
    covered = sum(abs(r.gradient[field] - exact) <= r.gradient_error[field] for r in results)
    print(f"{name}: {covered} of 40, in {np.median([r.seconds for r in results]):.1f} s")
    assert covered >= 35
    assert all(r.converged for r in results)


@pytest.mark.parametrize(
    ("wrt", "message"),
    [
        (["sgima"], "Did you mean 'sigma'"),
        (["start"], "Choose from.*'x0'"),
        ({"sigma": 1}, "list of names"),
    ],
)
def test_bad_input(wrt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mv.expectation(Drifting(), mv.PointMass(0.0), t1=1, key=KEY, wrt=wrt)


def test_a_count_has_no_derivative_and_a_network_too_many():
    with pytest.raises(ValueError, match=r"no field 'x0\.count'"):
        mv.expectation(mv.Model(), {"count": mv.PointMass(3)}, t1=1, key=KEY, wrt=["x0.count"])
    with pytest.raises(ValueError, match=r"names 500 numbers.*jax\.grad"):
        mv.expectation(Drifting(np.zeros(500)), mv.Normal(), t1=1, key=KEY, wrt=["speed"])
