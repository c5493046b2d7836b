"""How replicas and particles are spread over batches and devices."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.trees import pad_edge
from mvjax._compiler.native import TILES
from mvjax._compiler.runtime import tracing_for_gpu
from mvjax._equation.measure import NOTHING, Carried, MeshAxis, Shard
from mvjax._equation.model import Frame
from mvjax._solver.step import State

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
    particle_axis: MeshAxis = None
    replica_axis: MeshAxis = None
    tile: int | None = None  # In native code, how many particles are stepped at a time.

    def _devices(self, axis: MeshAxis) -> int:
        if self.mesh is None or axis is None:
            return 1
        names = axis if isinstance(axis, tuple) else (axis,)
        return math.prod(self.mesh.shape[name] for name in names)

    @property
    def shard(self) -> Shard:
        if self.tile:
            tiles = -(-self.n // self.tile)
            return Shard(self.n, TILES if tiles > 1 else None, tiles, tile=self.tile)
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
        numbers = _BATCH_ELSEWHERE if tracing_for_gpu() else _BATCH_ON_CPU
        each = math.prod((-(-self.n // self._devices(self.particle_axis)), *self.shape))
        most = self.replica_batch or max(numbers // each, 1)
        return -(-self._local_replicas // -(-self._local_replicas // most))

    def _spec(self, *rest: MeshAxis) -> P:
        return P(*[self.replica_axis] * len(self.leading), *rest)

    def sharding(self, *before: None) -> NamedSharding | None:
        """The sharding of `([R,] N[, d])` particles for the user. An uneven axis is gathered."""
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
        """The inverse of `to_user`.

        Padding repeats the last particle, so it stays in the model's domain.
        """
        x = jnp.moveaxis(x, len(self.leading), -1)
        return pad_edge(self.pad_replicas(x), self.shard.size * self.shard.devices)

    def carried_to_user(self, carried: Carried) -> Carried:
        return carried.map(self.to_user, self.unpad_replicas)

    def state_of(self, x: ArrayLike, carried: Carried = NOTHING) -> State:
        """The state of `([R,] N[, d])` particles, and of what they carry, in the users' layout.

        Without an axis R, all replicas start alike.
        """
        shape = (*self.leading, self.n, *self.shape)
        if jnp.ndim(x) < len(shape):
            carried = jax.tree.map(lambda a: lax.broadcast(a, self.leading), carried)
        x = self.from_user(jnp.broadcast_to(x, shape)).astype(self.dtype)
        carried = carried.map(self.from_user, self.pad_replicas)
        return State.fresh(x, x.shape[: len(self.leading)], carried)

    def pad_replicas(self, x: Array) -> Array:
        rows = self._local_replicas * self._devices(self.replica_axis)
        return pad_edge(x, rows, 0) if self.leading else x

    def unpad_replicas(self, x: Array) -> Array:
        return x[: self.replicas] if self.leading else x

    def is_real(self, replica: ArrayLike) -> Array | None:
        """Whether a replica of `map` is the user's and not padding. None if there is no padding."""
        count = self._local_replicas
        is_even = count * self._devices(self.replica_axis) == (self.replicas or 1)
        return None if is_even and not count % self.batch else jnp.less(replica, self.replicas or 1)

    def map(self, f: Callable[..., PyTree], state: State | None, *, keeps_state: bool) -> PyTree:
        """Apply `f(replica, state)` to each device's part of each replica.

        `f` returns a state if `keeps_state`, and otherwise something equal on all devices.
        """

        def local(state: State | None) -> PyTree:
            if not self.leading:
                return f(0, state)
            count, batch = self._local_replicas, self.batch
            first = 0 if self.replica_axis is None else lax.axis_index(self.replica_axis) * count
            rows = first + jnp.arange(count), state
            if batch == count:
                return jax.vmap(f)(*rows)
            spare = -count % batch
            state = jax.tree.map(lambda a: pad_edge(a, count + spare, 0), state)
            rows = jnp.pad(rows[0], (0, spare), constant_values=self.leading[0]), state
            out = lax.map(lambda row: f(*row), rows, batch_size=batch if batch > 1 else None)
            return jax.tree.map(lambda a: a[:count], out)

        if self.mesh is None:
            return local(state)
        # A carried array may have any rank. With its particles first, one spec fits them all.
        first, last = len(self.leading), -1

        def on_device(state: State | None) -> PyTree:
            out = local(state and _move_particle_axis(state, first, last))
            return _move_particle_axis(out, last, first) if keeps_state else out

        out = jax.shard_map(
            on_device,
            mesh=self.mesh,
            in_specs=(state and self._state_specs(),),
            out_specs=self._state_specs() if keeps_state else self._spec(),
            check_vma=False,
        )(state and _move_particle_axis(state, last, first))
        return _move_particle_axis(out, first, last) if keeps_state else out

    def _state_specs(self) -> PyTree:
        coordinates = [None] * len(self.shape)
        x, shared = self._spec(*coordinates, self.particle_axis), self._spec()
        carried = Carried._make([self._spec(self.particle_axis), shared])
        samples = self._spec(None, *coordinates, self.particle_axis)
        return State._make([x, shared, shared, carried, samples])


def _move_particle_axis(state: State, source: int, destination: int) -> State:
    carried = state.carried.map(lambda a: jnp.moveaxis(a, source, destination), lambda a: a)
    return state._replace(carried=carried)
