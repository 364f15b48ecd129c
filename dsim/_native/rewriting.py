"""What a program's own structure says about how to compile it."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from jax import lax
from jax.extend.core import Primitive

from ..estimators._ir.cost import turns_of
from ..estimators._ir.flow import Flow
from ..estimators._ir.primitives import CONTINUOUS
from ..estimators._ir.program import Const, Node, Program, Var
from ..estimators._ir.simplify import simplify

_FMA, _FUSED = Primitive("fma"), Primitive("fused")
_PICKING = ("slice", "dynamic_slice", "gather")


def with_reciprocals(program: Program, own: int) -> Program:
    """A divisor that all lanes share is inverted once, unless a jump may see the last digit.

    49 * (1 / 49) is less than 1.
    """
    flow = Flow(program)
    varying = flow.downstream(program.inputs[-own:])
    jumps = (node for node, _ in program.walk() if not node.bodies and _may_jump(node))
    exact = flow.upstream(var for node in jumps for var in node.inputs)

    def rewritten(body: Program) -> Program:
        nodes = []
        for node in body.nodes:
            result = node.outputs[0]
            smooth = node.name == "div" and result.dtype.kind == "f" and result not in exact
            if smooth and result in varying and (divisor := node.inputs[1]) not in varying:
                one = Const((), result.dtype, np.ones((), result.dtype))
                nodes.append(
                    Node(lax.div_p, {}, (one, divisor), (Var(divisor.shape, result.dtype),))
                )
                node = Node(lax.mul_p, {}, (node.inputs[0], *nodes[-1].outputs), node.outputs)
            nodes.append(
                replace(node, bodies=tuple(map(rewritten, node.bodies))) if node.bodies else node
            )
        return replace(body, nodes=tuple(nodes))

    return simplify(rewritten(program))


def _may_jump(node: Node) -> bool:
    return node.name not in CONTINUOUS or node.outputs[0].dtype.kind != "f"


def contracted(program: Program) -> Program:
    """With a product that only feeds a sum fused into it.

    LLVM could do so too, but not in the same way wherever one value is computed twice, and the
    derivative of a maximum looks for the operand that equals it.
    """
    uses = Counter([*program.outputs, *(var for node in program.nodes for var in node.reads)])
    products: dict[Var, Node] = {}
    nodes: dict[Node, None] = {}
    for node in program.nodes:
        node = replace(node, bodies=tuple(map(contracted, node.bodies))) if node.bodies else node
        result = node.outputs[0]
        if node.name == "mul" and result.dtype.kind == "f" and uses[result] == 1:
            products |= {result: node} if node.inputs[0].dtype == result.dtype else {}
        sums = node.name in ("add", "add_any", "sub")
        fusible = [v for v in node.inputs if sums and v in products and v.shape == result.shape]
        if fusible:
            product, subtracted = products[fusible[-1]], node.name == "sub"
            operands = [*product.inputs, *(v for v in node.inputs if v is not fusible[-1])]
            if subtracted:
                place = 0 if node.inputs[1] is fusible[-1] else 2
                negative = Var(operands[place].shape, result.dtype)
                nodes[Node(lax.neg_p, {}, (operands[place],), (negative,))] = None
                operands[place] = negative
            del nodes[product]
            node = Node(_FMA, {}, tuple(operands), node.outputs)
        nodes[node] = None
    return replace(program, nodes=tuple(nodes))


def fused(program: Program, elementwise: Collection[str]) -> Program:
    """With each elementwise result that only one other needs, however often, made a part of it."""
    roots: dict[Var, set[Node | None]] = defaultdict(set, {var: {None} for var in program.outputs})
    parts: dict[Node, list[Node]] = {}
    for node in reversed(program.nodes):
        result, *_ = node.outputs
        root = node if node.name in elementwise and result.size > 1 else None
        reader, *others = roots[result] or [None]
        if root and reader and not others and reader.outputs[0].shape == result.shape:
            root = reader
        parts.setdefault(root or node, []).append(node)
        for var in node.reads:
            roots[var].add(root)

    def whole(node: Node) -> Node:
        if len(parts[node]) == 1:
            return replace(node, bodies=tuple(fused(body, elementwise) for body in node.bodies))
        steps = Program((), tuple(reversed(parts[node])), node.outputs)
        constants = (v for part in steps.nodes for v in part.inputs if isinstance(v, Const))
        inputs = (*steps.free, *dict.fromkeys(constants))
        return Node(_FUSED, {"steps": replace(steps, inputs=inputs)}, inputs, node.outputs)

    return replace(program, nodes=tuple(map(whole, reversed(parts))))


class Demand:
    """How a program reads each of its variables.

    Attributes:
        times: How often an element is read, on average, for each time that it is made.
        places: How many operations read it.
    """

    def __init__(self, program: Program) -> None:
        self.times: dict[Var, float] = {}
        self.places: Counter[Var] = Counter()
        self._made: dict[Var, float] = {}
        self._visit(program, 1)

    def _visit(self, program: Program, turns: float) -> None:
        self._made |= dict.fromkeys(program.inputs, turns)
        for node in program.nodes:
            for position, var in enumerate(node.inputs):
                self._read(var, turns * _elements_read(node, position))
            for body in node.bodies:
                self._visit(body, turns * turns_of(node))
            self._made |= dict.fromkeys(node.outputs, turns)
        for var in program.outputs:
            self._read(var, turns * var.size)

    def _read(self, var: Var, elements: float) -> None:
        share = elements / max(var.size * self._made.get(var, 1), 1)
        self.times[var] = self.times.get(var, 0) + share
        self.places[var] += 1


def _elements_read(node: Node, position: int) -> int:
    own, result = node.inputs[position].size, node.outputs[0].size
    if node.name in _PICKING:
        return result
    if node.name == "dot_general":
        (axes, _), _ = node.params["dimension_numbers"]
        return result * math.prod(node.inputs[0].shape[axis] for axis in axes)
    return own if node.bodies or node.name in ("concatenate", "stack") else max(own, result)
