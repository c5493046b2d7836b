"""A loss as a function of the parameter vector, with its slope and its curvature."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.autodiff import forbid_derivative
from mvjax._compiler.runtime import filter_jit
from mvjax._compiler.usercode import call_plainly
from mvjax._equation.model import jump_sources, score_params
from mvjax._inference.common import Parameters
from mvjax._inference.moments.experiments import Draw, Experiment, as_floats
from mvjax._inference.moments.simulating import Steps
from mvjax._inference.optimize import Derivatives

Loss = Callable[[Array, Array], Array]

_TANGENTS_AT_ONCE = 8
_WEAK = 1e-4  # An eigenvalue this far below the largest is within the step's bias.


class Expansion(NamedTuple):
    """The loss to second order at a point. All but `value` are in units of `Parameters.scale`.

    `floor` is the curvature that simulation noise alone could explain. `gradient_on` gives the
    gradient with other steps or another draw.
    """

    value: float
    gradient: np.ndarray
    curvature: np.ndarray
    floor: np.ndarray
    gradient_on: Callable[[Steps, Draw], np.ndarray]

    def derivatives(self, scale: np.ndarray) -> Derivatives:
        """Those of minus the loss, in the parameters' own units."""
        scores, information = -self.gradient / scale, self.curvature / np.outer(scale, scale)
        return Derivatives(scores[:, None], information, 0 * scale, scale, self.floor)


class SimulatedLoss(abc.ABC):
    def __init__(self, parameters: Parameters, experiment: Experiment, key: Array) -> None:
        self.parameters, self.experiment, self.key = parameters, experiment, key
        self.steps = experiment.steps_for(parameters.model)
        self._value = filter_jit(self.loss)
        self._value_and_grad = filter_jit(jax.value_and_grad(self.loss))

    @property
    def draw(self) -> Draw:
        return self.key, self.experiment.sample

    @property
    def other_noise(self) -> Draw:
        return jax.random.fold_in(self.key, 2**31), self.experiment.sample

    @abc.abstractmethod
    def loss(self, theta: Array, steps: Steps, draw: Draw) -> Array: ...

    @abc.abstractmethod
    def expand(self, theta: np.ndarray) -> Expansion: ...

    def value(self, theta: np.ndarray) -> float:
        return float(self._value(as_floats(theta), self.steps, self.draw))

    def misses(self, theta: np.ndarray) -> np.ndarray | None:
        """The residuals, if the loss has any."""
        return None

    def misfit(self, theta: np.ndarray) -> float | None:
        misses = self.misses(theta)
        return (
            None if misses is None else 2 * _half_square(misses) / max(len(misses) - len(theta), 1)
        )

    def slope(self, theta: np.ndarray, *on: Any) -> tuple[float, np.ndarray]:
        """The value and the unscaled gradient, by reverse mode."""
        value, gradient = self._value_and_grad(as_floats(theta), *(on or (self.steps, self.draw)))
        return float(value), np.asarray(gradient, float)


def _half_square(residuals: Any) -> float:
    return float(np.square(residuals).sum() / 2)


