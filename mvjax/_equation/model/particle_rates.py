"""The Lévy measures of a model with per-particle parameters.

Rates that differ are met by thinning.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.trees import is_parameter, replace_fields
from mvjax._compiler.jaxpr import dependence
from mvjax._equation.laws import CompoundPoisson, LevyMeasure
from mvjax._equation.measure import Measure
from mvjax._equation.model.model import Model
from mvjax._equation.model.particle_params import (
    ParticleParams,
    dummy_params,
    particle_model,
    representative,
    with_params,
)


def for_all_particles(model: Model, measure_of: Callable[[Any], LevyMeasure]) -> LevyMeasure:
    """One measure that serves every particle, where `measure_of` gives one particle's."""
    measure, one = measure_of(representative(model)), [a[..., 0] for a in dummy_params(model, 1)]

    def differs(part: Callable[[Any], Any]) -> bool:
        def numbers(own: ParticleParams) -> list[Any]:
            return [
                *filter(is_parameter, jax.tree.leaves(part(measure_of(with_params(model, own)))))
            ]

        return bool(dependence(numbers, one))

    is_finite = isinstance(measure, CompoundPoisson)
    if differs(lambda m: m.marks if is_finite else m):
        raise ValueError(
            f"In {type(model).__name__}.levy_measure only a CompoundPoisson's rate can differ "
            "between particles. Draw z from one law for all, and shift or scale it in jump, as in "
            "self.scale * z."
        )
    if not isinstance(measure, CompoundPoisson) or not (callable(measure.rate) or differs(_top)):
        return measure

    def rate(t: Array, x: Array, mu: Measure) -> Any:
        own: Any = measure_of(particle_model(model, mu))
        return own.rate(t, x, mu) if callable(own.rate) else own.rate

    bound = _top(measure)
    if differs(_top):
        tops = jax.vmap(lambda own: _top(measure_of(with_params(model, own))), -1)(
            dummy_params(model)
        )
        bound = jnp.maximum(lax.stop_gradient(tops).max(), 1e-30)
    return replace_fields(measure, rate=rate, bound=bound)


def _top(measure: Any) -> Any:
    return measure.rate if measure.bound is None else measure.bound
