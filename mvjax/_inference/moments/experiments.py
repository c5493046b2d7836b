"""What the losses need from any kind of data."""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._equation.model import Model, ModelInfo, first_step
from mvjax._inference.common import check_can_be_fitted
from mvjax._inference.moments.simulating import Steps
from mvjax._solver.schemes import accurate_scheme
from mvjax._solver.step import Scheme

Pairs = dict[str, tuple[Array, Array]]
Draw = tuple[Array, Any]  # A key, and the data or a bootstrap copy of them.


def as_floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a, jnp.result_type(float)), tree)


class Setup(NamedTuple):
    """The model, and the user's choices of the simulation's size and scheme, if any."""

    model: Model
    n: int | None = None
    scheme: Scheme | None = None


class Experiment(abc.ABC):
    """Data, and the simulation that is compared with them."""

    ts: np.ndarray
    sample: Any

    def __init__(self, setup: Setup, points: np.ndarray, size: int) -> None:
        model, n, scheme = setup
        self.shape, self.points = points.shape[1:], points
        self.info = info = ModelInfo.of(model, self.shape)
        self.scheme = accurate_scheme(model, self.shape, scheme, info)
        check_can_be_fitted(info)
        pairwise = info.measure.sums_over_pairs
        self.n = n or (1000 if pairwise else int(np.clip(4 * size, 16_000, 200_000)))

    def steps_for(self, model: Model) -> Steps:
        """The first steps between observations.

        An implicit scheme starts with few, however stiff.
        """
        step = self.natural_step(model, float(self.ts[0])) / 2
        least = float(np.median(np.diff(self.ts))) / 8 if self.scheme.implicit else 0
        steps = Steps.of(self.ts, max(step, least))
        in_span = math.ceil(np.ptp(self.ts) / (np.diff(self.ts) / steps.counts).min())
        return steps._replace(in_span=in_span) if self.info.delays else steps

    def natural_step(self, model: Model, t: float = 0.0) -> float:
        return first_step(model, as_floats(self.points), t, implicit=self.scheme.implicit)

    def rescaled(self, model: Model, steps: Steps) -> Steps:
        """The steps, for a model that has become much faster or slower than they were made for."""
        return steps

    def copies(self, size: int) -> int:
        return max(round(self.n / size), 1)

    def at_points(self, model: Model) -> Model:
        """The model for a cloud of all `points`."""
        return model

    def held_out(self) -> Any:
        """The sample as it would seem to weights estimated without it, if that is known."""
        return self.sample

    @abc.abstractmethod
    def residuals(self, model: Model, steps: Steps, draw: Draw) -> Array:
        """Simulated less observed statistics, each with a standard error of about 1."""

    @abc.abstractmethod
    def pairs(self, model: Model, steps: Steps, draw: Draw) -> Pairs:
        """Simulated and observed clouds that should share a law, by label."""

    @abc.abstractmethod
    def resample(self, rng: np.random.Generator, key: Array) -> Draw:
        """A draw that differs from the original as another experiment's would."""
