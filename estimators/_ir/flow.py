"""A program as a graph: which variables depend on which, through loops and branches alike."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp

from .program import CUSTOM, Node, Program, Var


class Edge(NamedTuple):
    """`target` depends on `source`, which is operand number `position` of `node`.

    `position` is `None` where a loop, a branch or a call only hands the value on.
    """

    source: Var
    target: Var
    node: Node
    position: int | None


def _everywhere(edge: Edge) -> bool:
    return True


class Flow:
    """The dependency graph of a program's variables, at every depth."""

    def __init__(self, program: Program) -> None:
        self.leaving: dict[Var, list[Edge]] = defaultdict(list)
        self.entering: dict[Var, list[Edge]] = defaultdict(list)
        nodes = [node for node, _ in program.walk()]
        self.edges = [edge for node in nodes for edge in _edges(node)]
        self._producers = {var: node for node in nodes if not node.bodies for var in node.outputs}
        for edge in self.edges:
            self.leaving[edge.source].append(edge)
            self.entering[edge.target].append(edge)

    def downstream(
        self, start: Iterable[Var], through: Callable[[Edge], bool] = _everywhere
    ) -> set[Var]:
        """`start`, and all that depends on it along the edges that `through` accepts."""
        return _reach(start, lambda var: (e.target for e in self.leaving[var] if through(e)))

    def upstream(
        self, start: Iterable[Var], through: Callable[[Edge], bool] = _everywhere
    ) -> set[Var]:
        """`start`, and all that it depends on along the edges that `through` accepts."""
        return _reach(start, lambda var: (e.source for e in self.entering[var] if through(e)))

    def along_reals(self, start: Iterable[Var], barriers: Container[Node]) -> set[Var]:
        """The variables that a tangent reaches: through floats, and through no `barriers`."""
        return self.downstream(
            start, lambda e: e.node not in barriers and jnp.issubdtype(e.target.dtype, jnp.inexact)
        )

    def producer(self, var: Var) -> Node | None:
        """The operation that computes `var`, unless it is an input or is only handed on."""
        return self._producers.get(var)

    def guarded(self, node: Node) -> Var | None:
        """The x of `select(p, stop_gradient(x), x)`, which `vmap` puts before a `cond`'s branch."""
        if node.name != "select_n" or len(node.inputs) != 3:
            return None
        _, stopped, x = node.inputs
        stop = self.producer(stopped)
        return x if stop and stop.name == "stop_gradient" and stop.inputs == (x,) else None


def _reach(start: Iterable[Var], neighbours: Callable[[Var], Iterable[Var]]) -> set[Var]:
    seen = set(start)
    pending = list(seen)
    while pending:
        for var in neighbours(pending.pop()):
            if var not in seen:
                seen.add(var)
                pending.append(var)
    return seen


def _edges(node: Node) -> Iterator[Edge]:
    def pairs(sources: Sequence[Var], targets: Sequence[Var]) -> Iterator[Edge]:
        return (Edge(a, b, node, None) for a, b in zip(sources, targets, strict=True))

    if node.name == "scan":
        (body,), carries = node.bodies, node.params["carries"]
        yield from pairs(node.inputs, body.inputs)
        yield from pairs(body.outputs[:carries], body.inputs[:carries])
        yield from pairs(body.inputs[:carries], node.outputs[:carries])
        yield from pairs(body.outputs[carries:], node.outputs[carries:])
    elif node.name == "while":
        test, body = node.bodies
        yield from pairs(node.inputs, body.inputs)
        yield from pairs(body.outputs, body.inputs)
        yield from pairs(body.inputs, test.inputs)
        yield from pairs(body.inputs, node.outputs)
        yield from (Edge(test.outputs[0], var, node, 0) for var in node.outputs)
    elif node.name == "cond":
        for branch in node.bodies:
            yield from pairs(branch.outputs, node.outputs)
        yield from (Edge(node.inputs[0], var, node, 0) for var in node.outputs)
    elif node.name in CUSTOM:
        yield from pairs(node.inputs, node.bodies[0].inputs)
        yield from pairs(node.bodies[0].outputs, node.outputs)
    else:
        for (position, source), target in product(enumerate(node.inputs), node.outputs):
            yield Edge(source, target, node, position)


def prune(program: Program) -> Program:
    """The program without the work that its outputs do not need."""
    flow = Flow(program)
    live = flow.upstream(program.outputs)
    # A call with a custom derivative runs whole, so it needs all its operands.
    calls = [node for node, _ in program.walk() if node.name in CUSTOM]
    while needed := {v for n in calls if live.intersection(n.outputs) for v in n.inputs} - live:
        live |= flow.upstream(needed)

    def kept(variables: Sequence[Var], deciding: Sequence[Var]) -> tuple[Var, ...]:
        return tuple(var for var, other in zip(variables, deciding, strict=True) if other in live)

    def trim(body: Program, inputs: tuple[Var, ...], outputs: tuple[Var, ...]) -> Program:
        nodes = (shrink(node) for node in body.nodes if live.intersection(node.outputs))
        return Program(inputs, tuple(nodes), outputs)

    def shrink(node: Node) -> Node:
        if node.name == "cond":
            bodies = tuple(trim(b, (), kept(b.outputs, node.outputs)) for b in node.bodies)
            return replace(node, outputs=kept(node.outputs, node.outputs), bodies=bodies)
        if node.name not in ("scan", "while"):
            return node
        *tests, body = node.bodies
        carry = body.inputs[: node.params.get("carries")]
        results = (*carry, *node.outputs[len(carry) :])
        bodies = (
            *(trim(test, kept(test.inputs, carry), test.outputs) for test in tests),
            trim(body, kept(body.inputs, body.inputs), kept(body.outputs, results)),
        )
        params = node.params | ({} if tests else {"carries": len(kept(carry, carry))})
        inputs, outputs = kept(node.inputs, body.inputs), kept(node.outputs, results)
        return replace(node, params=params, inputs=inputs, outputs=outputs, bodies=bodies)

    return trim(program, program.inputs, program.outputs)
