"""Arrays as rules that compute one element, and the memory for those that are worth storing."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .code import BOOL, Code, Value, literal, scalar_type
from .indices import Index, affine, as_value
from .scalars import convert

Place = Sequence[Index]
Shape = tuple[int, ...]

_BYTE = np.dtype(np.uint8)
_UNROLLED, _UNROLLED_COST = 8, 400  # the most elements and instructions of a loop written out
_ON_STACK, _STACK_BYTES = 16, 2**18  # LLVM keeps what is there in registers where it can
_LINE = 64  # bytes


@dataclass(frozen=True, eq=False)
class Buffer:
    """Elements in row-major order, `stride` numbers apart. The lanes of one lie side by side."""

    code: Code
    pointer: str
    shape: Shape
    dtype: Any
    lanes: bool
    stride: Index

    def load(self, place: Place) -> Value:
        address, apart = self._address(place)
        kind = self.code.type(self._stored, self.lanes or apart)
        if apart:
            name, mask = self._masked("gather")
            self.code.declarations.add(
                f"declare {kind} {name}({self._pointers}, i32, {mask}, {kind})"
            )
            arguments = f"{self._pointers} {address}, i32 1, {mask} splat (i1 1), {kind} poison"
            instruction = f"call {kind} {name}({arguments})"
        else:
            instruction = f"load {kind}, ptr {address}, align {self._stored.itemsize}"
        loaded = self.code.value(instruction, self._stored, self.lanes or apart)
        return convert(self.code, loaded, self.dtype)

    def store(self, place: Place, x: Value) -> None:
        address, apart = self._address(place)
        assert self.lanes or not (x.lanes or apart), "lanes cannot share what differs among them"
        x = self.code.spread(convert(self.code, x, self._stored), self.lanes)
        if apart:
            (name, mask), kind = self._masked("scatter"), self.code.type(x.dtype, True)
            self.code.declarations.add(
                f"declare void {name}({kind}, {self._pointers}, i32, {mask})"
            )
            arguments = f"{kind} {x.text}, {self._pointers} {address}, i32 1, {mask} splat (i1 1)"
            self.code.lines.append(f"call void {name}({arguments})")
        else:
            size = self._stored.itemsize
            self.code.lines.append(f"store {self.code.typed(x)}, ptr {address}, align {size}")

    @property
    def array(self) -> "Array":
        return Array(
            self.shape, self.dtype, self.lanes, self.load, 1, 1, frozenset([self]), buffer=self
        )

    @property
    def _stored(self) -> Any:
        return _BYTE if self.dtype == BOOL else self.dtype

    @property
    def _pointers(self) -> str:
        return f"<{self.code.width} x ptr>"

    def _masked(self, verb: str) -> tuple[str, str]:
        types = f"{self.code.suffix(self._stored, True)}.v{self.code.width}p0"
        return f"@llvm.masked.{verb}.{types}", self.code.type(BOOL, True)

    def _address(self, place: Place) -> tuple[str, bool]:
        """And whether each lane has its own."""
        code, number = self.code, flat(self.code, place, self.shape)
        if isinstance(self.stride, Value):
            offset = code.binary("mul nsw", as_value(number), self.stride)
        else:
            offset = as_value(affine(code, number, self.stride, 0))
        if offset.lanes and self.lanes:
            offset = code.binary("add nsw", offset, code.lane_numbers())
        kind = code.type(self._stored, False)
        address = code.name(
            f"getelementptr inbounds {kind}, ptr {self.pointer}, {code.typed(offset)}"
        )
        return address, offset.lanes


@dataclass(frozen=True, eq=False)
class Array:
    """`at(place)` writes the code for one element. So operations fuse, until one is stored.

    Attributes:
        cost: The instructions that `at` writes.
        depth: How deeply it calls other rules.
        reads: The buffers that it loads from.
        askew: Those among them that it may load from at another place than its own.
        buffer: The one that holds just this array, if any.
    """

    shape: Shape
    dtype: Any
    lanes: bool
    at: Callable[[Place], Value]
    cost: int = 0
    depth: int = 0
    reads: frozenset[Buffer] = frozenset()
    askew: frozenset[Buffer] = frozenset()
    buffer: Buffer | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @classmethod
    def full(cls, shape: Shape, x: Value) -> "Array":
        return cls(shape, x.dtype, x.lanes, lambda place: x)

    def viewed(self, shape: Shape, source: Callable[[Place], Place]) -> "Array":
        """Its elements in another arrangement."""
        return replace(
            self,
            shape=shape,
            at=lambda place: self.at(source(place)),
            depth=self.depth + 1,
            askew=self.reads,
            buffer=None,
        )


def derived(
    like: Any,
    at: Callable[[Place], Value],
    operands: Sequence[Array],
    cost: int,
    aligned: bool = False,
) -> Array:
    """With the shape and the type of `like`, from one element of each operand.

    That element is `aligned` if it lies at the same place, wherever the shapes are the same.
    """
    askew = (x.askew if aligned and x.shape == like.shape else x.reads for x in operands)
    return Array(
        like.shape,
        like.dtype,
        any(x.lanes for x in operands),
        at,
        cost + sum(x.cost for x in operands),
        1 + max((x.depth for x in operands), default=0),
        frozenset().union(*(x.reads for x in operands)),
        frozenset().union(*askew),
    )


def flat(code: Code, place: Place, shape: Shape) -> Index:
    number: Index = 0
    for index, size in zip(place, shape, strict=True):
        number = affine(code, number, size, index)
    return number


class Memory:
    """Hands out buffers: small ones on the stack, and the rest in one block called %scratch.

    Attributes:
        held: The buffers in that block that are in use, oldest first.
        bytes: Its size.
        constants: The arrays whose addresses follow those of the `arguments` in %table.
    """

    def __init__(self, code: Code, arguments: int) -> None:
        self.code, self.arguments, self.bytes, self._stack = code, arguments, 0, 0
        self.constants: list[Any] = []
        self.held: list[Buffer] = []
        self._free: dict[int, list[str]] = defaultdict(list)

    def argument(self, number: int, like: Any) -> Buffer:
        entry = self.code.name(f"getelementptr ptr, ptr %table, i64 {number}", at_entry=True)
        pointer = self.code.name(f"load ptr, ptr {entry}", at_entry=True)
        return Buffer(self.code, pointer, like.shape, like.dtype, False, 1)

    def constant(self, value: Any) -> Array:
        scalar_type(value.dtype)
        x: Any = np.array(value, order="C")
        if x.tobytes() == x.flat[:1].tobytes() * x.size:
            return Array.full(x.shape, literal(x.flat[0] if x.size else 0, x.dtype))
        self.constants.append(x)
        buffer = self.argument(self.arguments + len(self.constants) - 1, x)

        def at(place: Place) -> Value:
            known = not any(isinstance(index, Value) for index in place)
            return literal(x[(*place,)], x.dtype) if known else buffer.load(place)

        return Array(x.shape, x.dtype, False, at, 1)

    def buffer(self, shape: Shape, dtype: Any, lanes: bool) -> Buffer:
        buffer = Buffer(self.code, "", shape, dtype, lanes, self.code.width if lanes else 1)
        size = self._bytes(buffer)
        if math.prod(shape) <= _ON_STACK and self._stack < _STACK_BYTES:
            self._stack += size
            return replace(buffer, pointer=self.code.name(f"alloca [{size} x i8], align 32", True))
        if not self._free[size]:
            address = f"getelementptr inbounds i8, ptr %scratch, i64 {self.bytes}"
            self._free[size].append(self.code.name(address, at_entry=True))
            self.bytes += size
        self.held.append(replace(buffer, pointer=self._free[size].pop()))
        return self.held[-1]

    def release(self, since: int, needed: Iterable[Array]) -> None:
        """Takes back the later buffers, unless one of these arrays reads them."""
        if later := self.held[since:]:
            kept = set().union(*(x.reads for x in needed))
            self.held[since:] = [buffer for buffer in later if buffer in kept]
            for buffer in (buffer for buffer in later if buffer not in kept):
                self._free[self._bytes(buffer)].append(buffer.pointer)

    def each(self, shape: Shape, cost: int, visit: Callable[[Place], None], at: Place = ()) -> None:
        """Visits each place in row-major order, in loops or written out."""
        size = math.prod(shape)
        if not shape:
            visit(at)
        elif size and (shape[0] == 1 or (size <= _UNROLLED and size * cost <= _UNROLLED_COST)):
            for index in range(shape[0]):
                self.each(shape[1:], cost, visit, (*at, index))
        elif size:
            with self.code.counting(as_value(shape[0])) as turn:
                self.each(shape[1:], cost, visit, (*at, turn))

    def write(self, buffer: Buffer, x: Array, to: Callable[[Place], Place] = tuple) -> None:
        self.each(x.shape, x.cost + 1, lambda place: buffer.store(to(place), x.at(place)))

    def copy(self, x: Array, lanes: bool = False) -> Buffer:
        buffer = self.buffer(x.shape, x.dtype, x.lanes or lanes)
        self.write(buffer, x)
        return buffer

    def stored(self, x: Array) -> Array:
        """Computed now. It stays as it is, whatever happens to the buffers that `x` reads."""
        if x.size > 1:
            return self.copy(x).array
        return Array.full(x.shape, x.at([0] * len(x.shape)) if x.size else literal(0, x.dtype))

    def _bytes(self, buffer: Buffer) -> int:
        numbers = math.prod(buffer.shape) * (self.code.width if buffer.lanes else 1)
        return int(max(-(-numbers * buffer.dtype.itemsize // _LINE), 1) * _LINE)
