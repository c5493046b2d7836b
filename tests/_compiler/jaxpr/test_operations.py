"""A rule applies only to what is known completely. The rest runs as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from programs import FALSE_SINE, cube_p
from support import KEY, Hard, assert_mean, model_of

import mvjax as mv
from mvjax._compiler.jaxpr import UNKNOWN, Dependence, FlatJaxpr, dependence, operations
from mvjax._compiler.rewrites import vmap_last

pytestmark = pytest.mark.unchecked
X = np.float32([0.3, -1.2, 2.0])


def names_in(f):
    return [eqn.name for eqn in FlatJaxpr.of(f, X).eqns]


@pytest.mark.parametrize(
    "f",
    [
        cube_p.bind,
        FALSE_SINE.bind,
        lambda x: lax.sin(x, accuracy=lax.AccuracyMode.HIGHEST),
        lambda x: lax.mul(x, x, out_dtype=jnp.float16),
        lambda x: lax.dot(x, x, precision="BF16_BF16_F32"),
    ],
)
def test_what_is_not_known_completely_has_no_name_and_may_hide_code(f):
    assert names_in(f) == [UNKNOWN]
    assert FlatJaxpr.of(f, X).nested


def test_a_parameter_that_a_later_jax_adds_turns_every_rule_off(monkeypatch):
    def lifted():
        return str(jax.make_jaxpr(lambda x: vmap_last(lambda y: lax.sin(y), x))(X))  # noqa: PLW0108

    assert "vectorised" in lifted()
    assert dependence(lambda x: x[::-1], X) == Dependence.LINEAR
    for name in ("sin", "rev"):
        monkeypatch.setitem(operations._PARAMETERS, name, set())
    assert "vectorised" not in lifted()
    assert dependence(lambda x: x[::-1], X) == Dependence.NONLINEAR


def test_this_jax_has_added_no_parameter_to_what_everyday_code_uses():
    """If this fails, results are still right but slower. Teach `operations.py` the parameter."""

    def f(x):
        y = jnp.sin(x) ** 1.5 * jnp.exp(x) / jnp.stack([*x]).sum() + Hard.A[0, 0] * (x @ x)
        y = jnp.where(y > 0, y.at[0].set(1).at[1].add(2)[np.array([1, 0, 2])], jax.nn.relu(y))
        y = lax.scan(lambda c, row: (c + row, None), jax.checkpoint(jnp.tanh)(y), x)[0]
        return (
            jnp.interp(y, x, jnp.sort(x)) + jax.random.normal(KEY) + jnp.outer(x, x).T.ravel()[:3]
        )

    assert [e.primitive for e in FlatJaxpr.of(f, X).eqns if e.name == UNKNOWN] == []


def drifting(drift, noise=0.0):
    return model_of(local_drift=lambda self, t, x: drift(x), diffusion=lambda self, t, x, mu: noise)


def test_langevin_dynamics_from_the_gradient_of_a_potential():
    class Langevin(mv.Model):
        tilt: float

        def local_drift(self, t, x):
            return -jax.grad(lambda y: y**4 / 4 - y**2 / 2 + self.tilt * y)(x)

    sol = mv.solve(Langevin(0.3), X, t1=0.125, dt=0.125, key=KEY)
    assert_allclose(sol.final, X + (X - X**3 - 0.3) / 8, rtol=1e-6)


def test_a_function_applied_at_an_index_is_not_taken_for_a_move():
    """The law is proportional to 1 / cosh² x, whose variance is π² / 12."""
    model = drifting(lambda x: -x.at[1].apply(jnp.tanh), 1.0)
    sol = mv.solve(model, np.zeros((20_000, 2)), t1=16, dt=2**-7, key=KEY)
    assert_mean(sol.final**2, [0.5, np.pi**2 / 12], bias=0.005)


def test_a_quenched_landscape_from_a_key():
    def force(x):
        return jax.random.normal(jax.random.fold_in(KEY, jnp.floor(x).astype(int)))

    sol = mv.solve(drifting(force), X, t1=1, dt=1, key=KEY)
    assert_allclose(sol.final, [x + force(x) for x in X], rtol=1e-6)


def test_a_setting_that_the_user_chose_for_some_lines_still_holds():
    def force(x):
        with jax.threefry_partitionable(False):
            return jax.random.bits(jax.random.key((x > 0).astype(int)), (4,), "uint8")[2] / 256

    sol = mv.solve(drifting(force), X, t1=1, dt=1, key=KEY)
    assert_allclose(sol.final, [x + force(x) for x in X], rtol=1e-6)
