"""What the model and the scheme do in one step to a sample of P particles with d coordinates."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from mvjax._base.numerics import centre_and_spread, ulp_of
from mvjax._base.trees import all_numbers, take_last
from mvjax._equation.measure import Measure, tamed_by
from mvjax._equation.model import DriftJacobians, Sample, drift_jacobians, fd_step_for
from mvjax._solver.step import Scheme, TamedCoefficients

_LAW_POINTS = 32  # The particles that stand in for the law, and at which Jacobians are taken.
_LAST_STEPS = 8  # A particle that would drift into a wall within so many steps is as good as there.


class LocalError(NamedTuple):
    """What one step leaves out of each coordinate's move. Each field is `(d,)` lengths."""

    mean: Array
    covariance: Array  # With x, divided by the spread of x.
    noise: Array  # The standard deviation of the noise that is left out.

    def bound(self, spread: Array) -> Array:
        """The most that one step can add to the relative error of a mean or a variance."""
        return (abs(self.mean) + 2 * abs(self.covariance)) / spread + (self.noise / spread) ** 2


class SampleStats(NamedTuple):
    """What all monitors need to know of the samples. The lengths are `(samples, d)`."""

    valid: Array  # Whether the run reached the sample with finite particles.
    centre: Array
    spread: Array
    ulp: Array  # The mean gap between neighbouring floats at the particles.
    noise_move: Array  # The standard deviation of a step's Brownian move.
    is_shared: Array  # Whether all particles have one value, and their drifts keep it so.
    jacobians: DriftJacobians  # Times dt.

    @property
    def is_narrow(self) -> Array:
        """Whether each coordinate's spread is only a few floats."""
        return self.spread < 16 * self.ulp

    def ever(self, condition: Array, *, after_start: bool = False) -> bool:
        """Whether `(samples, ...)` conditions hold anywhere in a valid sample. It is not traced."""
        first = int(after_start)
        return bool(condition[first:][self.valid[first:]].any())


class StepCoefficients(NamedTuple):
    """Each is `(P, d)`. A pair of drifts is b1 and the rest."""

    drifts: tuple[Array, Array]  # As the model gives them.
    tamed_drifts: tuple[Array, Array]
    diffusion_level: Array
    noise_level: Array  # With the jumps, if the noise is tamed.
    noise_taming: Array  # The factor by which it is.


class Probe:
    """One `sample` of a run of `n` particles, taken at the time `t`.

    Attributes:
        x: Its points, `(P, d)`.
        few: The part of it that stands in for the law.
        mu: That law.
        all_samples: The run's samples, stacked.
        observe: The run's observer, if a monitor has asked for it.
    """

    def __init__(
        self,
        scheme: Scheme,
        tamed: TamedCoefficients,
        n: int,
        t: Array,
        sample: Sample,
        all_samples: Sample,
        observe: Callable[[Array, Measure], PyTree] | None,
    ) -> None:
        self.scheme, self.tamed, self.dynamics, self.dt = scheme, tamed, tamed.dynamics, tamed.dt
        self.n, self.t, self.sample, self.all_samples = n, t, sample, all_samples
        self.observe = observe
        self.few, self.x = sample.few(_LAW_POINTS), sample.points.reshape(len(sample.points), -1)
        self.mu = self.few.measure(n, self.dynamics.model)
        self.centre, self.spread, self.standardised = standardise(self.x)

    @functools.cached_property
    def coefficients(self) -> StepCoefficients:
        found = self.sample.each(self._coefficients_at, self.mu)
        return jax.tree.map(lambda a: a.reshape(self.x.shape), found)

    @functools.cached_property
    def noise_moves(self) -> Array:
        """The standard deviation of each particle's Brownian move, `(P, d)`."""
        found = self.coefficients
        return jnp.sqrt(self.dt) * found.diffusion_level * found.noise_taming

    @functools.cached_property
    def stats(self) -> SampleStats:
        moves = self.dt * jnp.add(*self.coefficients.drifts)
        differs = (moves != moves[0]).astype(moves.dtype)
        ulp, noise, drift, differs = particle_means(
            ulp_of(self.x), self.noise_moves, jnp.abs(moves), differs
        )
        valid, is_shared = jnp.isfinite(self.spread).all(), self.spread + noise + differs == 0
        fd_step = fd_step_for(self.spread, ulp, noise, drift)
        lengths = self.centre, self.spread, ulp, noise
        few = self._staying().few(_LAW_POINTS)
        jacobians = drift_jacobians(self.dynamics, self.t, few, self.n, fd_step)
        per_step = jax.tree.map(lambda rate: self.dt * rate, jacobians)
        return SampleStats(valid, *lengths, is_shared, per_step)

    def _staying(self) -> Sample:
        """The sample, with another particle in place of each that its drift is about to stop.

        A neuron's spike is far too fast for any step, but the reset forgets how it went.
        """
        if not self.dynamics.box().stopping:
            return self.sample

        def leaves(x: Array, mu: Measure, move: Array) -> Array:
            ahead = x.ravel() + _LAST_STEPS * move
            return (self.dynamics.box(mu).short_of_stops(ahead) != ahead).any()

        moves = self.dt * jnp.add(*self.coefficients.drifts)
        is_leaving = self.sample.each(leaves, self.mu, moves)
        index = jnp.where(is_leaving, jnp.argmin(is_leaving), jnp.arange(len(moves)))
        return Sample(self.sample.points[index], take_last(self.sample.particle_params, index))

    def all_coefficients(self, t: Array, x: Array, mu: Measure) -> Array:
        """All that a step evaluates for one particle, in one flat array."""
        return all_numbers(self.dynamics.all_coefficients(t, x, mu), self.x.dtype)

    def local_errors(self, lost: Array, lost_noise: Array) -> LocalError:
        """Each particle's, `(P, d)`, from what its move loses. Their mean is the sample's."""
        return LocalError(lost, lost * self.standardised, lost_noise)

    def _coefficients_at(self, x: Array, plain: Measure) -> StepCoefficients:
        dynamics, tamed, t = self.dynamics, self.tamed, self.t
        mu = tamed_by(plain, Partial(tamed.tamer))
        drifts = dynamics.local_drift(t, x, mu), dynamics.compensated_mean_field_drift(t, x, plain)
        tamed_drifts = tamed.local_drift(t, x, mu), tamed.mean_field_drift(t, x, mu)
        level, ones = dynamics.diffusion_level(t, x, mu), jnp.ones_like(x)
        if (factor := tamed.noise_taming(t, x, mu)) is None:
            return StepCoefficients(drifts, tamed_drifts, level, level, ones)
        noise_level = dynamics.noise_level(t, x, mu)
        return StepCoefficients(drifts, tamed_drifts, level, noise_level, factor * ones)


def standardise(x: Array) -> tuple[Array, Array, Array]:
    """The mean and the standard deviation of `(P, d)` points, and the points in those units."""
    centre, spread = centre_and_spread(x)
    return centre, spread, (x - centre) / jnp.where(spread > 0, spread, 1)


def particle_means(*trees: PyTree) -> PyTree:
    """The mean of each `(P, d)` leaf. One reduction for all compiles much sooner than many."""
    leaves, structure = jax.tree.flatten(trees)
    return jax.tree.unflatten(structure, list(jnp.stack(leaves).mean(axis=1)))
