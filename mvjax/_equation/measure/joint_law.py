"""The joint law of the particles and the functionals of their paths so far."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from mvjax._base.state_tree import StateTree
from mvjax._base.trees import replace_fields
from mvjax._equation.measure.carried import Carried
from mvjax._equation.measure.measure import Measure
from mvjax._equation.measure.named import NamedMeasure

FUNCTIONALS = "functionals"
"""For each functional by name a dict, with its value under the name of its class."""
ROUNDING = "rounding"
"""The other key in such a dict, for what a sum has lost."""


def functionals_in(carried: Carried) -> dict[str, PyTree]:
    entries = carried.per_particle.get(FUNCTIONALS, {})
    return {name: next(e[k] for k in e if k != ROUNDING) for name, e in entries.items()}


def with_joint_law(
    mu: Measure, state: StateTree | None, values: StateTree, **naming: Any
) -> Measure:
    """`mu`, whose `functionals` have the leaves of the `state` under "x", and of the `values`."""

    def joint_law(mu: Measure) -> Measure:
        ensemble, x = mu._ensemble, mu._ensemble.x
        one = np.zeros(x.shape[:-1], x.dtype)
        example = values.unflatten(np.zeros(values.size, x.dtype))
        # A mock measure has no functionals. Any numbers in their shapes will do.
        found = functionals_in(ensemble.context.carried) or jax.tree.map(
            lambda leaf: leaf[..., None] + x.reshape(-1, x.shape[-1])[0], example
        )
        leaves = jax.tree.leaves(found | {"x": x})
        rows = jnp.concatenate([leaf.reshape(-1, x.shape[-1]) for leaf in leaves])
        context = replace_fields(ensemble.context, periods=None, total=None, joint_law=None)
        ensemble = replace_fields(ensemble, x=rows, mean=ensemble.average(rows), context=context)
        tree = StateTree.of(example | {"x": state.unflatten(one) if state else one})
        return NamedMeasure.of(replace_fields(mu, _ensemble=ensemble), tree, **naming)

    context = replace_fields(mu._ensemble.context, joint_law=Partial(joint_law))
    return replace_fields(mu, _ensemble=replace_fields(mu._ensemble, context=context))
