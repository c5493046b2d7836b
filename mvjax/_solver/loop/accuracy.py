"""Hand a finished run to the accuracy monitors, and get the table of its estimated errors."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.autodiff import tree_stop_gradient
from mvjax._base.checks import is_traced
from mvjax._base.numerics import array_namespace
from mvjax._compiler.jaxpr import dependence
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import filter_jit
from mvjax._equation.measure import Measure, MeasureUse
from mvjax._equation.model import Model, Sample
from mvjax._solver.loop.adaptive import cursor_in, is_adaptive
from mvjax._solver.loop.grid import Grid
from mvjax._solver.loop.integrator import Integrator
from mvjax._solver.loop.layout import Layout
from mvjax._solver.loop.observing import Observer, Saving, UserObserver, saved_value
from mvjax._solver.loop.pilot_check import measure_if_used, measure_on_host, pilot_probe
from mvjax._solver.loop.problem import Clock, Problem
from mvjax._solver.loop.sampling import samples_of
from mvjax._solver.loop.schedule import host_schedule
from mvjax._solver.monitors import (
    MONITORS,
    CloudProbe,
    ErrorEstimate,
    Finding,
    Measurements,
    Monitor,
    RunInfo,
    SampleStats,
    Timeline,
    estimate_errors,
    findings_of,
    finds_nothing,
    measure_samples,
    measuring_step_error,
    no_errors,
    root_bias,
    sample_steps,
    warn_of_root_bias,
    watches_step,
)
from mvjax._solver.noise import Stream
from mvjax._solver.step import Scheme, State, derivative_only_names, is_written_by_user


@dataclasses.dataclass(frozen=True)
class ErrorEstimator:
    """Estimates the errors of one run.

    Attributes:
        ts: The save times, in float64 unless they are traced.
        direct: Whether the run is under no `jit`, `vmap` or `grad`.
        age: The length of the run that this one continues.
    """

    integrator: Integrator
    grid: Grid
    ts: Any
    observe: UserObserver | None = None
    direct: bool = True
    age: float = 0.0

    def estimates(self, end: State) -> Array | np.ndarray:
        """The table of `estimate_errors`, for a run that has ended in this state."""
        # A probe may leave the model's domain, though the run did not.
        with jax.debug_nans(False), jax.disable_jit(False):
            return self._estimates(end)

    def _estimates(self, end: State) -> Array | np.ndarray:
        problem, grid, run = self.integrator.problem, self.grid, self._run_info()
        adapts, dtype = is_adaptive(problem), problem.layout.dtype
        watching = (each for each in MONITORS if not (adapts and each.shrinks_with_dt))
        monitors = tuple(monitor for monitor in watching if monitor.applies(run))
        at, age = sample_steps(grid.steps), self.age / grid.dt
        times, per_dt = np.minimum(grid.t0 + at * grid.dt, grid.t1), self._steps_in_dt(end)
        if adapts:  # It is judged as if all of its steps had their mean length.
            times = np.minimum(grid.time(at), grid.t1)
            problem = problem.with_clock(problem.clock._replace(dt=grid.dt / per_dt))
        observe = self.observe if any(m.reads_observer(run) for m in monitors) else None
        found = _measure_samples(problem, end, times.astype(dtype), observe, monitors, self.direct)
        stats, on_samples, start = jax.tree.map(np.asarray, found) if self.direct else found
        on_clouds = self._measure_clouds([m for m in monitors if m.reads_cloud(run)], end)
        saved, measured, doubted = self._has_save_time(times), [], []
        for monitor, samples in zip(monitors, on_samples, strict=True):
            own = Measurements(samples, on_clouds.get(monitor))
            # A pilot, and the bound that may spare it, begin at t0.
            steps = grid.steps if monitor.runs_pilot else (grid.steps + age) * per_dt
            is_clear = self.direct and finds_nothing(monitor, own, stats, steps)
            if monitor.runs_pilot and not is_clear:
                own = own._replace(pilot=self._run_pilot(monitor, start, stats, saved))
                is_clear = self.direct and finds_nothing(monitor, own, stats, steps)
            measured.append(own)
            doubted.append(not is_clear)
        if self.direct and stats.valid[-1] and not any(doubted):
            return no_errors(dtype)
        measured = [
            found._replace(inputs=monitor.measure_inputs(run))
            for monitor, found in zip(monitors, measured, strict=True)
        ]
        timeline = Timeline(at.astype(dtype) * per_dt, saved, dtype.type(age) * per_dt)
        scheme = tree_stop_gradient(problem.scheme)
        table = estimate_errors(monitors, measured, scheme, stats, timeline)
        return table.at[:, 1].divide(per_dt) if adapts else table

    def _steps_in_dt(self, end: State) -> Any:
        """How many steps the run has taken, on average, in one of its grid's."""
        problem = self.integrator.problem
        if not is_adaptive(problem):
            return 1
        taken = problem.layout.unpad_replicas(cursor_in(end.carried).taken).mean()
        per_dt = jnp.maximum(taken, 1).astype(problem.layout.dtype) / max(self.grid.steps, 1)
        return float(per_dt) if self.direct else per_dt

    def findings(self, estimates: ArrayLike) -> tuple[Finding, ...]:
        grid, scheme = self.grid, type(self.integrator.problem.scheme).__name__
        return findings_of(estimates, scheme, grid.t0, grid.t1, grid.dt)

    def with_derivative_checked(self, out: PyTree, end: State) -> PyTree:
        """Return `out`, whose derivative warns if a root in the diffusion biases it."""
        bias = _root_bias(self.integrator.problem, end, self.grid.t1)
        return out if bias is None else warn_of_root_bias(out, end.x, bias, self.grid.dt)

    def _run_info(self) -> RunInfo:
        problem, grid, ts = self.integrator.problem, self.grid, self.ts
        return RunInfo(
            model=problem.info,
            observer=MeasureUse() if self.observe is None else self.observe.use,
            frame=problem.layout.frame,
            x0=self.integrator.x0,
            t0=grid.t0,
            t1=grid.t1,
            dt=grid.dt,
            save_times=np.linspace(grid.t0, grid.t1, len(ts) + 1)[1:] if is_traced(ts) else ts,
            is_direct=self.direct,
            observes_time=self._observes_time,
            freezes_jumps=self._freezes_jumps,
            allows_pilot=watches_step() and 0 < grid.steps < 2**24,
        )

    def _freezes_jumps(self) -> bool:
        """Whether to watch for the error of taking all of a step's jumps from its start.

        A built-in scheme's flag decides. That saves a trace, and leaves `SemiImplicit` on
        compensated jumps to the pilot, as the estimate for this error is Euler's.
        """
        problem = self.integrator.problem
        if is_written_by_user(problem.scheme, "step"):
            return problem.freezes_jumps()
        return not problem.may_take_jumps_in_turn

    def _run_pilot(
        self, monitor: Monitor, start: Sample, stats: SampleStats, saved: Array
    ) -> ErrorEstimate:
        problem = self.integrator.problem
        probe = pilot_probe(problem, self.grid, start, stats, saved)
        if self.direct:
            return measure_on_host(monitor, probe)
        return measure_if_used(monitor, problem, probe)

    def _measure_clouds(self, monitors: list[Monitor], end: State) -> dict[Monitor, PyTree]:
        if not monitors:
            return {}
        states, ts = [end], [self.grid.t1]
        if any(monitor.reads_start for monitor in monitors):
            states, ts = [self.integrator.start().state, end], [self.grid.t0, self.grid.t1]
        observe = self.observe if self.observe and self.observe.use.methods else None
        found = _measure_clouds(self.integrator.problem, states, np.array(ts), observe, monitors)
        return dict(zip(monitors, found, strict=True))

    def _has_save_time(self, times: np.ndarray) -> Array:
        """Whether each sample is the first at or after some save time. The last always counts."""
        xp = array_namespace(self.ts)
        counts = xp.searchsorted(self.ts, times, side="right")
        return xp.append(xp.diff(counts[:-1], prepend=0) > 0, True)

    def _observes_time(self) -> bool:
        problem = self.integrator.problem

        def observed(t: Array) -> PyTree:
            return saved_value(problem, problem.layout.state_of(0), t, self.observe)

        zero = problem.layout.dtype.type(0)
        return self.observe is not None and bool(dependence(observed, zero))


