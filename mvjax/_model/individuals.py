"""Parameters of which each particle has its own value."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.checks import check_real, is_traced
from mvjax._base.errors import UnsupportedError
from mvjax._base.trees import evenly, named_leaves, replaced, taken
from mvjax._laws.interface import is_law
from mvjax._laws.rules import sampled_rule
from mvjax._measure.lifting import own_model_of
from mvjax._measure.measure import Measure

Own = tuple[Array, ...]  # A value for each such parameter, in the order of the model's leaves.


class PerParticle(eqx.Module):
    """Put it in a model's field to give each particle its own value, fixed in time.

    The model's methods then read that particle's value, and `mu.weighted` reads the others'.

    Args:
        source: A law, from which each replica draws anew, or an `(N, ...)` array.
    """

    law: Any
    values: Any

    def __init__(self, source: Any) -> None:
        self.law, self.values = (source, None) if is_law(source) else (None, _checked(source))


def _checked(source: Any) -> Any:
    values = jnp.asarray(source) if is_traced(source) else source
    values = values if isinstance(values, Array) else np.asarray(values)
    if values.ndim == 0 or not len(values):
        raise ValueError(
            f"PerParticle got {source!r}. Pass a law such as mv.Normal(0.0, 1.0), or an array with "
            "a row for each particle. A value that all particles share needs no PerParticle."
        )
    check_real("PerParticle's values", values)
    return values


class Assigned(eqx.Module):
    """What stands for a `PerParticle` in a run: `(R, ..., N)` values, where R may be 1 for all."""

    values: Array


def _is_individual(node: Any) -> bool:
    return isinstance(node, PerParticle | Assigned)


def individuals_of(model: Any) -> dict[str, Any]:
    """The parameters that differ between particles, by name."""
    if not any(map(_is_individual, jax.tree.leaves(model, is_leaf=_is_individual))):
        return {}
    return {k: v for k, v in named_leaves(model, _is_individual).items() if _is_individual(v)}


def with_own(model: Any, own: Any) -> Any:
    """The model with these in place of its individual parameters."""
    if not own:
        return model
    values = iter(own)
    return jax.tree.map(
        lambda node: next(values) if _is_individual(node) else node, model, is_leaf=_is_individual
    )


def repeated(model: Any, n: int) -> Any:
    """The model for `n` particles that are copies of its own, in turn."""

    def of(node: PerParticle) -> PerParticle:
        if node.law is not None:
            return node
        return replaced(node, values=jnp.asarray(node.values)[np.arange(n) % len(node.values)])

    return with_own(model, [*map(of, individuals_of(model).values())])


def is_label(model: Any, name: str) -> bool:
    """Whether the field is declared an int, so that a law's draws are made whole numbers."""
    return getattr(model.__dataclass_fields__.get(name), "type", None) in (int, "int")


def stand_ins(model: Any, count: int | None = None) -> Own:
    """Values that particles may have, along the last axis: `count` of them, or else all."""

    def of(name: str, node: Any) -> Array:
        if isinstance(node, Assigned):
            rows = jnp.moveaxis(node.values, 0, -2).reshape(*node.values.shape[1:-1], -1)
        elif node.law is None:
            rows = jnp.moveaxis(jnp.asarray(node.values), 0, -1)
        else:
            rows = jnp.moveaxis(sampled_rule(node.law).nodes, 0, -1)
            rows = jnp.round(rows).astype(int) if is_label(model, name) else rows
        if count is None:
            return rows
        few = evenly(rows, count, -1)
        return taken(few, jnp.arange(count) % few.shape[-1])

    return tuple(of(*item) for item in individuals_of(model).items())


def typical(model: Any) -> Any:
    """Some particle's model."""
    return with_own(model, [values[..., 0] for values in stand_ins(model, 1)])


def own_model(model: Any, mu: Measure | None) -> Any:
    """The model of the particle that `mu` was handed to."""
    if not individuals_of(model):
        return model
    if (found := None if mu is None else own_model_of(mu)) is None:
        raise UnsupportedError(
            "This scheme does not say which particle it moves, so it cannot use mv.PerParticle. "
            "Give each coefficient the mu that step.each or step.move hands to your function."
        )
    return found


def for_the_asker(model: Any, method: str) -> Callable[..., Any]:
    """A method of `(t, x, mu, ...)` that reads the asking particle's own values."""

    def call(t: Array, x: Array, mu: Measure | None = None, *more: Any) -> Any:
        f = getattr(own_model(model, mu), method)
        return f(t, x) if method == "local_drift" else f(t, x, mu, *more)

    return call
