"""A model's coefficients for one particle, with shapes checked and the compensator worked out."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._core.dependence import Dependence, dependence
from mvjax._core.errors import DerivativeError, UnsupportedError, is_traced
from mvjax._core.laws import BuiltInLaw, is_law
from mvjax._core.levy import LevyMeasure
from mvjax._core.measure import Context, Measure, Shard, asked_by, lift
from mvjax._core.model import Model, defines


def jump_sources(model: Model) -> tuple[LevyMeasure, ...]:
    """The model's Lévy measures, as a tuple."""
    if not defines(model, "levy_measure"):
        return ()
    measure = model.levy_measure()
    sources = tuple(measure) if isinstance(measure, tuple | list) else (measure,)
    if not sources or not all(isinstance(source, LevyMeasure) for source in sources):
        raise TypeError(
            f"{type(model).__name__}.levy_measure returned {measure!r}. Return a Lévy measure, "
            "such as mv.CompoundPoisson(rate, marks), or a tuple of them."
        )
    return sources


def draw_shape(law: Any) -> tuple[int, ...]:
    """The shape of one draw from a law."""
    if isinstance(law, BuiltInLaw):
        return law.shape
    return jax.eval_shape(lambda: jnp.asarray(law.sample(jax.random.key(0)))).shape


def particle_shape(x0: Any) -> tuple[int, ...]:
    """The shape of one particle of a law or a cloud."""
    return draw_shape(x0) if is_law(x0) else np.shape(x0)[1:]


def noise_term(g: Array, dw: Array, x: Array) -> Array:
    """g dW, for a diagonal or a matrix g."""
    if g.ndim < 2:
        return g * dw
    if len(dw) <= 4:  # Unrolled, the product fuses into the step.
        return sum(g[:, j] * dw[j] for j in range(len(dw))).reshape(x.shape)  # type: ignore[union-attr]
    return jnp.matmul(g, dw, precision="highest").reshape(x.shape)


def _first_particles(particle: Array, count: int) -> Array:
    return jnp.zeros(count, jnp.int32)


