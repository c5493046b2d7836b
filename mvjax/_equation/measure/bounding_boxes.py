"""Bounding boxes of a cloud: one for its bulk, one for all of it, and those between."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mvjax._base.numerics import ulp_of
from mvjax._base.trees import tree_where
from mvjax._compiler.runtime import when_any
from mvjax._equation.measure.ensemble import Ensemble, weigh

_MARGIN = 0.1
# In mean absolute deviations. A million normal points span 12, and lie within 6 of their mean.
_WIDEST, _KEPT = 16.0, 5.0
_TRIMS = 4


class BoundingBox(NamedTuple):
    low: Array
    high: Array

    def holds(self, x: Array) -> Array:
        """Whether it holds one point, `(d,)`, or each of `(d, N)` points."""
        return ((self.low <= x.T) & (self.high >= x.T)).all(axis=-1)


def bulk_and_whole(ensemble: Ensemble) -> tuple[BoundingBox, BoundingBox, Array]:
    """The boxes of the bulk and of the whole cloud, and whether there are outliers.

    Without outliers the two are the same.
    """
    cloud, shard = jnp.atleast_2d(lax.stop_gradient(ensemble.x)), ensemble.shard

    def extent(kept: Array | bool) -> BoundingBox:
        low, high = (shard.max(jnp.where(kept, a, -jnp.inf).max(axis=1)) for a in (-cloud, cloud))
        return BoundingBox(-low, high)

    def trimmed(_: BoundingBox) -> BoundingBox:
        def trim(_: int, kept: Array) -> Array:
            weights = weigh(kept.astype(cloud.dtype), shard.real())

            def mean(values: Array) -> Array:
                return (shard.sum((values * weights).sum(-1)) / shard.sum(weights.sum(-1)))[:, None]

            gaps = jnp.abs(cloud - mean(cloud))
            return (gaps <= _KEPT * mean(gaps)).all(axis=0)

        return extent(lax.fori_loop(0, _TRIMS, trim, jnp.ones(cloud.shape[1], bool)))

    whole, centre = extent(True), jnp.atleast_1d(ensemble.mean)[:, None]
    deviation = lax.stop_gradient(ensemble.average(jnp.abs(cloud - centre)))
    straggles = (whole.high - whole.low > _WIDEST * deviation).any()
    bulk = when_any(straggles, trimmed, whole)
    usable = straggles & (bulk.low <= bulk.high).all()
    bulk = tree_where(usable, bulk, whole)
    return _with_margin(bulk), _with_margin(whole), straggles


def _with_margin(box: BoundingBox) -> BoundingBox:
    low, high = box
    # A cloud with no extent has no unit either, so it gets the narrowest grid that floats hold.
    narrowest = 64 * ulp_of(low) + jnp.finfo(low.dtype).tiny ** 0.25
    margin = jnp.where(high > low, _MARGIN * (high - low), narrowest)
    return BoundingBox(low - margin, high + margin)


def widening(bulk: BoundingBox, whole: BoundingBox) -> tuple[BoundingBox, BoundingBox]:
    """Three nested boxes that grow from the bulk's, stacked, and for each the next larger one."""
    width, span = (box.high - box.low for box in (bulk, whole))
    growths = jnp.stack(
        [0 * width, 1.5 * width, jnp.maximum(jnp.sqrt(width) * jnp.sqrt(span), 6 * width), span]
    )
    boxes = BoundingBox(
        jnp.maximum(bulk.low - growths, whole.low), jnp.minimum(bulk.high + growths, whole.high)
    )
    return BoundingBox(boxes.low[:-1], boxes.high[:-1]), BoundingBox(boxes.low[1:], boxes.high[1:])
