"""Give each buffer a place in memory.

There are three areas. A tile's *frame* holds what it keeps over a pause. All else lies in the
*scratch* of the thread that runs it, which stays in cache from tile to tile. The results of
collectives are *shared* by a system's tiles. A statement that changes a buffer takes over its place
if nothing reads that buffer later, and otherwise works on a copy.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

from mvjax._compiler.native.graph import Node, start_of
from mvjax._compiler.native.schedule import Loop, Pause, Step, Sweep

LINE = 64  # Bytes in a cache line.


@dataclasses.dataclass(eq=False)
class Place:
    """A stretch of memory, which is in use from the time `first` to the time `last`."""

    bytes: int
    first: int
    last: int
    area: str = "scratch"
    offset: int = 0


class Memory:
    """The `places` of a schedule's buffers, and the `sizes` of the areas in cache lines.

    Attributes:
        spares: For a loop's carry whose next value lies where another carry's goes, a place in
            which that value can wait.
    """

    def __init__(self, steps: Sequence[Step]) -> None:
        self.places: dict[Node, Place] = {}
        self.spares: dict[Node, Place] = {}
        self._clock, self._pauses = itertools.count(), list[int]()
        self._times: dict[tuple[Step, bool], int] = {}
        self._steps: dict[int, Step] = {}
        self._last_read: dict[Node, int] = {}
        self._time(steps)
        self._place(steps)
        ends = dict.fromkeys(("frame", "scratch", "shared"), 0)
        every = dict.fromkeys([*self.places.values(), *self.spares.values()])
        for place in sorted(every, key=lambda place: place.bytes):
            is_kept = any(place.first <= pause <= place.last for pause in self._pauses)
            if is_kept and place.area == "scratch":
                place.area = "frame"
            unit = LINE if place.bytes >= LINE else 8
            place.offset = -(-ends[place.area] // unit) * unit
            ends[place.area] = place.offset + place.bytes
        self.sizes = {area: -(-end // LINE) for area, end in ends.items()}

    def _time(self, steps: Sequence[Step]) -> set[Node]:
        """Number the steps' starts and the loops' ends. Return the buffers that are read."""
        read: set[Node] = set()
        for step in steps:
            now = self._times[step, False] = next(self._clock)
            self._steps[now] = step
            own = _reads(step)
            self._last_read |= dict.fromkeys(own, now)
            if isinstance(step, Pause):
                self._pauses.append(now)
            if isinstance(step, Loop):
                inner, results = self._time(step.steps), step.node.param.results
                outer = [buffer for buffer in inner if buffer.depth <= step.node.depth]
                end = self._times[step, True] = next(self._clock)
                self._last_read |= dict.fromkeys([*outer, *results], end)
                read.update(outer, results)
            read.update(own)
        return read

    def _place(self, steps: Sequence[Step]) -> None:
        for step in steps:
            now = self._times[step, False]
            if isinstance(step, Sweep):
                for buffer, _ in step.writes:
                    if buffer not in self.places and buffer.op != "output":
                        self._give(buffer, now)
            elif isinstance(step, Pause):
                for buffer in step.collectives:
                    self._give(buffer, now).area = "shared"
            elif isinstance(step, Loop):
                self._place_loop(step, now, self._times[step, True])
            elif step.op == "result":
                self._give(step, now, self.places[step.args[0].param.carries[step.param]])
            else:
                is_read_too = step.args[0] in step.args[1:]
                self._give(step, now, None if is_read_too else self._freed(step.args[0], now))

    def _place_loop(self, loop: Loop, start: int, end: int) -> None:
        body, taken = loop.node.param, set[Place]()
        for carry, first in zip(body.carries, body.starts, strict=True):
            freed = self._freed(first, start)
            place = self._give(carry, start, None if freed in taken else freed)
            place.last = max(place.last, end)
            taken.add(place)
        self._place(loop.steps)
        for carry, result in zip(body.carries, body.results, strict=True):
            old, new = self.places[carry], self.places.get(result)
            if new and new not in taken and new.first > start and self._may_overwrite(old, new):
                self.places |= dict.fromkeys(self._held_in(new), old)
        for carry, result in zip(body.carries, body.results, strict=True):
            if (new := self.places.get(result)) in taken and new is not self.places[carry]:
                self.spares[carry] = Place(_bytes(carry), end, end)

    def _held_in(self, place: Place) -> list[Node]:
        return [buffer for buffer, own in self.places.items() if own is place]

    def _may_overwrite(self, old: Place, new: Place) -> bool:
        """Whether what is written to `new` could be written to `old`, and spare a copy."""
        before, step = self._held_in(old), self._steps[new.first]
        last = max(self._last_read.get(buffer, 0) for buffer in before)
        if new.area == "shared":
            return False
        if last != new.first or not isinstance(step, Sweep):
            return last < new.first
        reads = [_first(v.args[1]) for v in step.values if v.op == "load" and v.args[0] in before]
        rows = [row for b, row in step.writes if self.places.get(b) is new and row.op == "row"]
        writes = [row.args[0].known if row.param[1] == 1 else None for row in rows]
        # A sweep reads its lanes and then writes them.
        return step.count == 1 or (
            None not in (*reads, *writes)
            and all(a == b or abs(a - b) >= step.count for a in reads for b in writes)
        )

    def _freed(self, buffer: Node, now: int) -> Place | None:
        """A buffer's place, if it is the tile's own and is read `now` for the last time."""
        place = self.places.get(buffer)
        return (
            place if place and place.area != "shared" and self._last_read[buffer] == now else None
        )

    def _give(self, buffer: Node, now: int, place: Place | None = None) -> Place:
        place = self.places[buffer] = place or Place(_bytes(buffer), now, now)
        place.last = max(place.last, self._last_read.get(buffer, now))
        return place


def _first(address: Node) -> Any:
    """The first of some consecutive addresses, if they are that and it is known."""
    if (start := start_of(address)) is None:
        return None
    return start[0].known if start else 0


def _bytes(buffer: Node) -> int:
    return buffer.size * buffer.dtype.itemsize


def _reads(step: Step) -> Sequence[Node]:
    """The buffers that a step reads as it starts."""
    if isinstance(step, Sweep):
        return step.reads
    if isinstance(step, Pause):
        return [each.args[0] for each in step.collectives]
    if isinstance(step, Loop):
        return step.node.param.starts
    return [a for a in step.args if a.size and a.op != "loop"]
