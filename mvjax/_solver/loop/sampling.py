"""From a run's sample buffer to the `Sample` at each slot, as the monitors take it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from mvjax._base.trees import scattered_indices, subsample, subsample_indices, take_last
from mvjax._equation.measure import hits_in
from mvjax._equation.model import Sample, particle_params_of
from mvjax._solver.loop.layout import Layout
from mvjax._solver.loop.problem import Problem
from mvjax._solver.monitors import SAMPLED_PARTICLES, read_samples
from mvjax._solver.step import State


def samples_of(problem: Problem, state: State) -> Sample:
    """The sample at each slot, stacked along a first axis, on every device."""
    layout, hits = problem.layout, hits_in(state.carried)
    read = jax.vmap(read_samples, out_axes=-2) if layout.leading else read_samples
    points = read(*jax.tree.map(layout.unpad_replicas, (state.samples, state.x)))
    points = subsample(points.reshape(len(points), *layout.shape, -1), SAMPLED_PARTICLES, -1)
    nodes = particle_params_of(problem.model).values()
    if not nodes and hits is None:
        return Sample(jnp.moveaxis(_everywhere(layout, points), -1, 1))
    replica, particle = _places(layout, state.samples.shape[-1], len(points))  # type: ignore[union-attr]

    def at_places(values: Array) -> Array:
        """From `(R, ..., N)` to `(slots, ..., P)`."""
        return jnp.moveaxis(values[replica % len(values), ..., particle], 1, -1)

    params = [at_places(node.values) for node in nodes]
    points, params = _everywhere(layout, (points, params))
    if hits is not None:
        ends = jnp.reshape(hits.absorbed, (-1, hits.absorbed.shape[-1])), state.x
        last = at_places(ends[1].reshape(len(ends[0]), *layout.shape, -1))
        there = (points == last).reshape(len(points), -1, points.shape[-1]).all(axis=1)
        absorbed = _everywhere(layout, at_places(ends[0]) & there)
        points, params = jax.vmap(_survivors)(absorbed, (points, params))
    return Sample(jnp.moveaxis(points, -1, 1), tuple(params))


def _everywhere(layout: Layout, tree: PyTree) -> PyTree:
    if layout.mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(layout.mesh, PartitionSpec()))


def _places(layout: Layout, width: int, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """The replica, `(P,)`, and the particle, `(slots, P)`, of each entry of the samples."""
    size, devices = layout.shard.size, layout.shard.devices
    local = scattered_indices(size, width // devices)
    sampled = (size * np.arange(devices)[:, None] + local).ravel()
    particles = np.stack([*[sampled] * (slots - 1), scattered_indices(size * devices, width)])
    replica, place = np.divmod(
        subsample_indices((layout.replicas or 1) * width, SAMPLED_PARTICLES), width
    )
    return replica, np.minimum(particles[:, place], layout.n - 1)


def _survivors(absorbed: Array, arrays: Any) -> Any:
    """Replace absorbed particles, which take no steps, by copies of any living ones."""
    order = jnp.argsort(absorbed, stable=True)
    return take_last(arrays, order[jnp.arange(len(order)) % jnp.maximum((~absorbed).sum(), 1)])
