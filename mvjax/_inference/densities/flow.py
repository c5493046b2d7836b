"""How a Gaussian moves between jumps.

Each step averages the drift, its slope and the noise over the Gaussian at the step's middle, and
solves that linear equation exactly. So a linear model is exact at any step, a stiff one is stable,
and a covariance stays positive.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._inference.densities.coefficients import BATCHED, CoefficientArgs, Coefficients
from mvjax._inference.densities.marks import Marks
from mvjax._inference.densities.matrices import (
    added,
    applied,
    congruence,
    exponentials,
    identity_like,
    outer,
    product,
    sigma_points,
)


class Gaussian(NamedTuple):
    """Means `(d, J, B)` and covariances `(d, d, J, B)`: J Gaussians at each of B `CoefficientArgs`.

    If they are not None, `slope` follows how the mean depends on the start, and `hazard` the
    integral of the jump rate.
    """

    mean: Array
    cov: Array
    slope: Any = None
    hazard: Any = None

    @classmethod
    def at(cls, x: Array) -> "Gaussian":
        return cls(x, jnp.zeros((len(x), *x.shape)))

    def with_slope(self) -> "Gaussian":
        return self._replace(slope=identity_like(self.cov))


# (the times, the Gaussians then) -> the coefficients' arguments
Locate = Callable[[Array, Gaussian], CoefficientArgs]


def over_points(
    f: Callable[[CoefficientArgs, Array], Any], at: CoefficientArgs, points: Array
) -> Any:
    """`f` at points `(d, ..., B)`, where `at` has arguments for each of the B."""
    each = f
    for _ in range(points.ndim - 2):
        each = jax.vmap(each, (None, -1), -1)
    return jax.vmap(each, (BATCHED, -1), -1)(at, points)


@dataclasses.dataclass(frozen=True)
class Flow:
    """Moves Gaussians. With `diffusion_approximation`, jumps count as noise of the same two
    moments.

    `is_linear` says that one evaluation of the coefficients is enough for a step.
    """

    coefficients: Coefficients
    marks: Marks
    is_linear: bool
    diffusion_approximation: bool = False

    def __call__(
        self, state: Gaussian, locate: Locate, t: Array, span: Array, count: ArrayLike
    ) -> Gaussian:
        h = span / count

        def step(k: Array, start: Gaussian) -> Gaussian:
            def stage(j: Any, centre: Gaussian) -> Gaussian:
                at = locate(t + (k + j / 2) * h, centre)
                return self._advanced(start, centre, at, h * (j + 1) / 2)

            return stage(1, start) if self.is_linear else lax.fori_loop(0, 2, stage, start)

        return lax.fori_loop(0, count, step, state)

    def _advanced(
        self, start: Gaussian, centre: Gaussian, at: CoefficientArgs, h: Array
    ) -> Gaussian:
        drift, slope, noise, rate = self._averages(at, centre)
        decay, reach, gained = exponentials(slope, noise, h)
        return Gaussian(
            start.mean + applied(reach, drift + applied(slope, start.mean - centre.mean)),
            congruence(decay, start.cov) + gained,
            None if start.slope is None else product(decay, start.slope),
            None if start.hazard is None else start.hazard + h * rate,
        )

    def _averages(self, at: CoefficientArgs, state: Gaussian) -> PyTree:
        """The coefficients averaged over sigma points.

        One outside the model's domain counts as the centre.
        """
        if self.is_linear and self.coefficients.has_even_rates():
            return over_points(self._local, at, state.mean)
        points, weights = sigma_points(state.mean, state.cov)

        def average(values: Array) -> Array:
            parts = [values[..., q, :, :] for q in range(len(weights))]
            kept = [jnp.where(jnp.isfinite(part), part, parts[0]) for part in parts]
            return added(w * part for w, part in zip(weights, kept, strict=True))

        return jax.tree.map(average, over_points(self._local, at, points))

    def _local(self, at: CoefficientArgs, x: Array) -> tuple[Array, Array, Array, Any]:
        coefficients, has_jumps = self.coefficients, bool(self.marks.parts)
        field = coefficients.velocity if self.diffusion_approximation else coefficients.drift

        def along(axis: Any) -> tuple[Array, Array]:
            return jax.jvp(lambda x: field(at, x), (x,), (axis,))

        drift, slope = jax.vmap(along, out_axes=(None, 1))(np.eye(len(x)))
        noise = coefficients.variance(at, x)
        if self.diffusion_approximation and has_jumps:
            jump_moments = self.marks.jump_moments(at, x)
            noise += (jump_moments.rate * (jump_moments.cov + outer(jump_moments.mean))).sum(-1)
        rate = self.marks.total_rate(at, x) if has_jumps else None
        return drift, jnp.where(jnp.isfinite(slope), slope, 0), noise, rate
