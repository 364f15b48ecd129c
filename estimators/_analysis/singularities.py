"""Finds the operations at which automatic differentiation would multiply 0 by infinity.

That happens in two ways. An argument that is locally constant meets an infinite slope, as in
`sqrt(max(v, 0))`. Or, going backwards, the side of a `where` that is not taken has no finite slope.
Both derivatives are 0, and `Run` makes them so by stopping the gradient at those elements.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._ir.flow import Edge, Flow
from .._ir.primitives import ELEMENTWISE, TRANSCENDENTAL
from .._ir.program import CONTROL, Const, Node, Program, Var, rewrite

# Where the slope in the first operand is infinite.
INFINITE_SLOPES: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("sqrt", "cbrt", "log", "log2", "rsqrt"), lambda x: x == 0),
    **dict.fromkeys(("asin", "acos", "acosh", "atanh", "erf_inv"), lambda x: abs(x) == 1),
    "log1p": lambda x: x == -1,
    "pow": lambda x, y: (x == 0) & (y < 1),
}
_CLAMPS = {
    "max",
    "min",
    "clamp",
    "select_n",
    "cond",
    "reduce_max",
    "reduce_min",
    "cummax",
    "cummin",
}
_BOUNDED = {"sin", "cos", "tanh", "atan", "erf", "erfc", "logistic"}
_MAY_FAIL = (TRANSCENDENTAL - _BOUNDED) | {"sqrt", "rsqrt", "div", "integer_pow"}


def still_where(mask: Array, x: Any) -> Array:
    """`x`, with no derivative where the mask holds."""
    x = jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), jnp.shape(mask)))
    return lax.select_n(jnp.broadcast_to(~mask, x.shape), lax.stop_gradient(x), x)


def steep_nodes(program: Program, flow: Flow) -> set[Node]:
    """The steep nodes: those whose argument may rest where their slope is infinite.

    To rest is to stay at exactly that value with positive probability, as `max(v, 0)` does at 0.
    """
    nodes = [node for node, _ in program.walk()]
    steep = [n for n in nodes if n.name in INFINITE_SLOPES and n.inputs[0].dtype.kind == "f"]
    # The check that such an argument does rest goes forwards, which a `custom_vjp` cannot.
    if not steep or any(node.name == "custom_vjp_call" for node in nodes):
        return set()
    moved = flow.along_reals(program.inputs, ())

    def may_vanish(var: Var) -> bool:
        """Whether a factor is data, or a count, and so may well be exactly 0."""
        if isinstance(var, Const):
            return not np.all(np.asarray(var.value))
        if var in program.inputs:
            return var.size > 1 and var is not program.inputs[-1]
        node = flow.producer(var)
        return var not in moved or bool(node and node.name == "draw" and _is_count(node))

    def may_rest(node: Node) -> bool:
        makers = (flow.producer(var) for var in node.inputs)
        pairs = node.name == "sub" and all(x and x.name == "broadcast_in_dim" for x in makers)
        product = node.name in ("mul", "dot_general") and any(map(may_vanish, node.inputs))
        return node.name in _CLAMPS or pairs or product

    def keeps(edge: Edge) -> bool:
        return edge.target in moved and edge.node.name not in ("exp", "draw")

    resting = flow.downstream((var for n in filter(may_rest, nodes) for var in n.outputs), keeps)
    return {node for node in steep if node.inputs[0] in resting and node.inputs[0] in moved}


def _is_count(draw: Node) -> bool:
    return bool(draw.params["form"].kind.discrete)


def has_no_variance(node: Node, flow: Flow, continuous: set[Var]) -> bool:
    """Whether a steep node's slope has infinite variance, if its argument ever rests.

    It does if a continuous variable is clamped there, and so also comes arbitrarily close. The
    square of the slope of x^p can be integrated near 0 only for p > 1/2.
    """
    power = node.inputs[-1]
    if node.name == "pow" and isinstance(power, Const) and np.all(np.asarray(power.value) > 0.5):
        return False
    uses = [edge.node for edge in flow.leaving[node.outputs[0]]]
    if node.name.startswith("log") or all(
        n.name == "mul" and node.inputs[0] in n.inputs for n in uses
    ):
        return False  # as in x log x and x sqrt(x)
    before = flow.upstream(node.inputs[:1], lambda edge: edge.source in continuous)
    edges = (edge for var in before for edge in flow.entering[var])
    return any(edge.node.name in _CLAMPS and edge.source in continuous for edge in edges)


class Side(NamedTuple):
    """The elementwise work that only one side of a `where` needs."""

    predicate: Var
    case: bool
    nodes: frozenset[Node]


def risky_sides(program: Program, flow: Flow) -> Iterator[Side]:
    """The sides of each `where`, at any depth, whose slopes may not be finite."""
    moved = flow.along_reals(program.inputs, ())
    bodies = [program, *(b for n, _ in program.walk() if n.name in CONTROL for b in n.bodies)]
    for body in bodies:
        own = set(body.nodes)
        for select in body.nodes:
            if select.name == "select_n" and select.inputs[0].dtype == bool:
                for case in range(len(select.inputs) - 1):
                    nodes = _only_for(select, case + 1, flow, own, {*body.outputs})
                    if any(n.name in _MAY_FAIL and n.outputs[0] in moved for n in nodes):
                        yield Side(select.inputs[0], bool(case), frozenset(nodes))


def _only_for(select: Node, place: int, flow: Flow, own: set[Node], kept: set[Var]) -> set[Node]:
    """The elementwise nodes whose results only operand number `place` of `select` uses."""
    found: set[Node] = set()
    pending = [select.inputs[place]]
    while pending:
        node = flow.producer(var := pending.pop())
        if node is None or node in found or node not in own or node.name not in ELEMENTWISE:
            continue
        uses = flow.leaving[var]
        private = all(e.node in found or (e.node, e.position) == (select, place) for e in uses)
        alike = var.shape == select.outputs[0].shape and var.dtype.kind == "f"
        if private and alike and var not in kept:
            found.add(node)
            pending += node.inputs
    return found


def predicates_first(program: Program) -> Program:
    """The same program, with each of the `risky_sides` computed after its predicate."""
    waits: dict[Node, list[Var]] = {}
    for side in risky_sides(program, Flow(program)):
        for node in side.nodes:
            waits.setdefault(node, []).append(side.predicate)
    return rewrite(program, lambda body: _reordered(body, waits)) if waits else program


def _reordered(program: Program, waits: dict[Node, list[Var]]) -> Program:
    missing = {var for node in program.nodes for var in node.outputs}
    nodes: list[Node] = []
    waiting: list[Node] = []
    for coming in program.nodes:
        waiting.append(coming)
        while ready := [n for n in waiting if missing.isdisjoint([*n.reads, *waits.get(n, ())])]:
            waiting.remove(node := ready[0])
            missing.difference_update(node.outputs)
            nodes.append(node)
    return replace(program, nodes=tuple(nodes))
