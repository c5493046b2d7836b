"""What `fit` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mvjax._base.drawable import Drawable
from mvjax._base.state_tree import StateTree
from mvjax._base.trees import named_leaves
from mvjax._equation.model import Model, PerParticle

TOLERATED = 0.5  # Standard errors, by which a fit that has converged may be off.
POOR_FIT = 5.0  # A misfit that a right model next to never leaves.
ON_A_PLATEAU = (
    "The search has stalled where the loss is flat, and the model does not match the data there: "
    "start nearer, or change the model."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Drawable):
    """Fitted parameters.

    Attributes:
        model: The model with the estimates in place.
        params: The estimates, by name.
        stderr: Their standard errors, which include any simulation's noise. It is infinite for
            an unidentified parameter, and NaN for one at a bound.
        covariance: The covariance of all fitted numbers, in the order of the model's fields. A
            fitted observation noise comes last.
        unidentified: The parameters that the data cannot fix, alone or apart from each other.
        at_bound: The parameters that ended at a bound.
        losses: The loss at the start and after each step.
        converged: Whether another step, or a finer `dt`, would move no estimate by half a
            standard error, and the search has not stalled on a plateau.
        misfit: How far the data are from the model, over what a right model would leave. Far
            above 1, the model does not describe the data. It is None for your own loss.
        scheme: The name of the scheme that simulates the model.
        dt: The largest step that was used.
        method: "likelihood" or "moments".
        log_likelihood: That of all points but each track's first, or None. Of two models for the
            same data, prefer the one with the lower `aic`.
        approximation: What stands in for the true likelihood, or None if nothing does.
        observation_noise: The standard deviation that was given or fitted, or None.
        residuals: By likelihood, each point less its forecast, over the forecast's standard
            deviation, shaped like the tracks. By moments, each statistic's miss in standard errors.
        ts: The tracks' times, if the residuals have them.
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
    method: str = "moments"
    log_likelihood: float | None = None
    approximation: str | None = None
    observation_noise: Any = None
    residuals: np.ndarray | None = None
    ts: np.ndarray | None = None
    _tree: StateTree | None = None

    @property
    def aic(self) -> float | None:
        """Akaike's criterion: twice the count of fitted numbers, less twice the log-likelihood."""
        if self.log_likelihood is None:
            return None
        return 2 * (len(self.covariance) - self.log_likelihood)

    def comparison(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """The (simulated, observed) clouds that `plot` draws, by label."""
        return jax.device_get(self._simulate())

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did NOT converge"
        misfit = "" if self.misfit is None else f", misfit {self.misfit:.3g}"
        how = f"{self.scheme}, dt={self.dt:.3g}"
        how = how if self.log_likelihood is None else f"log-likelihood {self.log_likelihood:.2f}"
        lines = [
            f"Fit of {type(self.model).__name__}: {state} in {len(self.losses) - 1} steps "
            f"({how}{misfit})"
        ]
        with np.printoptions(precision=4, threshold=12):
            for name, value in self.params.items():
                text = _with_error(value, self.stderr[name])
                note = " (at a bound)" if name in self.at_bound else ""
                lines.append(f"  {name} = {text}{note}")
        if self.unidentified:
            lines.append(f"  The data cannot fix or tell apart: {', '.join(self.unidentified)}")
        if self.approximation:
            lines.append(f"  The likelihood is approximate: {self.approximation}.")
        return "\n".join(lines)


class Outcome(NamedTuple):
    """Why a fit has not converged, and whether a warning has explained its misfit."""

    fit: Fit
    doubt: str | None
    is_explained: bool = False


def _with_error(value: Any, error: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g} ± {error:.2g}"
    if isinstance(value, jax.Array | np.ndarray):
        return f"{value} ± {error}"
    if isinstance(value, PerParticle):
        errors = named_leaves(error)
        return ", ".join(f"{k} {_with_error(v, errors[k])}" for k, v in named_leaves(value).items())
    return type(value).__name__
