"""Put the graph's statements in order, and fuse those that can share a loop over lanes.

Collectives come as early as they can, and all that are ready share one pause. Everything else waits
until it is needed, so that little has to be kept over a pause. Among statements that are ready the
short ones go first, so that the long ones gather in one sweep.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

from mvjax._compiler.native.graph import CHEAP, Graph, Node, Unsupported, reachable

_GIVEN = {"input", "table", "carry"}  # Buffers that no statement writes.


@dataclasses.dataclass(eq=False)
class Sweep:
    """One loop over `count` lanes. It writes rows of arrays, and the results of `reduce`s.

    Attributes:
        writes: Each buffer with its row, or with itself if it is a `reduce`.
        values: What it computes, in order.
        instead: Values that an earlier sweep has stored, each with the load that fetches it.
    """

    count: int
    writes: list[tuple[Node, Node]]
    values: list[Node] = dataclasses.field(default_factory=list)
    instead: dict[Node, Node] = dataclasses.field(default_factory=dict)

    @property
    def reads(self) -> list[Node]:
        return [v.args[0] for v in self.values if v.op == "load"]


@dataclasses.dataclass(eq=False)
class Pause:
    """A tile stops here until all have, and their `collectives` have been combined."""

    collectives: list[Node]


@dataclasses.dataclass(eq=False)
class Loop:
    node: Node
    steps: list["Step"]


# A node stands for a `scatter`, a loop's `result`, or the start of an `update`.
Step = Sweep | Pause | Loop | Node


def flattened(steps: Sequence[Step]) -> Iterator[Step]:
    """The steps, with those of each loop after it."""
    for step in steps:
        yield step
        if isinstance(step, Loop):
            yield from flattened(step.steps)


def schedule(graph: Graph, outputs: list[Node], frugal: bool) -> list[Step]:
    """The steps that write the `outputs`. A `frugal` plan keeps no lanes over a pause by choice."""
    return _Scheduler(graph, frugal).steps(outputs, 0)


class _Scheduler:
    def __init__(self, graph: Graph, frugal: bool) -> None:
        self.graph, self.frugal = graph, frugal
        self.needs, self.pauses = functools.cache(self._needs), functools.cache(self._pauses)

    def _needs(self, statement: Node) -> set[Node]:
        """The buffers that a statement reads. For a loop, those from outside it."""
        found = reachable(statement.args, lambda node: () if node.size else node.args)
        if unknown := next((node for node in found if node.op == "unknown"), None):
            raise Unsupported(unknown.param)
        if statement.op == "loop":
            inner = self._upstream(statement.param.goals, statement.depth + 1)
            found += [node for node in inner if node.depth <= statement.depth]
        return {node for node in found if node.size and node.op not in _GIVEN}

    def _upstream(self, buffers: Sequence[Node], depth: int) -> list[Node]:
        def onward(node: Node) -> set[Node]:
            return self.needs(node) if node.depth == depth else set()

        return [node for node in reachable(buffers, onward) if node.op not in _GIVEN]

    def _statements(self, buffers: Sequence[Node], depth: int) -> list[Node]:
        return [node for node in self._upstream(buffers, depth) if node.depth == depth]

    def _pauses(self, statement: Node) -> bool:
        if statement.op != "loop":
            return statement.op == "collective"
        inner = self._statements(statement.param.goals, statement.depth + 1)
        if (pauses := any(map(self.pauses, inner))) and _varies(statement.param.carries[0]):
            raise Unsupported("sums over the particles in a loop or a branch that only some take")
        return pauses

    def steps(self, wanted: Sequence[Node], depth: int) -> list[Step]:
        statements, rank = self._statements(wanted, depth), dict[Node, int]()
        for each in statements:
            before = max((rank.get(need, 0) for need in self.needs(each)), default=0)
            rank[each] = before + self.pauses(each)
        steps: list[Step] = []
        pending = set(statements)
        for turn in range(1, max(rank.values(), default=0) + 1):
            goals = [each for each in statements if rank[each] == turn and self.pauses(each)]
            needed = self._statements([need for each in goals for need in self.needs(each)], depth)
            steps += self._fused([each for each in needed if each in pending])
            if collectives := [each for each in goals if each.op == "collective"]:
                steps.append(Pause(collectives))
            steps += [self._step(each) for each in goals if each.op == "loop"]
            pending.difference_update(needed, goals)
        steps += self._fused([each for each in statements if each in pending])
        self._share_values(steps)
        return steps

    def _step(self, node: Node) -> Step:
        if node.op == "loop":
            return Loop(node, self.steps(node.param.goals, node.depth + 1))
        return node

    def _fused(self, statements: list[Node]) -> list[Step]:
        steps: list[Step] = []
        while pending := set(statements):
            ready = {s: _length(s) for s in statements if pending.isdisjoint(self.needs(s))}
            shortest = min(ready.values())
            chosen = [each for each, length in ready.items() if length == shortest]
            steps += [
                self._step(each) for each in chosen if not _parts(each) or each.op == "update"
            ]
            sweeps: dict[int, Sweep] = {}
            for each in chosen:
                for part in _parts(each):
                    count = part.param[0]
                    sweeps.setdefault(count, Sweep(count, [])).writes.append((each, part))
            steps += sweeps.values()
            statements = [each for each in statements if ready.get(each) != shortest]
        return steps

    def _share_values(self, steps: list[Step]) -> None:
        """Give each sweep its values. A costly one that an earlier sweep has, that one stores."""
        first_in: dict[Node, Sweep] = {}
        loads: dict[Node, Node] = {}

        def onward(sweep: Sweep, value: Node) -> Sequence[Node]:
            if value in first_in and value.cost > (CHEAP if value.lanes else 2):
                if value not in loads:
                    loads[value] = self._stored_by(first_in[value], value)
                sweep.instead[value] = loads[value]
                return [loads[value]]
            return [a for a in value.args if not a.size and a.op != "scope"]

        for step in steps:
            if isinstance(step, Sweep):
                roots = [value for _, part in step.writes for value in part.args]
                found = reachable(roots, functools.partial(onward, step))
                own = [v for v in found if v not in step.instead]
                step.values = sorted(own, key=_turn_of)
                first_in = dict.fromkeys(own, step) | first_in
            elif self.frugal and any(isinstance(each, Pause) for each in flattened([step])):
                first_in = {v: sweep for v, sweep in first_in.items() if not v.lanes}

    def _stored_by(self, sweep: Sweep, value: Node) -> Node:
        graph = self.graph
        row = graph.row(0, [value], sweep.count)
        buffer = graph.node("array", [row], value.dtype, sweep, sweep.count)
        sweep.writes.append((buffer, row))
        sweep.values += [a for a in row.args[:2] if a not in sweep.values]
        return graph.load(buffer, graph.lane(value.lanes) if value.lanes else 0)


def _turn_of(value: Node) -> int:
    """The loads that stand for other values are newer than their users, and yet come first."""
    if not value.args:
        return -2
    return -1 if value.op == "load" and isinstance(value.args[0].param, Sweep) else value.number


def _parts(statement: Node) -> list[Node]:
    """What sweeps do for a statement."""
    return [statement] if statement.op == "reduce" else [a for a in statement.args if a.op == "row"]


def _length(statement: Node) -> float:
    """The lanes of a statement's longest sweep. One with none comes right after the scalars."""
    return max((part.param[0] for part in _parts(statement)), default=1.5)


def _varies(carry: Node) -> bool:
    """Whether a loop's carry can differ between tiles."""

    def onward(node: Node) -> Sequence[Node]:
        if node.op not in {"carry", "result"}:
            return () if node.op == "collective" else node.args
        body = node.args[0].param
        return [body.starts[node.param], body.results[node.param], body.carries[0]]

    return any(node.op == "tile" for node in reachable([carry], onward))
