"""Random bits, Brownian increments and jump events.

Each is a pure function of the key, the particle and the step, whatever N, dt, the save times and
the devices are. docs/noise.md has the six promises. The law holds in every release. A change to
the numbers that a key gives must raise `bits.NOISE_VERSION`.
"""

from mvjax._solver.noise.bits import (
    STEP_ROUNDS,
    Counter,
    Purpose,
    Stream,
    key_words,
    name_word,
    root_stream,
    threefry,
    uniform,
)
from mvjax._solver.noise.blocks import BLOCK, MOST_JUMPS_PER_STEP, Events
from mvjax._solver.noise.brownian import (
    area_signs,
    bridge_exponentials,
    bridge_normals,
    brownian,
    extreme_exponentials,
    stage_normals,
    standard_normals,
)
from mvjax._solver.noise.draws import draw, draw_start, draw_with_far_tails
from mvjax._solver.noise.events import fold_events, has_dense_jumps
from mvjax._solver.noise.path import Instant, Node, NoisePath, PrecountedJumps, Rounding
from mvjax._solver.noise.precount import (
    MOST_IN_TURN,
    JumpCapacity,
    precount_jumps,
    precounted_events,
    rounded_up_rate,
)
from mvjax._solver.noise.shocks import Shock, fold_shocks
from mvjax._solver.noise.sobol import Sobol
from mvjax._solver.noise.sobol_events import MOST_SOBOL_JUMPS
from mvjax._solver.noise.stable import stable_increments
from mvjax._solver.noise.tree import (
    BLOCK_LEVELS,
    FINEST_LEVEL,
    TICK_LEVEL,
    Walk,
    node_at,
)

__all__ = [
    "BLOCK",
    "BLOCK_LEVELS",
    "FINEST_LEVEL",
    "MOST_IN_TURN",
    "MOST_JUMPS_PER_STEP",
    "MOST_SOBOL_JUMPS",
    "STEP_ROUNDS",
    "TICK_LEVEL",
    "Counter",
    "Events",
    "Instant",
    "JumpCapacity",
    "Node",
    "NoisePath",
    "PrecountedJumps",
    "Purpose",
    "Rounding",
    "Shock",
    "Sobol",
    "Stream",
    "Walk",
    "area_signs",
    "bridge_exponentials",
    "bridge_normals",
    "brownian",
    "draw",
    "draw_start",
    "draw_with_far_tails",
    "extreme_exponentials",
    "fold_events",
    "fold_shocks",
    "has_dense_jumps",
    "key_words",
    "name_word",
    "node_at",
    "precount_jumps",
    "precounted_events",
    "root_stream",
    "rounded_up_rate",
    "stable_increments",
    "stage_normals",
    "standard_normals",
    "threefry",
    "uniform",
]
