"""Everything that one system takes from a step to the next."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mvjax._equation.measure import NOTHING, SCORE, Carried, Measure, hits_in
from mvjax._solver.step.cloud import Cloud, Fault, with_score_of
from mvjax._solver.step.raw_step import RawStep


class State(NamedTuple):
    """One system on one device. Outside a step, each array has a first axis for any replicas.

    Attributes:
        x: The particles, `([d,] N)`.
        faults: The bits of each `Fault` so far.
        failed_at: The first time at which the mean was not finite, or infinity.
        carried: What the run's trackers keep.
        samples: The accuracy monitors' sample buffer, or None if the run has none.
    """

    x: Array
    faults: Array
    failed_at: Array
    carried: Carried = NOTHING
    samples: Array | None = None

    @classmethod
    def fresh(cls, x: Array, leading: tuple[int, ...], carried: Carried = NOTHING) -> "State":
        """Particles that have had no fault. `leading` is the shape of the replicas."""
        # Inside a user's shard_map, `jnp.full` would lack the mesh that the loop's results have.
        never = jnp.inf * jnp.ones(leading, x.dtype)
        return cls(x, jnp.zeros(leading, jnp.int32), never, carried)

    @property
    def cloud(self) -> Cloud:
        """The view of this state that a scheme is given."""
        score = self.carried.per_particle.get(SCORE)
        return Cloud(self.x, score, self.faults, hits_in(self.carried))

    def measure(self, step: RawStep) -> Measure:
        """`mu` of these particles and of what they carry, within a step that has begun earlier."""
        return dataclasses.replace(step, carried=self.carried).measure(self.cloud)

    def with_cloud(self, cloud: Cloud) -> "State":
        """The state after a scheme has returned `cloud`."""
        carried = with_score_of(cloud, self.carried)
        return self._replace(x=cloud.x, faults=cloud.faults, carried=carried)

    def flagged(self, fault: Fault, failed: ArrayLike) -> "State":
        """The state with this fault, if any entry of `failed` is true."""
        return self._replace(faults=self.faults | fault.where(failed))
