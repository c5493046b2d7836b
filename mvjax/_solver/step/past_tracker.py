"""Keep what a model with delays reads: each step begins by adding the present to the rings."""

import math
import numbers
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from mvjax._base.trees import replace_fields, tree_where
from mvjax._compiler.rewrites import without_effects
from mvjax._equation.measure import HITS, PAST, SELECTION, Carried, Measure, each
from mvjax._equation.model import (
    Delays,
    History,
    Kept,
    Model,
    calls_of,
    of_two_points,
)
from mvjax._solver.step.cloud import Fault
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.remembering import on_path, rings_in, with_rings
from mvjax._solver.step.ring import Ring, linearly, nearest
from mvjax._solver.step.state import State
from mvjax._solver.step.tracker import FullStep, Tracker

MAX_DELAY_FIX = "Give the model a bound on its delays, as in max_delay: ClassVar[float] = 2.0."
PILOT_REFINEMENT = 9  # A pilot's rings have room for steps so much shorter than the run's.


class PastOptions(NamedTuple):
    """How a run is to keep its past.

    Attributes:
        dt: Its shortest step.
        bound: What stands in for a delay that is not known, for each thing that may be kept.
    """

    dt: float
    bound: dict[Kept, float]
    history: History | None = None


class PastTracker(Tracker):
    """`longest` is the longest delay, and `lengths` has the number of slots in each ring."""

    name: ClassVar[str] = PAST

    history: History | None
    longest: dict[str, float]
    lengths: dict[str, int]

    @classmethod
    def of(
        cls, model: Model, delays: Delays, options: PastOptions, previous: Carried
    ) -> "PastTracker":
        given, longest = getattr(type(model), "max_delay", None), {}
        declared = float(given) if isinstance(given, numbers.Real) else None
        is_continued = PAST in previous.per_system  # Its rings then stay at least as long.
        for kept, delay in delays.longest(model).items():
            if delay is not None and not 0 <= delay < math.inf:
                raise ValueError(f"A delay is {delay:g}. Pass mu.past and mu.own_past 0 or more.")
            bound = options.bound.get(kept, 0 if is_continued else None)
            bound = bound if declared is None else declared
            if delay is None and bound is None:
                raise ValueError(
                    "The run must know how much of the past to keep, but a delay varies or is "
                    f"hidden by jit or vmap. {MAX_DELAY_FIX}"
                )
            longest[kept.value] = float(
                max((bound if delay is None else delay) or 0, declared or 0)
            )
        return cls(options.history, longest, {}).for_step(options.dt)

    def for_step(self, dt: float, *, roomy: bool = False) -> "PastTracker":
        """With rings for steps of `dt`. `roomy` rounds their lengths up, to compile less."""
        lengths = {k: math.ceil(delay / dt - 1e-6) + 2 for k, delay in self.longest.items()}
        if roomy:
            lengths = {k: max(1 << (n - 3).bit_length(), 32) + 2 for k, n in lengths.items()}
        return replace_fields(self, lengths=lengths)

    def for_pilot(self) -> Tracker:
        return replace_fields(
            self, lengths={k: PILOT_REFINEMENT * n for k, n in self.lengths.items()}
        )

    def start(self, step: RawStep, state: State) -> State:
        """Fill the rings from the history, or bring an earlier run's onto this one's grid."""
        earlier, present = rings_in(state.carried), _present(step, state)
        since_grid = step.start.in_substeps(state.x.dtype) * step.noise.noise_dt / step.dt
        age = jnp.where(since_grid > 0, since_grid, 1)
        state, trial = _tried(step, state)
        if not earlier:
            rings = {
                k: Ring.of(self._before(step, state, k, age), age, jnp.inf, step.dt)
                for k in present
            }
        elif not all(
            k in earlier and _shapes(earlier[k].slot(0)) == _shapes(present[k]) for k in present
        ):
            raise ValueError(PAST_CHANGED)
        else:
            blends = {Kept.SUMMARIES: linearly, Kept.CLOUD: nearest, Kept.OWN: _along_paths(step)}
            rings = {
                k: earlier[k].regridded(
                    now, max(self.lengths[k], earlier[k].length), age, step.dt, blends[k]
                )
                for k, now in present.items()
            }
        carried = with_rings(state.carried.without([PAST]), rings, trial=trial)
        return _checked(step, state._replace(carried=carried))

    def prepare(self, step: RawStep, state: State) -> State:
        rings, present = rings_in(state.carried), _present(step, state)
        pushed = {kept: ring.pushed(present[kept]) for kept, ring in rings.items()}
        if step.start.fraction is not None:  # The step may have begun before the run did.
            pushed = tree_where(step.start.in_substeps(state.x.dtype) > 0, rings, pushed)
        return state._replace(carried=with_rings(state.carried, pushed))

    def update(self, step: RawStep, before: State, after: State, full: FullStep | None) -> State:
        after = _checked(step, after) if _delays(step).may_vary else after
        rings = {
            k: r._replace(age=r.age + step.h / step.dt) for k, r in rings_in(after.carried).items()
        }
        return after._replace(carried=with_rings(after.carried, rings))

    def _before(self, step: RawStep, state: State, kept: Kept, age: Array) -> PyTree:
        """A ring's values before the run."""
        length, model, history = self.lengths[kept], step.dynamics.model, self.history
        if history is None:
            return jax.tree.map(lambda a: lax.broadcast(a, (length,)), _present(step, state)[kept])

        def at(ago: Array) -> PyTree:
            t = step.t - jnp.minimum(ago * step.dt, self.longest[kept])
            x = each(lambda mu, x: history.at(model, t, x), step.measure(state.cloud), state.x)
            return _present(step, state._replace(x=x))[kept]

        return lax.map(at, age + jnp.arange(length - 1, -1, -1, dtype=state.x.dtype))


