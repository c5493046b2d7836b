"""One function in two forms. The accelerator's here is x³, and the CPU's x², to tell them apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mvjax._compiler.runtime.dispatch import platform_dispatch
from mvjax._compiler.runtime.platforms import as_accelerator, device_of, tracing_for_gpu

X = np.array([2.0, 3.0], np.float32)


@platform_dispatch
def power(x, count):
    return x ** (3 if tracing_for_gpu() else 2), count + 1


def value(x):
    return power(x, jnp.argmax(x))[0].sum()


@pytest.mark.parametrize(
    ("transform", "cubed", "squared"),
    [
        (lambda f: f, 35, 13),
        (jax.grad, 3 * X**2, 2 * X),
        (jax.jacfwd, 3 * X**2, 2 * X),
        (lambda f: lambda x: jax.vmap(jax.grad(f), 1)(x[None])[:, 0], 3 * X**2, 2 * X),
        (lambda f: jax.grad(lambda x: jax.vmap(f)(x[:, None]).sum()), 3 * X**2, 2 * X),
    ],
)
def test_each_target_has_its_own_derivatives(transform, cubed, squared):
    f = jax.jit(transform(value))
    assert_allclose(f(X), squared)
    with as_accelerator():
        assert_allclose(f(X), cubed)


@pytest.mark.parametrize(("platform", "traced"), [("cpu", {False}), ("cuda", {False, True})])
def test_the_platform_chooses_when_it_is_lowered(platform, traced):
    seen = set()

    @platform_dispatch
    def noting(x):
        seen.add(tracing_for_gpu())
        return jnp.tanh(x) if tracing_for_gpu() else jnp.sin(x)

    program = jax.jit(jax.value_and_grad(noting)).trace(1.0)
    assert seen == {False}
    text = program.lower(lowering_platforms=(platform,)).as_text()
    assert seen == traced
    assert ("tanh" in text, "stablehlo.sine" in text) == (platform == "cuda", platform == "cpu")


def test_a_closure_and_a_callback_work_in_the_accelerators_form():
    seen = []

    def scaled(a):
        def f(x):
            jax.debug.callback(seen.append, x)
            return a * x * (1 + tracing_for_gpu())

        return platform_dispatch(f)(a + 1)

    with as_accelerator():
        assert jax.jit(jax.grad(scaled))(2.0) == 10
    jax.effects_barrier()
    assert seen == [3]


def test_work_runs_where_its_arrays_are_held():
    first, second, third = jax.devices("cpu")[:3]
    held, free = jax.device_put(X, second), jax.device_put(X)
    with jax.default_device(third):
        assert device_of([X, free, held]) == second
        assert device_of([X, free]) == third
    with jax.default_device(first):
        jax.make_jaxpr(lambda x: device_of(x) == first or pytest.fail("not the default"))(X)
