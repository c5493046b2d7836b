"""What `fit` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mvjax._base.drawable import Drawable
from mvjax._base.trees import named_leaves
from mvjax._model.individuals import PerParticle
from mvjax._model.model import Model


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Drawable):
    """Fitted parameters.

    Attributes:
        model: The model with the estimates in place.
        params: The estimates, by name.
        stderr: Their standard errors, from the data's and the simulation's noise together. It
            is infinite for an unidentified parameter, and NaN for one at a bound.
        covariance: The covariance of all fitted numbers, in the order of the model's fields.
        unidentified: The parameters that the data cannot fix, alone or apart from each other.
        at_bound: The parameters that ended at a bound.
        losses: The loss at the start and after each step.
        converged: Whether another step, or a finer `dt`, would move no estimate by half a
            standard error.
        misfit: The default loss over what a right model would leave. Far above 1, the model
            does not describe the data. It is None for your own loss.
        scheme: The scheme's name.
        dt: The largest step that was used.
    """

    model: Model
    params: dict[str, Any]
    stderr: dict[str, Any]
    covariance: np.ndarray
    unidentified: tuple[str, ...]
    at_bound: tuple[str, ...]
    losses: np.ndarray
    converged: bool
    misfit: float | None
    scheme: str
    dt: float
    _simulate: Callable[[], dict[str, Any]]

    def comparison(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The (simulated, observed) clouds that `plot` draws, by label."""
        return jax.device_get(self._simulate())

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did NOT converge"
        misfit = "" if self.misfit is None else f", misfit {self.misfit:.3g}"
        lines = [
            f"Fit of {type(self.model).__name__}: {state} in {len(self.losses) - 1} steps "
            f"({self.scheme}, dt={self.dt:.3g}{misfit})"
        ]
        with np.printoptions(precision=4, threshold=12):
            for name, value in self.params.items():
                text = _with_error(value, self.stderr[name])
                lines.append(f"  {name} = {text}{' (at a bound)' * (name in self.at_bound)}")
        if self.unidentified:
            lines.append(f"  The data cannot fix or tell apart: {', '.join(self.unidentified)}")
        return "\n".join(lines)


def _with_error(value: Any, error: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g} ± {error:.2g}"
    if isinstance(value, jax.Array):
        return f"{value} ± {error}"
    if isinstance(value, PerParticle):
        errors = named_leaves(error)
        return ", ".join(f"{k} {_with_error(v, errors[k])}" for k, v in named_leaves(value).items())
    return type(value).__name__
