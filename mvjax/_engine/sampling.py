"""The particles on a run's tape, each with its own values, as `_accuracy` takes them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from mvjax._accuracy.tape import PARTICLES, played
from mvjax._base.trees import evenly, evenly_spaced, taken
from mvjax._engine.layout import Layout
from mvjax._engine.problem import Problem
from mvjax._engine.state import State
from mvjax._model.individuals import individuals_of
from mvjax._model.sample import Sample


def samples_of(problem: Problem, state: State) -> Sample:
    """One for each slot, along a first axis, on every device."""
    layout, hits = problem.layout, state.cloud.hits
    play = jax.vmap(played, out_axes=-2) if layout.leading else played
    points = play(*jax.tree.map(layout.unpad_replicas, (state.tape, state.cloud.x)))
    points = evenly(points.reshape(len(points), *layout.shape, -1), PARTICLES, -1)
    nodes = individuals_of(problem.model).values()
    if not nodes and hits is None:
        return Sample(jnp.moveaxis(_everywhere(layout, points), -1, 1))
    replica, particle = _places(layout, state.tape.shape[-1], len(points))  # type: ignore[union-attr]

    def at_places(values: Array) -> Array:
        """From `(R, ..., N)` to `(slots, ..., P)`."""
        return jnp.moveaxis(values[replica % len(values), ..., particle], 1, -1)

    own = [at_places(node.values) for node in nodes]
    points, own = _everywhere(layout, (points, own))
    if hits is not None:
        ends = jnp.reshape(hits.absorbed, (-1, hits.absorbed.shape[-1])), state.cloud.x
        last = at_places(ends[1].reshape(len(ends[0]), *layout.shape, -1))
        there = (points == last).reshape(len(points), -1, points.shape[-1]).all(axis=1)
        absorbed = _everywhere(layout, at_places(ends[0]) & there)
        points, own = jax.vmap(_survivors)(absorbed, (points, own))
    return Sample(jnp.moveaxis(points, -1, 1), tuple(own))


def _everywhere(layout: Layout, tree: Any) -> Any:
    if layout.mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(layout.mesh, PartitionSpec()))


def _places(layout: Layout, width: int, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """The replica and the particle in each place of the samples, as `played` leaves them."""
    size, devices = layout.shard.size, layout.shard.devices
    local = evenly_spaced(size, width // devices)
    taped = (size * np.arange(devices)[:, None] + local).ravel()
    particles = np.stack([*[taped] * (slots - 1), evenly_spaced(size * devices, width)])
    replica, place = np.divmod(evenly_spaced((layout.replicas or 1) * width, PARTICLES), width)
    return replica, np.minimum(particles[:, place], layout.n - 1)


def _survivors(absorbed: Array, arrays: Any) -> Any:
    """The absorbed take no steps, so others stand in for them, if there are any."""
    order = jnp.argsort(absorbed, stable=True)
    return taken(arrays, order[jnp.arange(len(order)) % jnp.maximum((~absorbed).sum(), 1)])
