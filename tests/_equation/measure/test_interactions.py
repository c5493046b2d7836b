"""Pairwise interactions, exact and approximate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import KEY, assert_mean, coarse

import mvjax as mv


def pull(r):
    return -r * jnp.exp(-jnp.sum(r**2) / 2)


class Pairs(mv.Model):
    strength: float = 1.0
    method: object = None

    def mean_field_drift(self, t, x, mu):
        return self.strength * mu.convolve(pull, x, method=self.method)


class ByExpect(Pairs):
    def mean_field_drift(self, t, x, mu):
        return self.strength * mu.expect(lambda y: pull(x - y))


def velocity(model, x, **options):
    return mv.solve(model, x, t1=1, dt=1, key=KEY, **options).final - x


def cloud(n, dim):
    x = np.random.default_rng(0).normal(size=(n, dim)).astype("float32")
    r = x[:, None] - x
    return x, (-r * np.exp(-(r**2).sum(-1, keepdims=True) / 2)).mean(axis=1)


@pytest.mark.parametrize("model", [Pairs(), ByExpect()])
def test_pairs_match_the_double_sum(model):
    x, exact = cloud(203, 2)
    assert_allclose(velocity(model, x), exact, atol=2e-6)


@pytest.mark.cpu_only
@pytest.mark.parametrize("kind", [Pairs, pytest.param(ByExpect, marks=pytest.mark.long)])
@pytest.mark.long
def test_pairs_need_linear_memory_in_reverse_mode_too(kind):
    gradient = jax.jit(jax.grad(lambda a, x: jnp.sum(velocity(kind(a), x) ** 2), (0, 1)))
    program = gradient.lower(1.0, np.zeros(50_000, "float32")).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100e6


@pytest.mark.parametrize(
    ("dim", "error"), [(1, 1e-5), (2, 1e-3), pytest.param(3, 5e-3, marks=pytest.mark.long)]
)
@pytest.mark.long
def test_the_mesh_is_close_to_the_double_sum(dim, error):
    x, exact = cloud(500, dim)
    assert_allclose(velocity(Pairs(method=mv.ParticleMesh()), x), exact, atol=error)


def test_the_periodic_mesh_wraps():
    x = np.random.default_rng(0).normal(0, 5, 300).astype("float32")
    mesh = mv.ParticleMesh(period=2 * np.pi)
    field = jax.jit(jax.vmap(lambda y: mv.Measure(x).convolve(jnp.sin, y, method=mesh)))(x)
    assert_allclose(field, np.sin(x[:, None] - x).mean(axis=1), atol=1e-5)


@coarse
def test_random_batches_are_unbiased():
    x, exact = cloud(20, 2)
    assert_mean(velocity(Pairs(method=mv.RandomBatch(4)), x, replicas=3000), exact)


def test_a_superlinear_kernel_stays_stable_and_keeps_the_mean():
    x0 = np.linspace(-300, 500, 200, dtype="float32")
    x = mv.solve(mv.models.GranularMedia(sigma=0), x0, t1=10, dt=2**-4, key=KEY).final
    assert x.std() < 1
    assert x.mean() == pytest.approx(100, abs=0.01)
