"""Compile a jaxpr to one native function for a CPU, with llvmlite.

A system's particles are cut into *tiles* that fit in cache. The function is written for one tile,
as it would be for one device, and sums over all particles are collectives. A *pass* takes every
tile from one collective to the next, on several threads.

The stages are, in order: `translation` to the `graph`, its `schedule`, its `memory`, the LLVM
`module`, and the `machine` code. `tiled` puts the result into a trace, and `threads.ll` runs it.
"""

from mvjax._compiler.native.graph import Unsupported
from mvjax._compiler.native.machine import why_unavailable
from mvjax._compiler.native.tiled import WHOLE, Cut, in_tiles, natively
from mvjax._compiler.native.translation import TILES

__all__ = ["TILES", "WHOLE", "Cut", "Unsupported", "in_tiles", "natively", "why_unavailable"]
