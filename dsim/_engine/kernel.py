"""One replication, compiled into a loop over tiles of them that keeps sums for each lane."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimators.flow import Flow
from ..estimators.freshness import views
from ..estimators.program import Program, trace
from ..estimators.simplify import simplify
from ..samplers.streams import SOBOL_BITS, SOBOL_DIMENSIONS, Stream, sobol_directions
from .cost import peak_bytes, power_of_two_below, require_memory, work
from .lanes import Lanes
from .moments import Floats, Moments

# On a CPU a tile should fit the cache, yet be wide enough to hide the cost of starting each loop.
_CACHE_BYTES, _NARROW, _WIDE = 2**17, 256, 1024
_TILE_BYTES, _TILE_WORK = 2**26, 2**30
_ACCELERATOR_WIDTH = 2**16
_RECORDED, _STORING_COST = 2**17, 200  # numbers in one call; the work of each, in additions

# Older versions of XLA drop optimisation barriers before they fuse.
_CPU_OPTIONS = {"xla_disable_hlo_passes": "cse_barrier_expander"}


def compiler_options() -> dict[str, Any] | None:
    return dict(_CPU_OPTIONS) if jax.default_backend() == "cpu" else None


def compiled(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    return lowered.compile(compiler_options())


class Kernel:
    """Runs `function(*inputs, u) -> (columns, fault)`, where `columns` is a list of arrays.

    Attributes:
        work: Of one replication, in additions.
        width: The number of replications in a tile.
        bytes: The memory that a tile takes.
    """

    def __init__(
        self, function: Callable[..., Any], inputs: Sequence[Any], uniforms: int, sampling: str
    ) -> None:
        self.uniforms, self.sampling = uniforms, sampling
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
        u = jax.ShapeDtypeStruct((uniforms,), jnp.float64)
        self.program = simplify(trace(function, *shapes, u).program)
        self.shapes = [var.shape for var in self.program.outputs[:-1]]
        self.work, each = work(self.program), _bytes_each(self.program)
        self.width = _width(self.work, each)
        self.bytes = self.width * each
        self.dimensions = min(max(uniforms, 1), SOBOL_DIMENSIONS) if sampling == "sobol" else 0
        directions = jax.ShapeDtypeStruct((SOBOL_BITS, self.dimensions), jnp.uint32)
        lowered = jax.jit(self._loop).lower(shapes, np.uint64(0), 0, 0, directions)
        self._compiled = compiled(lowered)

    def split(self, columns: Any) -> list[Any]:
        """Rows of the columns as the arrays that the function returned."""
        return split_rows(columns, self.shapes)

    def moments(self, inputs: Sequence[Any], key: int, start: int, count: int) -> Moments:
        """Of the columns, side by side. An antithetic pair counts once; a fault gives NaN."""
        sums = self._call(inputs, key, start, count)[0]
        shift, totals, squares = (_stack(part) for part in zip(*sums, strict=True))
        return Moments.from_lanes(count // self._group, shift[:, 0], totals, squares)

    def values(self, inputs: Sequence[Any], key: int, start: int, count: int) -> tuple[Floats, Any]:
        """The columns and the fault of each replication, which lie along the last axis."""
        places = range(start, start + count, self.width)
        tiles = [self._call(inputs, key, place, self.width)[1] for place in places]
        columns = np.concatenate([_stack(tile[:-1]) for tile in tiles], axis=-1)
        return columns[:, :count], np.concatenate([tile[-1] for tile in tiles])[:count]

    def uniforms_of(self, key: int, replication: int) -> Floats:
        directions = jnp.asarray(self._directions(replication + 1))
        stream = Stream(self.sampling, jnp.uint64(key), jnp.int64(replication), 1, directions)
        return np.asarray(stream(jnp.arange(self.uniforms)[:, None]))[:, 0]

    @property
    def _filled(self) -> Program:
        """Without its empty outputs."""
        return replace(self.program, outputs=tuple(v for v in self.program.outputs if v.size))

    @property
    def _group(self) -> int:
        return 2 if self.sampling == "antithetic" else 1

    def _directions(self, points: int) -> Any:
        if not self.dimensions:
            return np.zeros((SOBOL_BITS, 0), np.uint32)
        return sobol_directions(self.dimensions, max(12, (points - 1).bit_length()))

    def _call(self, inputs: Sequence[Any], key: int, start: int, count: int) -> Any:
        directions = self._directions(start + count)
        with jax.enable_x64(True):  # the setting belongs to one thread
            return self._compiled(list(inputs), np.uint64(key), start, count, directions)

    def _loop(self, inputs: list, key: Array, start: Array, count: Array, directions: Array) -> Any:
        outputs = self._filled.outputs

        def tile(number: Array, before: tuple) -> tuple:
            done = number * self.width
            stream = Stream(self.sampling, key, start + done, self.width, directions)
            *columns, fault = Lanes(self._filled, self.width, stream)(inputs)
            columns[0] = jnp.where(fault == 0, columns[0], jnp.nan)
            columns = lax.optimization_barrier(columns)
            wanted = jnp.arange(0, self.width, self._group) < count - done
            pairs = zip(columns, before[0], strict=True)
            return [add(x, wanted, number, *sums) for x, sums in pairs], [*columns, fault]

        # Sums are taken about the first value, so a large mean does not swamp the variance.
        def add(x: Array, wanted: Array, number: Array, shift: Array, *sums: Array) -> tuple:
            if self._group == 2:
                x = (x[..., ::2] + x[..., 1::2]) / 2
            shift = jnp.where(number == 0, x[..., :1], shift)
            x = jnp.where(wanted, x - shift, 0)
            return shift, sums[0] + x, sums[1] + x * x

        summed = self.width // self._group
        sums = [tuple(jnp.zeros((*v.shape, k)) for k in (1, summed, summed)) for v in outputs[:-1]]
        raw = [jnp.zeros((*var.shape, self.width), var.dtype) for var in outputs]
        return lax.fori_loop(0, -(-count // self.width), tile, (sums, raw))


class Recorder(Kernel):
    """Gives only `values`, but of many tiles at a time."""

    def __init__(
        self, function: Callable[..., Any], inputs: Sequence[Any], uniforms: int, sampling: str
    ) -> None:
        super().__init__(function, inputs, uniforms, sampling)
        self.work += _STORING_COST * sum(var.size for var in self.program.outputs)

    def values(self, inputs: Sequence[Any], key: int, start: int, count: int) -> tuple[Floats, Any]:
        rows = np.empty((sum(var.size for var in self.program.outputs), count))
        for done in range(0, count, self._capacity):
            size = min(self._capacity, count - done)
            recorded = np.asarray(self._call(inputs, key, start + done, size))
            rows[:, done : done + size] = recorded[:, :size]
        return rows[:-1], rows[-1]

    @property
    def _capacity(self) -> int:
        columns = sum(var.size for var in self.program.outputs)
        return max(self.width, power_of_two_below(_RECORDED / columns))

    def _loop(self, inputs: list, key: Array, start: Array, count: Array, directions: Array) -> Any:
        def tile(number: Array, rows: Array) -> Array:
            done = number * self.width
            stream = Stream(self.sampling, key, start + done, self.width, directions)
            columns = Lanes(self._filled, self.width, stream)(inputs)
            new = jnp.concatenate([x.reshape(-1, self.width).astype(float) for x in columns])
            return lax.dynamic_update_slice_in_dim(rows, new, done, axis=1)

        rows = jnp.zeros((sum(var.size for var in self.program.outputs), self._capacity))
        return lax.fori_loop(0, -(-count // self.width), tile, rows)


def split_rows(rows: Any, shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    parts = np.split(rows, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [x.reshape(shape + x.shape[1:]) for x, shape in zip(parts, shapes, strict=True)]


def _stack(arrays: Sequence[Any]) -> Floats:
    return np.concatenate([np.asarray(x, float).reshape(-1, x.shape[-1]) for x in arrays])


def _bytes_each(program: Program) -> int:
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


def _width(work: int, each: int) -> int:
    if jax.default_backend() != "cpu":
        return max(2, power_of_two_below(min(_ACCELERATOR_WIDTH, 16 * _TILE_BYTES / each)))
    fast = min(max(_CACHE_BYTES / each, _NARROW), _WIDE, max(_TILE_WORK / (work + 1), 8))
    return max(2, power_of_two_below(min(fast, _TILE_BYTES / each)))
