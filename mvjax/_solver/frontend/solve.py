"""`solve`: check the arguments, set up the problem, run the time loop, and build the result."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.autodiff import forbid_second_derivative
from mvjax._base.checks import is_traced
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.runtime import at_top_level, device_of, error_if, filter_jit, is_cpu_target
from mvjax._compiler.usercode import TraceKey, refreshing_trace_keys, trace_key_of
from mvjax._equation.laws import flat_start, is_law, trace_law
from mvjax._equation.measure import NOTHING, SCORE, ancestors_in, weights_in
from mvjax._equation.model import (
    Functional,
    Functionals,
    History,
    Kept,
    Model,
    check_model,
    describe,
    flat_model,
    flat_observer,
    particle_params_of,
    score_params,
    with_float_fields,
)
from mvjax._solver.frontend.inputs import (
    check_has_no_replicas,
    check_history,
    check_jump_rate,
    check_signals,
    plan_layout,
)
from mvjax._solver.frontend.memory import check_memory
from mvjax._solver.frontend.solution import (
    BackendReport,
    RestartState,
    Settings,
    Solution,
    restart_state,
)
from mvjax._solver.loop import (
    STEPS,
    Adaptive,
    Callback,
    Checkpointer,
    Clock,
    ErrorEstimator,
    Integrator,
    Observer,
    Problem,
    Request,
    Saving,
    StepControl,
    UserObserver,
    blow_up_advice,
    carried_for_user,
    check_can_adapt,
    check_observer,
    checkpointing,
    equally_weighted,
    explaining_failure,
    grid_for,
    host_schedule,
    integrate_chunked,
    integrate_scan,
    params_for_user,
    raise_failure,
    replica_seeds,
    saved_shapes,
    saved_value,
    scan_schedule,
    showing_progress,
    stopping_on_failure,
)
from mvjax._solver.monitors import can_hold, check_moments, report
from mvjax._solver.noise import key_words, root_stream
from mvjax._solver.schemes import TamedEuler, accurate_scheme, weak_order
from mvjax._solver.step import PastOptions, Scheme, check_scheme

_integrate_scan = filter_jit(integrate_scan)
_DEFAULT_SCHEME = TamedEuler()


@with_engine_settings
@refreshing_trace_keys()
def solve(
    model: Model,
    x0: PyTree,
    *,
    t1: float,
    dt: float | Adaptive,
    key: Array,
    t0: float = 0.0,
    n: int | None = None,
    scheme: Scheme = _DEFAULT_SCHEME,
    save_at: Any = None,
    observe: Observer | None = None,
    replicas: int | None = None,
    noise_dt: float | None = None,
    throw: bool = True,
    progress: bool = False,
    mesh: Mesh | None = None,
    replica_batch: int | None = None,
    checkpoint: Checkpointer | None = None,
    functionals: Mapping[str, Functional] | None = None,
    history: Callable[..., PyTree] | None = None,
) -> Solution:
    """Simulate a system of interacting particles. It works under `jit`, `vmap` and `grad`.

    Args:
        model: The equation.
        x0: Particles, `(N, ...)`; a law, together with `n`; a dict or another pytree of those, for
            a state with named leaves; or an earlier `Solution` to continue from its end. The dtype
            and the sharding follow `x0`.
        t1: The final time.
        dt: The step. Steps lie at multiples of `dt`, so a `t0` or `t1` between them makes the
            first or last one shorter. With an `mv.Adaptive`, the run chooses its steps.
        key: A JAX key. The noise is a pure function of it, the particle and the step.
        t0: The start time.
        n: The number of particles to draw from a law.
        scheme: The time-stepping method. With adaptive steps the default is not `TamedEuler`, but
            the most accurate scheme that takes the model, as in `expectation`.
        save_at: Increasing times, on the grid or off it. The default is `[t1]`.
        observe: `observe(t, mu)` returns any pytree, which is saved in place of the particles.
        replicas: The number of independent systems. They share given particles; from a law
            each draws its own.
        noise_dt: The grid that the noise lives on. It divides `dt` and defaults to it.
        throw: Whether a failed run raises. If not, `sol.ok` is false.
        progress: Whether to draw a progress bar.
        mesh: Devices to spread the run over, from `mv.device_mesh`.
        replica_batch: The most replicas that XLA steps at once. The default suits the device.
        checkpoint: A `mv.Checkpoint`, which makes the same call resume after a crash.
        functionals: By name, each `mv.Integral`, `mv.Maximum`, `mv.Minimum` or `mv.Displacement` of
            the paths to follow. They are in `sol.functionals`, and in `mu.functionals`.
        history: For a model with delays, a particle before `t0`: `history(t)`, or `history(t, x)`
            where x is its start. By default it has always been at its start.

    Returns:
        The particles at `t1`, and what was saved at `save_at`.

    Raises:
        SimulationError: If a particle blows up, a declared bound fails, or the step shrinks
            without end.
        ValueError: If an argument is out of range, or the scheme refuses the model.
        DerivativeError: If a derivative that is being taken would be wrong.
        MemoryError: If the run or its saves cannot fit. It is raised before the run starts.

    Warns:
        AccuracyWarning: If the step, taming or rounding spoils a saved value. Under `jit`, `vmap`
            and `grad`, read `sol.findings` or `sol.accurate`.

    Examples:
        >>> run = mv.solve(model, law, n=500, t1=1, dt=2**-5, save_at=[0.5, 1], key=key)
        >>> run.final.shape, run.xs.shape
        ((500,), (2, 500))
    """
    direct = at_top_level()
    _check_options(model, scheme, observe, checkpoint, progress, direct)
    model, words = with_float_fields(model), key_words(key)
    adaptive = dt if isinstance(dt, Adaptive) else None
    grid = grid_for(_start_time(x0, t0), t1, dt, noise_dt)
    restart = restart_state(x0) if isinstance(x0, Solution) else RestartState()
    age = x0.settings.t1 - x0.settings.t0 if isinstance(x0, Solution) else 0.0
    check_has_no_replicas(x0, replicas)
    x0, tree = (x0, restart.tree) if isinstance(x0, Solution) else flat_start(x0)
    model = flat_model(model, tree)
    x0, layout = plan_layout(x0, n, replicas, replica_batch, mesh)
    parameters, structure = describe(model)
    followed = Functionals.of(functionals, model, layout.frame)
    observe = flat_observer(observe, tree, followed)
    if adaptive and scheme is _DEFAULT_SCHEME:
        scheme = accurate_scheme(model, layout.shape)

    device = device_of((model, x0, words))
    # On a CPU a traced count of substeps lets one program serve every dt on a noise grid. A GPU is
    # much faster without a loop over them, so there a count of 1 gets its own program.
    is_one = noise_dt is None or (grid.substeps == 1 and not is_cpu_target(device))
    substeps = 1 if is_one else np.int32(grid.substeps)
    clock, seeds = Clock(root_stream(words), grid.dt, grid.noise_dt, substeps), None
    if particle_params_of(model):
        seeds = replica_seeds(clock.stream, layout) if restart.seeds is None else restart.seeds
    options: dict[str, Any] = {"previous": restart.carried, "seeds": seeds, "device": device}
    earlier = History.of(history, model, layout.frame)
    options["past"] = PastOptions(grid.dt, {Kept.SUMMARIES: grid.t1 - grid.t0}, earlier)
    problem = Problem.of(
        model, scheme, clock, layout, direct=direct, functionals=followed, **options
    )
    problem, sources = problem.with_exact_clock(clock), problem.sources()
    check_history(problem, earlier, grid.t0, restart.carried)
    if adaptive:
        check_can_adapt(problem.info)
        grid = grid.through(problem.info.signals.breaks(grid.t0, grid.t1))
        control = StepControl.of(adaptive, grid, weak_order(scheme, model), layout)
        problem = dataclasses.replace(problem, trackers=(*problem.trackers, control))
    check_jump_rate(sources, grid.dt)
    check_moments(model, problem.info, sources)
    rate = sum(source.rate for source in sources if source.has_own_events)
    problem = problem.tuned_for(rate * grid.noise_dt, device)

    observe = None if observe is None else UserObserver(observe, layout.frame, problem.model)
    shapes = cache(partial(saved_shapes, problem, observe))
    check_memory(problem, device, save_at, None if observe is None else shapes, bool(adaptive))
    ts: Any
    ts, schedule = (
        host_schedule(grid, save_at) if direct else scan_schedule(grid, save_at, layout.dtype)
    )
    check_signals(problem, grid, ts, observe)
    x0_key = trace_key_of(x0, trace_law) if is_law(x0) else TraceKey()
    integrator = Integrator(
        problem, x0, schedule, Saving(observe), x0_key, restart.carried.without([STEPS])
    )
    estimator = ErrorEstimator(integrator, grid, ts, observe, direct, age)
    advice = blow_up_advice(scheme, model, problem.info, None if adaptive else grid.dt, sources)
    fail = partial(raise_failure, fix=advice)

    if direct:
        callbacks: list[Callback] = [
            partial(explaining_failure, estimator),
            partial(stopping_on_failure, grid, fail, throw),
        ]
        if checkpoint is not None:
            request = Request(grid, ts, observe, words, parameters, structure, adaptive)
            callbacks.append(partial(checkpointing, checkpoint, request))
        if progress:
            callbacks.append(showing_progress)
        end, saved, status = integrate_chunked(integrator, device, shapes, callbacks)
    else:
        forbid_second_derivative((model, x0))
        end, saved, status = _integrate_scan(integrator)

    shown = equally_weighted(problem, end, grid.t1)
    final = saved_value(problem, shown._replace(carried=NOTHING), grid.t1, None)
    carried = carried_for_user(layout, shown)
    estimates = estimator.estimates(end)
    if direct:
        report(estimator.findings(estimates))
        status = status._replace(ok=jnp.asarray(status.ok))
        if can_hold(layout.dtype, ts, grid.t0):  # Otherwise the times stay in float64.
            ts = jax.device_put(ts.astype(layout.dtype))
    else:
        ts = ts if is_traced(ts) else jnp.asarray(ts, layout.dtype)
        if throw:
            final, saved = estimator.with_derivative_checked((final, saved), end)
            final, saved, carried = error_if((final, saved, carried), ~status.ok, fail, status)

    times = grid.t0, grid.t1, adaptive or grid.dt, None if adaptive else grid.noise_dt
    settings = Settings(
        type(model).__name__, type(scheme).__name__, *times, layout.n, layout.replicas, structure
    )
    watched = None
    if SCORE in carried.per_particle or (problem.info.has_weights and not direct):
        watched = score_params(sources, final), weights_in(carried), restart.score_params
    own = None if seeds is None else params_for_user(problem.model, layout, ancestors_in(carried))
    return Solution(
        ts=ts,
        observed=None if observe is None else saved,
        ok=status.ok,
        settings=settings,
        parameters=parameters,
        _key=words,
        _final=final,
        _xs=saved if observe is None else None,
        _score_params=watched,
        _error_estimates=estimates,
        _particle_params=own,
        _seeds=seeds,
        _carried=carried,
        _tree=tree,
        _backend=BackendReport.of(problem.backend.obstacle),
    )


def _check_options(
    model: Model, scheme: Scheme, observe: Any, checkpoint: Any, progress: bool, direct: bool
) -> None:
    check_model(model)
    check_scheme(scheme)
    if observe is not None:
        check_observer(observe)
    if checkpoint is not None and not isinstance(checkpoint, Checkpointer):
        raise TypeError(f"Pass checkpoint=mv.Checkpoint({str(checkpoint)!r}).")
    if checkpoint is not None and not direct:
        raise ValueError("A run cannot checkpoint under jit, vmap or grad. Call solve directly.")
    if progress and not direct:
        warnings.warn("solve draws no progress bar under jit, vmap or grad.", stacklevel=5)


def _start_time(x0: PyTree, t0: ArrayLike) -> Any:
    if not isinstance(x0, Solution):
        return t0
    end = x0.settings.t1
    if t0 not in (0, end):
        raise ValueError(
            f"x0 is a Solution that ended at t={end}, but t0={t0}. Leave t0 out to continue it, "
            "or pass its .final to restart the clock."
        )
    return end