class MomentLoss(SimulatedLoss):
    """Half the sum of the squared residuals, with the Gauss-Newton curvature."""

    def __init__(self, parameters: Parameters, experiment: Experiment, key: Array) -> None:
        super().__init__(parameters, experiment, key)
        self._residuals, self._jacobian = filter_jit(self.residuals), filter_jit(self.jacobian)
        self._last: tuple[tuple[object, ...], Expansion] | None = None

    def residuals(self, theta: Array, steps: Steps, draw: Draw) -> Array:
        return self.experiment.residuals(self.parameters.apply(theta), steps, draw)

    def jacobian(self, theta: Array, steps: Steps, draw: Draw) -> Array:
        def column(direction: Array) -> Array:
            return jax.jvp(lambda at: self.residuals(at, steps, draw), (theta,), (direction,))[1]

        batch = min(len(theta), _TANGENTS_AT_ONCE)
        directions = jnp.eye(-(-len(theta) // batch) * batch, len(theta), dtype=theta.dtype)
        return lax.map(column, directions, batch_size=batch)[: len(theta)].T

    def loss(self, theta: Array, steps: Steps, draw: Draw) -> Array:
        return jnp.sum(self.residuals(theta, steps, draw) ** 2) / 2

    def value(self, theta: np.ndarray) -> float:
        return _half_square(self.misses(theta))

    def misses(self, theta: np.ndarray) -> np.ndarray:
        return np.asarray(self._residuals(as_floats(theta), self.steps, self.draw), float)

    def expand(self, theta: np.ndarray) -> Expansion:
        """The last one is kept, because the standard errors need it again where a search ends."""
        inputs = theta, self.steps, self.experiment.sample
        if self._last is None or not all(map(operator.is_, inputs, self._last[0])):
            self._last = inputs, self._expanded(theta)
        return self._last[1]

    def _expanded(self, theta: np.ndarray) -> Expansion:
        at, scale = as_floats(theta), self.parameters.scale(theta)
        first, second = (
            np.asarray(self._jacobian(at, self.steps, draw), float) * scale
            for draw in (self.draw, self.other_noise)
        )
        jacobian, noise = (first + second) / 2, (first - second) / 2

        def gradient_on(steps: Steps, draw: Draw) -> np.ndarray:
            return np.asarray(self._residuals(at, steps, draw), float) @ jacobian

        curvature = jacobian.T @ jacobian
        # A curvature of 4 is a standard error of half the parameter's size.
        weak = np.clip(_WEAK * curvature.trace(), 1e-9, 4.0)
        floor = 6 * noise.T @ noise + weak * np.eye(len(theta))
        residuals = self.misses(theta)
        return Expansion(
            _half_square(residuals), residuals @ jacobian, curvature, floor, gradient_on
        )


class CustomLoss(SimulatedLoss):
    """The user's loss, summed over pairs of clouds, with the curvature by finite differences."""

    _NUDGE = 0.05

    def __init__(
        self, parameters: Parameters, experiment: Experiment, key: Array, loss: Loss
    ) -> None:
        super().__init__(parameters, experiment, key)
        self.compare = functools.partial(call_plainly, "loss", loss)

    def loss(self, theta: Array, steps: Steps, draw: Draw) -> Array:
        model = self.parameters.apply(theta)
        pairs = self.experiment.pairs(model, steps, draw)
        pairs = forbid_derivative(
            pairs,
            score_params(jump_sources(model), theta),
            "A loss on clouds has no derivative in a jump rate, or in what the rate depends on. "
            "Leave loss out: the default one has.",
        )
        fine = jnp.isfinite(sum(simulated.sum() for simulated, _ in pairs.values()))
        total = sum(self.compare(jnp.nan_to_num(a), b) for a, b in pairs.values())
        if jnp.ndim(total) != 0:
            raise ValueError("loss(simulated, observed) must return one number. Sum its result.")
        return jnp.where(fine, total, jnp.nan)

    def expand(self, theta: np.ndarray) -> Expansion:
        scale = self.parameters.scale(theta)

        def hessian(draw: Draw) -> np.ndarray:
            rows = []
            for fd_step in np.diag(self._NUDGE * scale):
                up, down = (self.parameters.move(theta, sign * fd_step) for sign in (1, -1))
                rise = self.slope(up, self.steps, draw)[1] - self.slope(down, self.steps, draw)[1]
                rows.append(rise * scale / ((up - down) / scale).sum())
            return (np.array(rows) + np.array(rows).T) / 2

        def gradient_on(steps: Steps, draw: Draw) -> np.ndarray:
            return self.slope(theta, steps, draw)[1] * scale

        first, second = hessian(self.draw), hessian(self.other_noise)
        sizes, axes = np.linalg.eigh(first - second)
        floor = 2 * (axes * np.abs(sizes)) @ axes.T + _WEAK * abs(first.trace()) * np.eye(
            len(theta)
        )
        value, gradient = self.slope(theta)
        return Expansion(value, gradient * scale, (first + second) / 2, floor, gradient_on)
