"""Primitives whose elements need no loop of their own. Each gives rules, and stores nothing."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from ..estimators._ir.program import Node
from . import scalars
from .arrays import Array, Place, derived, flat
from .code import BOOL, Code, Value, literal
from .indices import Index, affine, as_value, clamped, divided
from .scalars import convert


def elementwise(code: Code, node: Node, *operands: Array) -> list[Array]:
    def at(place: Place) -> Value:
        return scalars.apply(code, node, *(x.at(_broadcast(place, x)) for x in operands))

    return [derived(node.outputs[0], at, operands, scalars.cost(node), aligned=True)]


def _broadcast(place: Place, x: Array) -> Place:
    """An operand is a scalar, or has all the axes, some of them with size 1."""
    return [index if size > 1 else 0 for index, size in zip(place, x.shape, strict=False)]


def _broadcast_in_dim(code: Code, node: Node, x: Array) -> list[Array]:
    axes = node.params["broadcast_dimensions"]
    return [x.viewed(node.outputs[0].shape, lambda place: _broadcast([place[a] for a in axes], x))]


def _transposed(x: Array, order: Sequence[int]) -> Array:
    shape = tuple(x.shape[axis] for axis in order)
    return x.viewed(shape, lambda place: [place[axis] for axis in np.argsort(order)])


def _reshape(code: Code, node: Node, x: Array) -> list[Array]:
    if node.name == "reshape" and node.params["dimensions"] is not None:
        x = _transposed(x, node.params["dimensions"])
    shape = node.outputs[0].shape

    def source(place: Place) -> Place:
        """Axes are joined only until both sides have covered as many elements."""
        found: list[Index] = [0] * len(x.shape)
        new = old = 0
        while old < len(x.shape):
            first_new, first_old, old = new, old, old + 1
            while (gap := math.prod(shape[:new]) - math.prod(x.shape[:old])) != 0:
                new, old = new + (gap < 0), old + (gap > 0)
            number = flat(code, place[first_new:new], shape[first_new:new])
            for axis in range(old - 1, first_old, -1):
                number, found[axis] = divided(code, number, x.shape[axis])
            found[first_old] = number
        return found

    return [x.viewed(shape, source)]


def shifted(code: Code, place: Place, starts: Place, steps: Sequence[int] | None = None) -> Place:
    triples = zip(place, steps or [1] * len(place), starts, strict=True)
    return [affine(code, *triple) for triple in triples]


def _window(code: Code, x: Array, like: Any, starts: Place, steps: Any = None) -> Array:
    return x.viewed(like.shape, lambda place: shifted(code, place, starts, steps))


def _split(code: Code, node: Node, x: Array) -> list[Array]:
    axis, starts = node.params["axis"], itertools.accumulate([0, *map(int, node.params["sizes"])])
    corners = (inserted([0] * (len(x.shape) - 1), axis, start) for start in starts)
    return [_window(code, x, *pair) for pair in zip(node.outputs, corners, strict=False)]


def inserted(place: Place, axis: int, index: Index) -> Place:
    return [*place[:axis], index, *place[axis:]]


def row(x: Array, axis: int, index: Index) -> Array:
    shape = x.shape[:axis] + x.shape[axis + 1 :]
    return x.viewed(shape, lambda place: inserted(place, axis, index))


def _rev(code: Code, node: Node, x: Array) -> list[Array]:
    steps = [-1 if axis in node.params["dimensions"] else 1 for axis in range(len(x.shape))]
    starts = [size - 1 if step < 0 else 0 for size, step in zip(x.shape, steps, strict=True)]
    return [_window(code, x, x, starts, steps)]


def _tile(code: Code, node: Node, x: Array) -> list[Array]:
    def source(place: Place) -> Place:
        return [divided(code, *pair)[1] for pair in zip(place, x.shape, strict=True)]

    return [x.viewed(node.outputs[0].shape, source)]


def _iota(code: Code, node: Node) -> list[Array]:
    def at(place: Place) -> Value:
        return convert(code, as_value(place[node.params["dimension"]]), node.outputs[0].dtype)

    return [derived(node.outputs[0], at, [], 1)]


def _pad(code: Code, node: Node, x: Array, padding: Array) -> list[Array]:
    def at(place: Place) -> Value:
        source, inside = [], literal(True, BOOL)
        for index, size, config in zip(place, x.shape, node.params["padding_config"], strict=True):
            low, step = int(config[0]), int(config[2]) + 1
            index, within = clamped(code, affine(code, index, 1, -low), max(size - 1, 0) * step)
            index, rest = divided(code, index, step)
            on_grid = scalars.compare(code, "eq", as_value(rest), as_value(0))
            inside = code.binary("and", inside, code.binary("and", within, on_grid))
            source.append(index)
        return code.select(inside, x.at(source), padding.at(())) if x.size else padding.at(())

    return [derived(node.outputs[0], at, [x, padding], 2)]


def corner(
    code: Code, starts: Sequence[Array], shape: Sequence[int], window: Sequence[int]
) -> Place:
    """Where a window begins, moved so that it lies within the shape."""
    triples = zip(starts, shape, window, strict=True)
    return [clamped(code, start.at(()), size - extent)[0] for start, size, extent in triples]


def _dynamic_slice(code: Code, node: Node, x: Array, *starts: Array) -> list[Array]:
    (result,) = node.outputs
    window = _window(code, x, result, corner(code, starts, x.shape, result.shape))
    return [derived(result, window.at, [window, *starts], 0)]


class Indexing:
    """Which element of an array goes with each of a gather's results, or a scatter's updates."""

    def __init__(self, code: Code, node: Node, indices: Array) -> None:
        self.code, self.indices, self.shape = code, indices, node.inputs[0].shape
        self.offsets, collapsed, self.indexed, self.batched, self.batch_axes = node.params[
            "dimension_numbers"
        ]
        self.spanned = [a for a in range(len(self.shape)) if a not in (*collapsed, *self.batched)]
        windows = (node.outputs[0] if node.name == "gather" else node.inputs[2]).shape
        self.extents = {a: windows[k] for a, k in zip(self.spanned, self.offsets, strict=True)}

    def __call__(self, place: Place) -> tuple[Place, Value]:
        """The nearest place that exists, and whether the indices were in range."""
        code, inside = self.code, literal(True, BOOL)
        batch = [index for axis, index in enumerate(place) if axis not in self.offsets]
        found: list[Index] = [0] * len(self.shape)
        for k, axis in enumerate(self.indexed):
            last = self.shape[axis] - self.extents.get(axis, 1)
            found[axis], within = clamped(code, self.indices.at([*batch, k]), last)
            inside = code.binary("and", inside, within)
        for axis, own in zip(self.batched, self.batch_axes, strict=True):
            found[axis] = batch[own]
        for axis, own in zip(self.spanned, self.offsets, strict=True):
            found[axis] = affine(code, place[own], 1, found[axis])
        return found, inside


def _gather(code: Code, node: Node, x: Array, indices: Array) -> list[Array]:
    indexing = Indexing(code, node, indices)

    def at(place: Place) -> Value:
        source, inside = indexing(place)
        if node.params["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return x.at(source)
        return code.select(inside, x.at(source), literal(node.params["fill_value"], x.dtype))

    return [derived(node.outputs[0], at, [x, indices], 8 if indices.lanes else 2)]


def _platform_index(code: Code, node: Node) -> list[Array]:
    cases = (i for i, names in enumerate(node.params["platforms"]) if not names or "cpu" in names)
    return [Array.full((), literal(next(cases), node.outputs[0].dtype))]


VIEWS: dict[str, Callable[..., list[Array]]] = {
    **dict.fromkeys(scalars.OPERATIONS, elementwise),
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda code, node, x: [_transposed(x, node.params["permutation"])],
    "slice": lambda code, node, x: [
        _window(code, x, node.outputs[0], node.params["start_indices"], node.params["strides"])
    ],
    "split": _split,
    "unstack": lambda code, node, x: [
        row(x, node.params["axis"], i) for i in range(len(node.outputs))
    ],
    "rev": _rev,
    "tile": _tile,
    "iota": _iota,
    **dict.fromkeys(
        ("empty", "empty2"),
        lambda code, node: [Array.full(var.shape, literal(0, var.dtype)) for var in node.outputs],
    ),
    "platform_index": _platform_index,
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
}
