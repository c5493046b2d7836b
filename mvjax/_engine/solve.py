"""The front door of the engine."""

import warnings
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial

from mvjax._accuracy.findings import report
from mvjax._accuracy.tails import check_moments
from mvjax._base.alarms import raise_if
from mvjax._base.checks import is_traced
from mvjax._base.compiling import at_top_level, compiled
from mvjax._base.platforms import device_of, runs_cpu_form
from mvjax._base.tangents import forbid_second_derivative
from mvjax._engine.assigning import assigned, seeds_of, shown_values
from mvjax._engine.examining import Examiner
from mvjax._engine.failures import fail, likely_fix
from mvjax._engine.grid import Grid
from mvjax._engine.inputs import check_jump_rate, plan_layout
from mvjax._engine.memory import check_memory
from mvjax._engine.observing import (
    Observer,
    UserObserver,
    check_observer,
    hits_of,
    look,
    saved_shapes,
)
from mvjax._engine.problem import Clock, Problem
from mvjax._engine.route import listed_route, stacked_route
from mvjax._engine.solution import Ending, Settings, Solution, ending_of
from mvjax._engine.state import State
from mvjax._engine.stretches import Watcher, in_stretches
from mvjax._engine.walk import Walk, at_once
from mvjax._engine.watchers import (
    Checkpointer,
    Request,
    checkpointing,
    explaining_failure,
    showing_progress,
    stopping_early,
)
from mvjax._laws.interface import is_law, outline_of_law
from mvjax._model.fields import describe, with_float_fields
from mvjax._model.individuals import individuals_of
from mvjax._model.jumps import jump_sources
from mvjax._model.likelihood import needs_score, watched
from mvjax._model.model import Model, check_model
from mvjax._noise.bits import key_words, root_stream
from mvjax._schemes.scheme import Scheme, check_scheme
from mvjax._schemes.tamed_euler import TamedEuler
from mvjax._usercode.editions import Edition, catching_up, edition_of

_at_once = compiled(at_once)


