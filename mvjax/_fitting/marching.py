"""Simulate from one observation time to the next, with steps that fit the gaps exactly.

The numbers of steps are data and not structure, so a finer step compiles nothing.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mvjax._base.loops import Checkpointed
from mvjax._engine.kernels import Problem, advance, begin, verdict
from mvjax._engine.layout import Layout
from mvjax._model.jumps import jump_sources
from mvjax._model.likelihood import needs_score
from mvjax._model.model import Model
from mvjax._noise.bits import Counter, Purpose, key_words, root_stream
from mvjax._schemes.cloud import Cloud
from mvjax._schemes.scheme import Scheme

MOST_STEPS = 2**12  # Between two observations.

# (cloud, the data at this time) -> (the cloud to go on from, what to keep)
Visit = Callable[[Cloud, Any], tuple[Cloud, Any]]


class Steps(NamedTuple):
    """The steps in each gap between observations, and the noise cells in a step."""

    counts: np.ndarray
    cells: Any = np.int32(2)

    @classmethod
    def of(cls, ts: np.ndarray, dt: float) -> "Steps":
        return cls(np.clip(np.ceil(np.diff(ts) / dt - 1e-6), 1, MOST_STEPS // 2).astype(np.int32))

    def halved(self) -> "Steps":
        """Half the step on the same noise, to measure the bias."""
        return Steps(2 * self.counts, self.cells // 2)


def march(
    model: Model,
    scheme: Scheme,
    x0: Array,
    ts: np.ndarray,
    steps: Steps,
    key: Array,
    visit: Visit,
    data: Any,
) -> Any:
    """What `visit` keeps at each time after the first. It is NaN if the run fails."""
    layout = Layout(len(x0), x0.shape[1:], x0.dtype)
    sources, stream = jump_sources(model), root_stream(key_words(key))
    scored = needs_score(sources)
    gaps, epochs = np.diff(ts).astype(x0.dtype), ts[:-1].astype(x0.dtype)
    root = math.isqrt(MOST_STEPS)

    def problem(k: Any, dt: Array, epoch: Any) -> Problem:
        noise = stream.split(Purpose.REPLICA, k)
        return Problem(
            model, scheme, noise, dt, dt / steps.cells, steps.cells, layout, scored, epoch
        )

    def cross(state: Any, row: Any) -> tuple[Any, Any]:
        k, gap, epoch, count, item = row
        stretch = problem(k, gap / count, epoch)
        state = advance(stretch, state, Counter.of(0), count, Checkpointed(root, root))
        cloud, kept = visit(state.cloud, item)
        return state._replace(cloud=cloud), kept

    state = begin(problem(0, (gaps / steps.counts).max(), epochs[0]), x0, None)
    state, kept = lax.scan(cross, state, (np.arange(len(gaps)), gaps, epochs, steps.counts, data))
    faults, failed_at = verdict(layout, state, 0.0)
    fine = (faults == 0) & (failed_at == jnp.inf) & (state.failed_at == jnp.inf)
    return jax.tree.map(lambda a: a * jnp.where(fine, 1, jnp.nan).astype(a.dtype), kept)


def likelihood_weights(cloud: Cloud) -> Any:
    """Ones, whose derivative is that of each path's log-likelihood."""
    return 1 if cloud.score is None else 1 + cloud.score
