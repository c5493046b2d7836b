"""How stiff a short-range force is. A sample has too few neighbours to tell, so this asks all."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mvjax._accuracy.evidence import Evidence
from mvjax._base.linear import jacobian, rate_of, scaled
from mvjax._base.tangents import has_derivative
from mvjax._base.trees import replaced
from mvjax._measure.approximation import few_numbers
from mvjax._measure.cell_list import CellList, cut_off
from mvjax._measure.ensemble import Asker, Ensemble, weigh
from mvjax._measure.measure import Measure
from mvjax._schemes.coefficients import Tamed
from mvjax._tuning.lanes import across


class _AllPairs(Measure):
    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble = ensemble

    def convolve(self, kernel: Any, x: Any, *, growth: float = 0, method: Any = None) -> Any:
        ensemble, force = self._ensemble, self._tamed(kernel, 0)
        if isinstance(method, CellList):
            force = cut_off(method, ensemble, force)
        return ensemble.average(across(lambda y: force(x - y), ensemble.x, swap=False))


def crowd_rate(tamed: Tamed, t: Array, mu: Measure) -> Array:
    """dt times the rate at which the other particles push a displaced one, at a few of them."""
    ensemble = mu._ensemble
    shard, places = ensemble.shard, jnp.arange(ensemble.x.shape[-1])

    def rate(number: Array) -> Array:
        x, own = jax.tree.map(lambda a: shard.pick(a, number), (ensemble.x, ensemble.context.own))
        is_other = places + (0 if shard.first is None else shard.first) != number
        weights = weigh(is_other.astype(x.dtype), ensemble.weights)
        others = _AllPairs(replaced(ensemble, weights=weights, asker=Asker(number, number, own)))

        def drift(x: Array) -> Array:
            return tamed.dynamics.mean_field_drift(t, x, others)

        return rate_of(scaled(tamed.dt, jacobian(drift, x))) if has_derivative(drift, x) else 0 * t

    return lax.map(rate, few_numbers(shard.n)[::2]).mean()


def with_crowding(evidence: Evidence, rates: Array) -> Evidence:
    """Add what the last sample has missed of the replicas' `rates`."""
    rest = evidence.slopes.rest
    missed = jnp.maximum(jnp.nan_to_num(rates.mean()) - rate_of(rest[-1, 0]), 0)
    rest = rest.at[-1, 0].add(-missed * jnp.eye(rest.shape[-1], dtype=rest.dtype))
    return evidence._replace(slopes=evidence.slopes._replace(rest=rest))
