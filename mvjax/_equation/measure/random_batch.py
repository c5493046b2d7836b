"""`Measure.convolve` over a few partners drawn at random."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._base.checks import check_count
from mvjax._base.errors import UnsupportedError
from mvjax._equation.measure.approximation import Approximation, Kernel
from mvjax._equation.measure.ensemble import Ensemble, Weighting
from mvjax._equation.measure.streaming import streamed_sum


class RandomBatch(Approximation):
    """Each step, each particle meets `size` partners drawn at random. O(N) in any dimension.

    The estimate is unbiased. Its noise adds a variance of order dt / size to the particles.
    """

    size: int = eqx.field(static=True)

    def __init__(self, size: int = 16) -> None:
        self.size = check_count("size", size)

    def _convolve(self, ensemble: Ensemble, kernel: Kernel, x: Array) -> Any:
        context = ensemble.context
        if context.partners is None or ensemble.query is None:
            raise UnsupportedError(
                "RandomBatch works only in a model's coefficients, and its noise is of order dt. "
                "Use scheme=mv.TamedEuler(), mv.SemiImplicit() or one of yours with "
                "takes_random_batches = True, or choose another method."
            )
        partners = context.partners(ensemble.query.index, self.size)
        others = ensemble.gathered()[..., partners]
        weights = jnp.ones(self.size, x.dtype)
        differ = context.score is not None or ensemble.weighting is not Weighting.EQUAL
        if differ and ensemble.weights is not None:
            weights = context.shard.gather(ensemble.weights)[partners]
        items = others, weights
        return streamed_sum(lambda y: ensemble.weigh(kernel(x - y[0]), y[1]), items) / self.size
