"""What `solve` returns."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from mvjax._base.autodiff import forbid_derivative
from mvjax._base.checks import is_traced
from mvjax._base.drawable import Drawable
from mvjax._base.settings import with_engine_settings
from mvjax._base.state_tree import StateTree
from mvjax._equation.measure import (
    NO_PATHWISE_DERIVATIVE,
    NOTHING,
    Carried,
    Hits,
    functionals_in,
    hits_in,
    weights_in,
)
from mvjax._solver.loop import Adaptive, Grid, cursor_in, grid_for, log_in
from mvjax._solver.monitors import Finding, findings_of

_RESAMPLED = (
    "{} cannot be differentiated here: its particles are resampled by weights that change with the "
    "parameter. Use observe= with mu.mean(), mu.expect(f) or mu.log_growth(), which count that."
)


@dataclasses.dataclass(frozen=True)
class Settings:
    """How a run was made. `structure` holds the model's fields that are not numbers to trace."""

    model: str
    scheme: str
    t0: float
    t1: float
    dt: float | Adaptive
    noise_dt: float | None  # None with adaptive steps.
    n: int
    replicas: int | None
    structure: tuple[tuple[str, str], ...] = ()

    @property
    def grid(self) -> Grid:
        return grid_for(self.t0, self.t1, self.dt, self.noise_dt)


@dataclasses.dataclass(frozen=True)
class BackendReport:
    """What took a run's steps. All are equal, so that solutions are pytrees of one kind."""

    name: str | None = dataclasses.field(default=None, compare=False)
    reason: str | None = dataclasses.field(default=None, compare=False)

    @classmethod
    def of(cls, obstacle: str | None) -> "BackendReport":
        return cls("xla" if obstacle else "native", obstacle)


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
    observed: PyTree
    ok: Bool[Array, ""]
    settings: Settings = eqx.field(static=True)
    parameters: dict[str, Any]
    _key: Array
    _final: Array
    _xs: Array | None
    _score_params: Any = None
    # The table of `estimate_errors`, or None if an older release made the run.
    _error_estimates: Any = None
    _particle_params: dict[str, Any] | None = None
    _seeds: Any = None  # From which the per-particle parameters were drawn.
    _carried: Carried = NOTHING
    _tree: StateTree | None = eqx.field(static=True, default=None)
    _backend: BackendReport = eqx.field(static=True, default=BackendReport())

    @property
    def backend(self) -> str | None:
        """What took the steps: "native" or "xla". A solution from a file has None."""
        return self._backend.name

    @property
    def backend_reason(self) -> str | None:
        """Why XLA took the steps and not native code, or None if it did not."""
        return self._backend.reason

    @property
    @with_engine_settings
    def accurate(self) -> Bool[Array, ""]:
        """Whether there are no `findings`. Unlike them, it can be read inside `jit`."""
        if self._error_estimates is None:
            return np.True_  # type: ignore[return-value]
        return (self._error_estimates[..., 0] == 0).all(axis=-1)

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What a direct call warns of. Under `jit`, return the solution and read them outside."""
        if is_traced(self._error_estimates):
            raise TypeError(
                "Findings are words, which jit, vmap and grad cannot trace. Return the solution "
                "and read them outside, or use sol.accurate."
            )
        s = self.settings
        return (
            ()
            if self._error_estimates is None
            else findings_of(self._error_estimates, s.scheme, s.t0, s.t1, s.grid.dt)
        )

    @property
    def final(self) -> PyTree:
        """The particles at `t1`: `([R,] N, ...)`, in each leaf if the state has several."""
        return self._in_leaves(self._pathwise(self._final, "sol.final"))

    @property
    def xs(self) -> PyTree:
        """The particles at `ts`: `([R,] S, N, ...)`, or None if the run had `observe`."""
        return self._in_leaves(self._pathwise(self._xs, "sol.xs"))

    @property
    def functionals(self) -> dict[str, PyTree]:
        """For each of the run's functionals by name, its value at `t1`: `([R,] N, ...)`."""
        return self._pathwise(functionals_in(self._carried), "sol.functionals")

    @property
    def per_particle(self) -> dict[str, Any]:
        """For each `mv.PerParticle` by name, the particles' values: `([R,] N, ...)`."""
        return self._particle_params or {}

    @property
    def hit_time(self) -> Float[Array, "..."]:
        """When each particle was first absorbed or reset, or infinity: `([R,] N)`."""
        return self._hits_or_none().time

    @property
    def hit_count(self) -> Int[Array, "..."]:
        """How often each particle has been absorbed or reset: `([R,] N)`."""
        return self._hits_or_none().number

    @with_engine_settings
    def _hits_or_none(self) -> Hits:
        rows = self.ok.ndim + (self.settings.replicas is not None) + 1
        return hits_in(self._carried) or Hits.none(self._final.shape[:rows], self._final.dtype)

    @property
    def steps(self) -> Any:
        """How many steps the run took. Adaptive replicas each have their own number: `([R])`."""
        if isinstance(self.settings.dt, Adaptive):
            return cursor_in(self._carried).taken
        return self.settings.grid.steps

    @property
    def key(self) -> Array:
        """The run's key, in raw form. Pass it to `solve` to continue the same noise."""
        return self._key

    @with_engine_settings
    def _pathwise(self, value: Any, name: str) -> Any:
        reason = NO_PATHWISE_DERIVATIVE if weights_in(self._carried) is None else _RESAMPLED
        return forbid_derivative(value, self._score_params, reason.format(name))

    @with_engine_settings
    def _in_leaves(self, x: Any) -> PyTree:
        return self._tree.unflatten(x) if self._tree and x is not None else x

    def __repr__(self) -> str:
        s = self.settings
        saved = "particles" if self._xs is not None else "observations"
        dt = s.dt if isinstance(s.dt, Adaptive) else f"{s.dt:g}"
        leaves = f" in {', '.join(self._tree.names)}" if self._tree else ""
        return (
            f"Solution({s.model} by {s.scheme}, t from {s.t0:g} to {s.t1:g}, dt={dt}, final: "
            f"{self._final.dtype}{list(self._final.shape)}{leaves}, {saved} at "
            f"{np.shape(self.ts)[-1]} times, ok={self.ok})"
        )


class RestartState(NamedTuple):
    """What a run hands to one that continues it."""

    particles: PyTree = None
    carried: Carried = NOTHING
    seeds: Array | None = None  # From which the per-particle parameters were drawn.
    score_params: PyTree = None  # The parameters in which its paths have no derivative.
    tree: StateTree | None = None  # The leaves of its state, if it has any.


def restart_state(solution: Solution) -> RestartState:
    s = solution
    return RestartState(s._final, s._carried, s._seeds, s._score_params, s._tree)


def saved_particles(solution: Solution) -> Any:
    """`xs` in flat vectors, whatever leaves the state has."""
    return solution._xs


def error_estimates_of(solution: Solution) -> Any:
    return solution._error_estimates


def step_lengths(solution: Solution) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each replica, the times at which its step changes, from t0 to t1, and the steps between.

    Of a run with hundreds of changes only some are kept.
    """
    s, log = solution.settings, log_in(solution._carried)
    if log is None:
        return [(np.array([s.t0, s.t1]), np.array([s.dt]))]
    rows = zip(*(np.asarray(a, float).reshape(-1, a.shape[-1]) for a in log[:2]), strict=True)
    return [(np.append(s.t0 + elapsed[h > 0], s.t1), h[h > 0]) for elapsed, h in rows]
