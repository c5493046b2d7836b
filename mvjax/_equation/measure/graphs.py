"""Interaction through a graph, at a cost in proportion to its edges."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.chunks import in_chunks
from mvjax._base.trees import take_last
from mvjax._compiler.rewrites import Arrays, Operands, Term, sum_over, vmap_last
from mvjax._compiler.runtime import FromStart, any_in_batch, while_loop
from mvjax._compiler.usercode import UserFunction
from mvjax._equation.measure.ensemble import Ensemble, Weighting, weigh_or_skip
from mvjax._equation.measure.expectations import values_of

_PAIRS_AT_ONCE = 2**18


def arrays_of(adjacency: Any) -> tuple[list[Any], tuple[int, ...]]:
    """A dense matrix, or the rows, columns and values of a sparse one's entries. And its shape."""
    for conversion in ("tocoo", "to_bcoo"):
        adjacency = getattr(adjacency, conversion, lambda a=adjacency: a)()
    if hasattr(adjacency, "row") and hasattr(adjacency, "col"):
        return [adjacency.row, adjacency.col, adjacency.data], adjacency.shape
    if getattr(adjacency, "n_sparse", None) == 2 == adjacency.ndim:
        return [adjacency.indices[:, 0], adjacency.indices[:, 1], adjacency.data], adjacency.shape
    if not isinstance(adjacency, list | tuple) and not hasattr(adjacency, "__array__"):
        raise TypeError(
            f"The adjacency is a {type(adjacency).__name__}. Pass an (N, N) array, a SciPy sparse "
            "matrix, or JAX's BCOO or BCSR without batch axes."
        )
    matrix = adjacency if isinstance(adjacency, Array) else np.asarray(adjacency)
    return [matrix], matrix.shape


def as_bcoo(matrix: Any) -> Any:
    """A sparse matrix of SciPy's as one of JAX's."""
    from jax.experimental.sparse import BCOO

    entries = matrix.tocoo()
    indices = np.stack([entries.row, entries.col], axis=-1).astype(np.int32)
    return BCOO(jax.device_put((entries.data.astype(float), indices)), shape=entries.shape)


def neighbour_sum(ensemble: Ensemble, adjacency: Any, f: Callable[[Array], Any]) -> PyTree:
    (arrays, shape), n, dtype = arrays_of(adjacency), ensemble.shard.n, ensemble.x.dtype
    arrays = [*(jnp.asarray(a, jnp.int32) for a in arrays[:-1]), jnp.asarray(arrays[-1], dtype)]
    if len(shape) != 2 or (shape != (n, n) and not ensemble.context.is_mock):
        raise ValueError(
            f"The adjacency has shape {shape}, but there are {n} particles. Pass an (N, N) matrix, "
            f"or run n={shape[0] if shape else 'N'}."
        )
    if ensemble.weighting is Weighting.NORMALISED:
        raise ValueError(
            "neighbours is a sum, which a law's normalised weights would scale. Call it on mu or "
            "on mu.weighted(...). For the survivors, use "
            "mu.weighted(lambda y, other: 1).surviving()."
        )
    if ensemble.context.is_mock:
        degree = _usual_degree(arrays, shape[0])
        return jax.tree.map(lambda v: degree * ensemble.average(v), values_of(ensemble, f))

    whole, checked = ensemble.everywhere(), UserFunction("The function in mu.neighbours", f)
    weights = [whole.weights] if ensemble.weighting is Weighting.FREE else []

    def term(y: Array, weight: Array | None = None) -> PyTree:
        return jax.tree.map(lambda v: weigh_or_skip(v + jnp.zeros((), dtype), weight), checked(y))

    def row(number: Array, in_order: bool) -> Any:
        search = (_Sparse if len(arrays) == 3 else _Dense)(in_order)
        return sum_over(search, term, [whole.x, *weights], arrays, [number.astype(jnp.int32)])  # type: ignore[list-item]

    if (query := ensemble.query) is None:
        sums = jax.vmap(lambda number: row(number, True))(jnp.arange(n))
    else:
        sums = row(query.number, query.in_order)
    return ensemble.pathwise(sums, "mu.neighbours")


