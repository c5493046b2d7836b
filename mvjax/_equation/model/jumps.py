"""A model's jumps for one particle: their sources, γ and its compensator."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._compiler.jaxpr import Dependence, dependence
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.usercode import call_plainly
from mvjax._equation.laws import LevyMeasure, Source, draw_shape, sampled_rule, source_of
from mvjax._equation.measure import Measure
from mvjax._equation.model.compensator import MarkIntegral, integrate, is_centred
from mvjax._equation.model.model import Model, defines, method_of
from mvjax._equation.model.particle_params import particle_params_of, representative
from mvjax._equation.model.particle_rates import for_all_particles
from mvjax._equation.model.sample import SampleMeasure
from mvjax._equation.model.shapes import Frame, Shapes


def jump_sources(
    model: Model, noise_dt: Any = None, frame: Frame | None = None
) -> tuple[Source, ...]:
    """A source for each of the model's Lévy measures, in a run with this `noise_dt`.

    With the run's `frame`, a stable source is drawn by exact increments if γ is linear in z.
    """
    if not defines(model, "levy_measure"):
        return ()
    unlike = particle_params_of(model)
    measures = _measures_of(representative(model) if unlike else model)
    if unlike:
        parts = [lambda own, k=k: _measures_of(own)[k] for k in range(len(measures))]
        measures = tuple(for_all_particles(model, part) for part in parts)
    sources = tuple(source_of(each, noise_dt) for each in measures)
    if frame is None or all(source.tail_index is None for source in sources):
        return sources
    return tuple(_suited(model, sources, k, frame) for k in range(len(sources)))


def _suited(model: Model, sources: tuple[Source, ...], k: int, frame: Frame) -> Source:
    if (source := sources[k]).tail_index is None:
        return source
    jumps, x = Jumps(model, frame, sources), np.zeros(frame.shape, frame.dtype)

    def size(z: Array) -> Array:
        points = jnp.stack([x, x])
        mu = SampleMeasure(points, frame.n, model)
        return jumps.size(k, jnp.zeros((), frame.dtype), points[0], mu, z)

    if dependence(size, jumps.zero_marks[k]) == Dependence.LINEAR:
        return source.if_linear()
    if source.whole_increments:
        raise ValueError(
            "A Stable with a vector of scales needs a jump that is linear in z. Return a tuple of "
            "Stable from levy_measure, one for each coordinate."
        )
    return source


def _measures_of(model: Model) -> tuple[LevyMeasure, ...]:
    measure = call_plainly(f"{type(model).__name__}.levy_measure", model.levy_measure)
    measures = tuple(measure) if isinstance(measure, tuple | list) else (measure,)
    if not measures or not all(isinstance(each, LevyMeasure) for each in measures):
        raise TypeError(
            f"{type(model).__name__}.levy_measure returned {measure!r}. Return a Lévy measure, "
            "such as mv.CompoundPoisson(rate, marks), or a tuple of them."
        )
    return measures


class Jumps:
    """γ and its integrals, for these sources."""

    def __init__(self, model: Model, frame: Frame, sources: tuple[Source, ...]) -> None:
        self.model, self.name, self.dtype = model, type(model).__name__, frame.dtype
        self.shapes, self.sources = Shapes(self.name, frame.shape, frame.dtype), sources
        self._jump, self._compensator = (method_of(model, name) for name in ("jump", "compensator"))
        self.several = bool(self.sources) and isinstance(
            representative(model).levy_measure(), tuple | list
        )

    @functools.cached_property
    def small(self) -> dict[int, tuple[Any, Any]]:
        """The drift and the noise level of each source of infinite activity, by index."""
        return {
            k: small for k, source in enumerate(self.sources) if (small := source.small_jumps())
        }

    def size(self, source: int, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        """γ of one source."""
        if not self.several:
            return self.shapes.like_x("jump", self._jump(t, x, mu, z))
        # The other entries are never used. If one is, NaN shows it.
        marks = [jnp.full_like(mark, jnp.nan) for mark in self.zero_marks]
        marks[source] = z
        return self.shapes.like_x("jump", self._all_jumps(t, x, mu, tuple(marks))[source])

    def slope(self, source: int, t: Array, x: Array, mu: Measure) -> Array:
        """∂γ/∂z at z = 0, which is how small jumps act."""
        zero = jnp.zeros((), self.dtype)
        return jax.jvp(self._of_mark(source, t, x, mu), (zero,), (zero + 1,))[1]

    def compensator(self, t: Array, x: Array, mu: Measure) -> Array:
        """∫ γ ν(dz) over the compensated sources."""
        if defines(self.model, "compensator"):
            return self.shapes.like_x("compensator", self._compensator(t, x, mu))
        return self.integral(t, x, mu)

    def integral(self, t: Array, x: Array, mu: Measure) -> Array:
        """The compensator by quadrature, whether or not the model has its own."""
        result = jnp.zeros_like(x)
        for k, source in enumerate(self.sources):
            if source.compensated and (mean := self.mean_jump(k, t, x, mu).value) is not None:
                result += jnp.asarray(source.intensity(t, x, mu), self.dtype) * mean
        return result

    def mean_jump(self, source: int, t: Array, x: Array, mu: Measure) -> MarkIntegral:
        """The integral of γ over one source's marks, without its intensity."""
        gamma = self._of_mark(source, t, x, mu)
        quadrature = functools.partial(self.quadrature, source)
        return integrate(gamma, self.sources[source], quadrature, self.zero_marks[source], [t, x])

    def has_mean(self, source: int, t: Array, x: Array, mu: Measure) -> bool:
        """False if the trace shows that γ is linear in marks whose mean is 0."""
        gamma, zero = self._of_mark(source, t, x, mu), self.zero_marks[source]
        return not (
            is_centred(self.sources[source]) and dependence(gamma, zero) == Dependence.LINEAR
        )

    @functools.cached_property
    def zero_marks(self) -> list[Array]:
        """A mark of the right shape for each source."""
        return [np.zeros(draw_shape(s.marks), self.dtype) for s in self.sources]  # type: ignore[misc]

    def quadrature(self, source: int) -> tuple[Array, Array]:
        """The nodes and weights of one source."""
        rule = self.sources[source].quadrature()
        if rule is None:
            raise ValueError(
                f"{self.name}'s mark law has no quadrature, so ∫ γ ν(dz) cannot be computed. "
                "Give the law a quadrature() method, give the model a compensator(self, t, x, "
                "mu), or pass compensated=False. Built-in laws have one up to 5 dimensions."
            )
        nodes, weights = (jnp.asarray(part, self.dtype) for part in rule)
        if weights.ndim != 1 or nodes.shape != (len(weights), *self.zero_marks[source].shape):
            raise ValueError(
                f"The mark law's quadrature gave shapes {nodes.shape} and {weights.shape}. "
                "Return (nodes, weights), with one mark and one weight for each node."
            )
        return nodes, weights

    def weighted_sizes(self, source: int, t: Array, x: Array, mu: Measure) -> tuple[Array, Array]:
        """γ of one source at typical marks, and the mass that ν gives each."""
        if self.sources[source].quadrature() is None:
            rule = sampled_rule(self.sources[source].marks)
            nodes, weights = (jnp.asarray(part, self.dtype) for part in rule[:2])
        else:
            nodes, weights = self.quadrature(source)
        sizes = jax.vmap(self._of_mark(source, t, x, mu))(nodes)
        return sizes, weights * jnp.asarray(self.sources[source].intensity(t, x, mu), self.dtype)

    def uncompensated_mean(self, t: Array, x: Array, mu: Measure) -> Array:
        """∫ γ ν(dz) over the sources that are not compensated, which acts as a drift."""
        mean = jnp.zeros_like(x)
        for k, source in enumerate(self.sources):
            if not source.compensated:
                sizes, masses = self.weighted_sizes(k, t, x, mu)
                mean += masses @ sizes
        return mean

    def _of_mark(self, source: int, t: Array, x: Array, mu: Measure) -> Callable[[Array], Array]:
        """γ as a function of z, for marks that no particle has drawn."""
        return without_effects(functools.partial(self.size, source, t, x, mu))

    def _all_jumps(self, t: Array, x: Array, mu: Measure, marks: tuple[Array, ...]) -> Any:
        jumps = self._jump(t, x, mu, marks)
        if not isinstance(jumps, tuple | list) or len(jumps) != len(marks):
            raise TypeError(
                f"{self.name} has {len(marks)} sources of jumps, so z is a tuple of that many "
                "marks. Return a tuple from jump too, in which entry k uses only z[k]."
            )
        return jumps

    def check_own_compensator(self) -> None:
        if self.small or all(source.whole_increments for source in self.sources):
            raise ValueError(
                f"{self.name} has jumps of infinite activity, whose compensator depends on the "
                "cutoff. Remove compensator: the quadrature handles it."
            )
        if not any(source.compensated for source in self.sources):
            raise ValueError(
                f"{self.name} defines compensator, but its jumps have compensated=False. "
                "Remove one of the two."
            )
