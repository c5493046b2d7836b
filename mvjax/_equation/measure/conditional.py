"""E[f | g = value] by Nadaraya and Watson's regression, binned on a grid so that it costs O(N).

The grid is even where the particles are. Far out it is logarithmic, so that it holds any outlier,
and there the kernel widens with the distance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.checks import check_positive
from mvjax._base.trees import take_last
from mvjax._compiler.runtime import no_fuse
from mvjax._equation.measure.ensemble import Ensemble, Weighting
from mvjax._equation.measure.expectations import numbers_of, values_of

_FINE = 4  # Nodes in a bandwidth.
_REACH = 5 * _FINE
_TAIL, _E_FOLD = 256, 16  # The nodes beyond each end of the even part, and those in a factor e.
_WIDEST = 8192  # Half of the even part, for a bandwidth that the user chose.
_TRIMS, _KEPT = 3, 5.0  # Rounds of trimming, and their limit in mean absolute deviations.
_GAUGED = 2048  # So many particles give the scale to 2%.
_IN_ONE_SUM = 2**14  # Adding more in a row would cost float32 its digits.


class _Axis(NamedTuple):
    centre: Array
    spacing: Array
    half: int  # Of the even part's nodes.

    @property
    def nodes(self) -> int:
        return 2 * (self.half + _TAIL) + 2

    def locate(self, value: Array) -> tuple[Array, Array]:
        """The node below, and the share of the way to the next."""
        place = no_fuse(lambda: self._place((value - self.centre) * (1 / self.spacing)))
        below = jnp.floor(place)
        return below.astype(jnp.int32) + (self.half + _TAIL), place - below

    def _place(self, u: Array) -> Array:
        even = jnp.clip(u, -self.half, self.half)
        beyond = jnp.minimum(_E_FOLD * jnp.log(1 + jnp.abs(u - even) / _E_FOLD), _TAIL)
        return even + jnp.sign(u) * beyond


def conditional_mean(
    ensemble: Ensemble,
    f: Callable[..., Any],
    given: Callable[..., Any],
    at: ArrayLike,
    bandwidth: ArrayLike,
) -> PyTree:
    dtype, g = ensemble.x.dtype, numbers_of(ensemble, "The function given", given)
    if ensemble.weights is not None:
        g = jnp.where(ensemble.weights == 0, 0, g)
    axis, at = _axis(ensemble, g, bandwidth), jnp.asarray(at, dtype)
    values = jax.tree.leaves(tree := values_of(ensemble, f))
    if any(map(jnp.iscomplexobj, values)):
        raise TypeError("mu.conditional's f returned complex numbers. Return (z.real, z.imag).")
    rows = [jnp.ones_like(g), *(row for v in values for row in v.reshape(-1, len(g)))]
    rows = [ensemble.weigh(row.astype(dtype), ensemble.weights) for row in rows]
    # In a kernel of its own, a table that several coefficients ask for is made once.
    means = iter(no_fuse(_means, ensemble.shard.sum(no_fuse(lambda: _binned(axis, g, rows)))))
    node, share = axis.locate(at)

    def read(like: Array) -> Array:
        tables = [next(means) for _ in range(like[..., 0].size)]
        ends = ([no_fuse(take_last, table, k) for k in (node, node + 1)] for table in tables)
        found = [(1 - share) * low + share * high for low, high in ends]
        return jnp.stack(found, -1).reshape((*at.shape, *like.shape[:-1]))

    return jax.tree.map(read, tree)


def _axis(ensemble: Ensemble, g: Array, bandwidth: ArrayLike) -> _Axis:
    n: Any = ensemble.shard.n
    if ensemble.weighting is Weighting.EQUAL:
        few = ensemble.shard.pick(g, _scattered(n))
        centre, deviation = _bulk(lambda values: values.mean(dtype=g.dtype), few)
    else:
        centre, deviation = _bulk(ensemble.average, g)
    if bandwidth is not None:
        if jnp.ndim(bandwidth := check_positive("bandwidth", bandwidth)):
            raise ValueError("bandwidth must be one number. Pass one, or None for the default.")
        width = jnp.where(bandwidth > 0, jnp.asarray(bandwidth, g.dtype), jnp.nan)
        return _Axis(lax.stop_gradient(centre), width / _FINE, min(16 * n, _WIDEST))
    half = int(8 * _FINE / 0.9 * n**0.2)  # 8 standard deviations.
    if ensemble.weights is not None and ensemble.weighting is not Weighting.EQUAL:
        n = n / ensemble.average(ensemble.weights)  # So many equal weights would be as noisy.
    spacing = 0.9 * (np.pi / 2) ** 0.5 * deviation * n**-0.2 / _FINE  # Silverman's rule.
    return _Axis(centre, jnp.where(spacing == 0, 1, spacing), half)


def _scattered(n: int) -> np.ndarray:
    """Some of n indices, by the golden ratio, so that they follow no pattern in the cloud."""
    turns = np.arange(_GAUGED) * (5**0.5 - 1) / 2 % 1
    return np.arange(n) if n <= _GAUGED else np.sort(turns * n).astype(int)


def _bulk(average: Callable[[Array], Array], g: Array) -> tuple[Array, Array]:
    """The mean and the mean absolute deviation, without the outliers."""
    centre = average(g)
    deviation = average(jnp.abs(g - centre))
    for _ in range(_TRIMS):
        kept = jnp.abs(g - centre) <= _KEPT * deviation
        share = average(kept)
        middle = centre + average(jnp.where(kept, g - centre, 0)) / share
        spread = average(jnp.where(kept, jnp.abs(g - middle), 0)) / share
        # If most particles share one value, the others are no outliers but all the scale there is.
        has_scale = spread > 8 * jnp.finfo(g.dtype).eps * (jnp.abs(centre) + deviation)
        centre, deviation = middle, jnp.where(has_scale, spread, deviation)
    return centre, deviation


def _binned(axis: _Axis, g: Array, rows: list[Array]) -> Array:
    """Each row's sums at the nodes, by linear binning: a particle is shared between two nodes."""
    node, share = axis.locate(g)
    parts = jnp.stack([row * side for side in (1 - share, share) for row in rows], -1)
    blocks = -(-len(g) // _IN_ONE_SUM)
    node += lax.iota(jnp.int32, len(g)) // _IN_ONE_SUM * axis.nodes
    sums = (
        jnp.zeros((blocks * axis.nodes, parts.shape[1]), g.dtype).at[node].add(parts, mode="clip")
    )
    lower, upper = sums.reshape(blocks, axis.nodes, 2, -1).sum(0).transpose(1, 2, 0)
    return lower + jnp.roll(upper, 1, -1)


def _means(sums: Array) -> Array:
    """The regression at each node, from binned sums whose first row is that of the weights."""
    sums = no_fuse(_smoothed, sums)
    seen = sums[0] != 0
    return (sums[1:] / jnp.where(seen, sums[0], 1))[:, _nearest(seen)]


def _smoothed(sums: Array) -> Array:
    """Convolve with the Gaussian kernel, narrowed by the variance that binning and reading add."""
    taps = np.exp(-(np.arange(-_REACH, _REACH + 1) ** 2) / (_FINE**2 - 1 / 3) / 2).tolist()
    wide = jnp.pad(sums, [(0, 0), (_REACH, _REACH)])
    return sum(tap * wide[:, k : k + sums.shape[1]] for k, tap in enumerate(taps))  # type: ignore[return-value]


def _nearest(seen: Array) -> Array:
    """For each node, the nearest one that some particle's kernel reaches."""
    index, far = lax.iota(jnp.int32, len(seen)), 2 * len(seen)
    below = lax.cummax(jnp.where(seen, index, -far))
    above = lax.cummin(jnp.where(seen, index, far), reverse=True)
    return jnp.where(index - below <= above - index, below, above)
