"""A schedule as an LLVM module, with the three functions that `threads.ll` expects.

`resume` runs one tile from a pause to the next, and returns that one's number, or 0 at the end.
Whatever goes from one step to another lies in memory, so it can jump into the middle of any loop.
`combine` computes a pause's collectives from the tiles' frames, always in the tiles' order.
`handler` is what XLA calls.
"""

import collections
import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from mvjax._compiler.native.graph import Node, neutral
from mvjax._compiler.native.instructions import Register, Writer, constant, type_of
from mvjax._compiler.native.memory import LINE, Memory, Place
from mvjax._compiler.native.schedule import Loop, Pause, Step, Sweep, flattened
from mvjax._compiler.native.sweeps import NOWHERE, SweepWriter, in_memory

_HANDLER = """
declare ptr @mvjax_run(ptr, ptr, ptr)

define ptr @handler(ptr %call) {
  %error = call ptr @mvjax_run(ptr %call, ptr @resume, ptr @combine)
  ret ptr %error
}"""


def module_text(steps: Sequence[Step], memory: Memory, tiles: int, register_bytes: int) -> str:
    definitions: dict[str, str] = {}
    resume = _Resume(Writer(definitions), steps, memory, register_bytes)
    functions = [resume.text(), _combine(Writer(definitions), resume.pauses, memory, tiles)]
    return "\n".join([*definitions.values(), *functions, _HANDLER])


def _function(header: str, writer: Writer) -> str:
    return "\n".join([f"define internal {header} nounwind {{", "entry:", *writer.lines, "}"])


def _switch(labels: dict[int, str], otherwise: str) -> str:
    cases = " ".join(f"i32 {k}, label %{label}" for k, label in labels.items())
    return f"switch i32 %pause, label %{otherwise} [{cases}]"


def _copy(writer: Writer, target: str, source: str, count: int) -> None:
    args = f"ptr {target}", f"ptr {source}", f"i64 {count}", "i1 false"
    writer.lines.append(writer.call("llvm.memcpy.p0.p0.i64", "void", *args))


@contextlib.contextmanager
def _counting(writer: Writer, count: int) -> Iterator[str]:
    """A loop over the i64 numbers below `count`, which is at least 1."""
    before, head, after, k = writer.block, *map(writer.name, ("count", "counted", "%k"))
    writer.enter(head)
    start = len(writer.lines)
    yield k
    following = writer.let(f"add nuw nsw i64 {k}, 1")
    writer.lines.insert(start, f"{k} = phi i64 [0, %{before}], [{following}, %{writer.block}]")
    has_more = writer.let(f"icmp ult i64 {following}, {count}")
    writer.lines.append(f"br i1 {has_more}, label %{head}, label %{after}")
    writer.begin(after)


def _entry(writer: Writer, address: str, dtype: np.dtype, index: str) -> str:
    return writer.let(f"getelementptr {type_of(dtype)}, ptr {address}, i64 {index}")


def _load(writer: Writer, address: str, dtype: np.dtype) -> Register:
    return writer.vector(f"load {type_of(dtype)}, ptr {address}, align 1", dtype, 1)


def _store(writer: Writer, address: str, value: Register) -> None:
    writer.lines.append(f"store {value}, ptr {address}, align 1")


def _at(writer: Writer, place: Place) -> str:
    return writer.let(f"getelementptr i8, ptr %{place.area}, i64 {place.offset}")


