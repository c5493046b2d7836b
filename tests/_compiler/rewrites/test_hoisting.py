"""A scan that computes ahead what it can, against `lax.scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from mvjax._compiler.rewrites.hoisting import hoisted_scan

ROWS = np.linspace(0, 1, 6, dtype=np.float32), np.arange(6)


def total(scan, a):
    def body(x, row):
        x = x * jnp.cos(a * row[0]) + jnp.sqrt(a) * ((row[1] + jnp.arange(4)) % 3)
        return x, x.sum() * row[0]

    x, log = scan(body, jnp.ones(4), ROWS)
    return x.sum() + log @ np.arange(6)


@pytest.mark.parametrize(("small", "unroll"), [(0, 1), (1, 2), (64, 2)])
def test_values_and_gradients_are_those_of_a_scan(small, unroll):
    def lean(*arguments):
        return hoisted_scan(*arguments, small, unroll)

    both = jax.jit(jax.value_and_grad(total, 1), static_argnums=0)
    assert_allclose(both(lean, 0.7), both(lax.scan, 0.7), rtol=1e-5)


def test_scalars_that_ignore_the_carry_leave_the_loop():
    jaxpr = jax.make_jaxpr(lambda a: total(lambda *given: hoisted_scan(*given, 1, 1), a))(1.0)
    (loop,) = (str(e.params["jaxpr"]) for e in jaxpr.eqns if e.primitive.name == "scan")
    assert " rem " in loop
    assert " cos " not in loop
    assert " sqrt " not in loop


@pytest.mark.parametrize(
    ("inner", "loops"),
    [
        (lambda x: jnp.interp(x, np.linspace(0, 2, 1000), np.linspace(1, 2, 1000) ** 2), 1),
        (lambda x: lax.fori_loop(0, 5, lambda k, y: (y + x / y) / 2, x), 1),
        (lambda x: lax.fori_loop(0, 5000, lambda k, y: (y + x / y) / 2, x), 2),
        (lambda x: lax.fori_loop(0, 5, lambda k, y: y / y.sum() + x, x), 2),
    ],
    ids=["search", "short", "long", "with a sum"],
)
def test_only_short_and_light_loops_are_written_out(inner, loops):
    def end(scan, x):
        return scan(lambda x, row: (inner(x + row[0]) / 3, None), x, ROWS)[0].sum()

    def lean(*arguments):
        return hoisted_scan(*arguments, 1, 1)

    x, both = jnp.linspace(0.1, 0.5, 4), jax.jit(jax.value_and_grad(end, 1), static_argnums=0)
    for found, known in zip(both(lean, x), both(lax.scan, x), strict=True):
        assert_allclose(found, known, rtol=1e-4)
    assert jax.jit(end, static_argnums=0).lower(lean, x).as_text().count("stablehlo.while") == loops
