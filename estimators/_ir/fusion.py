"""Moves the work around a scan into its step, so that no array as long as the scan is stored.

Elementwise work on the sequences that go in is done row by row, and sums, maxima and minima of
the rows that come out are kept in the carry.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .flow import prune
from .primitives import ELEMENTWISE
from .program import Const, Node, Program, Var, emit, rewrite

_FOLDS: dict[str, tuple[Callable, Callable, float]] = {
    "reduce_sum": (jnp.sum, jnp.add, 0.0),
    "reduce_max": (jnp.max, jnp.maximum, -np.inf),
    "reduce_min": (jnp.min, jnp.minimum, np.inf),
}


def fuse(program: Program) -> Program:
    """The program with the elementwise work and reductions around each scan moved into its body."""
    for change in (_fold_outputs, _absorb_inputs):
        program = rewrite(prune(program), partial(_at_each_scan, change))
    return prune(program)


def _at_each_scan(change: Callable[[Program, Node], Program], program: Program) -> Program:
    return reduce(change, [node for node in program.nodes if node.name == "scan"], program)


class _Step:
    """A scan under construction."""

    def __init__(self, scan: Node) -> None:
        self.scan, (self.body,), self.carries = scan, scan.bodies, scan.params["carries"]
        self.sequences = list(
            zip(scan.inputs[self.carries :], self.body.inputs[self.carries :], strict=True)
        )
        self.setup: list[Node] = []

    def row(self, var: Var, rank: int) -> Var:
        """What a step sees of an operand that broadcasts to `rank` axes."""
        if len(var.shape) < rank:
            return var
        if var.shape[0] != self.scan.params["length"]:
            return emit(lambda x: x[0], [var], self.setup)[0]
        row = Var(var.shape[1:], var.dtype)
        self.sequences.append((var, row))
        return row

    def finish(self, nodes: Sequence[Node], folds: Sequence[tuple[Var, ...]] = ()) -> list[Node]:
        """The new scan. A fold is a new carry: (at first, before a step, after it, at last)."""
        first, before, after, last = (tuple(fold[i] for fold in folds) for i in range(4))
        sequences, rows = (tuple(pair[i] for pair in self.sequences) for i in range(2))
        inputs = (*before, *self.body.inputs[: self.carries], *rows)
        scan = replace(
            self.scan,
            params=self.scan.params | {"carries": self.carries + len(folds)},
            inputs=(*first, *self.scan.inputs[: self.carries], *sequences),
            outputs=(*last, *self.scan.outputs),
            bodies=(Program(inputs, tuple(nodes), (*after, *self.body.outputs)),),
        )
        return [*self.setup, scan]


def _fold_outputs(program: Program, scan: Node) -> Program:
    """The program with the reductions of a scan's stacked outputs computed in its carry."""
    step = _Step(scan)
    rows = dict(zip(scan.outputs[step.carries :], step.body.outputs[step.carries :], strict=True))
    dependent, inside = set(scan.outputs), list(step.body.nodes)
    earlier: list[Node] = []
    later: list[Node] = []
    folds = []
    for node in program.nodes:
        late = [var for var in node.reads if var in dependent]
        if not late:
            earlier += [node] if node is not scan else []
            continue
        dependent.update(node.outputs)
        result = node.outputs[0]
        by_rows = all(var in rows and var.shape[0] == scan.params["length"] > 1 for var in late)
        if by_rows and _folds_first_axis(node):
            folds.append(_fold(node, rows[late[0]], inside))
            continue
        if by_rows and node.name in ELEMENTWISE:
            inputs = (rows.get(var) or step.row(var, len(result.shape)) for var in node.inputs)
            rows[result] = Var(result.shape[1:], result.dtype)
            inside.append(replace(node, inputs=tuple(inputs), outputs=(rows[result],)))
        later.append(node)  # pruned, unless something else needs the whole array
    if not folds:
        return program
    return replace(program, nodes=(*earlier, *step.finish(inside, folds), *later))


def _folds_first_axis(node: Node) -> bool:
    if node.name not in _FOLDS or 0 not in node.params["axes"]:
        return False
    return node.name == "reduce_sum" or jnp.issubdtype(node.outputs[0].dtype, jnp.floating)


def _fold(node: Node, row: Var, inside: list[Node]) -> tuple[Var, ...]:
    (collapse, combine, neutral), (last,) = _FOLDS[node.name], node.outputs
    axes = tuple(axis - 1 for axis in node.params["axes"] if axis)

    def update(total: jax.Array, x: jax.Array) -> Any:
        return combine(total, (collapse(x, axes) if axes else x).astype(last.dtype))

    before = Var(last.shape, last.dtype)
    first = Const(last.shape, last.dtype, np.full(last.shape, neutral, last.dtype))
    return first, before, *emit(update, [before, row], inside), last


def _absorb_inputs(program: Program, scan: Node) -> Program:
    """The program with the elementwise work on a scan's sequences moved into its body."""
    step = _Step(scan)
    place = program.nodes.index(scan)
    later = program.nodes[place + 1 :]
    # A value moves only if nothing else uses it: a draw must never be made twice.
    shared = {*program.outputs, *step.body.free, *scan.inputs[: step.carries]}
    shared.update(var for node in later for var in node.reads)
    earlier: list[Node] = []
    inside = list(step.body.nodes)
    for node in reversed(program.nodes[:place]):
        rows = [row for var, row in step.sequences if var in node.outputs]
        if not (rows and _elementwise(node) and shared.isdisjoint(node.outputs)):
            earlier.insert(0, node)
            shared.update(node.reads)
            continue
        step.sequences = [pair for pair in step.sequences if pair[1] not in rows]
        inputs = tuple(map(step.row, node.inputs, _full_ranks(node)))
        shared.update(var for var in node.inputs if var not in dict(step.sequences))
        copies = [Node(jax.lax.copy_p, {}, (rows[0],), (row,)) for row in rows[1:]]
        inside[:0] = [replace(node, inputs=inputs, outputs=(rows[0],)), *copies]
    return replace(program, nodes=(*earlier, *step.finish(inside), *later))


def _elementwise(node: Node) -> bool:
    return node.name in ELEMENTWISE or node.name == "draw"


def _full_ranks(node: Node) -> list[int]:
    """For each operand, the rank at which its first axis is the scanned one."""
    rank = len(node.outputs[0].shape)
    if node.name != "draw":
        return [rank] * len(node.inputs)
    form = node.params["form"]
    return [rank, *(rank + (name in form.kind.vector_parameters) for name in form.names)]
