"""What the engine carries from step to step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mvjax._measure.hits import Hits
from mvjax._schemes.cloud import Cloud


class State(NamedTuple):
    """A cloud, the first time at which its mean was not finite, and `_accuracy`'s tape."""

    cloud: Cloud
    failed_at: Array
    tape: Array | None = None

    @classmethod
    def fresh(
        cls,
        x: Array,
        leading: tuple[int, ...],
        score: Array | None = None,
        hits: Hits | None = None,
    ) -> "State":
        """Particles to which nothing has happened. `leading` is the shape of the replicas."""
        cloud = Cloud(x, score, jnp.zeros(leading, jnp.int32), hits)
        # Inside a user's shard_map, `jnp.full` would lack the mesh that the loop's results have.
        return cls(cloud, jnp.inf * jnp.ones(leading, x.dtype))

    def holding(self, cloud: Cloud) -> "State":
        return self._replace(cloud=cloud)
