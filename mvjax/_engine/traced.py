"""A whole run as one `lax.scan` over the save times, for use under jit, vmap and grad."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.checks import is_traced
from mvjax._base.compiling import compiled
from mvjax._base.loops import Checkpointed
from mvjax._base.tangents import forbid_derivative
from mvjax._engine.grid import Grid, Place
from mvjax._engine.kernels import Observer, Problem, advance, extend, look, verdict
from mvjax._engine.layout import State
from mvjax._noise.bits import Counter
from mvjax._noise.field import Instant
from mvjax._schemes.cloud import Fault


def run_traced(
    problem: Problem, state: State, grid: Grid, save_at: Any, observe: Observer | None
) -> tuple[Array, State, Any, Array, Array]:
    """Return the save times, the last state, what was saved, the faults and the failure time."""
    dtype = problem.layout.dtype
    first, last = grid.place(grid.t0), grid.place(grid.t1)
    last = last._replace(step=last.step - first.step)
    if last.step >= 2**31:
        raise ValueError(
            f"{last.step} steps are too many under jit, vmap or grad. Call solve directly, or "
            "continue from its result in runs of under 2^31 steps."
        )
    if is_traced(save_at):
        ts = jnp.atleast_1d(jnp.asarray(save_at, jnp.result_type(float)))
        ts = forbid_derivative(ts, ts, "solve has no derivative with respect to save_at.")
        places, wrong = grid.traced_places(ts)
        places = Place(*(jnp.append(a, b) for a, b in zip(places, last, strict=True)))
        longest, off_grid = last.step, True
    else:
        times, listed = grid.save_times(save_at)
        listed = [place._replace(step=place.step - first.step) for place in listed]
        places = Place(*map(np.array, zip(*listed, *[last] * (listed[-1] != last), strict=True)))
        ts, wrong = jnp.asarray(times, dtype), jnp.zeros((), bool)
        longest, off_grid = np.diff(places.step, prepend=0).max(), bool(places.off_grid.any())

    # Reverse mode holds `checkpoints` states for each save time, and `stride` states once.
    checkpoints = math.ceil(math.sqrt(max(longest, 1) / len(ts)))
    replay = Checkpointed(checkpoints, -(-max(int(longest), 1) // checkpoints))
    start = Instant(np.int32(first.cell), dtype.type(first.fraction)) if first.off_grid else None
    places = Place(*(a.astype(t) for a, t in zip(places, (np.int32, np.int32, dtype), strict=True)))
    origin = Counter.of(first.step * grid.cells)
    end, saved = _scan(problem, state, origin, start, places, ts, observe, replay, off_grid)
    faults, failed_at = verdict(problem.layout, end, grid.t1)
    failed_at = jnp.minimum(failed_at, verdict(problem.layout, state, -math.inf)[1])
    return ts, end, saved, faults | Fault.SAVE_AT.where(wrong), failed_at


@compiled
def _scan(
    problem: Problem,
    initial: State,
    origin: Counter,
    start: Instant | None,
    places: Place,
    ts: Array,
    observe: Observer | None,
    replay: Checkpointed,
    off_grid: bool,
) -> tuple[State, Any]:
    def cell_of(step: Array) -> Counter:
        return origin.plus_product(step, problem.cells)

    def visit(carry: Any, stop: tuple[Place, Array]) -> tuple[Any, Any]:
        (state, done, _), (place, t) = carry, stop
        state = shown = advance(problem, state, cell_of(done), place.step - done, replay)
        since = Instant()
        if start is not None:  # A time in the first step is reached from t0 itself.
            shown, since = jax.tree.map(
                lambda a, b: jnp.where(place.step == 0, a, b).astype(a.dtype),
                (initial, start),
                (state, Instant(0, 0.0)),
            )
        if off_grid:
            until = Instant(place.cell, place.fraction)
            onward = until.in_cells(ts.dtype) > since.in_cells(ts.dtype)

            def go_on(state: State) -> State:
                return extend(problem, state, cell_of(place.step), since, until)

            shown = lax.cond(onward, jax.checkpoint(go_on), lambda state: state, shown)
        return (state, jnp.maximum(done, place.step), shown), look(problem, shown, t, observe)

    state = initial
    if start is not None:
        state = extend(problem, initial, origin, start, Instant(problem.cells))
    carry = state, jnp.int32(start is not None), state
    (_, _, end), saved = lax.scan(visit, carry, (places, jnp.resize(ts, places.step.shape)))
    axis = len(problem.layout.leading)
    return end, jax.tree.map(lambda a: jnp.moveaxis(a[: len(ts)], 0, axis), saved)
