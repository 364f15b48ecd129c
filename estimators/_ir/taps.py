"""Taps: extra outputs that expose values from inside a program's scans and branches."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .program import CUSTOM, Const, Node, Program, Var, emit


def can_tap(around: Sequence[Node]) -> bool:
    """Whether values can be brought out of these enclosing nodes."""
    return not any(outer.name in ("while", *CUSTOM) for outer in around)


def tap(program: Program, taps: Mapping[Node, Callable[..., Any]]) -> tuple[Program, list[Node]]:
    """A program that also returns `taps[node](*inputs, *outputs)` for the given nodes.

    Each enclosing scan adds a leading axis to these values, and a branch not taken gives zeros.
    The list names the node of each new output. `can_tap` must hold for each.
    """
    nodes: list[Node] = []
    extra: list[Var] = []
    owners: list[Node] = []
    for node in program.nodes:
        wider, inner = _through(node, taps) if node.name in ("scan", "cond") else (node, [])
        nodes.append(wider)
        extra += wider.outputs[len(node.outputs) :]
        owners += inner
        if node in taps:
            values = emit(taps[node], (*node.inputs, *node.outputs), nodes)
            extra += values
            owners += [node] * len(values)
    return Program(program.inputs, tuple(nodes), (*program.outputs, *extra)), owners


def _through(node: Node, taps: Mapping[Node, Callable[..., Any]]) -> tuple[Node, list[Node]]:
    tapped = [tap(body, taps) for body in node.bodies]
    own = len(node.outputs)
    added = [(body, var) for body, _ in tapped for var in body.outputs[own:]]
    leading = (node.params["length"],) if node.name == "scan" else ()

    def padded(body: Program) -> Program:
        extra = (
            var if owner is body else Const(var.shape, var.dtype, np.zeros(var.shape, var.dtype))
            for owner, var in added
        )
        return replace(body, outputs=(*body.outputs[:own], *extra))

    outputs = (*node.outputs, *(Var((*leading, *var.shape), var.dtype) for _, var in added))
    wider = replace(node, outputs=outputs, bodies=tuple(padded(body) for body, _ in tapped))
    return wider, [owner for _, owners in tapped for owner in owners]
