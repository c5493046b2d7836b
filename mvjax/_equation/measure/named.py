"""`mu` for a state with named leaves. It translates each call for the measure of flat vectors."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.settings import with_engine_settings
from mvjax._base.state_tree import StateTree, side_by_side
from mvjax._base.trees import replace_fields
from mvjax._equation.measure.measure import Measure


class NamedMeasure(Measure):
    """The measure `_flat`, whose particles have the leaves of `_tree`.

    `_model_for_user` gives the model that `weighted` hands to a user's function.
    """

    _flat: Measure
    _tree: StateTree = eqx.field(static=True)
    _model_for_user: Callable[[Any], Any] = eqx.field(static=True)

    @with_engine_settings
    def __init__(self, particles: PyTree) -> None:
        arrays = jax.tree.map(jnp.asarray, particles, is_leaf=lambda node: type(node) is list)
        flat = Measure(side_by_side(arrays, 1, jnp.result_type(1.0, *jax.tree.leaves(arrays))))
        vars(self).update(vars(self.of(flat, StateTree.of(arrays, 1))))

    @classmethod
    def of(cls, flat: Measure, tree: StateTree, model_for_user: Any = lambda model: model) -> Self:
        fields = {"_flat": flat, "_tree": tree, "_model_for_user": model_for_user}
        return replace_fields(object.__new__(cls), _ensemble=None, **fields)

    @with_engine_settings
    def __getitem__(self, name: Any) -> Self:
        """The law of one leaf alone."""
        coordinates, tree = self._tree.part(name)
        return replace_fields(self, _flat=self._flat._marginal(coordinates), _tree=tree)

    @property
    def n(self) -> int:
        return self._flat.n

    @property
    @with_engine_settings
    def particles(self) -> PyTree:
        return self._tree.unflatten(self._flat.particles)

    def mean(self) -> PyTree:
        return self._floats(self._flat.mean())

    def var(self) -> PyTree:
        return self._floats(self._flat.var())

    def cov(self) -> PyTree:
        """`cov()[a][b]` has the axes of the leaf a, and then those of b."""

        def rows(leaf: Array) -> PyTree:
            return self._floats(jnp.moveaxis(leaf, 0, -1))

        return jax.tree.map(rows, self._floats(self._flat.cov()))

    @with_engine_settings
    def circular_mean(self, *, near: PyTree = None, period: PyTree = None) -> PyTree:
        if period is not None:
            period = self._tree.by_coordinate(period, "period")
        near = None if near is None else self._point(near)
        return self._floats(self._flat.circular_mean(near=near, period=period))

    def expect(self, f: Callable[[PyTree], Any]) -> Any:
        return self._flat.expect(self._of_flat(f))

    def cdf(self, x: ArrayLike) -> Array:
        return self._on_a_line("cdf").cdf(x)

    def quantile(self, q: ArrayLike) -> Array:
        return self._on_a_line("quantile").quantile(q)

    @with_engine_settings
    def convolve(self, kernel: Callable[[PyTree], Any], x: PyTree, **options: Any) -> Any:
        point, results = self._point(x), []

        def flat_kernel(r: Array) -> Array:
            value = kernel(self._floats(r))
            value = jax.tree.map(jnp.asarray, value, is_leaf=lambda node: type(node) is list)
            results.append(StateTree.of(value).as_floats())
            return side_by_side(value, 0, r.dtype)

        found = self._flat.convolve(flat_kernel, point, **options)
        return results[0].unflatten(found)

    def neighbours(self, adjacency: Any, f: Callable[[PyTree], Any]) -> Any:
        return self._flat.neighbours(adjacency, self._of_flat(f))

    def conditional(self, f: Callable[[PyTree], Any], *, given: Any, **options: Any) -> Any:
        return self._flat.conditional(self._of_flat(f), given=self._of_flat(given), **options)

    def weighted(self, weight: Callable[[PyTree, Any], Any]) -> Self:
        def flat_weight(y: Array, other: Any) -> Any:
            return weight(self._tree.unflatten(y), self._model_for_user(other))

        return self._over(self._flat.weighted(flat_weight))

    def tilted(self, log_weight: Callable[[PyTree], Any]) -> Self:
        return self._over(self._flat.tilted(self._of_flat(log_weight)))

    def normalised(self) -> Self:
        return self._over(self._flat.normalised())

    def surviving(self) -> Self:
        return self._over(self._flat.surviving())

    def mass(self) -> Array:
        return self._flat.mass()

    def absorbed(self) -> Array:
        return self._flat.absorbed()

    def flux(self) -> Array:
        return self._flat.flux()

    def log_growth(self) -> Array:
        return self._flat.log_growth()

    def past(self, tau: ArrayLike) -> Self:
        return self._over(self._flat.past(tau))

    def own_past(self, tau: ArrayLike) -> PyTree:
        return self._tree.unflatten(self._flat.own_past(tau))

    @property
    def functionals(self) -> Any:
        return self._flat.functionals

    def _over(self, flat: Measure) -> Self:
        return replace_fields(self, _flat=flat)

    def _floats(self, x: Array) -> PyTree:
        return self._tree.as_floats().unflatten(x)

    def _point(self, x: PyTree) -> Array:
        return self._tree.flatten(x, self._flat._ensemble.x.dtype, "The point")

    def _of_flat(self, f: Callable[[PyTree], Any]) -> Callable[[Array], Any]:
        return lambda y: f(self._tree.unflatten(y))

    def _on_a_line(self, purpose: str) -> Measure:
        if self._tree.size > 1:
            raise ValueError(
                f"mu.{purpose} needs one number for each particle, but these have "
                f"{self._tree.size}. Choose a leaf that is one, as in "
                f"mu[{self._tree.names[0]!r}].{purpose}."
            )
        return self._flat


Measure._for_trees = NamedMeasure
