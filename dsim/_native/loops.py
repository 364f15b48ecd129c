"""Primitives that loop over their operands, and store their results."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from ..estimators._ir.program import Node
from .arrays import Array, Buffer, Memory, Place, Shape, derived
from .code import BOOL, INDEX, Code, Value, literal
from .indices import Index, affine, as_value
from .scalars import combine, compare, convert, in_total_order, is_nan
from .views import Indexing, corner, inserted, row, shifted

_COMBINING = {"sum": "add", "prod": "mul"}
_LIGHT = 6  # instructions, in a step of a reduction


def _neutral(operation: str, dtype: Any) -> Value:
    if operation not in ("max", "min"):
        return literal({"mul": 1, "and": 1 if dtype == BOOL else -1}.get(operation, 0), dtype)
    if dtype.kind in "fb":
        ends: Any = (-np.inf, np.inf) if dtype.kind == "f" else (False, True)
    else:
        ends = np.iinfo(dtype).min, np.iinfo(dtype).max
    return literal(ends[operation == "min"], dtype)


def _cell(memory: Memory, first: Value, lanes: bool) -> Buffer:
    return memory.copy(Array.full((), first), lanes)


def _without(shape: Sequence[int], axes: Sequence[int]) -> Shape:
    return tuple(size for axis, size in enumerate(shape) if axis not in axes)


def _merged(kept: Place, axes: Sequence[int], along: Place) -> Place:
    """A place with the indices `along` on these axes, and those in `kept` on the others."""
    given, rest = dict(zip(axes, along, strict=True)), iter(kept)
    return [given[a] if a in given else next(rest) for a in range(len(kept) + len(axes))]


def _folded(
    memory: Memory, node: Node, operands: Sequence[Array], over: Shape, first: Value, step: Callable
) -> list[Array]:
    """Each element of the result is `step(total, its place, along)`, for each place in `over`."""
    lanes, cost = any(x.lanes for x in operands), 1 + sum(x.cost for x in operands)

    shape = node.outputs[0].shape or (1,)
    result = memory.buffer(shape, first.dtype, lanes)
    # Several totals at once, since each step must wait for the one before.
    several = max(k for k in range(1, 6) if shape[-1] % k == 0 and (k == 1 or cost <= _LIGHT))

    def block(at: Place) -> None:
        starts = (affine(memory.code, at[-1], several, k) for k in range(several))
        totals = [([*at[:-1], index], _cell(memory, first, lanes)) for index in starts]

        def visit(along: Place) -> None:
            for place, total in totals:
                total.store((), step(total.load(()), place[: len(node.outputs[0].shape)], along))

        memory.each(over, several * cost, visit)
        for place, total in totals:
            result.store(place, total.load(()))

    memory.each(
        (*shape[:-1], shape[-1] // several), several * cost * min(math.prod(over), 8), block
    )
    return [result.array if node.outputs[0].shape else row(result.array, 0, 0)]


def _reduce(memory: Memory, node: Node, x: Array) -> list[Array]:
    name, axes = node.name.removeprefix("reduce_"), node.params["axes"]
    operation = _COMBINING.get(name, name)

    def step(total: Value, place: Place, along: Place) -> Value:
        return combine(memory.code, operation, x.at(_merged(place, axes, along)), total)

    over = tuple(x.shape[axis] for axis in axes)
    return _folded(memory, node, [x], over, _neutral(operation, x.dtype), step)


def _dot_general(memory: Memory, node: Node, *operands: Array) -> list[Array]:
    (contracted, batched), dtype = node.params["dimension_numbers"], node.outputs[0].dtype
    code, shared = memory.code, len(batched[0])
    middle = len(operands[0].shape) - len(contracted[0])
    add, multiply = ("or", "and") if dtype == BOOL else ("add", "mul")

    def step(total: Value, place: Place, along: Place) -> Value:
        sides = zip(
            operands, (place[shared:middle], place[middle:]), batched, contracted, strict=True
        )
        a, b = (
            convert(code, x.at(_merged(own, [*both, *summed], [*place[:shared], *along])), dtype)
            for x, own, both, summed in sides
        )
        if dtype.kind == "f":
            return code.intrinsic("fmuladd", a, b, total)
        return combine(code, add, combine(code, multiply, a, b), total)

    over = tuple(operands[0].shape[axis] for axis in contracted[0])
    return _folded(memory, node, operands, over, literal(0, dtype), step)


def _arg_extreme(memory: Memory, node: Node, x: Array) -> list[Array]:
    """The first of the best; a NaN beats any number."""
    code, (axis,), (result,) = memory.code, node.params["axes"], node.outputs

    def at(place: Place) -> Value:
        best = _cell(memory, _neutral(node.name[3:], x.dtype), x.lanes)
        where = _cell(memory, as_value(0), x.lanes)

        def visit(along: Place) -> None:
            new, old = x.at(inserted(place, axis, along[0])), best.load(())
            stays = compare(code, "le" if node.name == "argmax" else "ge", new, old)
            stays = code.binary("or", stays, is_nan(code, old))
            best.store((), code.select(stays, old, new))
            where.store((), code.select(stays, where.load(()), as_value(along[0])))

        memory.each((x.shape[axis],), x.cost + 4, visit)
        return convert(code, where.load(()), result.dtype)

    return [memory.stored(derived(result, at, [x], 8 * (x.cost + 4)))]


def _cumulative(memory: Memory, node: Node, x: Array) -> list[Array]:
    code, axis, name = memory.code, node.params["axis"], node.name.removeprefix("cum")
    operation, size = _COMBINING.get(name, name), x.shape[axis]
    result = memory.buffer(x.shape, x.dtype, x.lanes)

    def line(kept: Place) -> None:
        total = _cell(memory, _neutral(operation, x.dtype), x.lanes)

        def visit(along: Place) -> None:
            index = affine(code, along[0], -1, size - 1) if node.params["reverse"] else along[0]
            place = inserted(kept, axis, index)
            total.store((), combine(code, operation, x.at(place), total.load(())))
            result.store(place, total.load(()))

        memory.each((size,), x.cost + 2, visit)

    memory.each(_without(x.shape, [axis]), (x.cost + 2) * min(size, 8), line)
    return [result.array]


def _join(memory: Memory, node: Node, *operands: Array) -> list[Array]:
    (like,), start = node.outputs, 0
    result = memory.buffer(like.shape, like.dtype, any(x.lanes for x in operands))
    for x in operands:
        if node.name == "stack":
            memory.write(
                result, x, functools.partial(inserted, axis=node.params["axis"], index=start)
            )
            start += 1
        else:
            starts = inserted([0] * (len(x.shape) - 1), node.params["dimension"], start)
            memory.write(result, x, functools.partial(shifted, memory.code, starts=starts))
            start += x.shape[node.params["dimension"]]
    return [result.array]


def _exchanges(size: int) -> Any:
    """The pairs of a network that sorts: the merge exchange of Batcher (1968)."""
    pairs, top, places = [np.zeros((0, 2), int)], 2 ** (size - 1).bit_length() // 2, np.arange(size)
    for p in top >> np.arange(top.bit_length()):
        q, r, d = top, 0, p
        while d:
            first = places[(places < size - d) & (places & p == r)]
            pairs.append(np.stack([first, first + d], axis=1))
            q, r, d = q // 2, p, q - p
    return np.concatenate(pairs).astype(np.int32)


def _precedes(code: Code, first: Sequence[Value], second: Sequence[Value]) -> Value:
    """In the order of a dictionary. A NaN comes after any number."""
    before = literal(False, BOOL)
    for a, b in zip(first[::-1], second[::-1], strict=True):
        less, same = compare(code, "lt", a, b), compare(code, "eq", a, b)
        if a.dtype.kind == "f":
            less = code.select(is_nan(code, b), compare(code, "eq", a, a), less)
            same = code.select(is_nan(code, b), is_nan(code, a), same)
        before = code.select(same, before, less)
    return before


def _sorted(memory: Memory, operands: Sequence[Array], axis: int, keys: int) -> list[Array]:
    """Stably. The last result holds the places from which the elements came."""
    code, shape, lanes = memory.code, operands[0].shape, any(x.lanes for x in operands)
    origins = Array(shape, INDEX, False, lambda place: as_value(place[axis]), 1)
    buffers = [memory.copy(x, lanes) for x in (*operands, *[origins] * (len(operands) > 1))]
    pairs = _exchanges(shape[axis])
    table = memory.constant(pairs)

    def exchange(at: Place) -> None:
        def index(side: int) -> Index:
            known = not isinstance(at[-1], Value)
            return (
                int(pairs[at[-1], side])
                if known
                else convert(code, table.at([at[-1], side]), INDEX)
            )

        places = [inserted(at[:-1], axis, index(side)) for side in range(2)]
        low, high = ([buffer.load(place) for buffer in buffers] for place in places)
        swap = _precedes(code, *([*x[:keys], *x[len(operands) :]] for x in (high, low)))
        for buffer, a, b in zip(buffers, low, high, strict=True):
            buffer.store(places[0], code.select(swap, b, a))
            buffer.store(places[1], code.select(swap, a, b))

    memory.each((*_without(shape, [axis]), len(pairs)), 12 * len(buffers), exchange)
    return [buffer.array for buffer in buffers]


def _sort(memory: Memory, node: Node, *operands: Array) -> list[Array]:
    return _sorted(memory, operands, node.params["dimension"], node.params["num_keys"])[
        : len(operands)
    ]


def _top_k(memory: Memory, node: Node, x: Array) -> list[Array]:
    code, (values, indices) = memory.code, node.outputs

    def descending(place: Place) -> Value:
        key = convert(code, in_total_order(code, x.at(place)), INDEX)
        return code.binary("xor", key, literal(-1, INDEX))

    keys = derived(Array.full(x.shape, as_value(0)), descending, [x], 4)
    _, ranked, origins = _sorted(memory, [keys, x], node.params["axis"], 1)
    places = derived(indices, lambda at: convert(code, origins.at(at), indices.dtype), [origins], 1)
    return [ranked.viewed(values.shape, tuple), places]


def _update_slice(
    memory: Memory, node: Node, target: Buffer, update: Array, *starts: Array
) -> None:
    first = corner(memory.code, starts, target.shape, update.shape)
    memory.write(target, update, functools.partial(shifted, memory.code, starts=first))


def _scatter(memory: Memory, node: Node, target: Buffer, indices: Array, updates: Array) -> None:
    code, indexing, operation = memory.code, Indexing(memory.code, node, indices), node.name[8:]

    def visit(own: Place) -> None:
        place, inside = indexing(own)
        old, new = target.load(place), updates.at(own)
        new = combine(code, operation, old, new) if operation else new
        clips = node.params["mode"] == lax.GatherScatterMode.CLIP
        target.store(place, new if clips else code.select(inside, new, old))

    memory.each(updates.shape, 20 + indices.cost + updates.cost, visit)


LOOPS: dict[str, Callable[..., list[Array]]] = {
    **{f"reduce_{name}": _reduce for name in ("sum", "prod", "max", "min", "and", "or", "xor")},
    **{f"cum{name}": _cumulative for name in ("sum", "prod", "max", "min")},
    "dot_general": _dot_general,
    "argmax": _arg_extreme,
    "argmin": _arg_extreme,
    "concatenate": _join,
    "stack": _join,
    "sort": _sort,
    "top_k": _top_k,
}

# These change a buffer that holds their first operand.
UPDATES: dict[str, Callable[..., None]] = {
    "dynamic_update_slice": _update_slice,
    "scatter": _scatter,
    **{f"scatter{x}{name}": _scatter for x in "-_" for name in ("add", "sub", "mul", "min", "max")},
}
