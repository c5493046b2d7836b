"""The front door of the engine."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from mvjax._base.checks import raise_if
from mvjax._base.compiling import at_top_level
from mvjax._base.tangents import forbid_derivative, forbid_second_derivative
from mvjax._engine.eager import Checkpointer, Run, run_eagerly
from mvjax._engine.failures import fail, likely_fix
from mvjax._engine.grid import Grid
from mvjax._engine.inputs import check_jump_rate, plan_layout
from mvjax._engine.kernels import Observer, Problem, begin, look
from mvjax._engine.memory import check_memory
from mvjax._engine.solution import Settings, Solution
from mvjax._engine.traced import run_traced
from mvjax._laws.discrete import Discrete
from mvjax._model.fields import describe, with_float_fields
from mvjax._model.jumps import jump_sources
from mvjax._model.likelihood import needs_score, watched
from mvjax._model.model import Model, check_model
from mvjax._noise.bits import key_words, root_stream
from mvjax._schemes.scheme import Scheme
from mvjax._schemes.tamed_euler import TamedEuler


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
    """
    eager = at_top_level()
    _check_options(model, scheme, observe, checkpoint, progress, eager)
    model, earlier = with_float_fields(model), x0 if isinstance(x0, Solution) else None
    grid = Grid.of(_start_time(earlier, t0), t1, dt, noise_dt)
    x0, layout = plan_layout(x0, n, replicas, replica_batch, mesh)
    sources = jump_sources(model)
    check_jump_rate(sources, grid.dt)
    if isinstance(x0, Discrete):
        message = "x0's weights have no pathwise derivative. Wrap them in jax.lax.stop_gradient."
        x0 = forbid_derivative(x0, x0.weights, message)

    score = None if eager or earlier is None else earlier._score
    scored = not eager and (needs_score(sources) or score is not None)
    cells = 1 if noise_dt is None else np.int32(grid.cells)
    words = key_words(key)
    problem = Problem(
        model, scheme, root_stream(words), grid.dt, grid.noise_dt, cells, layout, scored
    )
    _check_fit(problem, x0, 1 if save_at is None else _count(save_at), observe)
    report = functools.partial(fail, fix=likely_fix(scheme, model.growth, grid.dt))

    if eager:
        times, places = grid.save_times(save_at)
        first = grid.place(grid.t0)
        run = Run(problem, grid, times, observe, words, begin(problem, x0, None), first)
        final, saved, fine = run_eagerly(
            run, places, fail=report, throw=throw, progress=progress, checkpoint=checkpoint
        )
        ts, ok = jax.device_put((times.astype(layout.dtype), np.bool_(fine)))
    else:
        forbid_second_derivative((model, x0))
        ts, end, saved, *verdict = run_traced(
            problem, begin(problem, x0, score), grid, save_at, observe
        )
        final, ok = layout.to_user(end.cloud.x), (verdict[0] == 0) & (verdict[1] == jnp.inf)
        score = None if end.cloud.score is None else layout.to_user(end.cloud.score)
        if throw:
            final, saved = raise_if((final, saved), ~ok, report, *verdict)

    parameters, structure = describe(model)
    names = type(model).__name__, type(scheme).__name__
    steps = grid.t0, grid.t1, grid.dt, grid.noise_dt
    return Solution(
        ts=ts,
        observed=None if observe is None else saved,
        ok=ok,
        settings=Settings(*names, *steps, layout.n, layout.replicas, structure),
        parameters=parameters,
        _key=words,
        _final=final,
        _xs=saved if observe is None else None,
        _score=score,
        _watched=(watched(sources, final), earlier and earlier._watched) if scored else None,
    )


def _check_options(
    model: Any, scheme: Any, observe: Any, checkpoint: Any, progress: bool, eager: bool
) -> None:
    check_model(model)
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme={scheme!r} is not a scheme. Pass one such as mv.TamedEuler().")
    if observe is not None and not callable(observe):
        raise TypeError("observe must be a function, such as lambda t, mu: mu.mean().")
    if checkpoint is not None and not isinstance(checkpoint, Checkpointer):
        raise TypeError(f"Pass checkpoint=mv.Checkpoint({str(checkpoint)!r}).")
    if checkpoint is not None and not eager:
        raise ValueError("A run cannot checkpoint under jit, vmap or grad. Call solve directly.")
    if progress and not eager:
        warnings.warn("solve draws no progress bar under jit, vmap or grad.", stacklevel=3)


def _start_time(earlier: Solution | None, t0: Any) -> Any:
    if earlier is None:
        return t0
    end = earlier.settings.t1
    if t0 not in (0, end):
        raise ValueError(
            f"x0 is a Solution that ended at t={end}, but t0={t0}. Leave t0 out to continue it, "
            "or pass its .final to restart the clock."
        )
    return end


def _check_fit(problem: Problem, x0: Any, saves: int, observe: Observer | None) -> None:
    saved_bytes = None if observe is None else 0
    if observe is not None and saves > 1:
        seen = jax.eval_shape(lambda: look(problem, begin(problem, x0, None), 0.0, observe))
        saved_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(seen))
    check_memory(problem.layout, saves, saved_bytes)


def _count(save_at: Any) -> int:
    return len(save_at) if isinstance(save_at, list | tuple) else int(np.size(save_at))