def findings_on_cloud(
    model: Model,
    scheme: Scheme,
    points: np.ndarray,
    t0: float,
    t1: float,
    dt: float,
    observe: Observer | None = None,
) -> tuple[Finding, ...]:
    """What a run from t0 to t1 would find if its particles stayed at these `(N[, d])` points."""
    layout = Layout(len(points), points.shape[1:], jnp.result_type(float))
    clock = Clock(Stream(*np.zeros(2, np.uint32)), dt, dt, 1)
    ts, schedule = host_schedule(grid := Grid.of(t0, t1, dt, None), None)
    integrator = Integrator(
        Problem.of(model, scheme, clock, layout), points, schedule, Saving(None)
    )
    observer = (
        None if observe is None else UserObserver(observe, layout.frame, integrator.problem.model)
    )
    estimator = ErrorEstimator(integrator, grid, ts, observer)
    with measuring_step_error():  # A pilot would not stay at the points.
        return estimator.findings(estimator.estimates(integrator.start().state))


@functools.partial(filter_jit, fast_compile=True)
def _measure_samples(
    problem: Problem,
    state: State,
    ts: Array,
    observe: UserObserver | None,
    monitors: Sequence[Monitor],
    direct: bool,
) -> tuple[SampleStats, list[PyTree], Sample]:
    """What `measure_samples` finds, and the sample at t0."""
    problem, observe = tree_stop_gradient((problem, observe))

    @without_effects
    def measure() -> PyTree:
        model = problem.scheme, problem.coefficients(), problem.layout.n
        samples = samples_of(problem, state)
        start = jax.tree.map(lambda a: a[0], samples)
        return *measure_samples(monitors, *model, ts, samples, observe), start

    found = problem.briefly(measure) if direct else measure()  # `jit` mostly drops it as unused.
    return tree_stop_gradient(found)  # A model may also close over what is being differentiated.


