"""Finds the draws that a model writes out by hand, so that they can be scored.

`-log(u) / rate`, `u < p` and `mu + sigma * Normal().sample(u)` each have a known law, but keep
theta outside it. Each becomes one draw, with the same value, of a law that has theta inside.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..samplers import Exponential, Gamma, LogNormal, Lomax, Normal, Weibull
from ..samplers.marker import Form
from ..samplers.transformed import Bernoulli as FallingBernoulli
from ..samplers.transformed import Exponential as FallingExponential
from ..samplers.transformed import transformed
from ._analysis.jumps import form_of
from ._analysis.simulation import Simulation
from ._ir.program import Const, Node, Var, emit, replace_nodes
from ._ir.source import inside_jax_function
from .rule import Rule
from .sf import SF

# A value is tracked as offset + factor * B^power, for a base draw B. A step updates these three
# numbers for one operation, and is keyed by its name and the value's position among its operands.
Step = Callable[..., tuple[Any, Any, Any]]
Steps = dict[tuple[str, int], Step]
_SCALINGS: Steps = {
    ("neg", 0): lambda o, f, p: (-o, -f, p),
    ("mul", 0): lambda o, f, p, y: (o * y, f * y, p),
    ("mul", 1): lambda o, f, p, y: (o * y, f * y, p),
    ("div", 0): lambda o, f, p, y: (o / y, f / y, p),
}
_OF_REALS: Steps = _SCALINGS | {
    ("add", 0): lambda o, f, p, y: (o + y, f, p),
    ("add", 1): lambda o, f, p, y: (o + y, f, p),
    ("sub", 0): lambda o, f, p, y: (o - y, f, p),
    ("sub", 1): lambda o, f, p, y: (y - o, -f, p),
}
_OF_POSITIVES: Steps = _SCALINGS | {
    ("div", 1): lambda o, f, p, y: (o, y / f, -p),
    ("sqrt", 0): lambda o, f, p: (o, f**0.5, p / 2),
    ("pow", 0): lambda o, f, p, y: (o, f**y, p * y),
}
_POSITIVE_LAWS = (Exponential, FallingExponential, Gamma, LogNormal, Lomax, Weibull)


class HandwrittenSF(SF):
    """The score function, on the draws that are written by hand as well."""

    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        return super().obstacle(simulation.form(_with_laws), leaf)

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        rewritten = simulation.form(_with_laws)
        rule = SF(hold=self.hold).rule(rewritten, wrt)
        own = {node.origin for node in simulation.draws}
        if any(node.origin not in own for node, _ in rule.held):
            rule = replace(
                rule, reason=f"{rule.reason} (with draws read from the model's arithmetic)"
            )
        return rule.on(simulation, wrt)


class _Formula(NamedTuple):
    """A draw from `base`, and the steps that follow it, each with its further operands."""

    base: Form
    operands: tuple[Var, ...]  # the uniforms, then the parameters
    steps: tuple[tuple[Step, tuple[Var, ...]], ...] = ()

    def then(self, step: Step, *others: Var) -> "_Formula":
        return self._replace(steps=(*self.steps, (step, others)))

    def nodes(self, node: Node, link: Callable[[Array], Array] = jnp.asarray) -> list[Node]:
        """The nodes that replace `node`: one draw of the transformed law, then `link`."""

        def draw(u: Array, *values: Array) -> Array:
            rest, numbers = iter(values), (0.0, 1.0, 1)
            named: dict[str, Any] = {name: next(rest) for name in self.base.names}
            for step, others in self.steps:
                numbers = step(*numbers, *(next(rest) for _ in others))
            offset, factor, power = numbers
            offset = offset if self.base.kind is Normal else 0.0  # even if the factor is infinite
            # The law is singular where either is 0. Dividing by them makes the run check that.
            named |= {} if isinstance(power, int) and power == 1 else {"root": 1 / power}
            return link(
                transformed(self.base)(offset=offset, divisor=1 / factor, **named).sample(u)
            )

        return _replacement(node, draw, [*self.operands, *(x for _, xs in self.steps for x in xs)])


def _with_laws(simulation: Simulation) -> Simulation:
    """The simulation with each handwritten draw replaced by a draw from its law."""
    moved = simulation.jumps.reach(simulation.inputs, {}).smooth
    changes: dict[Node, list[Node]] = {}
    for node in simulation.around:
        if node.name == "draw" and form_of(node).kind in (Normal, *_POSITIVE_LAWS):
            changes |= _extended(simulation, _Formula(form_of(node), node.inputs), node, moved)
        elif node.name in ("log", "log1p", "pow") and (formula := _logarithm(simulation, node)):
            if node.name != "pow":
                changes |= _extended(simulation, formula, node, moved)
            elif node.inputs[1] in moved:
                product = formula.then(_SCALINGS["mul", 0], node.inputs[1])
                changes[node] = product.nodes(node, jnp.exp)
        elif node.name in ("lt", "le", "gt", "ge"):
            changes |= _coin(simulation, node, moved)
    for u in simulation.views:
        if last := _end_of_ndtri(simulation, u):
            normal = _Formula(Form(Normal, ("loc", "scale"), ()), (u, *_constants(u, 0, 1)))
            changes |= _extended(simulation, normal, last, moved)
    program = replace_nodes(simulation.program, lambda node: changes.get(node, [node]))
    return simulation.rewritten(program) if changes else simulation


def _extended(
    simulation: Simulation, formula: _Formula, node: Node, moved: set[Var]
) -> dict[Node, list[Node]]:
    """The replacement that folds the arithmetic after `node` into the law of `formula`.

    It goes as far as the last operation through which theta enters, and is empty if there is none.
    """
    steps, last = _OF_REALS if formula.base.kind is Normal else _OF_POSITIVES, None
    while len(uses := simulation.flow.leaving[node.outputs[0]]) == 1:
        source, target, node, place = uses[0]
        alike = (target.shape, target.dtype) == (source.shape, source.dtype)
        if place is None or (node.name, place) not in steps or not alike:
            break
        others = [var for var in node.inputs if var is not source]
        formula = formula.then(steps[node.name, place], *others)
        last = (formula, node) if moved.intersection(others) else last
    return {last[1]: last[0].nodes(last[1])} if last else {}


def _logarithm(simulation: Simulation, node: Node) -> _Formula | None:
    """The formula of log(u) or log(1 - u), if `node` takes that logarithm or a power instead."""
    x, maker = node.inputs[0], simulation.flow.producer(node.inputs[0])
    if node.name == "log1p":
        law, u = Exponential, maker.inputs[0] if maker and maker.name == "neg" else None
    elif maker and maker.name == "sub" and _is_one(maker.inputs[0]):
        law, u = Exponential, maker.inputs[1]
    else:
        law, u = FallingExponential, x
    if u is None or u not in simulation.views or u.shape != node.outputs[0].shape:
        return None
    return _Formula(Form(law, ("mean",), ()), (u, *_constants(u, 1))).then(_SCALINGS["neg", 0])


def _coin(simulation: Simulation, node: Node, moved: set[Var]) -> dict[Node, list[Node]]:
    """The replacement of a comparison such as `u < p` by a Bernoulli draw, if `node` is one."""
    first = node.inputs[0] in simulation.views
    u, p = node.inputs if first else node.inputs[::-1]
    if u not in simulation.views or p not in moved or u.shape != node.outputs[0].shape:
        return {}

    def toss(u: Array, p: Array) -> Array:
        below = FallingBernoulli(p=jnp.clip(p, 0, 1)).sample(u)
        return below == (first == (node.name in ("lt", "le")))

    return {node: _replacement(node, toss, [u, p])}


def _end_of_ndtri(simulation: Simulation, u: Var) -> Node | None:
    """The operation that gives JAX's normal quantile of `u`, if nothing else uses `u`."""
    flow = simulation.flow
    inside = flow.downstream([u], lambda edge: inside_jax_function(edge.node, "ndtri"))
    ends = [var for var in inside if any(edge.target not in inside for edge in flow.leaving[var])]
    if len(ends) != 1 or ends[0] in simulation.views or ends[0].shape != u.shape:
        return None
    return flow.entering[ends[0]][0].node


def _constants(like: Var, *values: float) -> list[Const]:
    return [Const((), like.dtype, np.array(value, like.dtype)) for value in values]


def _is_one(var: Var) -> bool:
    return isinstance(var, Const) and bool(np.all(np.asarray(var.value) == 1))


def _replacement(node: Node, function: Callable[..., Array], operands: Sequence[Var]) -> list[Node]:
    """Nodes that compute `function(*operands)` into the outputs of `node`."""
    nodes: list[Node] = []
    emit(function, operands, nodes, node.origin)
    return [*nodes[:-1], replace(nodes[-1], outputs=node.outputs)]
