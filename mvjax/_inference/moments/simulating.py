"""A run through the observation times, with a clock for each gap whose steps fit it exactly.

The numbers of steps are traced, so a finer step compiles nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._compiler.runtime import Checkpointed
from mvjax._equation.model import Kept, Model, repeated
from mvjax._solver.loop import (
    Clock,
    GridTime,
    Integrator,
    Layout,
    Problem,
    SavePoint,
    SaveSchedule,
    integrate_scan,
)
from mvjax._solver.noise import Counter, Purpose, key_words, root_stream
from mvjax._solver.step import Cloud, PastOptions, Scheme, State

MOST_STEPS = 2**12  # Between two observations.

# (cloud, the data at this time) -> (the cloud to go on from, what to keep)
CloudVisit = Callable[[Cloud, Any], tuple[Cloud, Any]]


class Steps(NamedTuple):
    """The steps in each gap between observations, and the substeps of the noise in a step.

    A run to a stationary law takes `time_scale` times as long as its times say.
    """

    counts: np.ndarray
    substeps: Any = np.int32(2)
    time_scale: float = 1.0
    in_span: int | None = None  # With delays, how many of the shortest steps span the times.

    @classmethod
    def of(cls, ts: np.ndarray, dt: float) -> "Steps":
        return cls(np.clip(np.ceil(np.diff(ts) / dt - 1e-6), 1, MOST_STEPS // 2).astype(np.int32))

    def doubled(self) -> "Steps":
        """Twice as many steps."""
        return self._replace(counts=2 * self.counts, in_span=self.in_span and 2 * self.in_span)

    def halved(self) -> "Steps":
        """Half the step on the same noise, to measure the bias."""
        return self.doubled()._replace(substeps=self.substeps // 2)


def simulate(
    model: Model,
    scheme: Scheme,
    x0: Array,
    ts: np.ndarray,
    steps: Steps,
    key: Array,
    visit: CloudVisit,
    data: Any,
) -> PyTree:
    """What `visit` returns at each time after the first, stacked. It is NaN if the run fails."""
    stream, dts = root_stream(key_words(key)), np.diff(ts).astype(x0.dtype) / steps.counts
    dts, epochs = ((steps.time_scale * a).astype(x0.dtype) for a in (dts, ts[:-1]))

    def clock(gap: ArrayLike, dt: ArrayLike, epoch: Any) -> Clock:
        return Clock(
            stream.split(Purpose.REPLICA, gap), dt, dt / steps.substeps, steps.substeps, epoch
        )

    def save(problem: Problem, state: State, item: PyTree) -> tuple[State, PyTree]:
        cloud, value = visit(state.cloud, item)
        return state.with_cloud(cloud), value

    layout = Layout(len(x0), x0.shape[1:], x0.dtype)
    # Each gap has its own clock. This one only checks the longest step, and draws any parameters.
    longest = clock(0, dts.max(), epochs[0])._replace(stream=stream)
    span = float(ts[-1] - ts[0])  # A longer delay would show nothing but the start.
    past = PastOptions(span / (steps.in_span or 1), dict.fromkeys(Kept, span))
    problem = Problem.of(repeated(model, len(x0)), scheme, longest, layout, direct=False, past=past)
    clocks = jax.vmap(clock)(np.arange(len(dts)), dts, epochs)
    schedule = SaveSchedule(
        t0=float(ts[0]),
        t1=float(ts[-1]),
        start=GridTime(np.int32(0)),
        points=SavePoint(GridTime(steps.counts), data, clocks),
        saves=len(dts),
        origin=Counter.of(0),
        policy=Checkpointed(math.isqrt(MOST_STEPS), math.isqrt(MOST_STEPS)),
    )
    _, saved, status = integrate_scan(Integrator(problem, x0, schedule, save))
    is_sound = status.ok & ~status.was_nonfinite  # A visit may overwrite a particle that failed.
    return jax.tree.map(lambda a: a * jnp.where(is_sound, 1, jnp.nan).astype(a.dtype), saved)


def likelihood_weights(cloud: Cloud) -> Any:
    """Ones, whose derivative is that of each path's log-likelihood."""
    return 1 if cloud.score is None else 1 + cloud.score
