"""Lower a simulated loss: by Levenberg and Marquardt's method, or by an optimiser of optax's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from mvjax._inference.moments.experiments import as_floats
from mvjax._inference.moments.objectives import MomentLoss, SimulatedLoss
from mvjax._inference.optimize import (
    Derivatives,
    Iterate,
    Objective,
    StepBudget,
    levenberg_marquardt,
)

_LONGEST = 0.7  # Step, as a share of a parameter's size.
_RETREATS = 10


def descend(
    objective: SimulatedLoss,
    theta: np.ndarray,
    optimizer: Any,
    max_steps: int,
    record: Callable[[float], None],
) -> np.ndarray:
    """Lower the loss from `theta`, for at most `max_steps` steps."""
    if optimizer is None and isinstance(objective, MomentLoss):
        squares, budget = _LeastSquares(objective), StepBudget(max_steps, lambda v: record(-v))
        return levenberg_marquardt(squares, squares.at(theta), budget).theta
    return _by_gradient(objective, theta, optimizer, max_steps, record)


class _LeastSquares(Objective):
    """Minus the loss of the moments, for Levenberg and Marquardt's method."""

    is_costly = True
    roughness = 2.0

    def __init__(self, loss: MomentLoss) -> None:
        self.loss, self.parameters = loss, loss.parameters

    def at(self, u: np.ndarray) -> Iterate:
        value = self.loss.value(u)
        return Iterate(u, -value if np.isfinite(value) else -np.inf)

    def derivatives(self, iterate: Iterate) -> Derivatives:
        return self.loss.expand(iterate.u).derivatives(self.parameters.scale(iterate.u))

    def step_limits(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        longest = _LONGEST * self.parameters.scale(u)
        return self.parameters.move(u, -longest) - u, self.parameters.move(u, longest) - u

    def pinned(self, u: np.ndarray, derivatives: Derivatives) -> np.ndarray:
        return self.parameters.pinned(u, -derivatives.gradient)


def _by_gradient(
    objective: SimulatedLoss,
    theta: np.ndarray,
    given: Any,
    max_steps: int,
    record: Callable[[float], None],
) -> np.ndarray:
    """Descend with optax.

    The default, L-BFGS, backtracks. A user's optimiser takes its steps as given.
    """
    import optax  # It takes a while to import.

    parameters, path = objective.parameters, [theta]
    scale = parameters.scale(theta)
    default = optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0))
    optimizer = optax.with_extra_args_support(given or default)
    state = optimizer.init(as_floats(theta / scale))

    def value_fn(u: ArrayLike) -> Any:
        return objective.loss(u * as_floats(scale), objective.steps, objective.draw)

    value, gradient = objective.slope(theta)
    for _ in range(max_steps):
        gradient = as_floats(gradient * scale * ~parameters.pinned(theta, gradient))
        extra = {"value": as_floats(value), "grad": gradient, "value_fn": value_fn}
        update, state = optimizer.update(gradient, state, as_floats(theta / scale), **extra)
        step = np.asarray(update, float)
        if given is None:
            step *= -np.sign(step @ gradient) * min(_LONGEST / (np.abs(step).max() or 1), 1)
        for retreat in range(_RETREATS):
            trial = parameters.move(theta, step * scale / 3**retreat)
            reached, slope = objective.slope(trial)
            if np.isfinite([reached, *slope]).all() and (given is not None or reached < value):
                break
        else:
            break
        theta, value, gradient = trial, reached, slope
        record(value)
        path.append(theta)
        if len(path) > 5 and (np.ptp(path[-6:], axis=0) < 1e-4 * scale).all():
            break
    return theta
