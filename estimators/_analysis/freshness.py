"""Finds the fresh draws: those whose input is a part of `u` that is used nowhere else.

Only these are independent of the past given their parameters, which SF and MVD rely on. A view is a
variable that holds unchanged elements of `u`, such as `u[3]` or `u.reshape(2, -1)`. To see which
elements each draw gets, the model is run once with each uniform replaced by its index, and with
only the operations that make views.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._ir.flow import Edge, Flow
from .._ir.indexing import bind_on_integers, handles_overrun, in_range
from .._ir.interpreter import Interpreter, Scope
from .._ir.primitives import INDEXING, REARRANGING
from .._ir.program import CONTROL, Node, Program, Var

_QUICKLY = {"xla_backend_optimization_level": 0}  # it runs only once


def _unknown(program: Program, flow: Flow) -> set[Var]:
    """The variables that depend on an input, or on when a `while` loop ends."""
    ends = (var for node, _ in program.walk() if node.name == "while" for var in node.outputs)
    return flow.downstream([*program.inputs, *ends])


def views(program: Program, flow: Flow) -> set[Var]:
    """The views of `u`, the last input: variables that hold its elements, at known indices."""
    unknown = _unknown(program, flow)

    def moves(edge: Edge) -> bool:
        node = edge.node
        if node.name in CONTROL:
            return edge.position is None
        if node.name in INDEXING:
            return edge.position == 0 and not handles_overrun(node)
        if flow.guarded(node):
            return edge.position != 0
        return node.name in REARRANGING or node.name == "stop_gradient"

    def spoils(edge: Edge) -> bool:
        if edge.node.name == "while" and edge.position == 0:
            return True
        if moves(edge):
            return edge.source not in found
        return edge.source in unknown and not flow.guarded(edge.node)

    found = flow.downstream(program.inputs[-1:], moves)
    spoiled = [var for var in found if any(map(spoils, flow.entering[var]))]
    return found - flow.downstream(spoiled, moves)


def fresh_draws(program: Program, flow: Flow) -> set[Node]:
    """The draws whose uniforms are a view, and have no other use."""
    usage_run = _UsageRun(program, flow)
    if not usage_run.draws:
        return set()
    # Compiled by hand, so that it runs now even under the user's own `jit`.
    shared = np.asarray(jax.jit(usage_run.shared_draws).lower().compile(_QUICKLY)())
    return {node for node, reused in zip(usage_run.draws, shared, strict=True) if not reused}


class _Usage(NamedTuple):
    """How the uniforms have been used so far."""

    clock: Array  # counts the uniforms drawn so far
    drawn_at: Array  # for each uniform, the clock at its last draw, or -1
    shared: Array  # for each uniform, whether it has a second use
    spoiled: Array  # for each draw, whether it met a shared uniform


class _UsageRun(Interpreter):
    """A run in which views hold indices into `u`, and unknown values are zeros.

    The index `u.size` means "past the end".
    """

    def __init__(self, program: Program, flow: Flow) -> None:
        self.program, self.flow, self.size = program, flow, program.inputs[-1].size
        self.views = views(program, flow)
        self.unknown = _unknown(program, flow)
        self.draws = [
            node
            for node, _ in program.walk()
            if node.name == "draw" and node.inputs[0] in self.views
        ]
        live = flow.upstream(program.outputs)
        self.used_as_numbers = self.views.intersection(program.outputs) | {
            edge.source
            for edge in flow.edges
            if edge.source in self.views
            and edge.target in live
            and edge.target not in self.views
            and (edge.node.name, edge.position) != ("draw", 0)
        }
        # The variables that each body's outputs become.
        self.receivers: dict[Program, tuple[Var, ...]] = {}
        for node, _ in program.walk():
            for body in node.bodies[node.name == "while" :]:
                carry = body.inputs[: node.params.get("carries")]
                self.receivers[body] = (*carry, *node.outputs[len(carry) :])
        # Spans of the clock spent in branches that exclude the one now running.
        self.excluded: list[tuple[Array, Array]] = []

    def shared_draws(self) -> Array:
        """For each of `draws`, whether one of its uniforms has another use."""
        inputs = [*map(self.blank, self.program.inputs[:-1]), jnp.arange(self.size)]
        nowhere = jnp.zeros(self.size + 1, bool)

        # The second pass tells early draws about later uses of their uniforms.
        def once(_: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
            usage = _Usage(jnp.zeros((), int), jnp.full(self.size + 1, -1), *found)
            return self(self.program, inputs, usage)[1][2:]

        return lax.fori_loop(0, 2, once, (nowhere, jnp.zeros(len(self.draws), bool)))[1]

    def blank(self, var: Var) -> Array:
        return jnp.zeros(var.shape, int if var in self.views else var.dtype)

    def fit(self, variables: Any, values: Any) -> list[Any]:
        """The values, with zeros for the unknown variables that are not views."""
        return [
            self.blank(var) if var in self.unknown and var not in self.views else value
            for var, value in zip(variables, values, strict=True)
        ]

    def run(self, program: Program, outer: Scope, operands: Any, state: Any) -> tuple[list, Any]:
        defined = (*program.inputs, *(var for node in program.nodes for var in node.outputs))
        used = [var for var in defined if var in self.used_as_numbers]
        wider = replace(program, outputs=(*program.outputs, *used))
        results, state = super().run(wider, outer, operands, state)
        for serials in results[len(program.outputs) :]:
            state = state._replace(shared=state.shared.at[serials].set(True))
        receivers = self.receivers.get(program, program.outputs)
        return self.fit(receivers, results[: len(program.outputs)]), state

    def apply(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        if node in self.draws:
            state = self.record(self.draws.index(node), operands[0].ravel(), state)
        if self.unknown.isdisjoint(node.outputs):
            return node.bind(*operands), state
        if node.outputs[0] not in self.views:
            return [self.blank(var) for var in node.outputs], state
        if self.flow.guarded(node):
            return operands[-1:], state
        results = bind_on_integers(node, operands, self.size)
        if node.name in INDEXING:
            results = [jnp.where(in_range(node, operands[1:]), results[0], self.size)]
        return results, state

    def record(self, number: int, serials: Array, usage: _Usage) -> _Usage:
        before = usage.drawn_at[serials]
        repeated = before >= 0
        for start, end in self.excluded:
            repeated &= (before < start) | (before >= end)
        now = usage.clock + jnp.arange(serials.size)
        drawn_at = usage.drawn_at.at[serials].set(now)
        shared = usage.shared.at[serials].max(repeated | (drawn_at[serials] != now))
        met = jnp.any(shared[serials] & (serials < self.size))
        spoiled = usage.spoiled.at[number].max(met)
        return _Usage(usage.clock + serials.size, drawn_at, shared, spoiled)

    def scan(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        carries = node.params["carries"]
        carry = self.fit(node.bodies[0].inputs[:carries], operands[:carries])
        return super().scan(node, scope, [*carry, *operands[carries:]], state)

    def loop(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        """Runs `u.size + 1` turns: by then, a loop that draws repeats a uniform or overruns."""
        test, body = node.bodies

        def turn(_: Any, now: tuple) -> tuple:
            return self.run(body, scope, now[0], self.run(test, scope, *now)[1])

        _, state = lax.fori_loop(0, self.size + 1, turn, (self.fit(body.inputs, operands), state))
        return [self.blank(var) for var in node.outputs], state

    def branch(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        start, results = state.clock, []
        for body in node.bodies:
            self.excluded.append((start, state.clock))
            result, state = self.run(body, scope, (), state)
            self.excluded.pop()
            results.append(result)
        return [*map(partial(lax.select_n, operands[0]), *results)], state
