"""One replication, compiled into a loop over tiles of them that keeps sums for each lane."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimators._analysis.freshness import views
from ..estimators._ir.cost import peak_bytes, power_of_two_below, require_memory, work
from ..estimators._ir.endless import has_loop
from ..estimators._ir.flow import Flow
from ..estimators._ir.program import Program, trace
from ..estimators._ir.simplify import simplify
from ..samplers.streams import Stream, directions_for
from .backends import Devices, Executable, Runner, on_cpu
from .inlining import flattened
from .moments import Floats, Moments

# On a CPU a tile should fit the cache, yet be wide enough to hide the cost of starting each loop.
_CACHE_BYTES, _NARROW, _WIDE = 2**17, 256, 1024
_TILE_BYTES, _TILE_WORK = 2**26, 2**30
_ACCELERATOR_WIDTH = 2**16
_BRIEF_WORK = 2**25  # of a call that Ctrl-C can wait for
_RECORDED, _STORING_COST = 2**17, 200  # numbers in one call; the work of each, in additions


class _Span(NamedTuple):
    """What one call runs: `count` replications from number `start`."""

    inputs: list[Any]
    key: Any
    start: Any
    count: Any
    directions: Any


class Kernel:
    """Compiles `function(*inputs, u) -> (columns, fault)`, and runs it for many replications.

    `columns` is a list of arrays.

    It is traced in the precision in force. Sums are always kept in float64.

    Attributes:
        work: The cost of one replication, in additions.
        width: The number of replications in a tile, over all the devices.
        bytes: The memory that a tile takes on one of them.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        inputs: Sequence[Any],
        uniforms: int,
        sampling: str,
        devices: Devices,
    ) -> None:
        self.uniforms, self.sampling, self.devices = uniforms, sampling, devices
        kinds = (jax.dtypes.canonicalize_dtype(x.dtype) for x in inputs)
        shapes = list(map(jax.ShapeDtypeStruct, (x.shape for x in inputs), kinds))
        self.dtype = jnp.result_type(float)
        u = jax.ShapeDtypeStruct((uniforms,), self.dtype)
        self.program = simplify(trace(function, *shapes, u).program)
        self.shapes = [var.shape for var in self.program.outputs[:-1]]
        self.work, each = work(self.program), _bytes_each(self.program)
        self._loops = has_loop(self.program)
        self._lanes = _width(self.work, each, on_cpu(devices))
        self.width, self.bytes = (
            self._lanes << max(len(devices) - 1, 0).bit_length(),
            self._lanes * each,
        )
        self._filled = replace(
            self.program, outputs=tuple(v for v in self.program.outputs if v.size)
        )
        if self.dtype != jnp.float64:  # the loop would trace its draws in its own precision
            self._filled = flattened(self._filled)
        example = self._span(shapes, 0, 0, 1), self._offsets(self.width)
        self._executable = Executable(self._loop, *example, devices)

    def split(self, columns: Any) -> list[Any]:
        """Splits an array with a row for each column into the shapes that the function returns."""
        return split_rows(columns, self.shapes)

    def moments(self, inputs: Sequence[Any], key: int, start: int, count: int) -> Moments:
        """The moments of the columns over `count` replications, from number `start`.

        An antithetic pair counts once. A fault gives NaN.
        """
        first, *sums = self._call(inputs, key, start, count)
        with np.errstate(all="ignore"):  # the caller looks for NaN
            centres = _stack([x.mean(axis=0, dtype=float) for x in first[:-1]])
        lanes = self._lanes // self._group
        return Moments.from_sums(count // self._group, lanes, centres, *map(_stack, sums))

    def values(self, inputs: Sequence[Any], key: int, start: int, count: int) -> tuple[Floats, Any]:
        """The columns and the fault of each replication, which lie along the last axis."""
        rows = np.empty((self._columns, count))
        for done in range(0, count, self.width):
            size = min(self.width, count - done)
            first = self._call(inputs, key, start + done, size)[0]
            members = [np.moveaxis(x, 0, -1).reshape(*x.shape[1:-1], -1) for x in first]
            rows[:, done : done + size] = _stack(members)[:, :size]
        return rows[:-1], rows[-1].astype(int)

    def tile(self, runner: Runner, inputs: Sequence[Any], stream: Stream) -> list[Array]:
        """Runs one tile in traced code. Returns the columns that are not empty, and the fault."""
        return runner.replicate(self._filled, inputs, stream)

    def uniforms_of(self, key: int, replication: int) -> Floats:
        """The uniforms of one replication."""
        with jax.enable_x64(True):
            span = jax.tree.map(jnp.asarray, self._span([], key, 0, replication + 1))
            turn, offset = map(jnp.asarray, divmod(replication, self.width))
            return np.asarray(self._stream(span, turn, offset)(jnp.arange(self.uniforms)))

    @property
    def _group(self) -> int:
        """The replications that a lane takes from each tile."""
        return 2 if self.sampling == "antithetic" else 1

    @property
    def _columns(self) -> int:
        return sum(var.size for var in self.program.outputs)

    def _offsets(self, count: int) -> Any:
        """The place in a tile of each lane's first replication."""
        return np.arange(0, min(count, self.width), self._group)

    def _span(self, inputs: Sequence[Any], key: int, start: int, count: int) -> _Span:
        directions = directions_for(self.sampling, self.uniforms, start + count)
        return _Span(list(inputs), np.uint64(key), np.int64(start), np.int64(count), directions)

    def _call(self, inputs: Sequence[Any], key: int, start: int, count: int) -> Any:
        offsets = self._offsets(count if self._executable.flexible else self.width)
        brief = count * self.work < _BRIEF_WORK and not self._loops
        return self._executable(self._span(inputs, key, start, count), offsets, brief)

    def _existing(self, span: _Span, turn: Array, offsets: Array) -> Array:
        """`offsets`, with the lanes past the last replication repeating the tile's first.

        That one's loops must run anyway, so the spare lanes add no turns.
        """
        if not self._loops:
            return offsets
        return jnp.where(offsets < span.count - turn * self.width, offsets, 0)

    def _failed(self, fault: Array) -> Any:
        """Whether to stop at a fault. A model with no loop is quick, so it never stops early."""
        return jnp.any(fault != 0) if self._loops else np.False_

    def _stream(self, span: _Span, turn: Array, offsets: Array) -> Stream:
        start = span.start + turn * self.width
        return Stream(
            self.sampling, span.key, start, offsets, self.width, span.directions, self.dtype
        )

    def _loop(self, runner: Runner, span: _Span, offsets: Array) -> Any:
        """For each lane: its first replications, its sums, and its sums of squares.

        The sums are taken about the mean of those first replications, to avoid cancellation.
        """

        def turn(number: Array, before: tuple) -> tuple:
            def member(offsets: Array) -> list[Array]:
                *columns, fault = self.tile(
                    runner, span.inputs, self._stream(span, number, offsets)
                )
                return [jnp.where(fault == 0, columns[0], jnp.nan), *columns[1:], fault]

            own = self._existing(span, number, offsets)
            if self._group == 1:
                members = [x[None] for x in member(own)]
            else:
                members = lax.map(member, jnp.stack([own, own + 1]))
            members = lax.optimization_barrier(members)
            # Unlike a branch, a loop that takes no turn copies nothing.
            first = lax.fori_loop(number, 1, lambda *_: members, before[0])
            wanted = offsets < span.count - number * self.width
            gaps = [
                jnp.where(wanted, _mean(x) - _mean(y), 0)
                for x, y in zip(members, first, strict=True)
            ]
            sums = [total + x for total, x in zip(before[1], gaps, strict=False)]
            squares = [total + x * x for total, x in zip(before[2], gaps, strict=False)]
            return (first, sums, squares), self._failed(members[-1])

        outputs = self._filled.outputs
        first = [jnp.zeros((self._group, *v.shape, *offsets.shape), v.dtype) for v in outputs]
        sums = [jnp.zeros((*v.shape, *offsets.shape)) for v in outputs[:-1]]
        count = lax.div(span.count + (self.width - 1), self.width)
        return runner.repeat(count, turn, (first, sums, sums))


class Recorder(Kernel):
    """A kernel for `values` only, with many tiles per call. Values after a fault may be NaN."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.work += _STORING_COST * self._columns

    def values(self, inputs: Sequence[Any], key: int, start: int, count: int) -> tuple[Floats, Any]:
        rows, capacity = np.empty((self._columns, count)), self._turns * self.width
        for done in range(0, count, capacity):
            size = min(capacity, count - done)
            tiles = self._call(inputs, key, start + done, size)[: -(-size // self.width)]
            rows[:, done : done + size] = np.concatenate(tiles, axis=-1)[:, :size]
        return rows[:-1], rows[-1]

    @property
    def _group(self) -> int:
        return 1

    @property
    def _turns(self) -> int:
        return power_of_two_below(_RECORDED / (self._columns * self._lanes))

    def _loop(self, runner: Runner, span: _Span, offsets: Array) -> Any:
        def turn(number: Array, tiles: Array) -> tuple:
            stream = self._stream(span, number, self._existing(span, number, offsets))
            columns = self.tile(runner, span.inputs, stream)
            new = jnp.concatenate([x.reshape(-1, *offsets.shape).astype(float) for x in columns])
            return lax.dynamic_update_index_in_dim(tiles, new, number, axis=0), self._failed(
                new[-1]
            )

        tiles = jnp.full((self._turns, self._columns, *offsets.shape), jnp.nan)
        return runner.repeat(lax.div(span.count + (self.width - 1), self.width), turn, tiles)


def split_rows(rows: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    parts = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [x.reshape(shape + x.shape[1:]) for x, shape in zip(parts, shapes, strict=True)]


def _mean(members: Array) -> Array:
    x = members.astype(float)
    return x[0] if len(x) == 1 else (x[0] + x[1]) / 2


def _stack(arrays: Sequence[Any]) -> Floats:
    return np.concatenate([x.reshape(-1, x.shape[-1]) for x in arrays], dtype=float)


def _bytes_each(program: Program) -> int:
    """The memory that one lane needs. Raises if it would not fit."""
    flow, u = Flow(program), program.inputs[-1]
    varying, unmade = flow.downstream([u]), views(program, flow)
    each = peak_bytes(program, lambda var: var in varying and var not in unmade)
    each += 32 * sum(var.size for var in program.outputs)
    require_memory(
        2 * each + peak_bytes(program, lambda var: var not in varying or var is u),
        "One replication of this model and method",
        "Shorten the model, return fewer numbers, or differentiate fewer parameters (`wrt`).",
    )
    return each


def _width(work: int, each: int, cpu: bool) -> int:
    """The lanes in a tile, for replications of this work and of `each` bytes."""
    if not cpu:
        return max(2, power_of_two_below(min(_ACCELERATOR_WIDTH, 16 * _TILE_BYTES / each)))
    fast = min(max(_CACHE_BYTES / each, _NARROW), _WIDE, max(_TILE_WORK / (work + 1), 8))
    return max(2, power_of_two_below(min(fast, _TILE_BYTES / each)))
