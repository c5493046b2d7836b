"""The tamer that has no unit, and the taming of noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equations import WELL_VARIANCE, Well
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import KEY, SCHEMES, assert_mean, biased, coarse, name_of

import mvjax as mv
from mvjax._solver.step.jacobian_taming import jacobian_taming_factor

EULER, WEAK2, MILSTEIN, IMPLICIT = SCHEMES
GUARDED = [WEAK2, MILSTEIN, IMPLICIT]


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_the_taming_limits_the_rate_and_is_idle_below_it(dim, x64):
    @jax.jit
    def tamed(x):
        return MILSTEIN.tame_field(0.01, lambda x: -(x**3), x, 2)

    @given(st.floats(0.1, 1e6))
    def check(size):
        x = size * np.linspace(1, 0.99, dim)
        assert_allclose(tamed(x), -(x**3) * min(1, 1.5 / (0.03 * size**2)), rtol=0.03)
        assert size > 7 or (tamed(x) == -(jnp.asarray(x) ** 3)).all()

    check()


@pytest.mark.parametrize("dim", [2, 6])
def test_a_coordinate_that_passes_through_zero_is_left_alone(dim):
    turn = np.kron(np.eye(dim // 2), [[0, 1], [-1, 0]])
    x = jnp.resize(jnp.array([1, 1e-6]), dim)
    assert (MILSTEIN.tame_field(0.1, lambda x: turn @ x, x, 2) == turn @ x).all()


@pytest.mark.parametrize("scheme", GUARDED, ids=name_of)
@pytest.mark.parametrize(("unit", "origin"), [(1.0, 300.0), (1e6, 0.0), (1e-6, 0.0)])
@pytest.mark.long
def test_a_particle_comes_back_from_a_million_spreads_in_any_units(scheme, unit, origin):
    model = Well(unit, origin)
    options = {"n": 20_000, "t1": 8, "dt": 2**-5, "scheme": scheme, "key": KEY}
    y = model.plain(mv.solve(model, model.law(0, 1e6), **options).final)
    assert_mean(y**2, WELL_VARIANCE, bias=0.015)


class Bowl(mv.Model):
    """dy = -|y|⁴ y dt + dB, with a unit for each coordinate. E|y|⁶ = d / 2, by Itô's formula."""

    units: np.ndarray
    growth = 4

    def local_drift(self, t, x):
        return -x * jnp.sum((x / self.units) ** 2) ** 2

    def diffusion(self, t, x, mu):
        return self.units


@pytest.mark.parametrize("scheme", [WEAK2, IMPLICIT], ids=name_of)
@pytest.mark.parametrize("dim", [3, 5])
@pytest.mark.long
def test_coordinates_may_have_different_units(scheme, dim):
    units = np.geomspace(1e-6, 1e3, dim, dtype="float32")
    options = {"n": 1000, "t1": 4, "dt": 2**-7, "scheme": scheme, "key": KEY}
    y = mv.solve(Bowl(units), mv.Normal(0 * units, 1e6 * units), **options).final / units
    assert_mean(np.sum(y**2, axis=1) ** 3, dim / 2, bias=0.03 * dim)


@coarse
def test_the_gradient_is_that_of_the_run_where_the_taming_acts(x64):
    @jax.jit
    def final(unit):
        x0 = np.array([0.0, 30.0, -200.0])
        return mv.solve(Well(unit), x0, t1=0.25, dt=2**-4, scheme=WEAK2, key=KEY).final

    assert_allclose(jax.jacrev(final)(1.0), (final(1 + 1e-6) - final(1 - 1e-6)) / 2e-6, rtol=1e-4)


def test_a_kink_in_the_slope_leaves_the_gradient_finite():
    class Kinked(mv.Model):
        push: float
        growth = 0.5

        def local_drift(self, t, x):
            return self.push - jnp.abs(x) ** 1.5

    def final(push, x0):
        return mv.solve(Kinked(push), x0, t1=0.1, dt=0.1, scheme=MILSTEIN, key=KEY).final[0]

    assert_allclose(jnp.hstack(jax.grad(final, (0, 1))(1.0, jnp.zeros(1))), [0.1, 1], rtol=1e-6)


def test_a_drift_without_a_derivative_is_capped_and_refused_by_semi_implicit():
    cube = jax.custom_vjp(lambda x: x**3)
    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3 * x**2 * g,))

    class Opaque(Well):
        def local_drift(self, t, x):
            return x - cube(x)

    options = {"x0": mv.Normal(0.0, 1e3), "n": 4000, "t1": 8, "dt": 2**-5, "key": KEY}
    assert_mean(mv.solve(Opaque(), scheme=WEAK2, **options).final ** 2, WELL_VARIANCE)
    with pytest.raises(ValueError, match="custom_jvp"):
        mv.solve(Opaque(), scheme=IMPLICIT, **options)