@functools.partial(filter_jit, fast_compile=True)
def _measure_clouds(
    problem: Problem,
    states: list[State],
    ts: ArrayLike,
    observe: UserObserver | None,
    monitors: Sequence[Monitor],
) -> list[PyTree]:
    """What each monitor measures, `(times, replicas, ...)`, on the `states` at the times `ts`."""
    problem, states, observe = tree_stop_gradient((problem, states, observe))

    @without_effects
    def measure(t: Array, mu: Measure) -> list[PyTree]:
        probe = CloudProbe(problem.coefficients(), t, mu, observe and observe.observe)
        return [monitor.measure_cloud(probe) for monitor in monitors]

    def at(state_and_time: tuple[State, Array]) -> list[PyTree]:
        state, t = state_and_time
        state = state._replace(carried=state.carried.without(derivative_only_names()))
        found = saved_value(problem, state, t, Partial(measure))
        return found if problem.layout.leading else jax.tree.map(lambda a: a[None], found)

    stacked = jax.tree.map(lambda *arrays: jnp.stack(arrays), *states)
    return tree_stop_gradient(lax.map(at, (stacked, ts)))


@filter_jit
@without_effects
def _root_bias(problem: Problem, state: State, t: float) -> Array | None:
    problem, layout = tree_stop_gradient(problem), problem.layout
    last = jax.tree.map(lambda a: a[-1], samples_of(problem, state))
    bias = root_bias(problem.coefficients(), layout.n, jnp.asarray(t, layout.dtype), last)
    return tree_stop_gradient(bias)
