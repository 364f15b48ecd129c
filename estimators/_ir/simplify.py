"""Removes repeated work: merges common subexpressions, and hoists invariants out of loops.

XLA would do both, but not across the barriers with which the engine keeps values in memory.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from .endless import has_loop
from .flow import prune
from .program import CONTROL, Const, Node, Program, Var

CERTAIN = "certain"  # a parameter of a loop or a branch that is sure to be reached


def simplify(program: Program) -> Program:
    return prune(_merge(_hoist(prune(program)), {}, {}))


def _hoist(program: Program) -> Program:
    nodes: list[Node] = []
    for node in program.nodes:
        if node.name in CONTROL:
            bodies = [_hoist(body) for body in node.bodies]
            if node.name != "cond":
                bodies = [_without_invariants(node, body, nodes) for body in bodies]
            node = replace(node, bodies=tuple(bodies))
        nodes.append(node)
    return replace(program, nodes=tuple(nodes))


def _without_invariants(loop: Node, body: Program, outside: list[Node]) -> Program:
    """A loop's body without its invariant nodes, which are appended to `outside`."""
    changing, invariant = set(body.inputs), []
    for node in body.nodes:
        # A `while` that would never have begun might never end.
        certain = loop.params.get("length") or CERTAIN in node.params
        risky = not certain and (node.name == "while" or has_loop(*node.bodies))
        if risky or changing.intersection(node.reads):
            changing.update(node.outputs)
        else:
            invariant.append(node)
    moved: dict[Node, None] = {}
    needed: set[Var] = set()
    for node in reversed(invariant):
        # A broadcast is free where it is used, but would have to be stored outside.
        grows = node.name == "broadcast_in_dim" and node.outputs[0].size > node.inputs[0].size
        if not grows or node.outputs[0] in needed:
            moved[node] = None
            needed.update(node.reads)
    outside += reversed(moved)
    return replace(body, nodes=tuple(node for node in body.nodes if node not in moved))


def _merge(program: Program, outer: dict[Hashable, Any], same: dict[Var, Var]) -> Program:
    known, nodes = dict(outer), []
    for node in program.nodes:
        bodies = (
            tuple(_merge(b, known, same) for b in node.bodies)
            if node.name in CONTROL
            else node.bodies
        )
        node = replace(node, inputs=tuple(same.get(var, var) for var in node.inputs), bodies=bodies)
        key = _signature(node)
        if key in known:
            same.update(zip(node.outputs, known[key], strict=True))
        else:
            known[key] = node.outputs
            nodes.append(node)
    return Program(program.inputs, tuple(nodes), tuple(same.get(v, v) for v in program.outputs))


def _signature(node: Node) -> Hashable:
    """A key that is equal for nodes that compute the same values."""
    if node.bodies:
        return node
    # 0.0 and -0.0 are equal, yet not the same.
    params = tuple((k, repr(x) if isinstance(x, float) else x) for k, x in node.params.items())
    try:
        hash(params)
    except TypeError:
        return node
    operands = (
        (var.shape, var.dtype, var.value.tobytes())
        if isinstance(var, Const) and isinstance(var.value, np.ndarray) and var.size <= 64
        else var
        for var in node.inputs
    )
    return node.primitive, params, *operands
