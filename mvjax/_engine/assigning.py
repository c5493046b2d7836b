"""Give each particle of a run its own values of the parameters that differ between them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.compiling import compiled
from mvjax._base.tangents import forbid_derivative
from mvjax._base.trees import padded
from mvjax._engine.layout import Layout
from mvjax._laws.interface import is_out_of_range, mass_parameters, outline_of_law
from mvjax._measure.shard import Shard
from mvjax._model.individuals import Assigned, Own, individuals_of, is_label, with_own
from mvjax._model.model import Model
from mvjax._noise.bits import Counter, Purpose, Stream, name_word
from mvjax._noise.draws import draw
from mvjax._usercode.editions import Edition, edition_of

_NO_DERIVATIVE = (
    "The weights of a per-particle Discrete have no derivative: they only choose between values. "
    "Wrap them in jax.lax.stop_gradient, or weigh the populations with mu.weighted."
)


def seeds_of(stream: Stream, layout: Layout) -> Array:
    """`(R, 2)`: the words from which each replica draws its values."""
    return jnp.stack(stream.split(Purpose.REPLICA, np.arange(layout.replicas or 1)), axis=-1)


def assigned(model: Model, seeds: Array, layout: Layout) -> Model:
    """The model with an `Assigned` for each `PerParticle`."""

    def values(name: str, node: Any) -> Array:
        if name == "noise_growth":
            raise ValueError("noise_growth cannot differ between particles. Pass the largest.")
        if node.law is None:
            return _given(name, jnp.asarray(node.values), layout)
        law = forbid_derivative(node.law, mass_parameters(node.law), _NO_DERIVATIVE)
        edition = edition_of(law, outline_of_law)
        drawn = _drawn(law, edition, seeds, name_word(name), layout.n, layout.dtype)
        return jnp.round(drawn).astype(int) if is_label(model, name) else drawn

    return with_own(model, [Assigned(values(*item)) for item in individuals_of(model).items()])


def _given(name: str, values: Array, layout: Layout) -> Array:
    if len(values) != layout.n:
        raise ValueError(
            f"{name} has values for {len(values)} particles, but the run has {layout.n}. Pass an "
            f"array with {layout.n} rows, run n={len(values)}, or give mv.PerParticle a law."
        )
    is_float = jnp.issubdtype(values.dtype, jnp.floating)
    return jnp.moveaxis(values.astype(layout.dtype) if is_float else values, 0, -1)[None]


@functools.partial(compiled, brief=True)
def _drawn(law: Any, edition: Edition, seeds: Array, name: Any, n: int, dtype: Any) -> Array:
    """A value depends on the key, the replica, the field's name and the particle alone."""
    particles = Counter(np.uint32(0), lax.iota(jnp.uint32, n))

    def replica(seed: Array) -> Array:
        stream = Stream(*seed).split(Purpose.OWN, name)
        return draw(law, stream, Purpose.INITIAL, particles, Counter.of(0), dtype)

    return jnp.where(is_out_of_range(law), jnp.nan, jax.vmap(replica)(seeds))


def local_values(model: Model, replica: Any, shard: Shard) -> Own:
    """Those of one replica's particles on this device."""

    def local(values: Array) -> Array:
        values = values[0] if len(values) == 1 else values.at[replica].get(mode="clip")
        if (first := shard.first) is None:
            return values
        values = padded(values, shard.size * shard.devices)
        return lax.dynamic_slice_in_dim(values, first, shard.size, -1)

    return tuple(local(node.values) for node in individuals_of(model).values())


def shown_values(model: Model, layout: Layout) -> dict[str, Array]:
    """By name, and as users see them: `([R,] N, ...)`."""

    def shown(values: Array) -> Array:
        rows = jnp.moveaxis(values, -1, 1)
        return (
            jnp.broadcast_to(rows, (*layout.leading, *rows.shape[1:]))
            if layout.leading
            else rows[0]
        )

    return {name: shown(node.values) for name, node in individuals_of(model).items()}
