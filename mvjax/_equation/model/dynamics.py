"""A model's coefficients for one particle, as the schemes use them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mvjax._base.numerics import root_mean_square, safe_root
from mvjax._compiler.jaxpr import FlatJaxpr, any_index_out_of_range, dependence
from mvjax._compiler.usercode import UserFunction, call_plainly
from mvjax._equation.measure import Measure, weigh
from mvjax._equation.model.boundary import walls_of
from mvjax._equation.model.box import Box
from mvjax._equation.model.ito import stratonovich_drift
from mvjax._equation.model.jumps import Jumps, jump_sources
from mvjax._equation.model.leaves import integer_coordinates
from mvjax._equation.model.model import (
    Model,
    StratonovichModel,
    defines,
    method_of,
    noise_growth_of,
)
from mvjax._equation.model.particle_params import particle_model, particle_params_of, representative
from mvjax._equation.model.shapes import Frame


class Dynamics:
    """The drifts, the diffusions and the `jumps`, for particles of one shape and dtype.

    Each coefficient takes one particle. Where particles have parameters of their own, `mu` says
    which particle that is. Outside a run, `noise_dt` is None.
    """

    def __init__(
        self, model: Model, frame: Frame, noise_dt: Any = None, walled: bool = False
    ) -> None:
        self.model, self.shape, self.dtype = model, frame.shape, frame.dtype
        self.noise_dt, self.walled, self.has_particle_params = (
            noise_dt,
            walled,
            bool(particle_params_of(model)),
        )
        self.jumps = Jumps(model, frame, jump_sources(model, noise_dt, frame))
        self.shapes = self.jumps.shapes
        if defines(model, "compensator"):
            self.jumps.check_own_compensator()
        names = "local_drift", "mean_field_drift", "diffusion", "common_diffusion"
        self._b1, self._b2, self._g, self._g0 = (method_of(model, name) for name in names)
        self.has_diffusion = defines(model, "diffusion") or bool(self.jumps.small)
        self.has_common_noise = defines(model, "common_diffusion")
        self.noise_growth, self.integers = noise_growth_of(model), integer_coordinates(model)

    def box(self, mu: Measure | None = None) -> Box:
        """The walls of the query particle of `mu`, or without `mu` those of any particle."""
        model = representative(self.model) if mu is None else particle_model(self.model, mu)
        return Box(walls_of(model) if self.walled else (), self.shapes)

    def local_drift(self, t: Array, x: Array, mu: Measure | None = None) -> Array:
        """b1. `mu` only says which particle asks, in a model with per-particle values."""
        if self.has_particle_params and isinstance(self._b1, UserFunction):
            return self.shapes.like_x("local_drift", self._b1(t, x, mu))
        return self.shapes.like_x("local_drift", self._b1(t, x))

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """b2."""
        return self.shapes.like_x("mean_field_drift", self._b2(t, x, mu))

    def feynman_kac_rate(self, t: Array, x: Array, mu: Measure) -> Array:
        rate = method_of(self.model, "feynman_kac_rate")(t, x, mu)
        if (
            isinstance(rate, dict | None)
            or jnp.shape(rate) not in {(), (1,)}
            or jnp.iscomplexobj(rate)
        ):
            raise ValueError(
                f"{self.shapes.name}.feynman_kac_rate must return one real number for a particle. "
                "Sum it over the coordinates."
            )
        return jnp.asarray(rate, self.dtype).reshape(())

    def compensated_mean_field_drift(
        self, t: Array, x: Array, mu: Measure, noise_taming: Array | None = None
    ) -> Array:
        """b2, less the compensator, plus the mean of uncompensated small jumps.

        For Stratonovich noise it has Itô's correction. `noise_taming` is the factor that tames the
        noise.
        """
        drift = self.mean_field_drift(t, x, mu) - weigh(
            self.jumps.compensator(t, x, mu), noise_taming
        )
        for k, (mean, _) in self.jumps.small.items():
            if mean is not None:
                drift += weigh(
                    jnp.asarray(mean, self.dtype) * self.jumps.slope(k, t, x, mu), noise_taming
                )
        if isinstance(self.model, StratonovichModel):
            drift += weigh(
                self._ito_correction(t, x, mu), None if noise_taming is None else noise_taming**2
            )
        return drift

    def _ito_correction(self, t: Array, x: Array, mu: Measure) -> Array:
        drift = jnp.zeros_like(x)
        for name, g in (("diffusion", self._g), ("common_diffusion", self._g0)):

            def checked(x: Array, name: str = name, g: Any = g) -> Array:
                return self.shapes.like_g(name, g(t, x, mu))

            if dependence(checked, x):
                drift += stratonovich_drift(checked, x)
        return drift

    def mean_velocity(self, t: Array, x: Array, mu: Measure) -> Array:
        """How a particle moves on average: both drifts, and the jumps that are not compensated."""
        drift = self.local_drift(t, x, mu) + self.compensated_mean_field_drift(t, x, mu)
        return drift + self.jumps.uncompensated_mean(t, x, mu)

    def diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        """g, shaped like x if it is diagonal. Small jumps add a column each."""
        g = self.shapes.like_g("diffusion", self._g(t, x, mu))
        if not self.jumps.small:
            return g
        columns = []
        if defines(self.model, "diffusion"):
            columns.append(g if g.ndim == 2 else jnp.diag(g.ravel()))
        for k, (_, level) in self.jumps.small.items():
            columns.append(level.astype(self.dtype) * self.jumps.slope(k, t, x, mu).reshape(-1, 1))
        return jnp.concatenate(columns, axis=1)

    def has_root_in_noise(self, t: Array, x: Array, mu: Measure) -> bool:
        """Whether g or g0 takes a root of the state, so that it may be infinitely steep."""
        return any(
            isinstance(g, UserFunction) and g.takes_root(t, x, mu) for g in (self._g, self._g0)
        )

    def common_diffusion(self, t: Array, x: Array, mu: Measure) -> Array:
        """g0."""
        return self.shapes.like_g("common_diffusion", self._g0(t, x, mu))

    def diffusion_level(self, t: Array, x: Array, mu: Measure) -> Array:
        """Each coordinate's standard deviation from g and g0, over √time."""
        gs = [self.diffusion(t, x, mu)]
        gs += [self.common_diffusion(t, x, mu)] if self.has_common_noise else []
        return _length([g.T.reshape(-1, *x.shape) for g in gs])

    def noise_level(self, t: Array, x: Array, mu: Measure) -> Array:
        """Each coordinate's standard deviation from g, g0 and the jumps, over √time."""
        rows = [self.diffusion_level(t, x, mu)[None]]
        for k in range(len(self.jumps.sources)):
            sizes, masses = self.jumps.weighted_sizes(k, t, x, mu)
            rows.append((sizes.T * safe_root(masses)).T)
        return _length(rows)

    def noise(self, t: Array, x: Array, mu: Measure) -> Any:
        """g, and each source's γ at the mark 0 with its intensity."""
        jumps = [
            (
                self.jumps.size(k, t, x, mu, jnp.asarray(z)),
                self.jumps.sources[k].intensity(t, x, mu),
            )
            for k, z in enumerate(self.jumps.zero_marks)
        ]
        return self.diffusion(t, x, mu), jumps

    def reads_past_an_end(self, t: Array, x: Array, mu: Measure) -> Array:
        """Whether a drift or a diffusion uses an index that is out of range."""
        model, others = (
            particle_model(self.model, mu),
            ("mean_field_drift", "diffusion", "common_diffusion"),
        )

        def as_written() -> Any:
            return model.local_drift(t, x), [getattr(model, name)(t, x, mu) for name in others]

        return any_index_out_of_range(call_plainly(type(model).__name__, FlatJaxpr.of, as_written))

    def all_coefficients(self, t: Array, x: Array, mu: Measure) -> Any:
        """Everything that a step evaluates. Checkpoints store these values, in this order."""
        drifts = self.local_drift(t, x, mu), self.compensated_mean_field_drift(t, x, mu)
        return drifts, self.common_diffusion(t, x, mu), self.noise(t, x, mu)


def _length(blocks: list[Array]) -> Array:
    """The Euclidean norm of all rows together, coordinate by coordinate."""
    rows = jnp.concatenate(blocks)
    return jnp.abs(rows[0]) if len(rows) == 1 else len(rows) ** 0.5 * root_mean_square(rows)


def noise_term(g: Array, dw: Array, x: Array) -> Array:
    """g dW, for a diagonal or a matrix g."""
    if g.ndim < 2:
        return g * dw
    if len(dw) <= 4:  # Unrolled, the product fuses into the step.
        return sum(g[:, j] * dw[j] for j in range(len(dw))).reshape(x.shape)  # type: ignore[union-attr]
    return jnp.matmul(g, dw, precision="highest").reshape(x.shape)
