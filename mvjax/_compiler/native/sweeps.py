"""One `Sweep` as a loop of vector instructions."""

from collections.abc import Callable, Collection

import numpy as np

from mvjax._compiler.native.graph import BOOL, INDEX, Node, neutral, start_of
from mvjax._compiler.native.instructions import Register, Writer, constant, type_of
from mvjax._compiler.native.schedule import Sweep

NOWHERE = "%nowhere"  # What a scalar is read from or written to if its mask is false.
BYTE = np.dtype(np.uint8)
_FEWEST = 32  # Lanes in a sweep that is worth more than one register for a value.
_MOST = 1100  # Instructions in a turn. More gain nothing, and take longer to compile.


def in_memory(dtype: np.dtype) -> np.dtype:
    return BYTE if dtype == BOOL else dtype


def _width(sweep: Sweep, register_bytes: int) -> int:
    """Lanes in a turn. With several registers for a value, one chain runs while others wait."""
    if any(part.param[-1] and part.dtype.kind == "f" for _, part in sweep.writes):
        return register_bytes // 2  # A sum rounds by this, so it cannot depend on the neighbours.
    sizes = [value.dtype.itemsize for value in sweep.values if value.lanes]
    is_hot = sweep.count >= _FEWEST and any(part.depth for _, part in sweep.writes)
    registers = next((k for k in (4, 2) if is_hot and k * len(sizes) <= _MOST), 1)
    return register_bytes // max([4, *sizes]) * registers


