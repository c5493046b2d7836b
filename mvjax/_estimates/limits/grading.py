"""Cut a span of time into pieces as an adaptive run does, where even steps would be wasteful."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import PyTree

from mvjax._equation.model import Model
from mvjax._estimates.limits.time_pieces import Piece
from mvjax._solver.frontend import solve, step_lengths
from mvjax._solver.loop import Adaptive
from mvjax._solver.monitors import collecting
from mvjax._solver.step import Scheme

# The run need only be stable and show where the law moves fast. The levels then halve its steps.
_RTOL, _PARTICLES, _MOST_STEPS = 0.25, 256, 2**12
_SAVING = 16  # Even steps as short as the run's shortest must be so many times its number.


def graded_pieces(
    model: Model, scheme: Scheme, x0: PyTree, whole: Piece, words: Any
) -> list[Piece] | None:
    """The `whole` in the steps of a loose adaptive run, or None if those are nearly even."""
    span = whole.t1 - whole.t0
    dt = Adaptive(_RTOL, max_dt=span / whole.steps, max_steps=_MOST_STEPS + 2 * whole.steps)
    options: Any = {"t0": whole.t0, "t1": whole.t1, "n": _PARTICLES, "scheme": scheme}
    with collecting():
        run = solve(model, x0, dt=dt, key=words, throw=False, **options)
    ((edges, lengths),) = step_lengths(run)
    if not run.ok or lengths.min() * run.steps * _SAVING > span:
        return None
    changes = np.flatnonzero(np.diff(lengths, prepend=0, append=0))
    return [
        Piece(float(edges[a]), float(edges[b]), max(round((edges[b] - edges[a]) / lengths[a]), 1))
        for a, b in itertools.pairwise(changes)
        if edges[b] > edges[a]  # The log rounds times as the particles' floats do.
    ]
