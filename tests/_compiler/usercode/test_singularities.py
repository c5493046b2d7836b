"""Derivatives through roots at 0, and through branches that are not taken."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, SCHEMES, name_of

import mvjax as mv
from mvjax._compiler.jaxpr import Dependence, dependence
from mvjax._compiler.usercode.calling import UserFunction

X = np.array([-1.0, 0.0, 4.0], "float32")


@pytest.mark.parametrize(
    ("f", "value", "slope"),
    [
        (lambda x: jnp.sqrt(jnp.maximum(x, 0)), 2, 1 / 4),
        (lambda x: jnp.clip(x, 0) ** 0.75, 4**0.75, 0.75 * 4**-0.25),
        (lambda x: jnp.where(x > 0, jnp.sqrt(x), 0), 2, 1 / 4),
        (lambda x: jnp.where(x > 0, x * jnp.log(x), 0), 4 * np.log(4), np.log(4) + 1),
        (lambda x: jnp.where(x > 0, 1 / x, 0), 1 / 4, -1 / 16),
        (lambda x: jnp.linalg.norm(jax.nn.relu(x) * jnp.array([3, 4])), 20, 5),
    ],
)
def test_a_function_that_is_0_up_to_0_has_its_slopes(f, value, slope):
    def scaled(s, x):
        return UserFunction("g", lambda x: jnp.where(x > -9, s * f(x), 0))(x)

    found, (in_s, in_x) = jax.vmap(jax.value_and_grad(scaled, (0, 1)), (None, 0))(3.0, X)
    assert_array_equal(found, 3 * jax.vmap(f)(X))
    assert_allclose([in_s, in_x], [[0, 0, value], [0, 0, 3 * slope]], rtol=1e-6)


def test_what_is_really_undefined_stays_so():
    assert np.isnan(UserFunction("g", jnp.sqrt)(jnp.array(-1.0)))
    assert np.isinf(jax.grad(lambda D: UserFunction("g", lambda x: jnp.sqrt(D) * x)(X[2]))(0.0))


def test_a_particles_distance_to_itself_does_no_harm():
    def energy(x):
        return mv.Measure(x).convolve(jnp.linalg.norm, x[0])

    slopes = jax.grad(energy)(jnp.array([[0.0, 0.0], [3.0, 4.0]]))
    assert_allclose(slopes, [[-0.3, -0.4], [0.3, 0.4]], rtol=1e-6)


class CIR(mv.Model):
    s: float
    level: float

    def local_drift(self, t, x):
        return self.level - x

    def diffusion(self, t, x, mu):
        return self.s * jnp.sqrt(jnp.maximum(x, 0))


@pytest.mark.parametrize(
    "scheme",
    [*SCHEMES[:2], *(pytest.param(s, marks=pytest.mark.long) for s in SCHEMES[2:])],
    ids=name_of,
)
def test_the_gradient_of_a_square_root_models_variance(scheme):
    """With 4 level / s² = 0.64, particles keep coming back to 0. Var = s² level (1 - e^-2t) / 2."""

    @jax.jit
    @jax.grad
    def slope(s, level):
        start = mv.PointMass(level)
        sol = mv.solve(CIR(s, level), start, n=60_000, t1=1, dt=2**-7, key=KEY, scheme=scheme)
        return sol.final.var()

    for unit in (1.0, 1e-6):
        s, level = 0.5 * unit**0.5, 0.04 * unit
        assert slope(s, level) == pytest.approx(s * level * (1 - np.exp(-2)), rel=0.08)


def test_a_step_that_is_too_long_for_it_warns_only_of_a_derivative():
    def variance(s):
        return mv.solve(
            CIR(s, 0.04), mv.PointMass(0.04), n=20_000, t1=1, dt=0.05, key=KEY
        ).final.var()

    both = jax.jit(lambda s: jax.jvp(variance, (s,), (1.0,)))
    with pytest.warns(mv.AccuracyWarning, match="central differences"):
        assert float(both(0.6)[1]) > 1.15 * 0.6 * 0.04 * (1 - np.exp(-2))
    assert float(both(0.2)[1]) == pytest.approx(0.2 * 0.04 * (1 - np.exp(-2)), rel=0.1)
    assert float(jax.jit(variance)(0.6)) > 0


def by_exp(u):
    return 1 / (1 + jnp.exp(-u))


GATES = {
    "behind a where": lambda t, u: jnp.where(t < 5, by_exp(u), 0),
    "bare": lambda t, u: by_exp(u),
    "power": lambda t, u: (1 + 2.0 ** (-u / np.log(2))) ** -1,
}


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e4])
@pytest.mark.parametrize("gate", GATES)
def test_a_gate_that_overflows_has_the_slopes_of_a_sigmoid(gate, unit):
    """The points lie on both sides of the overflow, and where only the tangent overflows."""

    def f(gate, a, x):
        return a * gate(0.0, (x - unit) / (0.01 * unit)) + 0.3 * x

    def slopes(f):
        def second(a, x):
            return jax.grad(lambda a: jax.jvp(lambda x: f(a, x), (x,), (x,))[1])(a)

        parts = f, jax.jacfwd(f, (0, 1)), jax.jacrev(f, (0, 1)), second
        return jax.tree.leaves([jax.vmap(part, (None, 0))(2 * unit, x) for part in parts])

    x = unit * np.linspace(-0.2, 1.15, 271, dtype="float32")
    found = jax.jit(lambda: slopes(UserFunction("g", partial(f, GATES[gate]))))()
    for own, true in zip(found, slopes(partial(f, lambda t, u: jax.nn.sigmoid(u))), strict=True):
        assert_allclose(own, true, rtol=1e-3, atol=1e-5 * np.abs(true).max())


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.minimum(x, jnp.exp(x)),
        lambda x: x * jnp.tanh(jnp.exp(x)),
        lambda x: x + jnp.exp(-jnp.exp(x)),
        lambda x: x + x / jnp.cosh(x) ** 2,
    ],
)
def test_an_infinity_in_the_branch_that_is_taken_keeps_its_value(f):
    guarded = UserFunction("g", lambda x: jnp.where(x > 0, f(x), 0))
    x = jnp.array(100.0)
    assert jax.value_and_grad(guarded)(x) == jax.jvp(guarded, (x,), (x / 100,)) == (100, 1)


@pytest.mark.parametrize("f", [jnp.log, jnp.reciprocal])
def test_a_tiny_gate_that_is_magnified_keeps_jaxs_slope(f):
    def magnified(u):
        return f(by_exp(u))

    u = jnp.array([-30.0, -75.0, -85.0])
    found, true = (jax.vmap(jax.grad(g))(u) for g in (UserFunction("g", magnified), magnified))
    assert_allclose(found, true, rtol=1e-5)


def test_a_whole_power_keeps_its_second_derivative_at_0():
    assert jax.hessian(lambda x, p: UserFunction("g", lambda x: x**p)(x))(0.0, 2.0) == 2


def test_a_gate_that_no_particle_reaches_does_not_move_the_mean():
    class Gated(mv.Model):
        a: float

        def local_drift(self, t, x):
            return jnp.where(t < 5, self.a / (1 + jnp.exp(-(x - 1) / 0.01)), 0) - x

        def diffusion(self, t, x, mu):
            return 0.5

    def mean(a):
        return mv.solve(Gated(a), mv.Normal(-1, 0.2), n=500, t1=1, dt=2**-6, key=KEY).final.mean()

    assert jax.jit(jax.grad(mean))(1.0) == pytest.approx(0, abs=1e-6)


@pytest.mark.unchecked
@pytest.mark.parametrize("gate", [*GATES][:2])
def test_such_a_gate_in_stratonovich_noise_gives_the_sigmoids_drift(gate):
    def final(gate):
        class Gated(mv.StratonovichModel):
            def diffusion(self, t, x, mu):
                return (0.5 + 0.3 * x) * (1 + 2 * gate(t, (x - 1) / 0.01))

        return mv.solve(Gated(), np.linspace(-1, 1.1, 400), t1=0.01, dt=0.01, key=KEY).final

    assert_allclose(final(GATES[gate]), final(lambda t, u: jax.nn.sigmoid(u)), atol=2e-5)


def test_a_gate_leaves_a_jump_linear_in_its_mark():
    size = UserFunction("jump", lambda z, x: z / (1 + jnp.exp(x)))
    assert jax.jit(lambda x: int(dependence(lambda z: size(z, x), 0.0)))(0.0) == Dependence.LINEAR
