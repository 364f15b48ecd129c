"""Turns `while` loops into scans of a fixed length, and numbers the steps of a program in time."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import primitives

from .program import Const, Node, Program, Var, emit, replace_nodes


def bound_loops(program: Program, turns: int, wanted: Callable[[Node], bool]) -> Program:
    """The program with each `wanted` while loop as a scan of `turns` steps.

    Steps after the loop has ended do nothing. The scan's parameter `going` is the carried flag that
    says whether it is still running.
    """
    return replace_nodes(
        program, lambda x: [_as_scan(x, turns) if x.name == "while" and wanted(x) else x]
    )


def _as_scan(loop: Node, turns: int) -> Node:
    test, body = loop.bodies
    going, step = Var((), np.dtype(bool)), list[Node]()

    def branch(go: Var, idle: tuple[Var, ...], nodes: tuple[Node, ...], outputs: tuple) -> tuple:
        number = emit(lambda go: go.astype(jnp.int32), [go], step)
        results = tuple(Var(var.shape, var.dtype) for var in idle)
        bodies = Program((), (), idle), Program((), nodes, outputs)
        step.append(Node(primitives.cond_p, {"turn": True}, number, results, bodies, loop.origin))
        return results

    pairs = zip(body.inputs, test.inputs, strict=True)
    copies = (Node(primitives.copy_p, {}, (var,), (own,)) for var, own in pairs)
    (goes_on,) = branch(going, (going,), (*copies, *test.nodes), test.outputs)
    carry = branch(goes_on, body.inputs, body.nodes, body.outputs)
    return Node(
        primitives.scan_p,
        {"length": turns, "reverse": False, "unroll": 1, "carries": len(carry) + 1, "going": going},
        (Const((), going.dtype, np.array(True)), *loop.inputs),
        (Var((), going.dtype), *loop.outputs),
        (Program((going, *body.inputs), tuple(step), (goes_on, *carry)),),
        loop.origin,
    )


def schedule(program: Program) -> tuple[dict[Node, Any], int]:
    """When each node runs, with an axis for each scan around it; and how long the program takes."""
    times, now = {}, 0
    for node in program.nodes:
        times[node], now = np.array(now), now + 1
        for body in node.bodies:
            inner, span = schedule(body)
            steps = np.arange(node.params["length"]) if node.name == "scan" else np.array(0)
            starts = now + span * (steps[::-1] if node.params.get("reverse") else steps)
            times |= {other: np.add.outer(starts, time) for other, time in inner.items()}
            now += span * math.prod(steps.shape)
    return times, now