@catching_up()
def solve(
    model: Model,
    x0: Any,
    *,
    t1: float,
    dt: float,
    key: Array,
    t0: float = 0.0,
    n: int | None = None,
    scheme: Scheme = TamedEuler(),
    save_at: Any = None,
    observe: Observer | None = None,
    replicas: int | None = None,
    noise_dt: float | None = None,
    throw: bool = True,
    progress: bool = False,
    mesh: Mesh | None = None,
    replica_batch: int | None = None,
    checkpoint: Checkpointer | None = None,
) -> Solution:
    """Simulate a system of interacting particles. It works under `jit`, `vmap` and `grad`.

    Args:
        model: The equation.
        x0: Particles, `(N,)` or `(N, d)`; a law, together with `n`; or an earlier `Solution`
            to continue from its end. The dtype and the sharding follow `x0`.
        t1: The final time.
        dt: The step. Steps lie at multiples of `dt`, so a `t0` or `t1` between them makes the
            first or last one shorter.
        key: A JAX key. The noise is a pure function of it, the particle and the step.
        t0: The start time.
        n: The number of particles to draw from a law.
        scheme: The time-stepping method.
        save_at: Increasing times, on the grid or off it. The default is `[t1]`.
        observe: `observe(t, mu)` returns any pytree, which is saved in place of the particles.
        replicas: The number of independent systems. They share given particles; from a law
            each draws its own.
        noise_dt: The grid that the noise lives on. It divides `dt` and defaults to it.
        throw: Whether a failed run raises. If not, `sol.ok` is false.
        progress: Whether to draw a progress bar.
        mesh: Devices to spread the run over, from `mv.device_mesh`.
        replica_batch: The most replicas to step at once. The default suits the device.
        checkpoint: A `mv.Checkpoint`, which makes the same call resume after a crash.

    Returns:
        The particles at `t1`, and what was saved at `save_at`.

    Raises:
        SimulationError: If a particle blows up, or a declared bound fails.
        ValueError: If an argument is out of range, or the scheme refuses the model.
        DerivativeError: If a derivative that is being taken would be wrong.
        MemoryError: If the run or its saves cannot fit. It is raised before the run starts.

    Warns:
        AccuracyWarning: If taming, stiffness or rounding spoils a saved value. Under `jit`, `vmap`
            and `grad`, read `sol.findings` or `sol.accurate`.

    Examples:
        >>> run = mv.solve(model, law, n=500, t1=1, dt=2**-5, save_at=[0.5, 1], key=key)
        >>> run.final.shape, run.xs.shape
        ((500,), (2, 500))
    """
    direct = at_top_level()
    _check_options(model, scheme, observe, checkpoint, progress, direct)
    model, words = with_float_fields(model), key_words(key)
    grid = Grid.of(_start_time(x0, t0), t1, dt, noise_dt)
    past = ending_of(x0) if isinstance(x0, Solution) else Ending(None)
    past = past._replace(score=None, watched=None) if direct else past
    age = x0.settings.t1 - x0.settings.t0 if isinstance(x0, Solution) else 0.0
    x0, layout = plan_layout(x0, n, replicas, replica_batch, mesh)
    parameters, structure = describe(model)
    stream, seeds = root_stream(words), None
    if individuals_of(model):
        seeds = seeds_of(stream, layout) if past.seeds is None else past.seeds
        model = assigned(model, seeds, layout)
    sources = jump_sources(model, grid.noise_dt, layout.frame)
    check_jump_rate(sources, grid.dt)

    device = device_of((model, x0, words))
    # On a CPU, one program serves every dt on a noise grid. A GPU gains too much from one cell.
    is_one = noise_dt is None or (grid.cells == 1 and not runs_cpu_form(device))
    cells = 1 if is_one else np.int32(grid.cells)
    clock = Clock(stream, grid.dt, grid.noise_dt, cells)
    scored = not direct and (needs_score(sources) or past.score is not None)
    problem = Problem.of(model, scheme, clock, layout, scored)
    rate = sum(source.rate for source in sources if source.has_own_events)
    problem = problem.expecting(rate * grid.noise_dt, device)
    if any(source.whole_increments for source in sources):
        check_moments(problem.tamed().traits)
    observe = None if observe is None else UserObserver(observe, layout.frame, model)
    item = cache(partial(saved_shapes, problem, observe))
    check_memory(layout, device, save_at, None if observe is None else item)
    plan: Any = listed_route if direct else partial(stacked_route, dtype=layout.dtype)
    ts, route = plan(grid, save_at)
    edition = edition_of(x0, outline_of_law) if is_law(x0) else Edition()
    walk = Walk(problem, x0, route, Partial(_save, observe), past.score, edition, past.hits)

    complain = partial(fail, fix=likely_fix(scheme, model, grid.dt, sources))
    examiner = Examiner(problem, grid, x0, ts, observe, age, edition)
    if direct:
        watchers: list[Watcher] = [
            partial(explaining_failure, examiner),
            partial(stopping_early, grid, complain, throw),
        ]
        if checkpoint is not None:
            request = Request(grid, ts, observe, words, parameters, structure)
            watchers.append(partial(checkpointing, checkpoint, request))
        if progress:
            watchers.append(showing_progress)
        final, score, saved, verdict, end = in_stretches(walk, device, item, watchers)
        accuracy = examiner.verdict(end, direct=True)
        ts, hits = examiner.held(ts), end.cloud.hits
        report(examiner.findings(accuracy))
    else:
        forbid_second_derivative((model, x0))
        final, score, saved, verdict, end = _at_once(walk)
        accuracy = examiner.verdict(end, direct=False)
        ts, hits = ts if is_traced(ts) else jnp.asarray(ts, layout.dtype), end.cloud.hits
        if throw:
            final, saved = examiner.with_derivative_checked((final, saved), end)
            final, saved, hits = raise_if((final, saved, hits), ~verdict.ok, complain, verdict)

    names = type(model).__name__, type(scheme).__name__
    steps = grid.t0, grid.t1, grid.dt, grid.noise_dt
    return Solution(
        ts=ts,
        observed=None if observe is None else saved,
        ok=verdict.ok,
        settings=Settings(*names, *steps, layout.n, layout.replicas, structure),
        parameters=parameters,
        _key=words,
        _final=final,
        _xs=saved if observe is None else None,
        _score=score,
        _watched=(watched(sources, final), past.watched) if scored else None,
        _verdict=accuracy,
        _own=None if seeds is None else shown_values(model, layout),
        _seeds=seeds,
        _hits=hits and hits_of(layout, hits, grid.t0),
    )


def _save(observe: Observer | None, problem: Problem, state: State, t: Any) -> tuple[State, Any]:
    return state, look(problem, state, t, observe)


def _check_options(
    model: Any, scheme: Any, observe: Any, checkpoint: Any, progress: bool, direct: bool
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
        warnings.warn("solve draws no progress bar under jit, vmap or grad.", stacklevel=4)


def _start_time(x0: Any, t0: Any) -> Any:
    if not isinstance(x0, Solution):
        return t0
    end = x0.settings.t1
    if t0 not in (0, end):
        raise ValueError(
            f"x0 is a Solution that ended at t={end}, but t0={t0}. Leave t0 out to continue it, "
            "or pass its .final to restart the clock."
        )
    return end
