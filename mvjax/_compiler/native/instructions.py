"""The graph's operations as LLVM instructions, on vectors and on scalars alike."""

import itertools
import struct
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mvjax._compiler.native.graph import BOOL, COMPARISONS

# For floats, signed integers, and unsigned integers or bools.
_BINARY = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "fusable mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "shift_left": ("", "shl", "shl"),
    "shift_right_logical": ("", "lshr", "lshr"),
    "shift_right_arithmetic": ("", "ashr", "ashr"),
} | {op: ("", op, op) for op in ("and", "or", "xor")}
_UNLIKELY = '!prof !{!"branch_weights", i32 1, i32 2000}'
_ROUNDING = {"sqrt", "floor", "ceil", "round", "roundeven"}


class Register(NamedTuple):
    """A vector in LLVM's text, or a scalar if its `width` is 1. It prints as a typed operand."""

    name: str
    dtype: np.dtype
    width: int

    @property
    def type(self) -> str:
        kind = type_of(self.dtype)
        return f"<{self.width} x {kind}>" if self.width > 1 else kind

    @property
    def suffix(self) -> str:
        """How the name of an intrinsic spells its type."""
        bits = 1 if self.dtype == BOOL else 8 * self.dtype.itemsize
        return f"v{self.width}" * (self.width > 1) + f"{'if'[self.dtype.kind == 'f']}{bits}"

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def type_of(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def constant(value: Any, dtype: np.dtype, width: int) -> Register:
    text = f"0x{struct.pack('>d', value).hex()}" if dtype.kind == "f" else int(value)
    return Register(f"splat ({type_of(dtype)} {text})" if width > 1 else str(text), dtype, width)


class Writer:
    """Writes one function's instructions, and notes what the module must define for them."""

    def __init__(self, definitions: dict[str, str]) -> None:
        self.lines: list[str] = []
        self.definitions, self.block, self._count = definitions, "entry", itertools.count()

    def name(self, stem: str = "%v") -> str:
        return f"{stem}{next(self._count)}"

    def let(self, text: str) -> str:
        self.lines.append(f"{(name := self.name())} = {text}")
        return name

    def vector(self, text: str, dtype: np.dtype, width: int) -> Register:
        return Register(self.let(text), dtype, width)

    def begin(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.block = label

    def enter(self, label: str) -> None:
        self.lines.append(f"br label %{label}")
        self.begin(label)

    def call(self, name: str, result: str, *args: Any) -> str:
        """The text that calls a function, which is declared unless the module defines it."""
        types = ", ".join(a.type if isinstance(a, Register) else a.rsplit(" ", 1)[0] for a in args)
        self.definitions.setdefault(name, f"declare {result} @{name}({types})")
        return f"call {result} @{name}({', '.join(map(str, args))})"

    def intrinsic(self, name: str, first: Register, *rest: Any) -> Register:
        text = self.call(f"llvm.{name}.{first.suffix}", first.type, first, *rest)
        return self.vector(text, first.dtype, first.width)

    def shuffle(self, a: Register, b: Register, lanes: Iterable[int]) -> Register:
        """These `lanes` of `a` followed by `b`."""
        if len(picks := [f"i32 {k}" for k in lanes]) == 1:
            return self.vector(f"extractelement {a}, {picks[0]}", a.dtype, 1)
        text = f"shufflevector {a}, {b}, <{len(picks)} x i32> <{', '.join(picks)}>"
        return self.vector(text, a.dtype, len(picks))

    def spread(self, scalar: str, dtype: np.dtype, width: int) -> Register:
        if width == 1:
            return Register(scalar, dtype, 1)
        empty, entry = Register("poison", dtype, width), Register(scalar, dtype, 1)
        one = self.vector(f"insertelement {empty}, {entry}, i32 0", dtype, width)
        return self.shuffle(one, empty, [0] * width)

    def first(self, a: Register) -> str:
        return self.shuffle(a, a, [0]).name if a.width > 1 else a.name

    def apply(self, op: str, a: Register, *rest: Register) -> Register:
        """An operation of the graph whose result has the dtype of its last operand, or is bool."""
        kind, last = "fiu".find(a.dtype.kind), (a, *rest)[-1]
        if op in _BINARY:
            return self.vector(f"{_BINARY[op][kind]} {a}, {last.name}", a.dtype, a.width)
        if op in COMPARISONS:
            if kind == 0:
                test = f"fcmp {'u' if op == 'ne' else 'o'}{op}"
            else:
                test = f"icmp {'' if op in {'eq', 'ne'} else ' su'[kind]}{op}"
            return self.vector(f"{test} {a}, {last.name}", BOOL, a.width)
        if op == "select":
            return self.vector(f"select {a}, {rest[0]}, {last}", last.dtype, a.width)
        if op in _ROUNDING:
            return self.intrinsic(op, a)
        if op == "neg":
            return self.vector(
                f"sub {a.type} zeroinitializer, {a.name}" if kind else f"fneg {a}", *a[1:]
            )
        if op == "abs":
            if kind == 0:
                return self.intrinsic("fabs", a)
            return self.intrinsic("abs", a, "i1 false") if kind == 1 else a
        return self.intrinsic(" su"[kind] + op, a, last) if kind else self._extreme(op, a, last)

    def _extreme(self, op: str, a: Register, b: Register) -> Register:
        """The larger or smaller float, or NaN if either is. With a constant, one instruction."""
        a, b = (b, a) if b.name[0] != "%" else (a, b)
        chosen = self.apply("select", self.apply("gt" if op == "max" else "lt", a, b), a, b)
        return self.apply("select", self.apply("ne", a, a), a, chosen)

    def convert(self, a: Register, dtype: np.dtype) -> Register:
        target, sign = Register("", dtype, a.width), "s" if a.dtype.kind == "i" else "u"
        if target.type == a.type:
            return a._replace(dtype=dtype)
        widens = a.dtype == BOOL or (dtype != BOOL and dtype.itemsize > a.dtype.itemsize)
        match a.dtype.kind == "f", dtype.kind == "f":
            case True, True:
                how = "fpext" if widens else "fptrunc"
            case True, False:
                how = "fptosi" if dtype.kind == "i" else "fptoui"
            case False, True:
                how = f"{sign}itofp"
            case _:
                how = ("sext" if sign == "s" else "zext") if widens else "trunc"
        return self.vector(f"{how} {a} to {target.type}", dtype, a.width)

    def bitcast(self, a: Register, dtype: np.dtype) -> Register:
        return self.vector(f"bitcast {a} to {Register('', dtype, a.width).type}", dtype, a.width)

    def from_library(
        self, name: str, where: Register, other: Register, *args: Register
    ) -> Register:
        """A function of the C library `where` that is true, and elsewhere `other`."""
        name += "f" * (other.dtype.itemsize == 4)
        call, before = (
            self.call(name, type_of(other.dtype), *(a._replace(width=1) for a in args)),
            self.block,
        )
        if other.width > 1:
            helper = f"{name}.{other.suffix}"
            self.definitions[helper] = _lane_by_lane(helper, name, other, len(args))
            call = self.call(helper, other.type, where, other, *args)
        bits, rare, after = f"i{where.width}", self.name("rare"), self.name("after")
        is_any = self.let(f"icmp ne {bits} {self.let(f'bitcast {where} to {bits}')}, 0")
        self.lines.append(f"br i1 {is_any}, label %{rare}, label %{after}, {_UNLIKELY}")
        self.begin(rare)
        found = self.let(call)
        self.enter(after)
        text = f"phi {other.type} [{other.name}, %{before}], [{found}, %{rare}]"
        return self.vector(text, other.dtype, other.width)


def _lane_by_lane(helper: str, function: str, like: Register, count: int) -> str:
    vector, kind = like.type, type_of(like.dtype)
    parameters = "".join(f", {vector} %all{k}" for k in range(count))
    entries = "\n".join(f"%one{k} = extractelement {vector} %all{k}, i32 %k" for k in range(count))
    return f"""
define internal {vector} @{helper}(<{like.width} x i1> %where, {vector} %other{parameters}) {{
entry:
  br label %lane
lane:
  %k = phi i32 [0, %entry], [%next, %onward]
  %so_far = phi {vector} [%other, %entry], [%result, %onward]
  %is_wanted = extractelement <{like.width} x i1> %where, i32 %k
  br i1 %is_wanted, label %compute, label %onward
compute:
  {entries}
  %value = call {kind} @{function}({", ".join(f"{kind} %one{k}" for k in range(count))})
  %with_value = insertelement {vector} %so_far, {kind} %value, i32 %k
  br label %onward
onward:
  %result = phi {vector} [%so_far, %lane], [%with_value, %compute]
  %next = add i32 %k, 1
  %has_more = icmp ult i32 %next, {like.width}
  br i1 %has_more, label %lane, label %done
done:
  ret {vector} %result
}}"""