class SweepWriter:
    """Writes a sweep.

    Args:
        writer: The function that it is part of.
        sweep: What to compute.
        pointer: Gives a buffer's address.
        fusable: The products that may be fused with their one use, and so not be rounded.
        register_bytes: The size of the machine's vectors.
    """

    def __init__(
        self,
        writer: Writer,
        sweep: Sweep,
        pointer: Callable[[Node], str],
        fusable: Collection[Node],
        register_bytes: int,
    ) -> None:
        self.writer, self.sweep, self.pointer, self.fusable = writer, sweep, pointer, fusable
        self.width = min(_width(sweep, register_bytes), 1 << (sweep.count - 1).bit_length())
        self.registers: dict[Node, Register] = {}
        self.position, self.live = "0", self._constant(True, BOOL)

    def write(self) -> None:
        writer, (count, width) = self.writer, (self.sweep.count, self.width)
        before, head = writer.block, writer.name("sweep")
        if repeats := count > width:
            writer.enter(head)
            self.position, start = writer.name(), len(writer.lines)
        # For each sum and cumulative row, what the vectors before this one have come to.
        so_far = {
            part: Register(writer.name(), part.dtype, width) if repeats else self._neutral(part)
            for _, part in self.sweep.writes
            if part.param[-1]
        }
        if count % width:
            self.live = writer.apply("lt", self._lanes(), self._constant(count, INDEX))
        for value in self.sweep.values:
            self.registers[value] = self._computed(value)
        now = {part: self._accumulated(part, register) for part, register in so_far.items()}
        for buffer, part in self.sweep.writes:
            if part.op == "row":
                self._store_row(buffer, part, now.get(part))
        if repeats:
            following = writer.let(f"add nuw nsw i32 {self.position}, {width}")
            phis = [f"{self.position} = phi i32 [0, %{before}], [{following}, %{writer.block}]"]
            for part, register in so_far.items():
                last = now[part]
                last = writer.shuffle(last, last, [width - 1] * width) if part.op == "row" else last
                ways = f"[{self._neutral(part).name}, %{before}], [{last.name}, %{writer.block}]"
                phis.append(f"{register.name} = phi {register.type} {ways}")
            writer.lines[start:start] = phis
            has_more, after = writer.let(f"icmp ult i32 {following}, {count}"), writer.name("swept")
            writer.lines.append(f"br i1 {has_more}, label %{head}, label %{after}")
            writer.begin(after)
        for part, register in now.items():
            if part.op == "reduce":
                self._store(self._across_lanes(part.param[-1], register), self.pointer(part), None)

    def _constant(self, value: object, dtype: np.dtype) -> Register:
        return constant(value, dtype, self.width)

    def _neutral(self, part: Node) -> Register:
        return self._constant(neutral(part.param[-1], part.dtype), part.dtype)

    def _lanes(self) -> Register:
        steps = Register(f"<{', '.join(f'i32 {k}' for k in range(self.width))}>", INDEX, self.width)
        return self.writer.apply("add", self.writer.spread(self.position, INDEX, self.width), steps)

    def _read(self, value: Node) -> Register:
        return self.registers[self.sweep.instead.get(value, value)]

    def _computed(self, value: Node) -> Register:
        writer, op = self.writer, value.op
        match op:
            case "constant":
                return self._constant(value.known, value.dtype)
            case "lane":
                return self._lanes()
            case "tile":
                return writer.spread("%tile", INDEX, self.width)
            case "load":
                return self._load(*value.args)
            case "copy":
                return self._read(value.args[0])
        args = [*map(self._read, value.args)]
        match op:
            case "convert":
                return writer.convert(args[0], value.dtype)
            case "bitcast":
                return writer.bitcast(args[0], value.dtype)
            case "call":
                return writer.from_library(
                    value.param, writer.apply("and", args[0], self.live), *args[1:]
                )
        return writer.apply("fusable mul" if value in self.fusable else op, *args)

    def _scalar(self, value: Node) -> str:
        if value.op == "constant":
            return str(int(value.known))
        return self.writer.first(self._read(value))

    def _address(self, buffer: Node, *offsets: str) -> str:
        address, kind = self.pointer(buffer), type_of(in_memory(buffer.dtype))
        for offset in offsets:
            if offset != "0":
                address = self.writer.let(f"getelementptr {kind}, ptr {address}, i32 {offset}")
        return address

    def _addresses(self, buffer: Node, offsets: Register) -> str:
        kind = type_of(in_memory(buffer.dtype))
        found = self.writer.let(f"getelementptr {kind}, ptr {self.pointer(buffer)}, {offsets}")
        return f"<{self.width} x ptr> {found}"

    def _mask(self, mask: Node | None) -> Register | None:
        """The lanes that may touch memory, or None if all may."""
        if mask is None or mask.known:
            return self.live if self.sweep.count % self.width else None
        return self.writer.apply("and", self._read(mask), self.live)

    def _load(self, buffer: Node, address: Node, mask: Node | None = None) -> Register:
        writer, dtype, width = self.writer, in_memory(buffer.dtype), self.width
        zeros, start = self._constant(0, dtype), start_of(address)
        live = self._mask(mask)
        if not address.lanes:
            place = self._address(buffer, self._scalar(address))
            if mask:
                is_live = self._scalar(mask)
                place = writer.let(f"select i1 {is_live}, ptr {place}, ptr {NOWHERE}")
            found = writer.spread(writer.let(f"load {type_of(dtype)}, ptr {place}"), dtype, width)
            found = writer.apply("select", live, found, zeros) if mask and live else found
            return writer.convert(found, buffer.dtype)
        if start is None or address in self.sweep.instead:
            args = self._addresses(buffer, self._read(address)), "i32 1", live or self.live, zeros
            text = writer.call(f"llvm.masked.gather.{zeros.suffix}.v{width}p0", zeros.type, *args)
        else:
            first = f"ptr {self._address(buffer, *map(self._scalar, start), self.position)}"
            text = f"load {zeros.type}, {first}, align 1"
            if live:
                name = f"llvm.masked.load.{zeros.suffix}.p0"
                text = writer.call(name, zeros.type, first, "i32 1", live, zeros)
        return writer.convert(writer.vector(text, dtype, width), buffer.dtype)

    def _accumulated(self, part: Node, so_far: Register) -> Register:
        writer, op, nothing = self.writer, part.param[-1], self._neutral(part)
        terms = writer.apply("select", self.live, self._read(part.args[-1]), nothing)
        shift = 1
        while part.op == "row" and shift < self.width:  # Hillis and Steele's prefix sums.
            lanes = range(self.width - shift, 2 * self.width - shift)
            terms, shift = writer.apply(op, writer.shuffle(nothing, terms, lanes), terms), 2 * shift
        return writer.apply(op, so_far, terms)

    def _across_lanes(self, op: str, terms: Register) -> Register:
        while (half := terms.width // 2) > 0:
            low, high = (self.writer.shuffle(terms, terms, range(k, k + half)) for k in (0, half))
            terms = self.writer.apply(op, low, high)
        return terms

    def _store_row(self, buffer: Node, row: Node, cumulative: Register | None) -> None:
        writer, (offset, mask, *values), stride = self.writer, row.args, row.param[1]
        data, live = cumulative or self._read(values[0]), self._mask(mask)
        if stride != len(values):
            steps = writer.apply("mul", self._lanes(), self._constant(stride, INDEX))
            addresses = self._addresses(buffer, writer.apply("add", steps, self._read(offset)))
            data = writer.convert(data, in_memory(data.dtype))
            name = f"llvm.masked.scatter.{data.suffix}.v{self.width}p0"
            writer.lines.append(
                writer.call(name, "void", data, addresses, "i32 1", live or self.live)
            )
            return
        if stride == 2:
            lanes = [k // 2 + k % 2 * self.width for k in range(2 * self.width)]
            data = writer.shuffle(data, self._read(values[1]), lanes)
            live = live and writer.shuffle(live, live, lanes)
        self._store(
            data, self._address(buffer, self._scalar(offset), *[self.position] * stride), live
        )

    def _store(self, data: Register, address: str, live: Register | None) -> None:
        data, line = self.writer.convert(data, in_memory(data.dtype)), self.writer.lines.append
        if live and data.width == 1:
            address, live = self.writer.let(f"select {live}, ptr {address}, ptr {NOWHERE}"), None
        if live is None:
            line(f"store {data}, ptr {address}, align 1")
        else:
            name = f"llvm.masked.store.{data.suffix}.p0"
            line(self.writer.call(name, "void", data, f"ptr {address}", "i32 1", live))
