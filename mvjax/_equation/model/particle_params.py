"""Parameters of which each particle has its own value."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_real, is_traced
from mvjax._base.errors import UnsupportedError
from mvjax._base.settings import with_users_checks
from mvjax._base.trees import named_leaves, replace_fields, subsample, take_last
from mvjax._equation.laws import is_law, sampled_rule
from mvjax._equation.measure import Measure, query_model_of

# A value for each such parameter, in the order of the model's leaves.
ParticleParams = tuple[Array, ...]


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


class AssignedParams(eqx.Module):
    """What replaces a `PerParticle` in a run: `(R, ..., N)` values.

    R is 1 if replicas share them.
    """

    values: Array


def _is_per_particle(node: Any) -> bool:
    return isinstance(node, PerParticle | AssignedParams)


def particle_params_of(model: eqx.Module) -> dict[str, Any]:
    """The parameters that differ between particles, by name."""
    if not any(map(_is_per_particle, jax.tree.leaves(model, is_leaf=_is_per_particle))):
        return {}
    return {k: v for k, v in named_leaves(model, _is_per_particle).items() if _is_per_particle(v)}


def with_params(model: eqx.Module, particle_params: Any) -> PyTree:
    """The model with these values in place of its per-particle fields."""
    if not particle_params:
        return model
    values = iter(particle_params)
    return jax.tree.map(
        lambda node: next(values) if _is_per_particle(node) else node,
        model,
        is_leaf=_is_per_particle,
    )


def repeated(model: eqx.Module, n: int) -> Any:
    """The model for `n` particles, whose arrays of per-particle values are repeated cyclically."""

    def of(node: PerParticle) -> PerParticle:
        if node.law is not None:
            return node
        return replace_fields(
            node, values=jnp.asarray(node.values)[np.arange(n) % len(node.values)]
        )

    return with_params(model, [*map(of, particle_params_of(model).values())])


def is_label(model: eqx.Module, name: str) -> bool:
    """Whether the field is declared an int, so that a law's draws are made whole numbers."""
    return getattr(model.__dataclass_fields__.get(name), "type", None) in (int, "int")


def dummy_params(model: eqx.Module, count: int | None = None) -> ParticleParams:
    """Values that particles may have, along the last axis: `count` of them, or else all."""

    def of(name: str, node: Any) -> Array:
        if isinstance(node, AssignedParams):
            rows = jnp.moveaxis(node.values, 0, -2).reshape(*node.values.shape[1:-1], -1)
        elif node.law is None:
            rows = jnp.moveaxis(jnp.asarray(node.values), 0, -1)
        else:
            rows = jnp.moveaxis(sampled_rule(node.law).nodes, 0, -1)
            rows = jnp.round(rows).astype(int) if is_label(model, name) else rows
        if count is None:
            return rows
        few = subsample(rows, count, -1)
        return take_last(few, jnp.arange(count) % few.shape[-1])

    return tuple(of(*item) for item in particle_params_of(model).items())


def representative(model: eqx.Module) -> Any:
    """The model of one of its particles, for questions whose answer is the same for all."""
    return with_params(model, [values[..., 0] for values in dummy_params(model, 1)])


def particle_model(model: eqx.Module, mu: Measure | None) -> Any:
    """The model of the query particle of `mu`."""
    if not particle_params_of(model):
        return model
    if (found := None if mu is None else query_model_of(mu)) is None:
        raise UnsupportedError(
            "This scheme does not say which particle it moves, so it cannot use mv.PerParticle. "
            "Give each coefficient the mu that step.each or step.move hands to your function."
        )
    return found


def with_query_params(model: eqx.Module, method: str) -> Callable[..., Any]:
    """A method of `(t, x, mu, ...)` that reads the parameters of the query particle of `mu`."""

    def call(t: Array, x: Array, mu: Measure | None = None, *more: Any) -> Any:
        f = with_users_checks(getattr(particle_model(model, mu), method))
        return f(t, x) if method == "local_drift" else f(t, x, mu, *more)

    return call
