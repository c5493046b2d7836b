"""Hand a run's tape to `_accuracy`, and get the verdict on its errors."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mvjax._accuracy import roots
from mvjax._accuracy.crowding import crowd_rate, with_crowding
from mvjax._accuracy.evidence import Evidence, Suspects, gather
from mvjax._accuracy.findings import CAUSES, Finding, findings_of
from mvjax._accuracy.inputs import blur_of, is_coarse, lost_spread
from mvjax._accuracy.tape import marks_of
from mvjax._accuracy.verdict import CLOCK, Facts, is_plainly_sound, weigh_evidence
from mvjax._base.alarms import raise_if
from mvjax._base.checks import is_traced
from mvjax._base.compiling import compiled
from mvjax._base.tangents import held_still, is_differentiated
from mvjax._engine.assigning import assigned, seeds_of
from mvjax._engine.grid import Grid
from mvjax._engine.kernels import begin
from mvjax._engine.layout import Layout
from mvjax._engine.observing import UserObserver, look
from mvjax._engine.problem import Clock, Problem
from mvjax._engine.sampling import samples_of
from mvjax._engine.state import State
from mvjax._measure.approximation import TOLERATED
from mvjax._measure.auditing import AUDITED, audit
from mvjax._measure.hits import Hits
from mvjax._measure.measure import Measure
from mvjax._model.individuals import own_model
from mvjax._model.model import Model
from mvjax._model.outline import as_written
from mvjax._noise.bits import Stream
from mvjax._schemes.scheme import Scheme
from mvjax._usercode.calling import traced_afresh
from mvjax._usercode.dependence import dependence
from mvjax._usercode.editions import Edition


@dataclasses.dataclass(frozen=True)
class Examiner:
    """Judges one run. `age` is the time for which the runs that it continues have gone."""

    problem: Problem
    grid: Grid
    x0: Any
    ts: Any  # The save times, in float64 unless they are traced.
    observe: UserObserver | None
    age: float = 0.0
    edition: Edition = Edition()  # That of x0.

    def verdict(self, state: State, *, direct: bool) -> Any:
        """As `weigh_evidence` gives it. A `direct` call can keep `sol.ts` in float64."""
        grid, layout = self.grid, self.problem.layout
        at, dtype = marks_of(grid.steps), layout.dtype
        times = np.minimum(grid.t0 + at * grid.dt, grid.t1)
        coarse, edition = is_coarse(grid.t0, grid.t1, grid.dt, dtype), self.problem.edition
        suspects = Suspects(coarse, "RandomBatch" in edition.notes, edition.has_varying_index)
        with jax.debug_nans(False):  # A probe may leave the model's domain, though the run did not.
            evidence = _evidence(self.problem, state, times.astype(dtype), suspects)
            if "CellList" in edition.notes:
                evidence = _with_crowding(self.problem, state, dtype.type(grid.t1), evidence)
            mesh = self._mesh_errors(state)
        blur, age = self.blur, self.age / grid.dt
        if blur < CLOCK or not (self._observes_time() or (not direct and len(self.ts) > 1)):
            blur = 0.0
        resets = (
            _resets_in_a_step(layout, state.cloud.hits, grid.steps + age)
            if state.cloud.hits
            else dtype.type(0)
        )
        in_doubt = not direct or blur or np.max(mesh) > TOLERATED or self.problem.walled
        if not in_doubt and is_plainly_sound(evidence, grid.steps + age):
            return np.zeros((len(CAUSES), 3), dtype)
        lost = lost_spread(self.x0, layout.shape, dtype)
        age, blur = dtype.type(age), dtype.type(blur)
        facts = Facts(at.astype(dtype), self._saved(times), age, lost, blur, mesh, resets)
        return weigh_evidence(self.problem.scheme, evidence, facts)

    def with_derivative_checked(self, out: Any, end: State) -> Any:
        """`out`. Nobody can read findings from a gradient, so this one warns as it is computed."""
        if (bias := _root_bias(self.problem, end, self.grid.t1)) is None:
            return out
        biased = is_differentiated(end.cloud.x) & (bias > roots.TOLERATED)
        warn = functools.partial(roots.warn_of_root_bias, dt=self.grid.dt)
        return raise_if(out, biased, warn, bias)

    def findings(self, verdict: Array) -> tuple[Finding, ...]:
        grid, scheme = self.grid, type(self.problem.scheme).__name__
        return findings_of(verdict, scheme, grid.t0, grid.t1, grid.dt)

    def held(self, ts: np.ndarray) -> Any:
        """A direct call's save times: in the run's dtype, unless that cannot tell them apart."""
        return jax.device_put(ts.astype(self.problem.layout.dtype)) if self.blur < CLOCK else ts

    @functools.cached_property
    def blur(self) -> float:
        grid, dtype = self.grid, self.problem.layout.dtype
        if is_traced(self.ts):
            return blur_of(np.linspace(grid.t1, grid.t0, len(self.ts) + 1)[-2::-1], grid.t0, dtype)
        return blur_of(self.ts, grid.t0, dtype)

    def _mesh_errors(self, end: State) -> Any:
        """At the start and at the end. A sample would not show how far the cloud reaches."""
        problem, grid, observe = self.problem, self.grid, self.observe
        observe = observe if observe and _is_audited(observe.edition) else None
        if not _is_audited(problem.edition) and observe is None:
            return np.zeros((len(AUDITED), 2), problem.layout.dtype)
        start = begin(problem, self.x0, None, True, self.edition)
        return _mesh_errors(problem, (start, end), np.array([grid.t0, grid.t1]), observe)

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


def _is_audited(edition: Edition) -> bool:
    return any(kind.__name__ in edition.notes for kind in AUDITED)


def findings_on_cloud(
    model: Model, scheme: Scheme, points: np.ndarray, t0: float, t1: float, dt: float
) -> tuple[Finding, ...]:
    """What a run from t0 to t1 would find if its particles stayed spread like `points`."""
    layout = Layout(len(points), points.shape[1:], jnp.result_type(float))
    stream = Stream(*np.zeros(2, np.uint32))
    model = assigned(model, seeds_of(stream, layout), layout)
    problem = Problem.of(model, scheme, Clock(stream, dt, dt, 1), layout)
    examiner = Examiner(problem, Grid.of(t0, t1, dt, None), points, np.array([t1]), None)
    return examiner.findings(examiner.verdict(begin(problem, points, None, True), direct=True))


@functools.partial(compiled, brief=True)
def _evidence(problem: Problem, state: State, ts: Array, suspects: Suspects) -> Evidence:
    tamed = held_still(problem).tamed()
    found = gather(tamed, problem.layout.n, ts, samples_of(held_still(problem), state), suspects)
    return held_still(found)  # A model may also close over what is being differentiated.


@functools.partial(compiled, brief=True)
def _with_crowding(problem: Problem, state: State, t: Any, evidence: Evidence) -> Evidence:
    problem, state = held_still((problem, state.holding(state.cloud._replace(score=None))))
    rates = look(problem, state, t, Partial(lambda t, mu: crowd_rate(problem.tamed(), t, mu)))
    return with_crowding(evidence, held_still(rates))


@functools.partial(compiled, brief=True)
def _resets_in_a_step(layout: Layout, hits: Hits, steps: float) -> Array:
    """For a particle, over the whole run. A first hit leaves no later one waiting."""
    return jnp.maximum(layout.to_user(hits.number) - 1, 0).mean(dtype=layout.dtype) / jnp.maximum(
        steps, 1
    )


@compiled
def _root_bias(problem: Problem, state: State, t: float) -> Array | None:
    layout = problem.layout
    last = jax.tree.map(lambda a: a[-1], samples_of(problem := held_still(problem), state))
    return held_still(
        roots.root_bias(problem.tamed(), layout.n, jnp.asarray(t, layout.dtype), last)
    )


@functools.partial(compiled, brief=True)
def _mesh_errors(
    problem: Problem, states: tuple[State, ...], ts: Any, observe: UserObserver | None
) -> Array:
    """Each error is set against the larger force, since forces may come to balance."""
    problem, observe = held_still((problem, observe))
    states = tuple(
        State.fresh(lax.stop_gradient(s.cloud.x), s.failed_at.shape, None, s.cloud.hits)
        for s in states
    )

    def audited(t: Array, mu: Measure) -> Array:
        def use(mu: Measure, asked: Measure) -> None:
            as_written(own_model(problem.model, asked), t, mu.mean(), asked, 0)
            if observe is not None:
                observe.observe(t, mu)

        with traced_afresh():
            return audit(use, mu)

    both = jax.tree.map(lambda *a: jnp.stack(a), *states)
    found = lax.map(lambda at: look(problem, at[0], at[1], Partial(audited)), (both, ts))
    errors, sizes = jnp.moveaxis(held_still(found), -1, 0)
    shares = jnp.moveaxis(jnp.nan_to_num(errors / sizes.max(axis=0), posinf=0), -2, 0)
    return shares.reshape(len(AUDITED), len(ts), -1).max(axis=2)