class _Resume:
    def __init__(
        self, writer: Writer, steps: Sequence[Step], memory: Memory, register_bytes: int
    ) -> None:
        self.writer, self.steps, self.memory = writer, steps, memory
        self.register_bytes, self.pauses = register_bytes, list[Pause]()
        sweeps = [step for step in flattened(steps) if isinstance(step, Sweep)]
        users = {v for s in sweeps for v in (*s.values, *(part for _, part in s.writes))}
        uses = collections.Counter(a for user in users for a in user.args)
        # Were a product rounded for one use and not for another, x - floor(x) could be negative.
        self.fusable = {v for v, count in uses.items() if v.op == "mul" and count == 1}

    def text(self) -> str:
        writer = self.writer
        writer.begin("start")
        self._write(self.steps)
        labels = {k: f"resume{k}" for k in range(1, len(self.pauses) + 1)}
        writer.lines = [
            f"{NOWHERE} = alloca i64",
            _switch(labels, "start"),
            *writer.lines,
            "ret i32 0",
        ]
        areas = "ptr noalias %frame, ptr noalias %scratch, ptr noalias %shared"
        return _function(f"i32 @resume(ptr %arrays, i32 %tile, i32 %pause, {areas})", writer)

    def _pointer(self, buffer: Node) -> str:
        writer = self.writer
        if buffer.op in {"input", "output"}:
            slot = writer.let(f"getelementptr ptr, ptr %arrays, i64 {buffer.param}")
            return writer.let(f"load ptr, ptr {slot}, !invariant.load !{{}}")
        if buffer.op == "table":
            name, data = f"@table{buffer.number}", "\\" + buffer.param.hex("\\")
            kind = f"[{len(buffer.param)} x i8]"
            writer.definitions[name] = f'{name} = private constant {kind} c"{data}", align {LINE}'
            return name
        return _at(writer, self.memory.places[buffer])

    def _move(self, source: Node, place: Place) -> None:
        if self.memory.places.get(source) is not place:
            _copy(self.writer, _at(self.writer, place), self._pointer(source), place.bytes)

    def _write(self, steps: Sequence[Step]) -> None:
        writer = self.writer
        for step in steps:
            if isinstance(step, Sweep):
                SweepWriter(writer, step, self._pointer, self.fusable, self.register_bytes).write()
            elif isinstance(step, Pause):
                self.pauses.append(step)
                writer.lines.append(f"ret i32 {len(self.pauses)}")
                writer.begin(f"resume{len(self.pauses)}")
            elif isinstance(step, Loop):
                self._loop(step)
            elif step.op != "result":
                self._move(step.args[0], self.memory.places[step])
                if step.op == "scatter":
                    self._scatter(step)

    def _loop(self, loop: Loop) -> None:
        writer, body, memory = self.writer, loop.node.param, self.memory
        for carry, first in zip(body.carries, body.starts, strict=True):
            self._move(first, memory.places[carry])
        head, turn, after = map(writer.name, ("loop", "turn", "looped"))
        writer.enter(head)
        flag = writer.let(f"load i8, ptr {self._pointer(body.carries[0])}")
        has_more = writer.let(f"icmp ne i8 {flag}, 0")
        writer.lines.append(f"br i1 {has_more}, label %{turn}, label %{after}")
        writer.begin(turn)
        self._write(loop.steps)
        pairs = [*zip(body.carries, body.results, strict=True)]
        for carry, result in pairs:
            if carry in memory.spares:
                self._move(result, memory.spares[carry])
        for carry, result in pairs:
            if spare := memory.spares.get(carry):
                _copy(writer, self._pointer(carry), _at(writer, spare), spare.bytes)
            else:
                self._move(result, memory.places[carry])
        writer.lines.append(f"br label %{head}")
        writer.begin(after)

    def _scatter(self, scatter: Node) -> None:
        """Apply the updates one by one. One whose address is negative is dropped."""
        writer, (_, addresses, updates) = self.writer, scatter.args
        dtype, apply, onward = in_memory(scatter.dtype), *map(writer.name, ("apply", "onward"))
        with _counting(writer, updates.size) as k:
            place = writer.let(
                f"load i32, ptr {_entry(writer, self._pointer(addresses), addresses.dtype, k)}"
            )
            is_live = writer.let(f"icmp sge i32 {place}, 0")
            writer.lines.append(f"br i1 {is_live}, label %{apply}, label %{onward}")
            writer.begin(apply)
            target = _entry(
                writer, self._pointer(scatter), dtype, writer.let(f"zext i32 {place} to i64")
            )
            value = _load(writer, _entry(writer, self._pointer(updates), dtype, k), dtype)
            if op := scatter.param:
                op = "or" if op == "add" and scatter.dtype == bool else op
                value = writer.apply(op, _load(writer, target, dtype), value)
            _store(writer, target, value)
            writer.enter(onward)


def _combine(writer: Writer, pauses: list[Pause], memory: Memory, tiles: int) -> str:
    writer.lines.append(_switch({k: f"pause{k}" for k in range(1, len(pauses) + 1)}, "end"))
    for k, pause in enumerate(pauses, 1):
        writer.begin(f"pause{k}")
        for collective in pause.collectives:
            _collective(writer, collective, memory, tiles)
        writer.lines.append("br label %end")
    writer.lines += ["end:", "ret void"]
    return _function("void @combine(i32 %pause, ptr noalias %frame, ptr noalias %shared)", writer)


def _collective(writer: Writer, node: Node, memory: Memory, tiles: int) -> None:
    own, op, dtype = memory.places[node.args[0]], node.param, in_memory(node.dtype)
    result, first = _at(writer, memory.places[node]), _at(writer, own)

    def shifted(address: str, count: str, stride: int) -> str:
        return writer.let(f"getelementptr [{stride} x i8], ptr {address}, i64 {count}")

    frame = memory.sizes["frame"] * LINE
    if isinstance(op, int):  # A gather of so many stretches.
        length = own.bytes // op
        with _counting(writer, op) as k, _counting(writer, tiles) as tile:
            target = shifted(shifted(result, k, length * tiles), tile, length)
            _copy(writer, target, shifted(shifted(first, k, length), tile, frame), length)
        return
    wide = np.dtype(np.float64) if dtype.kind == "f" else dtype  # Many tiles then lose no digits.
    with _counting(writer, node.size) as k:
        term, before = _entry(writer, first, dtype, k), writer.block
        with _counting(writer, tiles) as tile:
            so_far, start = Register(writer.name(), wide, 1), len(writer.lines)
            value = writer.convert(_load(writer, shifted(term, tile, frame), dtype), wide)
            total, nothing = writer.apply(op, so_far, value), constant(neutral(op, wide), wide, 1)
            ways = f"[{nothing.name}, %{before}], [{total.name}, %{writer.block}]"
            writer.lines.insert(start, f"{so_far.name} = phi {so_far.type} {ways}")
        _store(writer, _entry(writer, result, dtype, k), writer.convert(total, dtype))