class Dynamics:
    """The coefficients as the schemes use them, for particles of one shape and dtype."""

    def __init__(self, model: Model, shape: tuple[int, ...], dtype: Any, n: int = 2) -> None:
        self.model, self.shape, self.dtype, self.n = model, shape, dtype, n
        self.name = type(model).__name__
        self.sources = jump_sources(model)
        self.several = bool(self.sources) and isinstance(model.levy_measure(), tuple | list)
        self.small = {
            k: small for k, source in enumerate(self.sources) if (small := source._small_jumps())
        }
        self.has_diffusion = defines(model, "diffusion") or bool(self.small)
        self.has_common_noise = defines(model, "common_diffusion")
        if defines(model, "compensator"):
            self._check_own_compensator()

    def local_drift(self, t: Array, x: Array) -> Array:
        """b1."""
        return self._like_x("local_drift", self.model.local_drift(t, x))

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """b2."""
        return self._like_x("mean_field_drift", self.model.mean_field_drift(t, x, mu))

    def untamed_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """b2, less the compensator, plus the mean of uncompensated small jumps."""
        drift = self.mean_field_drift(t, x, mu) - self.compensator(t, x, mu)
        for k, (mean, _) in self.small.items():
            if mean is not None:
                drift += jnp.asarray(mean, self.dtype) * self._jump_slope(k, t, x, mu)
        return drift

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        """g, shaped like x if it is diagonal. Small jumps add a column each."""
        g = self._like_g("diffusion", self.model.diffusion(t, x, mu))
        if not self.small:
            return g
        columns = [g if g.ndim == 2 else jnp.diag(g.ravel())] * defines(self.model, "diffusion")
        for k, (_, level) in self.small.items():
            columns.append(level.astype(self.dtype) * self._jump_slope(k, t, x, mu).reshape(-1, 1))
        return jnp.concatenate(columns, axis=1)

    def common_diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        """g0."""
        return self._like_g("common_diffusion", self.model.common_diffusion(t, x, mu))

    def jump(self, source: int, t: Array, x: Array, mu: Measure, z: Array) -> Array:
        """γ of one source."""
        if not self.several:
            return self._like_x("jump", self.model.jump(t, x, mu, z))
        # The other entries are never used. If one is, NaN shows it.
        marks = [jnp.full_like(mark, jnp.nan) for mark in self.zero_marks]
        marks[source] = z
        return self._like_x("jump", self._all_jumps(t, x, mu, tuple(marks))[source])

    def compensator(self, t: Array, x: Array, mu: Measure) -> Array:
        """∫ γ ν(dz) over the compensated sources."""
        if defines(self.model, "compensator"):
            return self._like_x("compensator", self.model.compensator(t, x, mu))
        return self.integrated_jump(t, x, mu)

    def integrated_jump(self, t: Array, x: Array, mu: Measure) -> Array:
        """The compensator by quadrature, whether or not the model has its own."""
        result = jnp.zeros_like(x)
        for k, source in enumerate(self.sources):
            if source.compensated and (mean := self._mean_jump(k, t, x, mu)) is not None:
                result += jnp.asarray(source._intensity(t, x, mu), self.dtype) * mean
        return result

    @functools.cached_property
    def zero_marks(self) -> list[Array]:
        """A mark of the right shape for each source."""
        return [np.zeros(draw_shape(s._proposal_marks), self.dtype) for s in self.sources]  # type: ignore[misc]

    def noise_shape(self, coefficient: Any) -> tuple[int, ...]:
        """The shape of the dW that goes with `diffusion` or `common_diffusion`."""
        shape = jax.eval_shape(lambda: coefficient(*self.example())).shape
        return shape[1:] if len(shape) == 2 else shape

    def diffusion_depends_on_x(self) -> bool:
        t, x, mu = self.example()
        return bool(dependence(lambda x: self.diffusion(t, x, mu), x))

    def noise_depends_on_law(self) -> bool:
        cloud = jax.ShapeDtypeStruct((self.n, *self.shape), self.dtype)
        return bool(dependence(lambda y: self._noise(*self.example(y)), cloud))

    @functools.cached_property
    def pairwise(self) -> bool:
        """Whether some function that the model passes to `mu.expect` depends on x."""
        seen: list[bool] = []

        @jax.custom_batching.custom_vmap
        def spy(value: Any) -> Any:
            return value

        @spy.def_vmap
        def note(axis_size: int, batched: list[Any], value: Any) -> tuple[Any, Any]:
            seen.append(True)
            return value, batched[0]

        class Spying(Measure):
            def expect(self, f: Any) -> Any:
                return spy(super().expect(f))

        def probe(cloud: Array) -> Any:
            t, _, mu = self.example(cloud, Spying)
            return lift(lambda mu, x: self.all_coefficients(t, x, mu), mu, cloud.T)

        jax.eval_shape(probe, jax.ShapeDtypeStruct((self.n, *self.shape), self.dtype))
        return bool(seen)

    def uses_random_batches(self) -> bool:
        t, x, _ = self.example()
        mu = Measure(jnp.zeros((self.n, *self.shape), self.dtype))
        try:
            jax.eval_shape(lambda: self.all_coefficients(t, x, mu))
        except UnsupportedError:
            return True
        return False

    def diffusion_is_differentiable(self) -> bool:
        t, x, mu = self.example()
        try:
            jax.eval_shape(jax.jacfwd(lambda x: self.diffusion(t, x, mu)), x)
        except DerivativeError:
            return False
        return True

    def all_coefficients(self, t: Array, x: Array, mu: Measure) -> Any:
        drifts = self.local_drift(t, x), self.untamed_drift(t, x, mu)
        return drifts, self.common_diffusion(t, x, mu), self._noise(t, x, mu)

    def example(
        self, cloud: Array | None = None, kind: type[Measure] = Measure
    ) -> tuple[Array, Array, Measure]:
        """Arguments to trace the coefficients with."""
        x = jnp.zeros(self.shape, self.dtype)
        context = Context(Shard(self.n), partners=jax.tree_util.Partial(_first_particles))
        cloud = jnp.zeros((self.n, *self.shape), self.dtype) if cloud is None else cloud
        return jnp.zeros((), self.dtype), x, asked_by(kind(cloud, context), jnp.uint32(0))

    def _noise(self, t: Array, x: Array, mu: Measure) -> Any:
        jumps = [
            (self.jump(k, t, x, mu, jnp.asarray(z)), self.sources[k]._intensity(t, x, mu))
            for k, z in enumerate(self.zero_marks)
        ]
        return self.diffusion(t, x, mu), jumps

    def _all_jumps(self, t: Array, x: Array, mu: Measure, marks: tuple[Array, ...]) -> Any:
        jumps = self.model.jump(t, x, mu, marks)
        if not isinstance(jumps, tuple | list) or len(jumps) != len(marks):
            raise TypeError(
                f"{self.name} has {len(marks)} sources of jumps, so z is a tuple of that many "
                "marks. Return a tuple from jump too, in which entry k uses only z[k]."
            )
        return jumps

    def _jump_slope(self, source: int, t: Array, x: Array, mu: Measure) -> Array:
        zero = jnp.zeros((), self.dtype)
        return jax.jvp(lambda z: self.jump(source, t, x, mu, z), (zero,), (zero + 1,))[1]

    def _mean_jump(self, source: int, t: Array, x: Array, mu: Measure) -> Array | None:
        """The integral of γ over the marks, or None if it is known to be 0."""
        gamma = functools.partial(self.jump, source, t, x, mu)
        zero = self.zero_marks[source]
        kind = dependence(gamma, zero)
        mean = self.sources[source]._mean_mark()
        if mean is not None and kind != Dependence.NONLINEAR:
            if kind == Dependence.LINEAR and not is_traced(mean) and not np.any(mean):
                return None
            return gamma(zero + jnp.asarray(mean, self.dtype))
        nodes, weights = self.quadrature(source)
        if kind == Dependence.LINEAR:
            return gamma(jnp.tensordot(weights, nodes, 1, precision="highest"))
        return (jax.vmap(gamma, out_axes=-1)(nodes) * weights).sum(axis=-1)

    def quadrature(self, source: int) -> tuple[Array, Array]:
        """The nodes and weights of one source."""
        rule = self.sources[source]._quadrature()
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

    def _check_own_compensator(self) -> None:
        if self.small:
            raise ValueError(
                f"{self.name} has jumps of infinite activity, whose compensator depends on the "
                "cutoff. Remove compensator: the quadrature handles it."
            )
        if not any(source.compensated for source in self.sources):
            raise ValueError(
                f"{self.name} defines compensator, but its jumps have compensated=False. "
                "Remove one of the two."
            )

    def _real(self, method: str, value: Any) -> Array:
        if value is None:
            raise TypeError(f"{self.name}.{method} returned None. Add a return statement.")
        value = jnp.asarray(value)
        if jnp.iscomplexobj(value):
            raise TypeError(f"{self.name}.{method} returned complex numbers. Return real ones.")
        return value.astype(self.dtype)

    def _like_x(self, method: str, value: Any) -> Array:
        value = self._real(method, value)
        if value.shape not in {(), self.shape, (1,) * len(self.shape)}:
            raise ValueError(
                f"{self.name}.{method} returned shape {value.shape} for a particle of shape "
                f"{self.shape}. Write it for one particle, and return a scalar or x's shape. "
                "If the model has another dimension, check the shape of x0."
            )
        return jnp.broadcast_to(value, self.shape)

    def _like_g(self, method: str, value: Any) -> Array:
        value = self._real(method, value)
        dim = math.prod(self.shape)
        if value.ndim == 2 and len(value) == dim:
            return value
        if value.shape not in {(), self.shape}:
            raise ValueError(
                f"{self.name}.{method} returned shape {value.shape} for a particle of shape "
                f"{self.shape}. Return a scalar, a diagonal of x's shape, or a ({dim}, m) matrix."
            )
        return jnp.broadcast_to(value, self.shape)
