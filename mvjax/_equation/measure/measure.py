"""The empirical measure `mu` that coefficients and observers receive."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.settings import with_engine_settings
from mvjax._base.state_tree import names_leaves
from mvjax._base.trees import replace_fields
from mvjax._compiler.usercode import UserFunction
from mvjax._equation.measure import reweighting
from mvjax._equation.measure.approximation import Approximation, Kernel, approximate
from mvjax._equation.measure.carried import SELECTION
from mvjax._equation.measure.conditional import conditional_mean
from mvjax._equation.measure.ensemble import Context, Ensemble, Weighting
from mvjax._equation.measure.expectations import circular_mean, covariance, expectation, variance
from mvjax._equation.measure.graphs import neighbour_sum
from mvjax._equation.measure.hits import hits_in
from mvjax._equation.measure.misspelling import no_such_method
from mvjax._equation.measure.pairs import streamed_mean
from mvjax._equation.measure.periods import Periods
from mvjax._equation.measure.ranks import interpolated_quantile, share_below
from mvjax._equation.measure.shard import Shard


class Measure(eqx.Module):
    """The empirical measure of a cloud of particles, `(N,)` or `(N, d)`.

    Inside a model, whatever does not depend on `x` is computed once a step. If the state has named
    leaves, so have `mean()`, `var()` and the particles that your functions get, and `mu["q"]` is
    the law of one leaf.

    Args:
        particles: `(N,)` or `(N, d)`, or a dict of `(N, ...)` arrays. A run makes its own measure,
            so this serves to try a model's methods.

    Examples:
        >>> mu = mv.Measure([0.0, 1.0, 2.0, 5.0])
        >>> print(mu.mean(), mu.var(), mu.cdf(1.0), mu.quantile(0.5))
        2.0 3.5 0.5 1.5
    """

    _ensemble: Ensemble
    _for_trees: ClassVar[type["Measure"]]  # The subclass in `named.py`, which sets this.

    def __new__(cls, particles: Any = None, *more: Any, **options: Any) -> Any:
        is_tree = cls is Measure and names_leaves(particles)
        return super().__new__(cls._for_trees if is_tree else cls)

    @with_engine_settings
    def __init__(self, particles: Any, _context: Context | None = None) -> None:
        x = jnp.asarray(particles)
        if x.ndim not in {1, 2} or x.size == 0:
            raise ValueError(f"The particles have shape {x.shape}. Pass (N,) or (N, d), N ≥ 1.")
        context = _context or Context(Shard(len(x)))
        self._ensemble = Ensemble(x.T.astype(jnp.result_type(x, 1.0)), context)

    @property
    def n(self) -> int:
        """The number of particles."""
        return self._ensemble.shard.n

    @property
    @with_engine_settings
    def particles(self) -> Array:
        """All particles, `(N,)` or `(N, d)`. On several devices this gathers them."""
        if self._ensemble.weighting is not Weighting.EQUAL:
            raise ValueError(
                "These particles have weights, which mu.particles would leave out. Use expect, or "
                "take the particles of the measure that this one came from, or a run's sol.xs."
            )
        return self._ensemble.pathwise(self._ensemble.gathered().T, "mu.particles")

    def mean(self) -> Array:
        """E x."""
        return self._ensemble.mean

    @with_engine_settings
    def circular_mean(self, *, near: ArrayLike | None = None, period: Any = None) -> Array:
        """The mean of a cloud on a circle, which is right also where it lies across the seam.

        A coordinate that does not wrap round gets its plain mean. A cloud that is spread evenly
        round the circle has no mean, and gets any point.

        Args:
            near: A point, to which the result is brought nearest by whole periods. So
                `mu.circular_mean(near=x) - x` is the shortest way from x to the mean. By default
                the result lies within the walls, or between 0 and `period`.
            period: One length, or one for each coordinate, where None is no circle. The default is
                that of the model's `mv.Periodic`.

        Returns:
            A point.

        Raises:
            ValueError: If no coordinate has a period.

        Examples:
            >>> mu = mv.Measure([340.0, 350.0, 10.0, 20.0, 0.0])
            >>> print(mu.mean(), mu.circular_mean(period=360, near=300.0).round())
            144.0 360.0
        """
        ensemble = self._of_mass_one("circular_mean")
        frame = ensemble.x.shape[:-1], ensemble.x.dtype
        periods = ensemble.periods if period is None else Periods.given(period, *frame)
        if not periods.axes:
            raise ValueError(
                "circular_mean needs a period. Return mv.Periodic(low, high) from the model's "
                "boundary, or pass one, as in mu.circular_mean(period=2 * jnp.pi)."
            )
        mean = circular_mean(ensemble, periods)
        return mean if near is None else periods.nearest(mean, jnp.asarray(near, mean.dtype))

    @with_engine_settings
    def var(self) -> Array:
        """The variance of each coordinate, dividing by N."""
        return variance(self._of_mass_one("var"))

    @with_engine_settings
    def cov(self) -> Array:
        """The `(d, d)` covariance matrix, dividing by N. For scalar particles, the variance."""
        return covariance(self._of_mass_one("cov"))

    @with_engine_settings
    def expect(self, f: Callable[[Array], Any]) -> Any:
        """The mean of `f(y)` over the particles y.

        Args:
            f: A function of one particle, which may return any pytree.

        Returns:
            The same structure.

        Examples:
            >>> mu = mv.Measure([0.0, 1.0, 2.0, 5.0])
            >>> print(mu.expect(lambda y: y**2))
            7.5
        """
        return expectation(self._ensemble, f)

    @with_engine_settings
    def cdf(self, x: ArrayLike) -> Array:
        """The share of particles at or below `x`, for 1-D particles."""
        return share_below(self._ensemble, x)

    @with_engine_settings
    def quantile(self, q: ArrayLike) -> Array:
        """The `q`-quantile of 1-D particles, interpolated as `numpy.quantile` does."""
        return interpolated_quantile(self._of_mass_one("quantile"), q)

    @with_engine_settings
    def convolve(
        self,
        kernel: Kernel,
        x: ArrayLike,
        *,
        growth: float = 0,
        method: Approximation | None = None,
    ) -> Any:
        """The mean of `kernel(x - y)` over the particles y, at one point `x`.

        Args:
            kernel: A function of one displacement.
            x: One point. Use `jax.vmap` for several.
            growth: The q for which the kernel grows like |r|^(q+1). If positive, the scheme
                tames the kernel pair by pair, as it tames b1.
            method: `mv.CellList`, `mv.RandomBatch` or `mv.ParticleMesh`. The default is exact,
                in O(N²) time and O(N) memory.

        Returns:
            What `kernel` returns.

        Raises:
            ValueError: If `method` does not suit the particles' dimension, or the scheme.

        Examples:
            >>> mu = mv.Measure([0.0, 1.0, 2.0, 5.0])
            >>> print(mu.convolve(jnp.abs, 1.0))
            1.5
        """
        x = jnp.asarray(x, self._ensemble.x.dtype)
        tamed = self._tamed(kernel, growth)
        if method is None:
            return streamed_mean(self._ensemble, lambda y: tamed(x - y))
        return approximate(method, self._ensemble, tamed, x)

    @with_engine_settings
    def neighbours(self, adjacency: Any, f: Callable[[Array], Any]) -> Any:
        """The sum over j of `adjacency[i, j] * f(y_j)`, where i is the particle that asks.

        In `observe` no particle asks, so the result has a row for each.

        Args:
            adjacency: `(N, N)`: an array, or a sparse matrix of SciPy's or JAX's. A sparse one
                costs in proportion to its entries.
            f: A function of one particle, which may use x and return any pytree.

        Returns:
            What `f` returns.

        Raises:
            ValueError: If the matrix is not `(N, N)`.

        Examples:
            >>> mu = mv.Measure([0.0, 1.0, 2.0, 5.0])
            >>> print(mu.neighbours(np.eye(4, k=1), lambda y: y))
            [1. 2. 5. 0.]
        """
        return neighbour_sum(self._ensemble, adjacency, f)

    @with_engine_settings
    def conditional(
        self,
        f: Callable[[Array], Any],
        *,
        given: Callable[[Array], Any],
        at: ArrayLike,
        bandwidth: Any = None,
    ) -> Any:
        """E[f(y) | given(y) = at], by regression with a Gaussian kernel. O(N) for all particles.

        Args:
            f: A function of one particle, which may return any pytree.
            given: A function of one particle that returns one number.
            at: One value, or an array of them, whose axes then come first in the result. Far from
                all particles, the result is that of the nearest.
            bandwidth: The kernel's standard deviation. The default is 0.9 N^(-1/5) times that of
                `given`, with outliers left out.

        Returns:
            What `f` returns.

        Raises:
            ValueError: If `given` returns several numbers, or the measure is not normalised.

        Examples:
            >>> mu = mv.Measure([0.0, 1.0, 2.0, 5.0])
            >>> print(mu.conditional(jnp.square, given=lambda y: y, at=5.0, bandwidth=0.1).round())
            25.0
        """
        return conditional_mean(self._of_mass_one("conditional"), f, given, at, bandwidth)

    @with_engine_settings
    def weighted(self, weight: Callable[[Array, Any], Any]) -> Self:
        """The measure in which the particle y has the mass `weight(y, other) / N`.

        `other` is that particle's model. Weights may have any sign, and are not normalised: so
        `mean()` is the mean of the weight times y.

        Examples:
            >>> mu = mv.Measure([0.0, 1.0, 2.0, 5.0])
            >>> print(mu.weighted(lambda y, other: y > 1).normalised().mean())
            3.5
        """
        return replace_fields(self, _ensemble=reweighting.weighted(self._ensemble, weight))

    @with_engine_settings
    def tilted(self, log_weight: Callable[[Array], Any]) -> Self:
        """The law with weights in proportion to `exp(log_weight(y))`. They cannot overflow.

        Examples:
            >>> mu = mv.Measure([0.0, 1.0, 2.0, 5.0])
            >>> print(mu.tilted(lambda y: 100 * y).mean())
            5.0
        """
        return replace_fields(
            self, _ensemble=reweighting.tilted(self._of_mass_one("tilted"), log_weight)
        )

    @with_engine_settings
    def normalised(self) -> Self:
        """The measure divided by its `mass`, such as one population's law."""
        return replace_fields(self, _ensemble=reweighting.normalised(self._ensemble))

    @with_engine_settings
    def mass(self) -> Array:
        """The mean weight, which is 1 unless the measure is `weighted`."""
        return reweighting.mass(self._ensemble)

    @with_engine_settings
    def absorbed(self) -> Array:
        """The share of particles that a wall has absorbed. They stay there, and count in `mu`."""
        hits = hits_in(self._ensemble.context.carried)
        return 0 * self.mass() if hits is None else self._ensemble.average(hits.absorbed)

    @with_engine_settings
    def surviving(self) -> Self:
        """The law of the particles that are not absorbed. If there are none, it gives NaN."""
        return replace_fields(self, _ensemble=reweighting.surviving(self._ensemble))

    @with_engine_settings
    def flux(self) -> Array:
        """The absorptions and resets in the last step, per particle and unit time. At first, 0."""
        hits = hits_in(self._ensemble.context.carried)
        return 0 * self.mass() if hits is None else self._ensemble.average(hits.flux)

    @with_engine_settings
    def log_growth(self) -> Array:
        """The log of the total weight that selection has gained since the start, or else 0.

        With killing it is the log of the chance to survive.
        """
        shared = self._ensemble.context.carried.per_system.get(SELECTION)
        return 0 * self.mass() if shared is None else shared["log_growth"]

    @with_engine_settings
    def past(self, tau: ArrayLike) -> "Measure":
        """The measure at the time t - `tau`, in a model's methods. The run keeps only what is read.

        So `mu.past(tau).mean()` needs no memory for the particles. Before `t0` they are at their
        start, or where `history` puts them.

        Args:
            tau: A delay of 0 or more, on the grid or off it. It may be a field, and be fitted.
        """
        memory, tau = self._memory_for("past", tau)
        return self if memory is None else memory.measure(self, tau)

    @with_engine_settings
    def own_past(self, tau: ArrayLike) -> Any:
        """This particle at the time t - `tau`, in a model's methods. See `past`."""
        memory, tau = self._memory_for("own_past", tau)
        return self._ensemble.asker if memory is None else memory.own(self, tau)

    @property
    @with_engine_settings
    def functionals(self) -> Any:
        """In `observe`, the joint law of the run's functionals so far, and of the particle "x".

        Its points are dicts, so `mu.functionals.mean()["cost"]` is a mean, and
        `mu.functionals["cost"]` a measure.
        """
        if (joint_law := self._ensemble.context.joint_law) is None:
            raise ValueError(
                "mu.functionals is only for observe, in a run with functionals=. Pass some, as in "
                '{"cost": mv.Integral(f)}. A value that the model reads belongs in the state.'
            )
        return joint_law(self)

    if TYPE_CHECKING:

        def __getitem__(self, name: Any) -> Self: ...  # Only if the state has named leaves.

    else:  # A type checker would take it that every name exists.

        def __getattr__(self, name: str) -> Any:
            raise AttributeError(no_such_method(name, Measure))

    def _at(self, t: Array, x: Array) -> Self:
        """The measure as a model's method gets it."""
        context = replace_fields(self._ensemble.context, now=(t, x))
        return replace_fields(self, _ensemble=replace_fields(self._ensemble, context=context))

    def _memory_for(self, purpose: str, tau: Any) -> tuple[Any, Any]:
        if np.ndim(tau):
            raise ValueError(f"mu.{purpose} takes one delay. Call it once for each.")
        if (context := self._ensemble.context).memory is None:
            return None, tau
        if context.now is None or (memory := context.memory()) is None:
            raise ValueError(
                f"{purpose} works only in a model's methods, and on the mu that they are given. "
                "Write mu.past(tau).weighted(...), and not the other way round. For observe, save "
                "the present at earlier times."
            )
        return memory, tau

    def _marginal(self, coordinates: range) -> Self:
        return replace_fields(self, _ensemble=self._ensemble.marginal(coordinates))

    def _of_mass_one(self, purpose: str) -> Ensemble:
        if self._ensemble.weighting is Weighting.FREE:
            raise ValueError(
                f"{purpose} needs a law, but the weights of mu.weighted are not normalised. If "
                f"none is negative, write mu.weighted(...).normalised().{purpose}."
            )
        return self._ensemble

    def _tamed(self, kernel: Kernel, growth: float) -> Kernel:
        tame, dtype = self._ensemble.context.tame, self._ensemble.x.dtype
        checked = UserFunction("The kernel", kernel)

        def force(r: Array) -> Array:
            return jnp.asarray(checked(r), dtype)

        return force if tame is None else lambda r: tame(force, r, growth)
