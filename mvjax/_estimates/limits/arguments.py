"""The arguments that `expectation` and `invariant_measure` share."""

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_real
from mvjax._equation.measure import Measure
from mvjax._estimates.studies import as_rows
from mvjax._solver.loop import Observer, check_observer

_DEFAULT_ATOL = 1e-3


def observer_or_default(observe: Observer | None, *, of_functionals: bool = False) -> Observer:
    if observe is None:
        return _moments_of_functionals if of_functionals else _moments
    check_observer(observe)
    return observe


def _moments(t: Array, mu: Measure) -> dict[str, Array]:
    return {"mean": mu.mean(), "var": mu.var()}


def _moments_of_functionals(t: Array, mu: Measure) -> dict[str, Array]:
    return _moments(t, mu.functionals)


class Tolerance:
    """The error to accept: `atol` plus `rtol` times the value. With neither, `atol` is 0.001."""

    def __init__(self, atol: PyTree, rtol: float | None) -> None:
        if atol is None:
            atol = _DEFAULT_ATOL if rtol is None else 0.0
        self.atol = jax.tree.map(lambda a: check_real("atol", a, at_least=0), atol)
        self.rtol = 0.0 if rtol is None else float(check_real("rtol", rtol, at_least=0))
        if not self.rtol and not all(np.all(a) for a in jax.tree.leaves(self.atol)):
            raise ValueError("A tolerance of 0 cannot be met. Pass an atol or an rtol above 0.")

    def __call__(self, template: PyTree, value: np.ndarray) -> np.ndarray:
        """One for each number of a `value`, which is a flattened result of `observe`."""
        atol = np.asarray(self.atol) if isinstance(template, np.ndarray) else self.atol
        floats = jax.tree.map(lambda leaf: np.asarray(leaf, float), template)
        try:
            each = jax.tree.map(np.full_like, floats, jax.tree.broadcast(atol, template))
        except ValueError as error:
            raise ValueError(
                f"atol={atol} does not match what observe returns, "
                f"{jax.tree.map(np.shape, template)}. Pass one number, or the same structure."
            ) from error
        return as_rows(each, 1)[0] + self.rtol * np.abs(value)
