"""Derivatives through roots at 0, and through branches that are not taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import KEY, SCHEMES, name_of

import mvjax as mv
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
