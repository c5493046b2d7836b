"""A change of the unit or origin of x, or of the unit of t, changes only the answer's, or warns."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import Well
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import KEY, MAIN_SCHEMES, name_of

import mvjax as mv

scales = st.integers(-12, 12).map(lambda k: 10.0 ** (k / 2))
shifts = st.sampled_from([0.0, 0.0, 3.0, -300.0, 1e4, 1e7])  # In units.


def unless_it_warns(f):
    """What `f` returns, or None if it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mv.AccuracyWarning)
        value = f()
    return None if any(w.category is mv.AccuracyWarning for w in caught) else value


class Rich(Well):
    """A well with a mean field, superlinear noise, and jumps."""

    noise_growth = 0.5

    def diffusion(self, t, x, mu):
        y = (x - self.origin) / self.unit
        return 0.5 * (1 + y**2) ** 0.75 * super().diffusion(t, x, mu)

    def levy_measure(self):
        return mv.CompoundPoisson(2 / self.clock, mv.Normal(0.1 * self.unit, 0.2 * self.unit))

    def jump(self, t, x, mu, z):
        return z


@pytest.mark.parametrize("scheme", [mv.Euler(), *MAIN_SCHEMES[1:]], ids=name_of)
@given(unit=scales, clock=scales, shift=shifts)
@example(unit=1.0, clock=1.0, shift=1e4)
@example(unit=1.0, clock=1.0, shift=1e7)
def test_the_schemes(scheme, unit, clock, shift):
    def moments(model):
        width = 0.5 if type(scheme) is mv.Euler else 100.0
        times = {"t1": 4 * model.clock, "dt": model.clock / 128}
        x = mv.solve(model, model.law(1, width), n=500, scheme=scheme, key=KEY, **times).final
        return model.plain(x).mean(), model.plain(x).std()

    found = unless_it_warns(lambda: moments(Rich(unit, shift * unit, clock, 1.0)))
    assert found is not None or abs(shift) > 1e3
    assert found is None or np.allclose(found, moments(Rich(coupling=1.0)), atol=0.03)


@pytest.mark.long
@settings(max_examples=2)
@given(unit=scales, clock=scales, shift=shifts.filter(lambda shift: abs(shift) < 1e3))
@example(unit=1e-6, clock=1e6, shift=-300.0)
@example(unit=1e6, clock=1e-6, shift=0.0)
def test_the_invariant_measure(unit, clock, shift):
    model = Well(unit, shift * unit, clock)
    options = {"observe": _spread, "atol": 0.01 * unit, "key": KEY}
    result = mv.invariant_measure(model, model.law(0.5, 0.0), **options)
    assert result.value / unit == pytest.approx(0.945233, abs=1.5 * result.error / unit)
    assert 2**-9 < result.dt / clock < 2**-2


def _spread(t, mu):
    return jnp.sqrt(mu.var())


@pytest.mark.long
def test_the_default_tolerance_warns_in_small_units():
    with pytest.warns(mv.AccuracyWarning, match="atol=0.001 is loose"):
        mv.invariant_measure(Well(1e-6), mv.Normal(0.0, 1e-6), observe=_spread, key=KEY)


@pytest.mark.long
def test_a_second_invariant_measure_is_found_wherever_the_origin_is():
    class Deep(Well):
        def diffusion(self, t, x, mu):
            return 0.2

    with pytest.raises(mv.ConvergenceError, match="more than one"):
        mv.invariant_measure(Deep(origin=-1.0, coupling=1.0), mv.Normal(0.0, 0.1), key=KEY)


@pytest.mark.parametrize("method", ["exact", "sliced", "sinkhorn"])
@pytest.mark.parametrize("dim", [1, 2])
@given(unit=scales, shift=shifts)
def test_the_distances(method, dim, unit, shift):
    a, b = np.random.default_rng(0).normal(size=(2, 60, dim)) * [[[1]], [[2]]]
    moved = mv.wasserstein(unit * (a + shift), unit * (b + shift), method=method)
    assert moved / unit == pytest.approx(float(mv.wasserstein(a, b, method=method)), rel=1e-3)


