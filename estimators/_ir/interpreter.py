"""Runs a program under JAX. A subclass overrides `apply` to read or replace single operations."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .endless import Endless, has_loop, watching
from .program import Const, Node, Program, Var


class Scope(NamedTuple):
    """The values computed so far, and the steps that the enclosing scans have reached.

    Under `vmap`, all rows run a branch or a turn if one needs it. `reached` marks those that do.
    """

    values: dict[Var, Any]
    steps: tuple[Any, ...] = ()
    reached: Any = True

    def read(self, var: Var) -> Any:
        return var.value if isinstance(var, Const) else self.values[var]


class Interpreter:
    """Evaluates a program. Each method passes on a state, a pytree, through the control flow."""

    def __call__(
        self, program: Program, operands: Sequence[Any], state: Any = None
    ) -> tuple[list[Any], Any]:
        return self.run(program, Scope({}), operands, state)

    def run(
        self, program: Program, outer: Scope, operands: Sequence[Any], state: Any
    ) -> tuple[list[Any], Any]:
        scope = outer._replace(
            values=outer.values | dict(zip(program.inputs, operands, strict=True))
        )
        control = {"scan": self.scan, "while": self.loop, "cond": self.branch}
        for node in program.nodes:
            operands = [scope.read(var) for var in node.inputs]
            results, state = control.get(node.name, self.apply)(node, scope, operands, state)
            scope.values.update(zip(node.outputs, results, strict=True))
        return [scope.read(var) for var in program.outputs], state

    def apply(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        return node.bind(*operands), state

    def may_continue(self, state: Any) -> Any:
        """A further condition for every `while` loop."""
        return True

    def require(self, holds: Any, fault: Any, state: Any) -> Any:
        """The state, with `fault` noted unless `holds`, if the state keeps faults."""
        return state

    def scan(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        carries = node.params["carries"]

        def step(before: tuple, numbered: tuple) -> tuple:
            (carry, state), (number, rows) = before, numbered
            inner = scope._replace(steps=(*scope.steps, number))
            results, state = self.run(node.bodies[0], inner, [*carry, *rows], state)
            return (results[:carries], state), results[carries:]

        rows: list
        (carry, state), rows = lax.scan(
            step,
            (operands[:carries], state),
            (lax.iota(int, node.params["length"]), operands[carries:]),
            reverse=node.params["reverse"],
            unroll=node.params["unroll"],
        )
        return [*carry, *rows], state

    def loop(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        test, body = node.bodies

        # The test runs inside the step, because it may change the state too.
        def tested(scope: Scope, carry: list, state: Any) -> tuple:
            (go,), state = self.run(test, scope, carry, state)
            return jnp.logical_and(go, self.may_continue(state)), carry, state

        def turn(now: tuple) -> tuple:
            inner = scope._replace(reached=now[0])
            return tested(inner, *self.run(body, inner, now[1], now[2]))

        go, carry, state = tested(scope, operands, state)
        start = go if scope.reached is True else go & scope.reached, carry, state
        with watching(node):
            go, carry, state = lax.while_loop(lambda now: now[0], turn, start)
        return carry, self.require(~go, Endless(node), state)

    def branch(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        def inside(case: int) -> Scope:
            if not has_loop(node.bodies[case]):
                return scope
            return scope._replace(reached=jnp.logical_and(scope.reached, operands[0] == case))

        branches = [partial(self.run, body, inside(i), ()) for i, body in enumerate(node.bodies)]
        return lax.switch(operands[0], branches, state)