class ThreeHalves(mv.Model):
    """Its stationary mean is 1.27227 units, by quadrature of its density."""

    unit: float = 1.0
    growth = 1
    noise_growth = 0.5

    def local_drift(self, t, x):
        return 2.5 * x * (1 - jnp.abs(x) / self.unit)

    def mean_field_drift(self, t, x, mu):
        return mu.mean()

    def diffusion(self, t, x, mu):
        return 0.8 * jnp.abs(x) * jnp.sqrt(jnp.abs(x) / self.unit + 1e-30)


@pytest.mark.parametrize(("scheme", "bias"), [(WEAK2, 0.005), (MILSTEIN, 0.04), (IMPLICIT, 0.015)])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
@biased
def test_the_three_halves_model(scheme, bias, unit):
    options = {"n": 30_000, "t1": 10, "dt": 2**-4, "scheme": scheme, "key": KEY}
    x = mv.solve(ThreeHalves(unit), mv.PointMass(unit), **options).final
    assert_mean(x / unit, 1.27227, bias=bias)


@pytest.mark.long
def test_tamed_euler_survives_the_three_halves_model_only_with_noise_growth():
    class Undeclared(ThreeHalves):
        noise_growth = 0

    options = {"x0": mv.PointMass(1.0), "n": 100_000, "t1": 10, "dt": 2**-4, "key": KEY}
    with pytest.raises(mv.SimulationError, match="noise_growth"):
        mv.solve(Undeclared(), **options)
    with pytest.warns(mv.AccuracyWarning, match="taming"):
        assert mv.solve(ThreeHalves(), **options).final.mean() == pytest.approx(1.272, rel=0.1)


class Kicked(mv.Model):
    """dx = ∫ x² z Ñ with z = 1 at rate 4, and g = x² beside it."""

    noise_growth = 1

    def diffusion(self, t, x, mu):
        return x**2

    def levy_measure(self):
        return mv.CompoundPoisson(4.0, mv.PointMass(1.0))

    def jump(self, t, x, mu, z):
        return x**2 * z


@coarse
@pytest.mark.parametrize(
    ("scheme", "factor"), [(EULER, (1 + 10**4 / 16) ** -0.25), (IMPLICIT, 4 / (20 * 5**0.5))]
)
def test_noise_and_jumps_are_tamed_by_one_factor_and_stay_compensated(scheme, factor):
    options = {"n": 100_000, "t1": 2**-4, "dt": 2**-4, "scheme": scheme, "key": KEY}
    move = mv.solve(Kicked(), mv.PointMass(10.0), **options).final - 10
    assert_mean(move, 0)
    assert_mean(move**2, 5 * 2**-4 * (100 * factor) ** 2)


@biased
def test_a_model_may_keep_something_else_under_the_name_noise_growth():
    class ParticleParams(mv.Model):
        def noise_growth(self, t):
            return 1 + t

        def local_drift(self, t, x):
            return self.noise_growth(t)

    assert mv.solve(ParticleParams(), np.zeros(1), t1=1, dt=0.5, key=KEY).final[0] == 1.25
    with pytest.warns(UserWarning, match="Did you mean noise_growth"):
        type("Misspelt", (mv.Model,), {"noise_grwoth": 1})()


class SquareRoot(mv.Model):
    """Its variance at t = 1 from 0.04 is θ σ² (1 - e⁻⁴) / 2κ = 0.003534, in units squared."""

    unit: float = 1.0

    def local_drift(self, t, x):
        return 2 * (0.04 * self.unit - x)

    def diffusion(self, t, x, mu):
        return 0.6 * jnp.sqrt(self.unit * jnp.maximum(x, 0))


@pytest.mark.parametrize("scheme", [WEAK2, MILSTEIN], ids=name_of)
@pytest.mark.parametrize(("unit", "shape"), [(1.0, (200_000,)), (1e6, (50_000, 2))])
def test_a_clipped_square_root(scheme, unit, shape):
    options = {"t1": 1, "dt": 2**-8, "scheme": scheme, "key": KEY}
    x = mv.solve(SquareRoot(unit), np.full(shape, 0.04 * unit), **options).final / unit
    assert np.var(np.asarray(x, float)) == pytest.approx(0.003534, rel=0.03)


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0.0), (1e6, 0.0), (1.0, 1e3)])
def test_noise_that_does_not_commute_is_found_in_any_units(unit, origin):
    class Area(mv.Model):
        unit: float

        def diffusion(self, t, x, mu):
            return jnp.array([1, self.unit * (1 + x[0] - origin)])

    with pytest.raises(mv.SimulationError, match="do not commute"):
        mv.solve(Area(unit), np.full((4, 2), origin), t1=0.5, dt=0.5, scheme=MILSTEIN, key=KEY)


def test_the_factor_has_no_slope_at_a_kink_that_is_not_tamed():
    def factor(x):
        return jacobian_taming_factor(lambda y: jnp.abs(y) ** 1.5, x, 0.1)

    assert jax.grad(factor)(jnp.zeros(())) == 0
