"""Follows the influence of parameters through a model, up to the places where it can jump."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..samplers import Distribution
from ..samplers.marker import Form
from .flow import Edge, Flow
from .primitives import COMPARISONS, CONTINUOUS, KINKS
from .program import Node, Program, Var, trace
from .source import OWN_LINE, inside_continuous_function, location

# For each draw that an estimator holds, the parameters in which it cannot differentiate the law.
Held = Mapping[Node, tuple[str, ...]]


def form_of(node: Node) -> Form:
    return node.params["form"]  # type: ignore[no-any-return]


def parameter_at(edge: Edge) -> str | None:
    """The name of the law's parameter that an edge into a draw supplies."""
    return form_of(edge.node).names[edge.position - 1] if edge.position else None


class Reach(NamedTuple):
    """Where the influence of some inputs goes, if it stops at jumps and at held draws."""

    smooth: set[Var]
    parameters: dict[Node, list[str]]  # of held draws
    jumps: list[Edge]

    @property
    def held(self) -> frozenset[tuple[Node, tuple[str, ...]]]:
        return frozenset((node, tuple(names)) for node, names in self.parameters.items())


class Jumps:
    """The edges of a program along which a small change can cause a large one."""

    def __init__(self, program: Program, flow: Flow) -> None:
        self.flow = flow
        self.live = flow.upstream(program.outputs)
        self._verdicts: dict[Edge, bool] = {}

    def __contains__(self, edge: Edge) -> bool:
        if edge not in self._verdicts:
            self._verdicts[edge] = (
                edge.target in self.live
                and self._breaks(edge)
                and not inside_continuous_function(edge.node)
            )
        return self._verdicts[edge]

    def _breaks(self, edge: Edge) -> bool:
        node, target = edge.node, edge.target
        if node.bodies:
            return False
        if node.name == "draw":
            return _draw_jumps(node, edge.position)
        if node.name in ("sort", "top_k"):
            return target is not node.outputs[0] and (edge.position or 0) < node.params.get(
                "num_keys", 1
            )
        if node.name == "stop_gradient":
            return not all(self.flow.guarded(use.node) for use in self.flow.leaving[target])
        if node.name == "convert_element_type":
            return _is_float(edge.source) and not _is_float(target)
        return node.name not in CONTINUOUS

    def reach(self, start: Iterable[Var], held: Held) -> Reach:
        smooth = self.flow.downstream(start, lambda e: e.node not in held and e not in self)
        parameters: dict[Node, list[str]] = {}
        jumps = []
        for edge in (edge for edge in self.flow.edges if edge.source in smooth):
            if edge.node not in held:
                jumps += [edge] if edge in self else []
            elif (name := parameter_at(edge)) in held[edge.node] or name is None:
                jumps.append(edge)
            else:
                parameters.setdefault(edge.node, []).append(name)
        return Reach(smooth, parameters, jumps)

    def needed(self, start: Iterable[Var], holdable: Held) -> Held:
        """The draws to hold, among `holdable`, so that as little as possible reaches a jump."""
        influenced = self.flow.downstream(start)

        def passes(edge: Edge) -> bool:
            return edge.node not in holdable or parameter_at(edge) in holdable[edge.node]

        jumps = [edge for edge in self.flow.edges if edge.source in influenced and edge in self]
        fragile = self.flow.upstream((edge.source for edge in jumps if passes(edge)), passes)
        jumping = {edge.node for edge in jumps}
        return {
            n: names for n, names in holdable.items() if n in jumping or n.outputs[0] in fragile
        }


def _is_float(var: Var) -> bool:
    return bool(jnp.issubdtype(var.dtype, jnp.inexact))


def _draw_jumps(node: Node, position: int | None) -> bool:
    """Whether a draw jumps as its uniform (position 0) or one of its parameters moves."""
    form = form_of(node)
    if form.kind.discrete is not None:
        return bool(form.kind.discrete)
    if form.kind.inverse_cdf is Distribution.inverse_cdf:
        return False  # the numerical inverse gives NaN where the CDF jumps
    program = inverse_cdf_program(node)
    return bool(Jumps(program, Flow(program)).reach([program.inputs[position or 0]], {}).jumps)


def inverse_cdf_program(node: Node, method: str = "inverse_cdf") -> Program:
    """What a draw computes, or another method of its law, on operands of the draw's shapes."""
    shapes = (jax.ShapeDtypeStruct(var.shape, var.dtype) for var in node.inputs)
    return trace(lambda u, *values: getattr(form_of(node).fill(values), method)(u), *shapes).program


def describe(edge: Edge) -> str:
    """What kind of jump an edge is, and where."""
    node = edge.node
    if node.name == "draw":
        kind = "the discrete" if form_of(node).kind.discrete else "a step in the inverse CDF of the"
        what = f"{kind} {form_of(node)} draw"
    elif node.derived_from in KINKS:
        what = f"the kink of `{node.derived_from}`"
    else:
        what = (
            "a comparison" if node.name in COMPARISONS else _NAMES.get(node.name, f"`{node.name}`")
        )
    return OWN_LINE if location(node) == OWN_LINE else f"{what} at {location(node)}"


_NAMES = {
    "convert_element_type": "a cast to integers",
    "sort": "the order of a sort",
    "rem": "a remainder",
}
