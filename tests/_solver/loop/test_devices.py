"""Several devices give the results of one, and exchange only what they must."""

import json
import math
import re

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from support import KEY, MAIN_SCHEMES, coarse, moments, name_of, quick_jit

import mvjax as mv
from mvjax import models
from mvjax._equation.measure.shard import Shard

pytestmark = [
    pytest.mark.unchecked,
    pytest.mark.skipif(jax.device_count() < 4, reason="needs four devices"),
]


def run(model, x0=None, **options):
    x0 = model.initial_law() if x0 is None else x0
    return mv.solve(model, x0, **{"n": 5000, "t1": 0.25, "dt": 2**-5, "key": KEY} | options)


@pytest.mark.parametrize("scheme", MAIN_SCHEMES, ids=name_of)
def test_an_uneven_split_matches_one_device(scheme):
    model = models.Example1(coupling=2.0, rate=20.0)
    split = run(model, scheme=scheme, mesh=mv.device_mesh(3))
    assert_allclose(split.final, run(model, scheme=scheme).final, atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        models.GranularMedia(),
        models.GranularMedia(method=mv.RandomBatch(2)),
        models.GranularMedia(method=mv.ParticleMesh(64)),
        models.Burgers(),
        models.Interbank(),
    ],
    ids=name_of,
)
@coarse
@pytest.mark.long
def test_interactions_match_one_device(model):
    assert_allclose(
        run(model, n=50, mesh=mv.device_mesh(4)).final, run(model, n=50).final, atol=1e-4
    )


@pytest.mark.long
def test_replicas_spread_over_devices():
    options = {"replicas": 3, "n": 101, "observe": moments, "save_at": [0.125, 0.25]}
    split = run(models.Kuramoto(), mesh=mv.device_mesh(2, replicas=2), **options)
    assert_allclose(split.observed, run(models.Kuramoto(), **options).observed, atol=1e-5)


@pytest.mark.parametrize("kind", [pytest.param("Auto", marks=pytest.mark.long), "Explicit"])
def test_particles_follow_the_sharding_of_x0(kind):
    mesh = jax.make_mesh((4,), ("mine",), axis_types=(getattr(jax.sharding.AxisType, kind),))
    x0 = np.linspace(-1, 1, 100, dtype="float32")
    spread = jax.device_put(x0, NamedSharding(mesh, PartitionSpec("mine")))

    def final(x0):
        return run(models.Kuramoto(), x0, n=None).final

    for result in (final(spread), jax.jit(final)(spread)):
        assert [piece.data.shape for piece in result.addressable_shards] == [(25,)] * 4
        assert_allclose(result, final(x0), atol=1e-5)
    assert "all-gather" not in jax.jit(final).lower(spread).compile().as_text()


@pytest.mark.long
def test_gradients_match_one_device():
    def gradient(mesh):
        def loss(model):
            return sum(run(model, n=1001, observe=moments, mesh=mesh).observed)[0]

        return jax.tree.leaves(quick_jit(jax.grad(loss))(models.Example1(coupling=2.0, rate=5.0)))

    assert_allclose(gradient(mv.device_mesh(4)), gradient(None), rtol=1e-3, atol=1e-6)


def exchanges(model):
    """The collectives in the compiled program, each with the numbers that it carries."""
    program = jax.jit(lambda key: run(model, n=4000, key=key, mesh=mv.device_mesh(4)).final)
    text = program.lower(KEY).compile().as_text()
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    return {
        (kind, max(math.prod(json.loads(shape)) for shape in re.findall(r"\[.*?\]", out)))
        for out, kind in re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", text)
    }


def test_expectations_exchange_only_their_values():
    found = exchanges(models.Example3())
    assert {kind for kind, _ in found} == {"all-reduce"}
    assert max(size for _, size in found) <= 2


def test_pairwise_kernels_pass_blocks_round_a_ring():
    assert exchanges(models.GranularMedia()) - {("all-reduce", 1)} == {("collective-permute", 1000)}


def test_solve_runs_inside_a_users_own_shard_map():
    def final(x0):
        return run(models.Example1(), x0, n=None).final

    spec, x0 = PartitionSpec("particles"), np.linspace(-1, 1, 8, dtype="float32")
    each = jax.shard_map(
        final, mesh=mv.device_mesh(2), in_specs=spec, out_specs=spec, check_vma=False
    )
    assert_allclose(quick_jit(each)(x0), np.append(final(x0[:4]), final(x0[4:])), atol=1e-5)


def test_a_few_particles_are_picked_from_their_devices():
    x, index, shard = (
        np.arange(24.0).reshape(2, 12),
        np.array([0, 2, 3, 10]),
        Shard(11, "particles", 4),
    )
    specs = {"in_specs": PartitionSpec(None, "particles"), "out_specs": PartitionSpec()}
    pick = jax.shard_map(lambda x: shard.pick(x, index), mesh=mv.device_mesh(4), **specs)
    assert_allclose(jax.jit(pick)(x), x[:, index])
