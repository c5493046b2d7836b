"""A walk through the observation times, with a clock for each gap whose steps fit it exactly.

The numbers of steps are data and not structure, so a finer step compiles nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.loops import Checkpointed
from mvjax._engine.assigning import assigned, seeds_of
from mvjax._engine.grid import Place
from mvjax._engine.layout import Layout
from mvjax._engine.problem import Clock, Problem
from mvjax._engine.route import Route, Stop
from mvjax._engine.state import State
from mvjax._engine.walk import Walk, at_once
from mvjax._model.individuals import repeated
from mvjax._model.jumps import jump_sources
from mvjax._model.likelihood import needs_score
from mvjax._model.model import Model
from mvjax._noise.bits import Counter, Purpose, key_words, root_stream
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.scheme import Scheme

MOST_STEPS = 2**12  # Between two observations.

# (cloud, the data at this time) -> (the cloud to go on from, what to keep)
CloudVisit = Callable[[Cloud, Any], tuple[Cloud, Any]]


class Steps(NamedTuple):
    """The steps in each gap between observations, and the noise cells in a step.

    A run to a stationary law takes `stretch` times as long as its times say.
    """

    counts: np.ndarray
    cells: Any = np.int32(2)
    stretch: float = 1.0

    @classmethod
    def of(cls, ts: np.ndarray, dt: float) -> "Steps":
        return cls(np.clip(np.ceil(np.diff(ts) / dt - 1e-6), 1, MOST_STEPS // 2).astype(np.int32))

    def halved(self) -> "Steps":
        """Half the step on the same noise, to measure the bias."""
        return self._replace(counts=2 * self.counts, cells=self.cells // 2)


def simulate(
    model: Model,
    scheme: Scheme,
    x0: Array,
    ts: np.ndarray,
    steps: Steps,
    key: Array,
    visit: CloudVisit,
    data: Any,
) -> Any:
    """What `visit` keeps at each time after the first. It is NaN if the run fails."""
    stream, dts = root_stream(key_words(key)), np.diff(ts).astype(x0.dtype) / steps.counts
    dts, epochs = ((steps.stretch * a).astype(x0.dtype) for a in (dts, ts[:-1]))

    def clock(gap: Any, dt: Any, epoch: Any) -> Clock:
        return Clock(stream.split(Purpose.REPLICA, gap), dt, dt / steps.cells, steps.cells, epoch)

    def visit_cloud(problem: Problem, state: State, item: Any) -> tuple[State, Any]:
        cloud, kept = visit(state.cloud, item)
        return state.holding(cloud), kept

    layout = Layout(len(x0), x0.shape[1:], x0.dtype)
    model = assigned(repeated(model, len(x0)), seeds_of(stream, layout), layout)
    scored = needs_score(jump_sources(model, frame=layout.frame))
    problem = Problem.of(model, scheme, clock(0, dts.max(), epochs[0]), layout, scored)
    stops = Stop(Place(steps.counts), data, jax.vmap(clock)(np.arange(len(dts)), dts, epochs))
    replay = Checkpointed(math.isqrt(MOST_STEPS), math.isqrt(MOST_STEPS))
    route = Route(Place(np.int32(0)), stops, len(dts), float(ts[-1]), Counter.of(0), replay)
    _, _, kept, verdict, _ = at_once(Walk(problem, x0, route, visit_cloud))
    fine = verdict.ok & ~verdict.stumbled  # A visit may have overwritten the particle that failed.
    return jax.tree.map(lambda a: a * jnp.where(fine, 1, jnp.nan).astype(a.dtype), kept)


def likelihood_weights(cloud: Cloud) -> Any:
    """Ones, whose derivative is that of each path's log-likelihood."""
    return 1 if cloud.score is None else 1 + cloud.score
