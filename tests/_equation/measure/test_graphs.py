"""`mu.neighbours` against products with a dense matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose
from scipy import linalg, sparse
from support import KEY, SCHEMES, assert_mean, model_of, name_of

import mvjax as mv

pytestmark = pytest.mark.unchecked

long = pytest.mark.long
N = 23
RNG = np.random.default_rng(0)
A = RNG.normal(size=(N, N)) * (RNG.uniform(size=(N, N)) < 0.2) * (np.arange(N) > 0)[:, None]
X0 = RNG.normal(size=N).astype("float32")
FORMS = [np.asarray, sparse.csr_array, jax_sparse.BCOO.fromdense]
FORMS += [pytest.param(f, marks=long) for f in (sparse.csc_matrix, jax_sparse.BCSR.fromdense)]


class Network(mv.Model):
    adjacency: Any

    def mean_field_drift(self, t, x, mu):
        pulls = mu.neighbours(self.adjacency, lambda y: jnp.sin(y - x))
        return pulls + mu.neighbours(self.adjacency, jnp.tanh)


def stepped(matrix, x=X0, xp=np):
    return x + 0.01 * ((matrix * xp.sin(x - x[:, None])).sum(axis=1) + matrix @ xp.tanh(x))


def step(model, x0=X0, **options):
    return mv.solve(model, x0, t1=0.01, dt=0.01, key=KEY, **options)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_graph_gives_its_sums(form):
    assert_allclose(step(Network(form(A))).final, stepped(A), atol=1e-6)


@pytest.mark.long
def test_a_graph_may_be_closed_over_and_observed():
    graph = sparse.csr_array(A)
    model = model_of(mean_field_drift=Network(graph).mean_field_drift.__func__, adjacency=graph)
    sol = step(model, observe=lambda t, mu: mu.neighbours(graph, lambda y: jnp.array([y, 1])))
    assert_allclose(sol.observed[0], np.c_[A @ stepped(A), A.sum(axis=1)], atol=1e-5)
    graph.data *= 2
    assert_allclose(step(model).final, stepped(2 * A), atol=1e-6)


@long
@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("scheme", SCHEMES, ids=name_of)
def test_jumps_that_read_the_neighbours(form, scheme):
    graph = form(np.abs(A))
    model = model_of(
        levy_measure=lambda self: mv.CompoundPoisson(20.0, mv.PointMass(0.02), compensated=False),
        jump=lambda self, t, x, mu, z: z * mu.neighbours(graph, lambda y: y - x),
    )
    x = mv.solve(model, X0, t1=0.5, dt=2**-5, replicas=2000, scheme=scheme, key=KEY).final
    laplacian = np.abs(A) - np.diag(np.abs(A).sum(axis=1))
    assert_mean(x, linalg.expm(0.2 * laplacian) @ X0, bias=0.02)


@long
@pytest.mark.parametrize("form", [jnp.asarray, lambda a: jax_sparse.BCOO.fromdense(a, nse=N * N)])
def test_the_gradient_in_the_start_and_the_weights(form):
    def ours(scale, x0):
        return jnp.sum(step(Network(form(scale * A)), x0).final ** 2)

    def plain(scale, x0):
        return jnp.sum(stepped(scale * A, x0, jnp) ** 2)

    for a, b in zip(*(jax.grad(f, (0, 1))(1.0, X0) for f in (ours, plain)), strict=True):
        assert_allclose(a, b, atol=1e-5)


def test_a_large_sparse_graph_is_never_made_dense():
    n = 300_000
    ring = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n)
    x = np.random.default_rng(0).normal(size=n)
    expected = x + 0.01 * (np.sin(np.roll(x, -1) - x) + np.tanh(np.roll(x, -1)))
    assert_allclose(step(Network(ring), x).final, expected, atol=1e-5)


def test_a_graph_of_the_wrong_size_names_the_fix():
    with pytest.raises(ValueError, match=r"there are 5 particles. Pass an \(N, N\) matrix"):
        step(Network(A), X0[:5])
