"""Hand a run's tape to `_accuracy`, and get the verdict on its errors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from mvjax._accuracy.evidence import Evidence, gather
from mvjax._accuracy.findings import Finding, findings_of
from mvjax._accuracy.inputs import blur_of, is_coarse, lost_spread
from mvjax._accuracy.tape import PARTICLES, played, steps_at_slots
from mvjax._accuracy.verdict import Facts, weigh_evidence
from mvjax._base.checks import is_traced
from mvjax._base.compiling import compiled
from mvjax._base.dependence import dependence
from mvjax._engine.grid import Grid
from mvjax._engine.observing import Observer, look
from mvjax._engine.problem import Problem
from mvjax._engine.state import State
from mvjax._model.sample import evenly

BLURRED = 0.05  # The share of their gaps by which save times may be rounded.


@dataclasses.dataclass(frozen=True)
class Examiner:
    """Judges one run. `age` is the time for which the runs that it continues have gone."""

    problem: Problem
    grid: Grid
    x0: Any
    ts: Any  # The save times, in float64 unless they are traced.
    observe: Observer | None
    age: float = 0.0

    def verdict(self, state: State, *, exact_times: bool) -> Array:
        """As `weigh_evidence` gives it. `exact_times` says that `sol.ts` is not rounded."""
        grid, layout = self.grid, self.problem.layout
        at, dtype = steps_at_slots(grid.steps), layout.dtype
        times = np.minimum(grid.t0 + at * grid.dt, grid.t1)
        coarse = is_coarse(grid.t0, grid.t1, grid.dt, dtype)
        evidence = _evidence(self.problem, state, times.astype(dtype), coarse)
        saved = self._saved(times)
        lost, blur = lost_spread(self.x0, layout.shape, dtype), self.blur
        if blur < BLURRED or not (self._observes_time() or (not exact_times and len(self.ts) > 1)):
            blur = 0.0
        facts = Facts(
            at.astype(dtype), saved, dtype.type(self.age / grid.dt), lost, dtype.type(blur)
        )
        return weigh_evidence(self.problem.scheme, evidence, facts)

    def findings(self, verdict: Array) -> tuple[Finding, ...]:
        grid, scheme = self.grid, type(self.problem.scheme).__name__
        return findings_of(verdict, scheme, grid.t0, grid.t1, grid.dt)

    @functools.cached_property
    def blur(self) -> float:
        grid, dtype = self.grid, self.problem.layout.dtype
        if is_traced(self.ts):
            return blur_of(np.linspace(grid.t1, grid.t0, len(self.ts) + 1)[-2::-1], grid.t0, dtype)
        return blur_of(self.ts, grid.t0, dtype)

    def _saved(self, times: np.ndarray) -> Any:
        """Each save is judged by the first sample at or after it. The end is always judged."""
        xp = jnp if is_traced(self.ts) else np
        counts = xp.searchsorted(self.ts, times, side="right")
        return xp.append(xp.diff(counts[:-1], prepend=0) > 0, True)

    def _observes_time(self) -> bool:
        problem, layout = self.problem, self.problem.layout

        def seen(t: Array) -> Any:
            return look(problem, layout.state_of(0), t, self.observe)

        return self.observe is not None and bool(dependence(seen, layout.dtype.type(0)))


@compiled
def _evidence(problem: Problem, state: State, ts: Array, coarse_clock: bool) -> Evidence:
    layout = problem.layout
    problem = jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, problem)
    play = jax.vmap(played, out_axes=-2) if layout.leading else played
    samples = play(*(layout.unpad_replicas(a) for a in (state.tape, state.cloud.x)))
    samples = evenly(samples.reshape(len(ts), *layout.shape, -1), PARTICLES, -1)
    if layout.mesh is not None:
        samples = lax.with_sharding_constraint(samples, NamedSharding(layout.mesh, PartitionSpec()))
    return gather(problem.tamed(), layout.n, ts, jnp.moveaxis(samples, -1, 1), coarse_clock)
