"""Give each particle of a run its own values of the parameters that differ between them."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from mvjax._base.autodiff import forbid_derivative
from mvjax._base.trees import take_last
from mvjax._compiler.runtime import filter_jit
from mvjax._compiler.usercode import TraceKey, trace_key_of
from mvjax._equation.laws import Sampler, is_out_of_range, mass_parameters, trace_law
from mvjax._equation.measure import Shard
from mvjax._equation.model import (
    AssignedParams,
    Model,
    ParticleParams,
    PerParticle,
    is_label,
    particle_params_of,
    with_params,
)
from mvjax._solver.loop.layout import Layout
from mvjax._solver.noise import Counter, Purpose, Stream, draw, name_word

_NO_DERIVATIVE = (
    "The weights of a per-particle Discrete have no derivative: they only choose between values. "
    "Wrap them in jax.lax.stop_gradient, or weigh the populations with mu.weighted."
)


def replica_seeds(stream: Stream, layout: Layout) -> Array:
    """`(R, 2)`: the words from which each replica draws its per-particle parameters."""
    return jnp.stack(stream.split(Purpose.REPLICA, np.arange(layout.replicas or 1)), axis=-1)


def assign_params(
    model: Model, stream: Stream, layout: Layout, seeds: Array | None = None
) -> Model:
    """The model with an `AssignedParams` for each `PerParticle`."""

    if not (fields := particle_params_of(model)):
        return model
    seeds = replica_seeds(stream, layout) if seeds is None else seeds

    def values(name: str, node: PerParticle) -> Array:
        if name == "noise_growth":
            raise ValueError("noise_growth cannot differ between particles. Pass the largest.")
        if node.law is None:
            return _given(name, jnp.asarray(node.values), layout)
        law = forbid_derivative(node.law, mass_parameters(node.law), _NO_DERIVATIVE)
        trace_key = trace_key_of(law, trace_law)
        drawn = _drawn(law, trace_key, seeds, name_word(name), layout.n, layout.dtype)
        return jnp.round(drawn).astype(int) if is_label(model, name) else drawn

    return with_params(model, [AssignedParams(values(*item)) for item in fields.items()])


def _given(name: str, values: Array, layout: Layout) -> Array:
    if len(values) != layout.n:
        raise ValueError(
            f"{name} has values for {len(values)} particles, but the run has {layout.n}. Pass an "
            f"array with {layout.n} rows, run n={len(values)}, or give mv.PerParticle a law."
        )
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    return jnp.moveaxis(values.astype(layout.dtype) if is_float else values, 0, -1)[None]


@functools.partial(filter_jit, fast_compile=True)
def _drawn(
    law: Sampler, trace_key: TraceKey, seeds: Array, name: Any, n: int, dtype: DTypeLike
) -> Array:
    """`(R, ..., N)` values.

    Each depends only on the key, the replica, the field and the particle.
    """
    particles = Counter(np.uint32(0), lax.iota(jnp.uint32, n))

    def replica(seed: Array) -> Array:
        stream = Stream(*seed).split(Purpose.OWN, name)
        return draw(law, stream, Purpose.INITIAL, particles, Counter.of(0), dtype)

    return jnp.where(is_out_of_range(law), jnp.nan, jax.vmap(replica)(seeds))


def local_params(
    model: Model, replica: Any, shard: Shard, ancestors: Array | None = None
) -> ParticleParams:
    """The parameters of one replica's particles on this device, or their ancestors': `(..., N)`."""

    def local(values: Array) -> Array:
        values = values[0] if len(values) == 1 else values.at[replica].get(mode="clip")
        if ancestors is not None:
            return take_last(values, ancestors)
        if (first := shard.first) is None:
            return values
        return shard.filled(take_last(values, first + jnp.arange(shard.size, dtype=first.dtype)))

    return tuple(local(node.values) for node in particle_params_of(model).values())


def params_for_user(
    model: Model, layout: Layout, ancestors: Array | None = None
) -> dict[str, Array]:
    """The parameters by name, as users see them: `([R,] N, ...)`."""

    def shown(values: Array) -> Array:
        rows = jnp.moveaxis(values, -1, 1)
        rows = jnp.broadcast_to(rows, (layout.replicas or 1, *rows.shape[1:]))
        if ancestors is not None:
            rows = jax.vmap(operator.getitem)(rows, jnp.atleast_2d(ancestors))
        return rows if layout.leading else rows[0]

    return {name: shown(node.values) for name, node in particle_params_of(model).items()}