def test_a_distance_that_must_round_a_cloud_or_a_law_warns():
    far = 5e6 + np.random.default_rng(0).normal(0, 0.05, 50)
    with pytest.warns(mv.AccuracyWarning, match="Rounding b.*float64"):
        jax.jit(lambda a: mv.wasserstein(a, far))(np.float32(far))
    with pytest.warns(mv.AccuracyWarning, match="float64"):
        mv.sampling_floor(mv.Normal(5e6, 0.05), n=50, key=KEY)


@functools.cache
def _studies(unit, clock, shift):
    model = Well(unit, shift * unit, clock, 1.0)
    x0, dt = model.law(1, 0.5), clock / 32
    options = {"t1": clock, "scheme": mv.TamedWeak2(), "replicas": 3, "key": KEY}
    sized, steps = options | {"n": 100}, [dt, dt / 2]
    report, centred = _report(), Well(unit, 0.0, clock, 1.0)  # A moment has an origin of its own.
    forgetting = mv.ergodicity(model, x0, model.law(-1, 0.5), dt=dt, report=report, **sized)
    return [
        *np.sqrt(mv.strong_error(model, x0, dts=steps, **sized).error) / unit,
        *mv.weak_error(model, x0, dts=steps, observe=_spread, **sized).error / unit,
        *np.sqrt(mv.chaos_error(model, x0, dt=dt, ns=[10, 100], reference_n=400, **options).error)
        / unit,
        np.sqrt(mv.strong_error_in_time(model, x0, dt=dt, **sized).values[-1]) / unit,
        np.sqrt(mv.chaos_error_in_time(model, x0, dt=dt, reference_n=400, **sized).values[-1])
        / unit,
        np.sqrt(mv.moments_in_time(centred, centred.law(1, 0.5), dt=dt, **sized).values[-1]) / unit,
        forgetting.distance[-1] / unit,
        forgetting.coupling_rate * clock,
    ]


@functools.cache
def _report():
    return mv.check_assumptions(Well(), key=KEY, constants=_ALL_BUT_L1)


_ALL_BUT_L1 = dict.fromkeys(["L0", "L2", "L3", "L4", "L5", "lambda3", "M0"], 1.0)


@pytest.mark.long
@settings(max_examples=8)
@given(unit=scales, clock=scales, shift=shifts)
@example(unit=3.0, clock=1.0, shift=1e4)
def test_the_studies(unit, clock, shift):
    found = unless_it_warns(lambda: _studies.__wrapped__(unit, clock, shift))
    assert found is not None or abs(shift) > 1e3
    if found is not None:
        assert_allclose(found, _studies(1.0, 1.0, 0.0), rtol=0.03, atol=1e-6 * (1 + abs(shift)))


@settings(max_examples=6)
@given(
    scale=st.sampled_from([1e-6, 1e-3, 1e3, 1e6]), what=st.sampled_from(["unit", "clock", "origin"])
)
def test_the_assumptions_hold_their_constants_or_warn(scale, what):
    model = Well(**{what: scale})
    report = unless_it_warns(lambda: mv.check_assumptions(model, key=KEY, constants=_ALL_BUT_L1))
    assert (report is None) == (what != "origin" or scale > 1)
    assert report is None or report.constants == pytest.approx(_report().constants, rel=0.01)


@pytest.mark.long
@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0.0), (1.0, 1e4)])
@pytest.mark.long
def test_a_mesh_round_a_single_point(unit, origin):
    mu, mesh = mv.Measure(np.full(8, origin)), mv.ParticleMesh(64)
    value = mu.convolve(lambda r: jnp.exp(-((r / unit) ** 2)), origin, method=mesh)
    assert value == pytest.approx(1, rel=1e-3)