def _usual_degree(arrays: Arrays, n: int) -> Array:
    """The mean sum of a row of the adjacency, estimated from a few entries."""
    values = arrays[-1]
    if not values.size:
        return jnp.zeros((), values.dtype)
    return values[:: len(values) // (256 if values.ndim == 1 else 8) | 1].mean() * (values.size / n)


@dataclasses.dataclass(frozen=True)
class _Dense:
    in_order: bool  # Whether the queries are all of a device's particles, in order.

    def alone(self, term: Term, operands: Operands) -> Arrays:
        items, (matrix,), (number,), extras = operands
        row = jnp.take(matrix, number, axis=0, mode="clip")
        return [weigh_or_skip(v, row).sum(-1) for v in vmap_last(lambda y: term(extras, y), items)]

    def together(self, term: Term, operands: Operands) -> Arrays:
        items, (matrix,), (numbers,), extras = operands
        if extras:

            def one(own: Arrays, extras: Arrays) -> Arrays:
                return self.alone(term, operands._replace(own=own, extras=extras))

            return in_chunks(
                jax.vmap(one, -1, -1), _PAIRS_AT_ONCE // len(matrix), [numbers], extras
            )
        if not self.in_order or len(numbers) != len(matrix):
            matrix = jnp.take(matrix, numbers, axis=0, mode="clip")
        return [jnp.inner(v, matrix, precision="highest") for v in _terms(term, items)]


@dataclasses.dataclass(frozen=True)
class _Sparse:
    in_order: bool

    def alone(self, term: Term, operands: Operands) -> Arrays:
        items, (rows, columns, values), (number,), extras = operands
        row = jnp.zeros(items[0].shape[-1], values.dtype)
        row = row.at[columns].add(jnp.where(rows == number, values, 0), mode="drop")
        return _Dense(False).alone(term, Operands(items, [row[None]], [0 * number], extras))

    def together(self, term: Term, operands: Operands) -> Arrays:
        items, (rows, columns, values), (numbers,), extras = operands
        n, count = items[0].shape[-1], len(numbers)

        def sums(terms: Arrays, queries: Array, count: int) -> Arrays:
            return [_summed_by(queries, weigh_or_skip(v, values), count) for v in terms]

        def along_edges(queries: Array) -> Arrays:
            """`queries` has the query that each edge serves, or `count` for none."""
            return sums(
                vmap_last(term, take_last(extras, queries), take_last(items, columns)),
                queries,
                count,
            )

        if not extras:
            found = sums(take_last(_terms(term, items), columns), rows, n)
            return found if self.in_order and count == n else take_last(found, numbers)
        if self.in_order:
            own = rows - numbers[0]
            return along_edges(rows if count == n else jnp.where(own < 0, count, own))

        def serve(carry: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
            """One particle may be several queries, as for two jumps.

            Each iteration serves one of them.
            """
            (waiting, found), index = carry, lax.iota(jnp.int32, count)
            chosen = jnp.full(n, count, jnp.int32)
            chosen = chosen.at[jnp.where(waiting, numbers, n)].min(index, mode="drop")
            found = [*map(jnp.add, found, along_edges(take_last(chosen, rows)))]
            return waiting & (take_last(chosen, numbers) != index), found

        start = numbers < n, [*map(jnp.zeros_like, jax.eval_shape(along_edges, rows))]
        return while_loop(lambda c: any_in_batch(c[0]), serve, start, FromStart(additive=True))[1]


def _terms(term: Term, items: Arrays) -> Arrays:
    """Each particle's term, where that does not depend on the query."""
    return vmap_last(lambda item: term([], item), items)


def _summed_by(group: Array, values: Array, count: int) -> Array:
    zeros = jnp.zeros((*values.shape[:-1], count), values.dtype)
    return zeros.at[..., group].add(values, mode="drop", wrap_negative_indices=False)
