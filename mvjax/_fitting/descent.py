"""The optax loop, and the two optimisers that need no learning rate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import optax

from mvjax._fitting.experiments import as_floats
from mvjax._fitting.objectives import Local, Moments, Objective, informative

_LONGEST = 0.7  # Step, as a share of a parameter's size.
_RETREATS = 10


def gauss_newton() -> optax.GradientTransformationExtraArgs:
    """Levenberg-Marquardt steps along the directions that the data inform."""

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        sizes, axes, _ = informative(extra["local"], extra["free"])
        damping = 0.0
        while True:
            step = -axes @ (gradient @ axes / (sizes + damping))
            if np.abs(step).max() <= extra["radius"]:
                return step, state
            damping = max(2 * damping, sizes.min() / 4)

    return optax.GradientTransformationExtraArgs(lambda params: (), update)


def descend(
    objective: Objective,
    theta: np.ndarray,
    optimizer: Any,
    max_steps: int,
    record: Callable[[float], None],
) -> np.ndarray:
    """Lower the loss from `theta`, for at most `max_steps` steps."""
    if optimizer is None and isinstance(objective, Moments):
        return _by_curvature(objective, theta, max_steps, record)
    return _by_gradient(objective, theta, optimizer, max_steps, record)


def _by_curvature(
    objective: Objective, theta: np.ndarray, max_steps: int, record: Callable[[float], None]
) -> np.ndarray:
    parameters, optimizer, radius = objective.parameters, gauss_newton(), _LONGEST
    for _ in range(max_steps):
        local, scale = objective.expand(theta), parameters.scale(theta)
        if not np.isfinite(local.curvature).all():
            break
        free = ~parameters.pinned(theta, local.gradient)
        for _ in range(_RETREATS):
            extra: Any = {"local": local, "free": free, "radius": radius}
            step: Any = optimizer.update(local.gradient, (), **extra)[0]
            trial = parameters.move(theta, step * scale)
            value = objective.value(trial)
            # Within a standard error or two, the loss's roughness can exceed the gain.
            if value < local.value or (_gain(local, step) < 2 and value < local.value + 2):
                break
            radius = np.abs(step).max() / 3
        else:
            break
        theta, radius = trial, min(2 * radius, _LONGEST)
        record(value)
        if _gain(local, step) < 0.05:
            break
    return theta


def _gain(local: Local, step: np.ndarray) -> float:
    return float(-local.gradient @ step)


def _by_gradient(
    objective: Objective,
    theta: np.ndarray,
    given: Any,
    max_steps: int,
    record: Callable[[float], None],
) -> np.ndarray:
    """The user's optimiser takes its steps as they come. The default, L-BFGS, backtracks."""
    parameters, path = objective.parameters, [theta]
    scale = parameters.scale(theta)
    default = optax.chain(optax.scale_by_lbfgs(), optax.scale(-1.0))
    optimizer = optax.with_extra_args_support(given or default)
    state = optimizer.init(as_floats(theta / scale))

    def value_fn(u: Any) -> Any:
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
