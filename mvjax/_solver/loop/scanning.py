"""Many save points in one traced loop. In native code that loop is part of each tile's program."""

import contextlib
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._compiler.native import Unsupported
from mvjax._compiler.runtime import platform_dispatch
from mvjax._solver.loop.adaptive import is_adaptive
from mvjax._solver.loop.backend import beyond_sums
from mvjax._solver.loop.grid import GridTime
from mvjax._solver.loop.integrator import Integrator, LoopResult, LoopState
from mvjax._solver.loop.observing import Saving
from mvjax._solver.loop.problem import Problem
from mvjax._solver.loop.schedule import SavePoint
from mvjax._solver.loop.tiling import ByParticle, run_in_tiles
from mvjax._solver.step import State

FEWEST_POINTS = 32  # Fewer do not repay compiling the step again for each observer.


def integrate_scan(integrator: Integrator) -> LoopResult:
    """A whole run as one traced function, which `jit`, `vmap` and `grad` can all pass through."""
    schedule, axis = integrator.schedule, len(integrator.problem.layout.leading)
    end, saved = scan_save_points(integrator, integrator.start().state)
    saved = jax.tree.map(lambda a: jnp.moveaxis(a[: schedule.saves], 0, axis), saved)
    return LoopResult(end.latest, saved, integrator.status(end.latest, schedule.t1))


def scan_save_points(
    integrator: Integrator, state: State, count: ArrayLike | None = None
) -> tuple[LoopState, PyTree]:
    """From `state` at the schedule's start, advance to each of its stacked points and save.

    With a traced `count`, only so many points are reached, and the other values are zeros. One
    program then serves any number of points, but it has no reverse mode. The result has no time.
    """
    save, points = integrator.save_fn, integrator.schedule.points.time.step
    is_plain = isinstance(save, Saving) and not (save.observe and beyond_sums(save.observe.use))
    is_long = count is not None or len(points) >= FEWEST_POINTS
    problem = integrator.problem
    if is_plain and is_long and problem.may_be_tiled and not is_adaptive(problem):
        with contextlib.suppress(Unsupported):
            return _scan_in_tiles(integrator, state, count)
    return _scan(integrator, state, count)


@platform_dispatch
def _scan_in_tiles(
    integrator: Integrator, state: State, count: ArrayLike | None
) -> tuple[LoopState, PyTree]:
    problem, axis = integrator.problem, len(integrator.problem.layout.leading)
    if not problem.may_be_tiled:  # It has turned out to be for a GPU.
        return _scan(integrator, state, count)

    def scan(problem: Problem, state: State) -> tuple[LoopState, PyTree]:
        return _scan(integrator._replace(problem=problem), state, count)

    end, saved = run_in_tiles(problem, scan, state, integrator.schedule.points.time.step.max())
    saved = jnp.moveaxis(saved.values, -1, axis + 1) if isinstance(saved, ByParticle) else saved
    return end, jax.tree.map(lambda a: jnp.moveaxis(a, axis, 0), saved)


def _scan(
    integrator: Integrator, state: State, count: ArrayLike | None
) -> tuple[LoopState, PyTree]:
    schedule, points = integrator.schedule, integrator.schedule.points
    start = LoopState(schedule.start, state, None if points.time.fraction is None else state)

    def reach(loop: LoopState, point: SavePoint) -> tuple[LoopState, PyTree]:
        return integrator.save(integrator.advance(loop, point), point)

    if count is None:
        end, saved = lax.scan(reach, start, points)
    else:
        first = jax.tree.map(lambda a: a[0], points)
        value = jax.eval_shape(lambda: integrator.save(start, first)[1])
        zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), value)
        scan = _skipping if integrator.problem.tile else _stopping
        end, saved = scan(integrator, start, zeros, count)
    return end._replace(time=GridTime(None)), saved


def _skipping(integrator: Integrator, start: LoopState, zeros: PyTree, count: ArrayLike) -> PyTree:
    """A scan, whose values native code writes straight to its output."""

    def turn(loop: LoopState, item: tuple[Array, SavePoint]) -> tuple[LoopState, PyTree]:
        def reach(loop: LoopState, _: PyTree) -> tuple[LoopState, PyTree]:
            return integrator.save(integrator.advance(loop, item[1]), item[1])

        return lax.cond(item[0] < count, reach, lambda *both: both, loop, zeros)

    points = integrator.schedule.points
    return lax.scan(turn, start, (jnp.arange(len(points.data)), points))


def _stopping(integrator: Integrator, start: LoopState, zeros: PyTree, count: ArrayLike) -> PyTree:
    """A counted loop, for XLA, which would run a `cond` on one thread."""
    schedule, points = integrator.schedule, integrator.schedule.points

    def reach(k: Array, carry: tuple[LoopState, PyTree]) -> tuple[LoopState, PyTree]:
        point = jax.tree.map(lambda a: a[k], points)
        loop = integrator.advance(carry[0], point)

        def save(_: Array, saved: PyTree) -> PyTree:
            put = partial(lax.dynamic_update_index_in_dim, index=k, axis=0)
            return jax.tree.map(put, saved, integrator.save(loop, point)[1])

        return loop, lax.fori_loop(0, jnp.int32(k < schedule.saves), save, carry[1])

    stacked = jax.tree.map(lambda a: lax.broadcast(a, (len(points.data),)), zeros)
    return lax.fori_loop(0, count, reach, (start, stacked))
