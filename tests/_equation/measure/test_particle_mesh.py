"""Far particles do not spoil the mesh, and a mesh or a batch that is too coarse says so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import KEY, model_of

import mvjax as mv

RNG = np.random.default_rng(0)
BULK = RNG.normal(size=(2000, 2))


def kernel(r):
    return -r / (1 + jnp.sum(r**2)) ** 2


def exact(x):
    r = x[:, None] - x
    return (-r / (1 + (r**2).sum(axis=-1, keepdims=True)) ** 2).mean(axis=1)


@jax.jit
def meshed(x, unit):
    mu, mesh = mv.Measure(x * unit), mv.ParticleMesh()
    return jax.vmap(lambda x: mu.convolve(lambda r: kernel(r / unit), x, method=mesh))(x * unit)


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize(
    "x",
    [
        *(np.r_[BULK[1:], [[far, far]]] for far in (9, 200, 1e8)),
        np.r_[BULK[40:], 100 * BULK[:40]],
        RNG.standard_cauchy(BULK.shape),
    ],
    ids=["9", "200", "1e8", "forty", "Cauchy"],
)
def test_outliers_leave_the_forces_within_one_percent(x, unit):
    assert np.abs(meshed(x, unit) - exact(x)).max() < 0.01 * np.abs(exact(x)).max()


def test_the_gradient_goes_through_the_wider_grids():
    x = np.append(BULK[:200, 0], [30.0, 30.5, 400.0]).astype("float32")

    def energy(x, method):
        mu = mv.Measure(x)
        return jax.vmap(lambda y: mu.convolve(lambda r: jnp.exp(-r * r), y, method=method))(x).sum()

    found, truth = (jax.jit(jax.grad(energy))(x, m) for m in (mv.ParticleMesh(), None))
    assert np.abs(found - truth).max() < 0.02 * np.abs(truth).max()
    assert found[200] == pytest.approx(float(truth[200]), rel=0.1)


def pushed(method, kernel=kernel):
    return model_of(
        mean_field_drift=lambda self, t, x, mu: mu.convolve(kernel, x, method=method),
        diffusion=lambda self, t, x, mu: 0.1,
    )


@pytest.mark.long
def test_a_grid_that_is_too_coarse_warns_in_a_run_and_outside_one():
    x, mesh = np.append(BULK[:100, 0], 1e3 + BULK[:100, 1]), mv.ParticleMesh()
    with pytest.warns(mv.AccuracyWarning, match="too coarse") as caught:
        sol = mv.solve(pushed(mesh), x, t1=0.1, dt=0.1, key=KEY)
    mu = mv.Measure(x)
    with pytest.warns(mv.AccuracyWarning, match="too coarse"):
        forces = jax.vmap(lambda y: mu.convolve(kernel, y, method=mesh))(x)
    truth = exact(x[:, None])[:, 0]
    error = np.linalg.norm(forces - truth) / np.linalg.norm(truth)
    assert (len(caught), sol.findings[0].size) == (1, pytest.approx(error, rel=0.4))


def test_noisy_batches_warn():
    """Each step adds (3 dt)² var / size, beside the 1 - (1 - 3 dt)² of it that the force takes."""
    model = pushed(mv.RandomBatch(1), lambda r: -3 * r)
    with pytest.warns(mv.AccuracyWarning, match="Raise its size"):
        sol = mv.solve(model, mv.Normal(0.0, 0.05), n=2000, t1=5, dt=0.1, key=KEY)
    assert sol.findings[0].size == pytest.approx(0.09 / 0.51, rel=0.4)
