"""What a scheme is given: the times, the coefficients, the measure and the noise of one step."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.linalg import VectorField
from mvjax._equation.measure import Measure, each, lift
from mvjax._equation.model import noise_term
from mvjax._solver.noise import area_signs
from mvjax._solver.step import apply_jumps
from mvjax._solver.step.cloud import Cloud
from mvjax._solver.step.jump_adapted import between_jumps
from mvjax._solver.step.raw_step import RawStep

Feature = Literal[
    "diffusion", "common_diffusion", "x_in_diffusion", "x_in_uncompensated_jumps", "mu_in_noise"
]


class Step:
    """One step of one system, as `Scheme.step` receives it.

    The coefficients take one particle, and arrays of all particles have them along the last axis.
    `move` is all that an explicit one-stage scheme needs. The engine applies the walls afterwards.

    Examples:
        >>> class Heun(mv.Scheme):  # For additive noise.
        ...     def step(self, step, cloud):
        ...         def drift(t, at):
        ...             return step.each(lambda x, mu: step.drift(t, x, mu), at)
        ...
        ...         end = mv.Euler().step(step, cloud)
        ...         change = drift(step.t + step.h, end) - drift(step.t, cloud)
        ...         return end.moved(end.x + change * step.h / 2)
        >>> mv.solve(model, law, n=500, t1=1, dt=2**-5, scheme=Heun(), key=key).final.shape
        (500,)
    """

    def __init__(self, _raw: RawStep) -> None:
        self._raw = _raw

    @property
    def t(self) -> Array:
        """The time at which the step begins."""
        return self._raw.t

    @property
    def h(self) -> Array:
        """The length of this step. It is `dt`, unless the run starts, saves or ends within it."""
        return self._raw.h

    @property
    def dt(self) -> Array:
        """The run's step, on which a truncation or a tamer should depend."""
        return self._raw.dt

    def halves(self) -> tuple["Step", "Step"]:
        """The first and the second half of the step, each with its share of the same noise."""
        first, second = self._raw.halves()
        return Step(first), Step(second)

    def has(self, feature: Feature) -> bool:
        """Whether the model has a feature, so that a scheme can skip work that is not needed.

        Args:
            feature: "diffusion"; "common_diffusion"; "x_in_diffusion", if g depends on x;
                "x_in_uncompensated_jumps", if jumps depend on x and some are not compensated;
                or "mu_in_noise", if g, γ or a jump rate depends on the law.
        """
        info = self._raw.info
        match feature:
            case "diffusion":
                return info.has_diffusion
            case "common_diffusion":
                return info.has_common_noise
            case "x_in_diffusion":
                return info.diffusion_depends_on_x
            case "x_in_uncompensated_jumps":
                sources = self._raw.dynamics.jumps.sources
                uncompensated = not all(s.compensated for s in sources)
                return info.has_integers or (info.jumps_depend_on_x and uncompensated)
            case "mu_in_noise":
                return info.noise_depends_on_law
        raise ValueError(f"There is no feature {feature!r}. Choose from {get_args(Feature)}.")

    def measure(self, cloud: Cloud) -> Measure:
        """The `mu` of a cloud, which may be that of a stage."""
        return self._raw.measure(cloud)

    def drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """One particle's whole drift: `local_drift` plus `mean_field_drift`."""
        return self._raw.drift(t, x, mu)

    def local_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """b1, after the scheme's `tame`. `mu` tells it which particle asks."""
        return self._raw.local_drift(t, x, mu)

    def mean_field_drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """b2, less the jumps' compensator, and with Itô's correction for Stratonovich noise."""
        return self._raw.mean_field_drift(t, x, mu)

    def noise(self, t: Array, x: Array, mu: Measure, dw: Array, *, common: bool = False) -> Array:
        """g dw for one particle, whether g is a diagonal or a matrix. With `common`, g0 dw."""
        if not self.has("common_diffusion" if common else "diffusion"):
            return jnp.zeros_like(x)
        g, at = self.diffusion(t, x, mu, common=common)
        return noise_term(g(at), dw, x)

    def diffusion(
        self, t: Array, x: Array, mu: Measure, *, common: bool = False
    ) -> tuple[VectorField, Array]:
        """g, or with `common` g0, in a form that a scheme can differentiate.

        Returns:
            g as a function of the particle alone, and the point at which to take it. That is x,
                but where g is a root near its zero, no gradient of the run passes through it.
        """
        raw = self._raw
        g = raw.dynamics.common_diffusion if common else raw.dynamics.diffusion
        return raw.tamed_diffusion(g, t, x, mu), raw.stop_gradient_near_root(t, x, mu)

    def dw(self, *, common: bool = False) -> Array:
        """Every particle's Brownian increment over the step. Runs with one `noise_dt` share them.

        With `common` they are those of g0, which are the same for all particles.
        """
        return self._raw.for_all(self._raw.dw(common=True)) if common else self._raw.dw()

    def spare_dw(self, *, common: bool = False) -> Array:
        """An independent copy of `dw`, which is no part of the path. Stages can share it."""
        return self._raw.spare_dw(common=common)

    def spare_signs(self, count: int) -> Array:
        """`(count, N)` independent signs, such as a weak scheme takes in place of Lévy areas."""
        return area_signs(self._raw.noise, count)

    def each(
        self, f: Callable[..., Any], cloud: Cloud, *arrays: Any, mu: Measure | None = None
    ) -> Any:
        """Call `f(x, mu, *entries)` for every particle, with its own entries of `arrays`.

        Args:
            f: A function of one particle, which may return any pytree.
            cloud: The particles.
            *arrays: Pytrees of arrays with an entry for each particle, such as `dw()`.
            mu: The measure. The default is the cloud's.

        Returns:
            What `f` returned, with the particles along the last axis.
        """
        mu = self.measure(cloud) if mu is None else mu
        return lift(lambda mu, x, *entries: f(x, mu, *entries), mu, cloud.x, *arrays)

    def each_alone(self, f: Callable[..., Any], cloud: Cloud, *arrays: Any) -> Any:
        """As `each`, for an `f` that needs `mu` only for `local_drift`. It compiles sooner."""
        return each(lambda mu, x, *rest: f(x, mu, *rest), self.measure(cloud), cloud.x, *arrays)

    def move(
        self, cloud: Cloud, change: Callable[[Array, Measure, Array], Array], at: Any = None
    ) -> Cloud:
        """Add `change(x, mu, dw)` to every particle, and with it the jumps and the common noise.

        Args:
            cloud: The particles at the step's start. `mu` is their measure.
            change: One particle's move by the drift and by its own Brownian increment `dw`.
            at: A function of one particle. If given, `change`, the jumps and the common noise all
                see `at(x)` in place of x.
        """
        raw = self._raw if at is None else dataclasses.replace(self._raw, point=at)
        mu, dw = self.measure(cloud), self.dw() if self.has("diffusion") else None
        shared = raw.dw(common=True) if self.has("common_diffusion") else None

        def moved(mu: Measure, x: Array, dw: Array | None, jump: Array) -> Array:
            y = raw.point(x)
            total = change(y, mu, jnp.zeros_like(x) if dw is None else dw) + jump
            if shared is not None:
                total += self.noise(self.t, y, mu, shared, common=True)
            return x + total

        return apply_jumps.with_jumps(raw, cloud, mu, lambda x, sums: lift(moved, mu, x, dw, sums))

    def jumps(
        self, cloud: Cloud, share: Array | None = None, seen: ArrayLike | None = None
    ) -> tuple[Cloud, Array]:
        """The sum of each particle's jumps in the step, to add yourself.

        Args:
            cloud: The particles at the step's start.
            share: For a scheme with two stages, the first one's share of the step. The sums before
                and after it then lie along a new first axis.
            seen: How much of its earlier jumps in the step a jump starts from: 1 takes them in
                turn. It may be shaped like `cloud.x`. By default all are taken at the step's start,
                unless the state has an integer leaf.

        Returns:
            The cloud to go on from, which has not moved but has noted the jumps, and the sums.
        """
        raw, mu = self._raw, self.measure(cloud)
        if seen is None and raw.info.has_integers and not raw.info.has_stable_increments:
            seen = 1.0
        if share is None and seen is None:
            nothing = cloud.moved(jnp.zeros_like(cloud.x))
            sums = apply_jumps.add_jumps(raw, nothing, raw.t, mu, at=cloud.x)
            return sums.moved(cloud.x), sums.x
        shape = cloud.x.shape if share is not None and jnp.ndim(share) > 1 else cloud.x.shape[-1:]
        shares = jnp.broadcast_to(1 if share is None else share, shape)
        seen = None if seen is None else jnp.broadcast_to(seen, cloud.x.shape)
        cloud, parts = apply_jumps.jumps_either_side(raw, cloud, mu, shares, seen)
        return cloud, parts.sum(axis=0) if share is None else parts

    def add_jumps(self, cloud: Cloud, t: Array, mu: Measure, at: Cloud | None = None) -> Cloud:
        """The jumps alone, as a part of a splitting.

        Args:
            cloud: The particles before the jumps.
            t: The time at which γ is taken.
            mu: The measure at which it is taken.
            at: The particles at which it is taken. By default a jump starts where the last ended.
        """
        return apply_jumps.add_jumps(self._raw, cloud, t, mu, at=None if at is None else at.x)

    def between_jumps(self, cloud: Cloud, flow: Callable[..., Array]) -> Cloud:
        """A jump-adapted step: each particle flows to its next jump, jumps, and flows on.

        Args:
            cloud: The particles at the step's start. `mu` is their measure throughout.
            flow: `flow(x, mu, t, h, dw)` is where a particle at x and t ends after the time h
                without jumps, in which its Brownian motion moves by dw.
        """
        return between_jumps(self._raw, cloud, flow)
