"""How replicas and particles are spread over batches and devices."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from mvjax._base.platforms import accelerated
from mvjax._base.trees import padded
from mvjax._engine.state import State
from mvjax._measure.hits import Hits
from mvjax._measure.shard import Shard
from mvjax._model.shapes import Frame
from mvjax._schemes.cloud import Cloud

# Numbers stepped at once. On a CPU a batch should stay in cache; a GPU wants it large.
_BATCH_ON_CPU = 2**18
_BATCH_ELSEWHERE = 2**24


@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of a run. States are `([R,] [d,] N)`, padded so that the devices divide them."""

    n: int
    shape: tuple[int, ...]
    dtype: np.dtype
    replicas: int | None = None
    replica_batch: int | None = None
    mesh: Mesh | None = None
    particle_axis: Any = None
    replica_axis: Any = None

    def _devices(self, axis: Any) -> int:
        if self.mesh is None or axis is None:
            return 1
        names = axis if isinstance(axis, tuple) else (axis,)
        return math.prod(self.mesh.shape[name] for name in names)

    @property
    def shard(self) -> Shard:
        devices = self._devices(self.particle_axis)
        return Shard(self.n, self.particle_axis if devices > 1 else None, devices, self.batch)

    @property
    def frame(self) -> Frame:
        return Frame(self.shape, self.dtype, self.n)

    @property
    def leading(self) -> tuple[int, ...]:
        return () if self.replicas is None else (self.replicas,)

    @property
    def numbers(self) -> int:
        """How many numbers the particles of all replicas hold."""
        return math.prod((*self.leading, self.n, *self.shape))

    @property
    def _local_replicas(self) -> int:
        return -(-(self.replicas or 1) // self._devices(self.replica_axis))

    @property
    def batch(self) -> int:
        """The replicas that one device steps at once."""
        room = _BATCH_ELSEWHERE if accelerated() else _BATCH_ON_CPU
        each = math.prod((-(-self.n // self._devices(self.particle_axis)), *self.shape))
        most = self.replica_batch or max(room // each, 1)
        return -(-self._local_replicas // -(-self._local_replicas // most))

    def _spec(self, *rest: Any) -> P:
        return P(*[self.replica_axis] * len(self.leading), *rest)

    @property
    def state_specs(self) -> State:
        x = self._spec(*[None] * len(self.shape), self.particle_axis)
        specs: Any = x, (each := self._spec(self.particle_axis)), self._spec(), each
        tape: Any = self._spec(*[None] * (len(self.shape) + 1), self.particle_axis)
        return State(Cloud(*specs), specs[2], tape)

    def sharding(self, *before: None) -> NamedSharding | None:
        """How `([R,] N[, d])` particles are handed to the user. Uneven axes are gathered."""
        if self.mesh is None:
            return None
        replicas = [
            None if r % self._devices(self.replica_axis) else self.replica_axis
            for r in self.leading
        ]
        particles = None if self.n % self.shard.devices else self.particle_axis
        return NamedSharding(self.mesh, P(*before, *replicas, particles))

    def to_user(self, x: Array) -> Array:
        """From `([R,] [d,] N)`, padded, to `([R,] N[, d])`."""
        x = jnp.moveaxis(self.unpad_replicas(x)[..., : self.n], -1, len(self.leading))
        return x if self.mesh is None else lax.with_sharding_constraint(x, self.sharding())

    def from_user(self, x: Array) -> Array:
        """The inverse of `to_user`. Padding repeats the last particle, which keeps it tame."""
        x = jnp.moveaxis(x, len(self.leading), -1)
        return padded(self.pad_replicas(x), self.shard.size * self.shard.devices)

    def state_of(self, x: Any, score: Any = None, hits: Hits | None = None) -> State:
        """The state that holds `([R,] N[, d])` particles. Without R, all replicas share them."""
        rows = (*self.leading, self.n)
        x = self.from_user(jnp.broadcast_to(x, (*rows, *self.shape))).astype(self.dtype)
        rest = jax.tree.map(lambda a: self.from_user(jnp.broadcast_to(a, rows)), (score, hits))
        return State.fresh(x, x.shape[: len(self.leading)], *rest)

    def pad_replicas(self, x: Array) -> Array:
        rows = self._local_replicas * self._devices(self.replica_axis)
        return padded(x, rows, 0) if self.leading else x

    def unpad_replicas(self, x: Array) -> Array:
        return x[: self.replicas] if self.leading else x

    def map(self, f: Callable[[Any, Any], Any], state: State | None, *, keeps_state: bool) -> Any:
        """Apply `f(replica, state)` to each device's part of each replica.

        `f` returns a state if `keeps_state`, and otherwise something equal on all devices.
        """

        def local(state: State | None) -> Any:
            if not self.leading:
                return f(0, state)
            count, batch = self._local_replicas, self.batch
            first = 0 if self.replica_axis is None else lax.axis_index(self.replica_axis) * count
            rows = first + jnp.arange(count), state
            if batch == count:
                return jax.vmap(f)(*rows)
            rows = jax.tree.map(lambda a: padded(a, -(-count // batch) * batch, 0), rows)
            out = lax.map(lambda row: f(*row), rows, batch_size=batch if batch > 1 else None)
            return jax.tree.map(lambda a: a[:count], out)

        if self.mesh is None:
            return local(state)
        out_specs = self.state_specs if keeps_state else self._spec()
        in_specs = (None if state is None else self.state_specs,)
        return jax.shard_map(
            local, mesh=self.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )(state)
