"""Walls, own values, graphs, cells and new noise, on devices, under jit and from storage."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from support import KEY

import mvjax as mv
from mvjax._compiler.runtime.platforms import as_accelerator

N = 37
GRAPH = sparse.random_array((N, N), density=0.2, rng=np.random.default_rng(0), format="csr")


class Walled(mv.Model):
    charge: Any = mv.PerParticle(mv.Normal(1.0, 0.3))
    floor: Any = 0.0

    def mean_field_drift(self, t, x, mu):
        charged = mu.weighted(lambda y, other: other.charge).mean()
        return 0.1 * (charged - mu.flux()) + self.charge * (mu.surviving().mean() - x)

    def diffusion(self, t, x, mu):
        return 0.7

    def boundary(self):
        return mv.Absorb(self.floor), mv.Reflect(high=3.0)


class Connected(mv.Model):
    def mean_field_drift(self, t, x, mu):
        near = mu.convolve(lambda r: r * jnp.maximum(0.3 - abs(r), 0), x, method=mv.CellList(0.3))
        best = mu.tilted(lambda y: -50 * y**2).mean()
        linked = mu.neighbours(GRAPH, lambda y: jnp.sin(y - x)) + mu.neighbours(GRAPH, jnp.cos)
        linked += mu.neighbours(GRAPH.toarray(), jnp.sin)
        return near + best + 0.1 * linked + mu.conditional(jnp.cos, given=jnp.sin, at=jnp.sin(x))


class Shaken(mv.Model):
    rate: Any = mv.PerParticle(np.linspace(0, 3, N))

    def levy_measure(self):
        shared = mv.CompoundPoisson(4.0, mv.Normal(), common=True)
        return mv.Stable(1.7, 0.1, 0.5), shared, mv.CompoundPoisson(self.rate, mv.Normal())

    def jump(self, t, x, mu, z):
        return z


MODELS = [Walled(), *(pytest.param(m, marks=pytest.mark.long) for m in (Connected(), Shaken()))]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda m: type(m).__name__)


def run(model, x0=None, **options):
    options = {"n": N, "t1": 1.25, "dt": 2**-5, "replicas": 3, "key": KEY} | options
    return mv.solve(model, x0 or mv.Uniform(0.2, 1.0), **options)


def assert_same(sol, other):
    assert_allclose(sol.final, other.final, atol=2e-4)
    assert_allclose(sol.hit_time, other.hit_time, atol=2e-4)
    jax.tree.map(assert_array_equal, sol.per_particle, other.per_particle)


@each_model
@pytest.mark.long
def test_devices_change_nothing(model):
    assert_same(run(model, mesh=mv.device_mesh(replicas=2, particles=2)), run(model))


@pytest.mark.long
@each_model
def test_jit_batches_and_a_gpus_program_change_nothing(model):
    plain = run(model)
    assert_same(jax.jit(run)(model), plain)
    assert_same(run(model, replica_batch=2), plain)
    with as_accelerator():
        assert_same(run(model), plain)


@each_model
def test_a_checkpoint_and_a_saved_result_carry_on(model, tmp_path):
    whole, checkpoint = run(model), mv.Checkpoint(tmp_path / "run")
    half = run(model, t1=0.5, checkpoint=checkpoint)
    assert_same(run(model, save_at=[0.5, 1.25], checkpoint=checkpoint), whole)
    mv.save(tmp_path / "half.nc", half)
    assert_same(loaded := mv.load(tmp_path / "half.nc"), half)
    assert_same(run(model, loaded), whole)


@pytest.mark.long
def test_a_checkpoint_refuses_other_walls_or_values(tmp_path):
    class Edited(Walled):
        def boundary(self):
            return walls

    walls, checkpoint = mv.Absorb(0.0), mv.Checkpoint(tmp_path)
    run(Edited(), t1=0.5, checkpoint=checkpoint)
    with pytest.raises(ValueError, match=r"charge.law.scale was 0.3"):
        run(Edited(mv.PerParticle(mv.Normal(1.0, 0.4))), checkpoint=checkpoint)
    for walls in (mv.Absorb(0.1), mv.Reflect(0.0)):  # noqa: B007
        with pytest.raises(ValueError, match="another run"):
            run(Edited(), checkpoint=checkpoint)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::mvjax.AccuracyWarning")
@pytest.mark.parametrize(
    ("model", "features"),
    [
        (Walled(), ["walls", "differ between particles"]),
        (Connected(), ["a graph", "conditional means"]),
        (Shaken(), ["stable jumps", "common jumps"]),
        (type("S", (mv.StratonovichModel,), {})(), ["Stratonovich"]),
    ],
)
def test_the_theorems_do_not_apply(model, features):
    report = str(mv.check_assumptions(model, key=KEY))
    assert all(feature in report for feature in features), report
