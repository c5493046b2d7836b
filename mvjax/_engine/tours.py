"""Many stops in one compiled call, for a direct call whose stops lie close together."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.compiling import compiled
from mvjax._base.trees import bytes_in
from mvjax._engine.grid import Place
from mvjax._engine.problem import Problem
from mvjax._engine.route import Route, Stop, for_scan
from mvjax._engine.state import State
from mvjax._engine.walk import Position, Visit, Walk

_FEWEST_STOPS = 32  # A tour compiles the step again for each observer. Few stops do not repay it.
_WIDEST_GAP = 2**22  # In numbers times steps. Beyond it, a stop in Python costs next to nothing.
_MOST_STOPS, _MOST_BYTES = 1024, 2**23  # Of one tour.


class Tours:
    """A tour has `room` for some stops, so that what is compiled holds for any `save_at`."""

    def __init__(self, walk: Walk, item: Any) -> None:
        """`item` is what one visit keeps, or its shapes."""
        self.walk, self.room = walk, min(max(_MOST_BYTES // max(bytes_in(item), 1), 1), _MOST_STOPS)
        self.on_grid = not any(stop.place.cell or stop.place.fraction for stop in walk.route.stops)

    @staticmethod
    def suit(walk: Walk) -> bool:
        """It goes by the run alone and not by the clock, so that a resumed run does the same."""
        layout, stops = walk.problem.layout, walk.route.stops
        work = layout.numbers * int(walk.problem.clock.cells) * stops[-1].place.step
        return layout.mesh is None and max(_FEWEST_STOPS, work / _WIDEST_GAP) <= len(stops)

    def take(self, position: Position, stops: list[Stop], visits: int) -> tuple[Position, Any]:
        """Reach the stops, and visit the first few. What they keep has a first axis of `room`."""
        problem, route, here = self.walk.problem, self.walk.route, position.place
        dtype = problem.layout.dtype

        def padded(values: Any) -> np.ndarray:
            return np.concatenate([values, np.zeros(self.room - len(stops), int)])

        # Steps count from here, so that they fit in 32 bits.
        steps, *within = map(padded, zip(*(stop.place for stop in stops), strict=True))
        places = for_scan(Place(steps - here.step, *within), dtype, on_grid=self.on_grid)
        ahead = route._replace(
            start=for_scan(here._replace(step=0), dtype, on_grid=not route.start.off_grid),
            stops=Stop(places, padded([stop.data for stop in stops]).astype(dtype)),
            visits=np.int32(visits),
            origin=route.cell(here.step, problem.clock.cells),
            marks=route.marks_after(here.step),
            last=_counted_from(here, route.last, dtype) if problem.walled else None,
        )
        count, visit = np.int32(len(stops)), self.walk.visit_with
        state, shown, kept = _tour(problem, ahead, count, visit, position.state)
        return Position(here.moved_to(stops[-1].place.step), state, shown or state), kept


def _counted_from(here: Place, last: Place | None, dtype: np.dtype) -> Place | None:
    if last is None:
        return None
    return for_scan(last._replace(step=min(last.step - here.step, 2**31 - 1)), dtype, on_grid=False)


@functools.partial(compiled, consumes=4)
def _tour(
    problem: Problem, route: Route, count: Any, visit: Visit, state: State
) -> tuple[State, State | None, Any]:
    """Make `count` stops. Returns the last state, the one shown if it can differ, and the kept."""
    walk, stops = Walk(problem, None, route, visit), route.stops
    looks_ahead = stops.place.fraction is not None

    def turn(k: Array, carry: Any) -> Any:
        place, state, _, kept = carry
        stop = jax.tree.map(lambda a: a[k], stops)
        position = walk.move(Position(place, state, state), stop)

        def keep(_: Array, kept: Any) -> Any:
            item = walk.visit(position, stop)[1]
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_index_in_dim(a, b, k, 0), kept, item
            )

        # Once or not at all. Inside a `cond`, XLA would run the visit on one thread.
        kept = lax.fori_loop(0, jnp.int32(k < route.visits), keep, kept)
        return position.place, position.state, position.shown if looks_ahead else None, kept

    item = jax.eval_shape(lambda: visit(problem, state, stops.data[0])[1])
    kept = jax.tree.map(lambda a: jnp.zeros((len(stops.data), *a.shape), a.dtype), item)
    start = route.start, state, state if looks_ahead else None, kept
    return lax.fori_loop(0, count, turn, start)[1:]
