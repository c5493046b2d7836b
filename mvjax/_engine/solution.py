"""What `solve` returns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from mvjax._accuracy.findings import Finding, findings_of
from mvjax._base.checks import is_traced
from mvjax._base.drawable import Drawable
from mvjax._base.tangents import forbid_derivative
from mvjax._measure.ensemble import NO_PATHWISE_DERIVATIVE
from mvjax._measure.hits import Hits


@dataclasses.dataclass(frozen=True)
class Settings:
    """How a run was made. `structure` holds the model's fields that are not numbers to trace."""

    model: str
    scheme: str
    t0: float
    t1: float
    dt: float
    noise_dt: float
    n: int
    replicas: int | None
    structure: tuple[tuple[str, str], ...] = ()


class Solution(eqx.Module, Drawable):
    """The result of a run. With `replicas=R`, `final`, `xs` and `observed` lead with R.

    Attributes:
        ts: The save times.
        observed: What `observe` returned, stacked over `ts`, or None.
        ok: False if, with `throw=False`, anything went wrong in any replica.
        settings: The model's and the scheme's names, `t0`, `t1`, `dt`, `noise_dt`, `n` and
            `replicas`.
        parameters: The model's parameters, by name.
    """

    ts: Float[Array, " saves"]
    observed: Any
    ok: Bool[Array, ""]
    settings: Settings = eqx.field(static=True)
    parameters: dict[str, Any]
    _key: Array
    _final: Array
    _xs: Array | None
    _score: Array | None = None
    _watched: Any = None
    _verdict: Any = None  # As `weigh_evidence` gives it. None if an older release made the run.
    _own: dict[str, Any] | None = None
    _seeds: Any = None  # As in `Ending`.
    _hits: Hits | None = None

    @property
    def accurate(self) -> Bool[Array, ""]:
        """Whether there are no `findings`. Unlike them, it can be read inside `jit`."""
        if self._verdict is None:
            return np.True_  # type: ignore[return-value]
        return (self._verdict[..., 0] == 0).all(axis=-1)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What a direct call warns of. Under `jit`, return the solution and read them outside."""
        if is_traced(self._verdict):
            raise TypeError(
                "Findings are words, which jit, vmap and grad cannot trace. Return the solution "
                "and read them outside, or use sol.accurate."
            )
        s = self.settings
        return (
            () if self._verdict is None else findings_of(self._verdict, s.scheme, s.t0, s.t1, s.dt)
        )

    @property
    def final(self) -> Float[Array, "..."]:
        """The particles at `t1`: `([R,] N[, d])`."""
        return self._pathwise(self._final, "sol.final")

    @property
    def xs(self) -> Float[Array, "..."] | None:
        """The particles at `ts`: `([R,] S, N[, d])`, or None if the run had `observe`."""
        return self._pathwise(self._xs, "sol.xs")

    @property
    def per_particle(self) -> dict[str, Any]:
        """For each `mv.PerParticle` by name, the particles' values: `([R,] N, ...)`."""
        return self._own or {}

    @property
    def hit_time(self) -> Float[Array, "..."]:
        """When each particle was first absorbed or reset, or infinity: `([R,] N)`."""
        return self._hits_or_none().time

    @property
    def hit_count(self) -> Int[Array, "..."]:
        """How often each particle has been absorbed or reset: `([R,] N)`."""
        return self._hits_or_none().number

    def _hits_or_none(self) -> Hits:
        rows = self.ok.ndim + (self.settings.replicas is not None) + 1
        return self._hits or Hits.none(self._final.shape[:rows], self._final.dtype)

    @property
    def key(self) -> Array:
        """The run's key, in raw form. Pass it to `solve` to continue the same noise."""
        return self._key

    def _pathwise(self, value: Any, name: str) -> Any:
        return forbid_derivative(value, self._watched, NO_PATHWISE_DERIVATIVE.format(name))

    def __repr__(self) -> str:
        s = self.settings
        saved = "particles" if self._xs is not None else "observations"
        return (
            f"Solution({s.model} by {s.scheme}, t from {s.t0:g} to {s.t1:g}, dt={s.dt:g}, final: "
            f"{self._final.dtype}{list(self._final.shape)}, {saved} at {np.shape(self.ts)[-1]} "
            f"times, ok={self.ok})"
        )


class Ending(NamedTuple):
    """What a run hands to one that continues it. `watched` is as in `Context`."""

    particles: Any
    score: Array | None = None
    watched: Any = None
    seeds: Any = None  # From which the particles' own values were drawn.
    hits: Hits | None = None


def ending_of(solution: Solution) -> Ending:
    return Ending(
        solution._final, solution._score, solution._watched, solution._seeds, solution._hits
    )


def verdict_of(solution: Solution) -> Any:
    return solution._verdict
