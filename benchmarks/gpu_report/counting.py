"""Count what a step of a compiled program launches, waits for and moves."""

import collections
import dataclasses
import re
from collections.abc import Iterator

from benchmarks.gpu_report.hlo import Computation, Instruction, read

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_PICKING = {"gather", "slice", "dynamic-slice"}
_UPDATING = {"scatter": 2, "dynamic-update-slice": 1}  # Which operand holds the new entries.
_EXCHANGES = "all-reduce", "all-gather", "collective-permute", "all-to-all", "reduce-scatter"
_BLOCK = re.compile(r"block_(\d+)_(\d+)\)*(?:/(?!.*while/)[^/]+)*/while$")


@dataclasses.dataclass(frozen=True)
class Cost:
    """A copy or an exchange between devices counts among the `kernels` too."""

    kernels: float = 0
    loops: float = 0
    waits: float = 0
    exchanges: float = 0
    bytes: float = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*map(sum, zip(*map(dataclasses.astuple, (self, other)), strict=True)))

    def __mul__(self, times: float) -> "Cost":
        return Cost(*(times * each for each in dataclasses.astuple(self)))


class Counter:
    """Follows the usual path: the longest block, at the smallest jump capacity or the `widest`."""

    def __init__(self, text: str, *, widest: bool = False) -> None:
        self.computations, self.widest = read(text), widest
        self.blocks = [*self._usual_blocks()]
        if not self.blocks:
            raise ValueError("The program has no block of steps, so there is nothing to count.")

    def in_step(self) -> Cost:
        """One step. Under a gradient, all passes over it together."""
        bodies = (self._of_all(w.called("body")) * (w.trips / _kind(w)[0]) for w in self.blocks)
        return sum(bodies, Cost())

    def between_blocks(self) -> Cost:
        """What surrounds a block, shared out among its steps."""
        turns = {self._turn_of(block).name: block for block in self.blocks}
        costs = (self._of(self._turn_of(w)) * (1 / _kind(w)[0]) for w in turns.values())
        return sum(costs, Cost())

    def _instructions(self) -> Iterator[tuple[str, Instruction]]:
        for name, computation in self.computations.items():
            yield from ((name, each) for each in computation.values())

    def _usual_blocks(self) -> Iterator[Instruction]:
        """Of the kinds of block whose loops stand side by side, the one that is chosen."""
        rivals = collections.defaultdict(list)
        for name in self.computations:
            for block in self._blocks_in(name):
                rivals[self._home_of(self._turn_of(block))].append(block)
        for blocks in rivals.values():
            best = max(map(self._preference, blocks))
            yield from (block for block in blocks if self._preference(block) == best)

    def _preference(self, block: Instruction) -> tuple[int, int]:
        length, slots = _kind(block)
        return length, slots if self.widest else -slots

    def _home_of(self, inner: Instruction) -> str:
        return next(name for name, each in self._instructions() if each is inner)

    def _blocks_in(self, name: str) -> list[Instruction]:
        loops = (each for each in self.computations[name].values() if each.opcode == "while")
        return [loop for loop in loops if _BLOCK.search(loop.source)]

    def _turn_of(self, inner: Instruction) -> Instruction:
        """The nearest loop around it."""
        home = self._home_of(inner)
        outer = next(
            each for _, each in self._instructions() if home in each.called("body") + each.branches
        )
        return outer if outer.opcode == "while" else self._turn_of(outer)

    def _of_all(self, names: list[str]) -> Cost:
        homes = [self.computations[name] for name in names]
        return sum((self._of(each, home) for home in homes for each in home.values()), Cost())

    def _of(self, each: Instruction, home: Computation | None = None) -> Cost:
        """Blocks count as nothing. A loop of unknown length counts as one turn."""
        if each.opcode in _FREE or each.opcode.endswith("-done") or each in self.blocks:
            return Cost()
        if each.opcode == "while":
            body = self._of_all(each.called("body"))
            if each.trips is not None:
                return body * each.trips + Cost(loops=1)
            return body + self._of_all(each.called("condition")) + Cost(loops=1, waits=1)
        if each.opcode == "conditional":
            taken = [b for b in each.branches if set(self._blocks_in(b)) & set(self.blocks)]
            return self._of_all(taken or each.branches[:1]) + Cost(waits=1)
        if each.opcode == "call":
            return self._of_all(each.called("to_apply"))
        exchanges = int(each.opcode.startswith(_EXCHANGES) or each.opcode == "async-start")
        return Cost(kernels=1, exchanges=exchanges, bytes=self._traffic(each, home))

    def _traffic(self, kernel: Instruction, home: Computation) -> int:
        """Each array that it reads or writes, once. Of one that it indexes, just those entries."""
        if kernel.opcode != "fusion":
            return kernel.bytes + sum(home[name].bytes for name in kernel.operands)
        inner = self.computations[kernel.called("calls")[0]]
        inputs = [each for each in inner.values() if each.opcode == "parameter"]
        root = [*inner.values()][-1]
        return sum(min(_read(each, inner), each.bytes) for each in inputs) + _written(root, inner)


def _kind(block: Instruction) -> tuple[int, ...]:
    """Its steps, and the slots that each block of particles has for jumps."""
    return tuple(map(int, _BLOCK.search(block.source).groups()))


def _read(array: Instruction, inner: Computation) -> int:
    def by(user: Instruction) -> int:
        if user.opcode == "bitcast":
            return _read(user, inner)
        if user.operands[0] != array.name or user.opcode not in {*_PICKING, *_UPDATING}:
            return array.bytes
        return user.bytes if user.opcode in _PICKING else _written(user, inner)

    users = [each for each in inner.values() if array.name in each.operands]
    return sum(map(by, users)) if users else array.bytes


def _written(result: Instruction, inner: Computation) -> int:
    if result.opcode in {"tuple", "bitcast"}:
        return sum(_written(inner[name], inner) for name in result.operands)
    if result.opcode in _UPDATING:
        return inner[result.operands[_UPDATING[result.opcode]]].bytes
    return result.bytes
