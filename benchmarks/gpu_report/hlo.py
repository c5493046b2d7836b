"""Read the text of a compiled XLA program."""

import math
import re
from typing import NamedTuple

_HEADER = re.compile(r"(?:ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([a-z][\w-]*)\((.*?)\)(.*)$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")


class Instruction(NamedTuple):
    name: str
    shape: str
    opcode: str
    inside: str  # The text between its brackets.
    attributes: str

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([^\s,]+)", self.inside)

    @property
    def bytes(self) -> int:
        """Of its result."""
        return sum(
            int(bits or 8) // 8 * math.prod(int(size) for size in sizes.split(",") if size)
            for bits, sizes in _ARRAY.findall(self.shape)
        )

    @property
    def trips(self) -> int | None:
        """A loop's length, if the compiler knows it."""
        found = re.search(r'"known_trip_count":\{"n":"(\d+)"', self.attributes)
        return int(found[1]) if found else None

    @property
    def source(self) -> str:
        """The path of JAX's scopes that led to it."""
        found = re.search(r'op_name="([^"]*)"', self.attributes)
        return found[1] if found else ""

    def called(self, role: str) -> list[str]:
        """The computations that it runs as `body`, `calls`, `branch_computations` and so on."""
        found = re.search(rf"\b{role}=(\{{[^}}]*\}}|%[^\s,]+)", self.attributes)
        return re.findall(r"%([^\s,}]+)", found[1]) if found else []

    @property
    def branches(self) -> list[str]:
        roles = "branch_computations", "false_computation", "true_computation"
        return [name for role in roles for name in self.called(role)]


Computation = dict[str, Instruction]  # The last one is its root.


def read(text: str) -> dict[str, Computation]:
    computations: dict[str, Computation] = {}
    current: Computation = {}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            current = computations[header[1]] = {}
        elif found := _INSTRUCTION.match(line):
            current[found[1]] = Instruction(*found.groups())
    return computations
