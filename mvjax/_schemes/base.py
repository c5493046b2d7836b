"""What a scheme is, and what it is given to make one step."""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from mvjax._core.dynamics import Dynamics
from mvjax._core.errors import UnsupportedError, is_traced
from mvjax._core.measure import Context, Measure
from mvjax._noise.brownian import brownian
from mvjax._noise.field import Instant, NoiseField


class Fault(enum.IntFlag):
    """What can go wrong in a run, other than a particle blowing up."""

    RATE_BOUND = enum.auto()
    NOT_COMMUTING = enum.auto()
    PARAMETER = enum.auto()
    SAVE_AT = enum.auto()
    ZERO_RATE = enum.auto()

    def where(self, failed: Any) -> Array:
        return jnp.where(jnp.any(failed), jnp.int32(self), jnp.int32(0))


class Cloud(NamedTuple):
    """One system's state. Particles lie along the last axis, so that they vectorise."""

    x: Array
    score: Array | None  # See `Context.score`.
    faults: Array

    def moved(self, x: Array) -> "Cloud":
        return self._replace(x=x)

    def flagged(self, fault: Fault, failed: Any) -> "Cloud":
        return self._replace(faults=self.faults | fault.where(failed))


class Scheme(eqx.Module):
    """A time-stepping method.

    Attributes:
        strong_order: The rate in dt of the root-mean-square error of paths.
        weak_order: The rate in dt of the error of expectations. For a model with `growth`
            0 nothing is tamed, and it is at least 1.
    """

    strong_order: ClassVar[float]
    weak_order: ClassVar[float]
    _takes_random_batches: ClassVar[bool] = False

    @abc.abstractmethod
    def _step(self, step: "Step", cloud: Cloud) -> Cloud:
        """Move the cloud from `step.start` to `step.stop`."""

    @abc.abstractmethod
    def _tame(self, dt: Array, drift: Array, x: Array, growth: Any) -> Array:
        """Rein in a drift that grows like |x|^(growth + 1)."""


@dataclasses.dataclass(frozen=True)
class Step:
    """One step of length `dt`, or the part of it between two instants."""

    scheme: Scheme
    dynamics: Dynamics
    field: NoiseField
    dt: Array
    start: Instant
    stop: Instant

    @property
    def t(self) -> Array:
        return self.field.time(self.start)

    @property
    def h(self) -> Array:
        """The length of this step, which is `dt` unless it is cut short."""
        return self.since_start(self.stop)

    def since_start(self, instant: Instant) -> Array:
        dtype = self.field.dtype
        return (instant.in_cells(dtype) - self.start.in_cells(dtype)) * self.field.noise_dt

    def halves(self) -> tuple["Step", "Step"]:
        dtype = self.field.dtype
        cells = (self.start.in_cells(dtype) + self.stop.in_cells(dtype)) / 2
        middle = Instant(jnp.floor(cells).astype(jnp.int32), cells % 1)
        return dataclasses.replace(self, stop=middle), dataclasses.replace(self, start=middle)

    def measure(self, cloud: Cloud, *, stepping: bool = True) -> Measure:
        """The empirical measure of a cloud. An observer's, not `stepping`, tames nothing."""
        context = Context(
            self.field.shard,
            score=cloud.score,
            watched=watched(self.dynamics.sources, cloud.x) if cloud.score is not None else None,
            tame=Partial(self._tame) if stepping else None,
            partners=Partial(self._partners) if self.scheme._takes_random_batches else None,
            pairwise=stepping and self.dynamics.pairwise,
        )
        return Measure(cloud.x.T, context)

    @property
    def _tame(self) -> Callable[..., Array]:
        return lambda *args: self.scheme._tame(self.dt, *args)

    @property
    def _partners(self) -> Callable[..., Array]:
        return lambda *args: self.field.partners(*args)  # noqa: PLW0108 (a hashable wrapper)

    def drift(self, t: Array, x: Array, mu: Measure) -> Array:
        """The whole drift of one particle: b1 tamed, b2, and less the compensator."""
        local = self._tame(self.dynamics.local_drift(t, x), x, self.dynamics.model.growth)
        return local + self.dynamics.untamed_drift(t, x, mu)

    def dw(
        self, until: Instant | None = None, *, index: Array | None = None, common: bool = False
    ) -> Array:
        """The Brownian increments from `start` to `stop`, or to `until`."""
        dynamics = self.dynamics
        shape = dynamics.noise_shape(dynamics.common_diffusion if common else dynamics.diffusion)
        increment = brownian(self.field, shape, until or self.stop, index=index, common=common)
        if self.start.fraction is not None:
            increment -= brownian(self.field, shape, self.start, index=index, common=common)
        return increment[..., 0] if common else increment

    def refuse_common_noise(self) -> None:
        if self.dynamics.has_common_noise:
            raise UnsupportedError(
                f"{type(self.scheme).__name__} cannot keep its order with common noise, which "
                "makes the law itself rough in time. Use scheme=mv.TamedEuler()."
            )


def watched(sources: Any, x: Any) -> Any:
    """What single paths have no derivative for. With a state-dependent rate, that is all."""
    return [(s._count_parameters, x if s._state_dependent else None) for s in sources]


def needs_score(sources: Any) -> bool:
    """Whether a derivative could change which jumps happen, so that paths need their likelihood."""
    return is_traced(watched(sources, None)) or any(s._state_dependent for s in sources)
