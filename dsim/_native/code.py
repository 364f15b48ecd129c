"""Writes the text of one LLVM function: typed values, loops and branches."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)
_FLOATS = {np.dtype(np.float32): "float", DOUBLE: "double"}
_SELDOM = '!{!"branch_weights", i32 1, i32 1000}'


class Unsupported(Exception):
    """The program needs something that only XLA has."""


class Value(NamedTuple):
    """A number that all lanes share, or a vector with one for each lane."""

    text: str
    dtype: Any
    lanes: bool = False

    @property
    def literal(self) -> bool:
        return not self.text.startswith("%")


def literal(x: Any, dtype: Any) -> Value:
    dtype = np.dtype(dtype)
    if dtype in _FLOATS:
        return Value(f"0x{np.float64(dtype.type(x)).view(np.uint64):016X}", dtype)
    return Value(str(int(x)), dtype)


def scalar_type(dtype: Any) -> str:
    if dtype in _FLOATS:
        return _FLOATS[dtype]
    if getattr(dtype, "kind", "") not in ("b", "i", "u"):
        raise Unsupported(f"numbers of type {dtype}")
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


class Code:
    """The body of a function, on vectors of `width` lanes."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.declarations: set[str] = set()
        self.prologue: list[str] = []
        self.lines: list[str] = []
        self._numbers = itertools.count()

    def type(self, dtype: Any, lanes: bool) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>" if lanes else scalar_type(dtype)

    def suffix(self, dtype: Any, lanes: bool) -> str:
        """The type, as the name of an intrinsic spells it."""
        scalar = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else scalar_type(dtype)
        return f"v{self.width}{scalar}" if lanes else scalar

    def typed(self, x: Value) -> str:
        return f"{self.type(x.dtype, x.lanes)} {x.text}"

    def name(self, instruction: str, at_entry: bool = False) -> str:
        name = f"%v{next(self._numbers)}"
        (self.prologue if at_entry else self.lines).append(f"{name} = {instruction}")
        return name

    def value(self, instruction: str, dtype: Any, lanes: bool) -> Value:
        return Value(self.name(instruction), dtype, lanes)

    def spread(self, x: Value, lanes: bool = True) -> Value:
        """As a vector, if `lanes`."""
        if x.lanes or not lanes:
            return x
        if x.literal:
            return Value(f"splat ({self.typed(x)})", x.dtype, True)
        kind = self.type(x.dtype, True)
        one = self.name(f"insertelement {kind} poison, {self.typed(x)}, i32 0")
        mask = f"<{self.width} x i32> zeroinitializer"
        return self.value(f"shufflevector {kind} {one}, {kind} poison, {mask}", x.dtype, True)

    def alike(self, *values: Value) -> list[Value]:
        lanes = any(x.lanes for x in values)
        return [self.spread(x, lanes) for x in values]

    def binary(self, operation: str, a: Value, b: Value, dtype: Any = None) -> Value:
        a, b = self.alike(a, b)
        result = a.dtype if dtype is None else dtype
        return self.value(f"{operation} {self.typed(a)}, {b.text}", result, a.lanes)

    def cast(self, operation: str, x: Value, dtype: Any) -> Value:
        target = self.type(dtype, x.lanes)
        return self.value(f"{operation} {self.typed(x)} to {target}", dtype, x.lanes)

    def select(self, condition: Value, yes: Value, no: Value) -> Value:
        operands = self.alike(condition, yes, no)
        text = ", ".join(map(self.typed, operands))
        return self.value(f"select {text}", yes.dtype, operands[0].lanes)

    def call(self, function: str, dtype: Any, lanes: bool, *operands: Value) -> Value:
        result, kinds = self.type(dtype, lanes), (self.type(x.dtype, x.lanes) for x in operands)
        self.declarations.add(f"declare {result} @{function}({', '.join(kinds)})")
        text = ", ".join(map(self.typed, operands))
        return self.value(f"call {result} @{function}({text})", dtype, lanes)

    def intrinsic(self, name: str, *operands: Value) -> Value:
        alike = self.alike(*operands)
        _, dtype, lanes = alike[0]
        return self.call(f"llvm.{name}.{self.suffix(dtype, lanes)}", dtype, lanes, *alike)

    def any(self, x: Value) -> Value:
        reduce = f"llvm.vector.reduce.or.{self.suffix(BOOL, True)}"
        return self.call(reduce, BOOL, False, x) if x.lanes else x

    def lane_numbers(self) -> Value:
        return Value(f"<{', '.join(f'i64 {i}' for i in range(self.width))}>", INDEX, True)

    @contextlib.contextmanager
    def loop(self) -> Iterator[str]:
        """Repeats the block, until `leave_unless` is given the label that this yields."""
        top, end = self._label(), self._label()
        self.lines += [f"br label %{top}", f"{top}:"]
        yield end
        self.lines += [f"br label %{top}", f"{end}:"]

    def leave_unless(self, condition: Value, end: str, seldom: bool = False) -> None:
        onward, hint = self._label(), f", !prof {_SELDOM}" * seldom
        self.lines.append(f"br {self.typed(condition)}, label %{onward}, label %{end}{hint}")
        self.lines.append(f"{onward}:")

    @contextlib.contextmanager
    def when(self, condition: Value, seldom: bool = False) -> Iterator[None]:
        end = self._label()
        self.leave_unless(condition, end, seldom)
        yield
        self.lines += [f"br label %{end}", f"{end}:"]

    def return_if(self, rare: Value, result: int) -> None:
        with self.when(rare, seldom=True):
            self.lines += [f"ret i64 {result}", f"{self._label()}:"]

    def flag(self) -> Value:
        """0, until another thread sets it to -1."""
        return self.value("load volatile i64, ptr %flag, align 8", INDEX, False)

    def halt_if_asked(self) -> None:
        self.return_if(self.binary("icmp ne", self.flag(), literal(0, INDEX), BOOL), 0)

    def unless(self, rare: Value, usual: Value, otherwise: Callable[[], Value]) -> Value:
        """`usual` where `rare` does not hold. The other is computed only if some lane needs it."""
        before, cold, last, end = (self._label() for _ in range(4))
        self.lines += [f"br label %{before}", f"{before}:"]
        some = self.typed(self.any(rare))
        self.lines += [f"br {some}, label %{cold}, label %{end}, !prof {_SELDOM}", f"{cold}:"]
        mixed = self.select(rare, otherwise(), usual)
        self.lines += [f"br label %{last}", f"{last}:", f"br label %{end}", f"{end}:"]
        ways = f"[{usual.text}, %{before}], [{mixed.text}, %{last}]"
        return self.value(
            f"phi {self.type(usual.dtype, usual.lanes)} {ways}", usual.dtype, usual.lanes
        )

    @contextlib.contextmanager
    def counting(self, count: Value) -> Iterator[Value]:
        """Runs the block for 0, 1, ... up to a positive `count`."""
        before, top, last, end = (self._label() for _ in range(4))
        self.lines += [f"br label %{before}", f"{before}:", f"br label %{top}", f"{top}:"]
        turn = self.value(f"phi i64 [0, %{before}], [%{top}.next, %{last}]", INDEX, False)
        yield turn
        self.lines += [f"br label %{last}", f"{last}:"]
        self.lines.append(f"%{top}.next = add nuw nsw i64 {turn.text}, 1")
        more = self.name(f"icmp slt i64 %{top}.next, {count.text}")
        self.lines += [f"br i1 {more}, label %{top}, label %{end}", f"{end}:"]

    def _label(self) -> str:
        return f"b{next(self._numbers)}"
