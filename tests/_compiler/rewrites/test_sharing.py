"""`without_repeats` merges only what is the same, in value and in derivative."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mvjax._compiler.rewrites import without_repeats


def with_slope(slope):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
    return f


OPERATIONS = [
    jnp.tanh,
    jax.nn.relu,
    jax.lax.stop_gradient,
    with_slope(2.0),
    with_slope(3.0),
    lambda x: x**2,
    lambda x: x**3,
    lambda x: x * 0.5,
    lambda x: x * 0.25,
    lambda x: jnp.copysign(x, 0.0),
    lambda x: jnp.copysign(x, -0.0),
    lambda x: x * np.array([1.0, 2.0, 3.0], np.float32),
    lambda x: x * np.array([1.0, 2.0, 4.0], np.float32),
    lambda x: jnp.roll(x, 1),
    lambda x: jnp.roll(x, 2),
    lambda x: jax.lax.cumsum(x, reverse=True),
    jax.lax.cumsum,
]
X = jnp.array([0.3, -0.7, 1.1])


def all_pairs(f, x):
    return jnp.stack([g(f(x)) for g in OPERATIONS] + [g(f(x)) for g in OPERATIONS[:2]])


@given(st.sampled_from(OPERATIONS))
def test_values_and_derivatives_stay(f):
    def whole(x):
        return all_pairs(f, x)

    for transform in (lambda g: g, jax.jacfwd):
        np.testing.assert_allclose(transform(without_repeats(whole))(X), transform(whole)(X), 1e-6)


def test_a_network_that_is_called_twice_has_one_backward_pass():
    def twice(w):
        return sum(jax.nn.relu(w @ X + 1).sum() * k for k in (1, 2))

    traces = (str(jax.make_jaxpr(jax.grad(f))(jnp.eye(3))) for f in (twice, without_repeats(twice)))
    assert [trace.count("dot_general") for trace in traces] == [4, 2]


def test_an_effect_is_not_dropped():
    seen = []

    def noisy(x):
        for _ in range(2):
            jax.debug.callback(seen.append, x)
        return x

    without_repeats(noisy)(X)
    jax.effects_barrier()
    assert len(seen) == 2