PAST_CHANGED = (
    "The model reads other things of the past than the run that it continues has kept. Keep the "
    "functions that it passes to mu.past, and the fields in them. Or start from that run's .final "
    "with t0=, and give the past by history=."
)


def past_tracker_of(trackers: tuple[Tracker, ...]) -> PastTracker | None:
    return next((each for each in trackers if isinstance(each, PastTracker)), None)


def _delays(step: RawStep) -> Delays:
    assert step.info.delays is not None
    return step.info.delays


def _summaries(step: RawStep, mu: Measure) -> list[PyTree]:
    """Each of the model's summaries, for the measure `mu`."""
    ensemble, model = mu._ensemble, step.dynamics.model

    @without_effects
    def evaluate() -> list[PyTree]:
        own = tuple(a[..., 0] for a in ensemble.context.particle_params)
        points = jnp.stack([ensemble.x[..., 0]] * 2)
        reads = {c.key: c.read for c in calls_of(model, step.noise.shard.n, step.t, points, own)}
        return [reads[key](mu) for key in _delays(step).summaries]

    def inexact(value: Any) -> Array:
        return jnp.asarray(value, jnp.result_type(value, ensemble.x))

    return jax.tree.map(inexact, evaluate())


def _present(step: RawStep, state: State) -> dict[Kept, PyTree]:
    """What each ring keeps of this state."""
    kept = set(_delays(step).kept)
    params = [*step.particle_params] if step.info.has_selection else []
    carried = state.carried.only([HITS, SELECTION]).per_particle
    cloud = {"x": state.x, "carried": carried, "params": params}
    found = {Kept.OWN: state.x, Kept.CLOUD: cloud}
    if Kept.SUMMARIES in kept:
        found[Kept.SUMMARIES] = _summaries(step, state.measure(step))
    return {k: value for k, value in found.items() if k in kept}


def _tried(step: RawStep, state: State) -> tuple[State, dict[str, Any]]:
    """The summaries of two particles. A later run tries the same two, to notice a change."""
    if not _delays(step).summaries:
        return state, {}
    mu, shard = state.measure(step), step.noise.shard
    two = jax.tree.map(
        lambda a: shard.pick(a, jnp.array([0, shard.n - 1])).astype(a.dtype),
        {"x": state.x, "params": [*step.particle_params]},
    )
    earlier = state.carried.per_system.get(PAST, {}).get("trial")
    two = earlier["two"] if earlier else lax.stop_gradient(two)
    found = _summaries(step, of_two_points(mu, two["x"].T, tuple(two["params"])))
    values = lax.stop_gradient(jnp.hstack([a.ravel().real for a in jax.tree.leaves(found)]))
    if earlier and earlier["values"].shape == values.shape:
        is_same = jnp.isclose(values, earlier["values"], 1e-3, 0, equal_nan=True)
        state = state.flagged(Fault.PAST_CHANGED, ~is_same)
    return state, {"two": two, "values": values}


def _checked(step: RawStep, state: State) -> State:
    """Flag a delay that is negative, or longer than the past that is known."""
    rings, model, n = rings_in(state.carried), step.dynamics.model, step.noise.shard.n

    @without_effects
    def is_wrong(mu: Measure, x: Array) -> Array:
        query = mu._ensemble.query
        assert query is not None
        calls = calls_of(model, n, step.t, jnp.stack([x, x]), query.particle_params)
        pairs = [
            (rings[k], c.tau)
            for k, c in zip(_delays(step).kept, calls, strict=True)
            if not c.is_nested
        ]
        wrong = [(tau < 0) | ~ring.holds(tau / ring.dt - ring.age) for ring, tau in pairs]
        return jnp.array([False, *wrong]).any() & jnp.isfinite(x).all()

    return state.flagged(Fault.DELAY, each(is_wrong, state.measure(step), state.x))


def _along_paths(step: RawStep) -> Any:
    return jax.vmap(lambda *ends: on_path(step.dynamics, None, *ends), (-1, -1, None), -1)


def _shapes(tree: PyTree) -> list[tuple[int, ...]]:
    return [*map(jnp.shape, jax.tree.leaves(tree))]
