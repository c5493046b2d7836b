"""One replica's noise as a function of the particle and the time."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mvjax._base.trees import tree_where
from mvjax._base.two_floats import TwoFloats, halves
from mvjax._compiler.runtime import interleave, no_fuse, tracing_for_gpu
from mvjax._equation.measure import Shard
from mvjax._solver.noise.bits import STEP_ROUNDS, Counter, Purpose, Stream, word
from mvjax._solver.noise.normals import normal, normals
from mvjax._solver.noise.sobol import Sobol


class Instant(NamedTuple):
    """A time within a step: whole substeps after the step's start, and a fraction of the next.

    A `fraction` of None says that the time is on the noise grid, which spares the Brownian bridge.
    """

    substep: Any = 0
    fraction: Any = None

    def in_substeps(self, dtype: Any) -> Array:
        return jnp.asarray(self.substep, dtype) + (0 if self.fraction is None else self.fraction)


class PrecountedJumps(NamedTuple):
    """Each block's number of events in a step, and the `JumpCapacity` that they fit into."""

    counts: Array
    slots: int
    turns: int


class Node(NamedTuple):
    """A step of an adaptive run, as `tree.py` numbers them, with its standardised increments."""

    level: Array
    number: Counter
    own: Array | None
    common: Array | None
    before_epoch: Counter = Counter.of(0)  # How many steps of its level end by the path's epoch.


class Rounding(NamedTuple):
    """What the run's dtype has rounded off: a share of `noise_dt`, and a part of the epoch."""

    noise_dt: Any
    epoch: Any

    @classmethod
    def of(cls, noise_dt: Any, epoch: Any, dtype: DTypeLike) -> "Rounding":
        """From NumPy's float64."""
        high, low = TwoFloats.of(noise_dt, dtype)
        return cls(low / high, TwoFloats.of(epoch, dtype).low)


@dataclasses.dataclass(frozen=True)
class NoisePath:
    """The noise of one replica, on one device, from the substep `origin` on."""

    stream: Stream
    shard: Shard
    origin: Counter
    noise_dt: Array
    epoch: Any = None  # The time at which substep 0 begins, if it is not 0.
    dense_jumps: bool = False  # Whether many jumps are expected. It changes only the speed.
    # This step's events, if they were counted ahead. It changes only the speed.
    precounted: PrecountedJumps | None = None
    # Whether a whole step takes its bridge's minimum from its substeps.
    couple_bridges: bool = False
    node: Node | None = None  # If it is set, the step is this one substep, and `origin` names it.
    rounding: Rounding | None = None  # If it is known, there is an `exact_time`.
    sobol: Sobol | None = None  # If it is set, the particles' noises are spread evenly.

    @property
    def dtype(self) -> Any:
        return self.noise_dt.dtype

    @property
    def first_particle(self) -> Counter:
        if self.shard.axis is None:
            return Counter.of(0)
        return Counter.of(0).plus_product(lax.axis_index(self.shard.axis), self.shard.size)

    def particles(self, index: Array | None = None) -> Counter:
        """The global numbers of this device's particles, or of those at `index`."""
        index = lax.iota(jnp.uint32, self.shard.size) if index is None else word(index)
        if self.shard.size * self.shard.devices <= 2**32:
            return Counter(word(0), self.first_particle.low + index)
        return self.first_particle.plus(index)

    def normals(self, stream: Stream, substep: Counter) -> Array:
        """A standard normal for each of this device's particles."""
        size, devices = self.shard.size, self.shard.devices
        if size * devices > 2**32 or (size % 2 and devices > 1):
            return normal(stream, self.particles(), substep, self.dtype)
        return normals(stream, self.first_particle.low, size, substep, self.dtype)

    def words(self, stream: Stream, substep: Counter) -> Array:
        """32 bits for each of this device's particles. As for normals, two share a cipher call."""
        size, devices = self.shard.size, self.shard.devices
        if tracing_for_gpu() or size * devices > 2**32 or (size % 2 and devices > 1):
            high, low = self.particles()
            return jnp.where(
                low & 1 == 0, *stream.bits(Counter(high, low >> 1), substep, STEP_ROUNDS)
            )
        pairs = Counter(
            word(0), (self.first_particle.low >> 1) + lax.iota(jnp.uint32, -(-size // 2))
        )
        both = no_fuse(lambda: interleave(*stream.bits(pairs, substep, STEP_ROUNDS)))
        return both.reshape(*both.shape[:-2], -1)[..., :size]

    def half_words(self, stream: Stream, substep: Counter) -> Array:
        """16 bits for each of this device's particles. Four share a cipher call."""
        size, devices = self.shard.size, self.shard.devices
        if tracing_for_gpu() or size * devices > 2**32 or (size % 4 and devices > 1):
            high, low = self.particles()
            two = stream.bits(Counter(high, low >> 2), substep, STEP_ROUNDS)
            return (jnp.where(low & 2 == 0, *two) >> 16 * (low & 1)) & 0xFFFF
        fours = (self.first_particle.low >> 2) + lax.iota(jnp.uint32, -(-size // 4))
        both = no_fuse(
            lambda: interleave(*stream.bits(Counter(word(0), fours), substep, STEP_ROUNDS))
        )
        return no_fuse(lambda w: interleave(w & 0xFFFF, w >> 16), both.ravel()).ravel()[:size]

    def at(self, origin: Counter, precounted: PrecountedJumps | None = None) -> "NoisePath":
        return dataclasses.replace(self, origin=origin, precounted=precounted)

    def substep(self, offset: Any) -> Counter:
        return self.origin if isinstance(offset, int) and offset == 0 else self.origin.plus(offset)

    def time(self, instant: Instant) -> Array:
        """The time of an instant.

        It is counted from the grid and not summed, so no rounding builds up.
        """
        within = 0 if instant.fraction is None else instant.fraction
        time = (self._since_epoch(instant).to_float(self.dtype) + within) * self.noise_dt
        return time if self.epoch is None else time + self.epoch

    def exact_time(self, instant: Instant) -> TwoFloats:
        """The same with twice the digits. It adds up products too short to be rounded."""
        assert self.rounding is not None
        steps, dtype = self._since_epoch(instant), self.dtype
        sign = jnp.where(word(steps.high) >> 31, -1, 1).astype(dtype)
        size = tree_where(sign < 0, Counter.of(0).minus(steps), steps)
        rest = steps.to_float(dtype) * self.rounding.noise_dt * self.noise_dt + self.rounding.epoch
        time = TwoFloats(jnp.asarray(0 if self.epoch is None else self.epoch, dtype), rest)
        for shift in range(0, 60, 12):
            digits = (size.shifted_right(shift).low & 0xFFF).astype(jnp.int32).astype(dtype)
            for half in halves(self.noise_dt):
                time = time.plus(sign * digits * 2.0**shift * half)
        return time if instant.fraction is None else time.plus(instant.fraction * self.noise_dt)

    def _since_epoch(self, instant: Instant) -> Counter:
        if self.node is None:
            return self.substep(instant.substep)
        return self.node.number.minus(self.node.before_epoch).plus(instant.substep)

    def partners(self, particle: Array, count: int) -> Array:
        """`count` particles for one particle to meet, drawn with replacement."""
        streams = self.stream.split(Purpose.PARTNER, np.arange(count))
        bits, _ = streams.bits(self.particles(particle), self.origin)
        return Counter.of(0).plus_product(bits, self.shard.n).high
