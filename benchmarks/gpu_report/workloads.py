"""The runs that are reported, and how each is compiled for the card."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import mvjax as mv
from benchmarks.gpu_report import models
from benchmarks.gpu_report.card import cards
from mvjax._compiler.runtime.platforms import as_accelerator


@dataclasses.dataclass(frozen=True)
class Workload:
    """1024 steps of 2^-8 from a normal law. `call` is "direct", "jit" or "grad"."""

    title: str
    model: Callable[[], mv.Model] = mv.models.Example1
    call: str = "jit"
    n: int = 10**6
    dim: int | None = None
    scheme: Callable[[], mv.Scheme] = mv.TamedEuler
    replicas: int | None = None
    devices: int = 1
    widest: bool = False  # As in `Counter`.

    @property
    def particles(self) -> int:
        """On one device."""
        return self.n * (self.replicas or 1) // self.devices

    def compiled(self) -> Any:
        arguments = self.model(), jax.random.key(0)
        if self.call == "direct":
            function, arguments = _chunk_of(lambda: self._solve(*arguments))
        elif self.call == "grad":
            function = jax.jit(jax.grad(self._variance))
        else:
            function = jax.jit(lambda model, key: self._solve(model, key).final)
        return function.lower(*jax.tree.map(self._on_cards, arguments)).compile()

    @property
    def _mesh(self) -> Mesh | None:
        return Mesh(np.array(cards(self.devices)), "particles") if self.devices > 1 else None

    def _on_cards(self, leaf: Any) -> jax.ShapeDtypeStruct:
        mesh, kind = self._mesh, jax.typeof(leaf)
        where = NamedSharding(mesh, PartitionSpec()) if mesh else SingleDeviceSharding(cards(1)[0])
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=where, weak_type=kind.weak_type
        )

    def _solve(self, model: mv.Model, key: jax.Array, **options: Any) -> mv.Solution:
        law = mv.Normal(0.0 if self.dim is None else np.zeros(self.dim, np.float32))
        options |= {"scheme": self.scheme(), "replicas": self.replicas, "mesh": self._mesh}
        # A callback, by which a compiled run raises, does not compile without the device.
        return mv.solve(model, law, n=self.n, t1=4, dt=2**-8, key=key, throw=False, **options)

    def _variance(self, model: mv.Model, key: jax.Array) -> jax.Array:
        return self._solve(model, key, observe=lambda t, mu: mu.var()).observed.sum()


class _CaughtError(Exception):
    pass


def _chunk_of(run: Callable[[], Any]) -> tuple[Any, Any]:
    """The jitted function by which a direct call takes its steps, and its first arguments."""

    def catching(f: Callable[..., Any], **options: Any) -> Any:
        def catch(*arguments: Any) -> None:
            caught[:] = jit(f, **options | {"compiler_options": mv.compiler_options()}), arguments
            raise _CaughtError

        return catch if getattr(f, "__name__", "") == "take_steps" else jit(f, **options)

    jit, caught = jax.jit, []
    with (
        as_accelerator(),
        mock.patch.object(jax, "jit", catching),
        contextlib.suppress(_CaughtError),
    ):
        run()
    return caught[0], caught[1]


WORKLOADS = {
    "jit": Workload("Example 1, under jit"),
    "direct": Workload("Example 1, direct", call="direct"),
    "prime": Workload("Example 1, N = 1,000,003", n=1_000_003),
    "often": Workload("Example 1, rate × dt up to 1/4", widest=True),
    "banks": Workload("a user's: mean, time, quadrature", models.Banks),
    "banks-direct": Workload("the same, direct", models.Banks, "direct"),
    "rotors": Workload("a user's: expect(sin), expect(cos)", models.Rotors),
    "herd": Workload("a user's: mean and variance", models.Herd),
    "neurons": Workload("a user's: rate depends on x", models.Neurons),
    "claims": Workload("a user's: two sources, Discrete marks", models.Claims),
    "smile": Workload("a user's: jnp.interp", models.Smile),
    "ranks": Workload("a user's: mu.cdf", models.Ranks),
    "crowd": Workload("a user's: ParticleMesh", models.Crowd),
    "plane": Workload("a user's: two coordinates", models.Oscillators, dim=2),
    "weak2": Workload("TamedWeak2", scheme=mv.TamedWeak2),
    "implicit": Workload("SemiImplicit", scheme=mv.SemiImplicit),
    "replicas": Workload("65,536 replicas of 16", n=16, replicas=2**16),
    "pairs": Workload("exact pairs, N = 16,384, d = 2", models.Swarm, n=2**14, dim=2),
    "gradient": Workload("gradient", call="grad"),
    "mesh": Workload("mesh of 8, N = 8 × 10^6", n=8 * 10**6, devices=8),
    "mesh-herd": Workload("the same, mean and variance", models.Herd, n=8 * 10**6, devices=8),
}
