"""Follows the influence of parameters through a model, up to the places where it can jump."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...samplers import Distribution
from ...samplers.marker import Form
from .._ir.flow import Edge, Flow
from .._ir.primitives import (
    COMPARISONS,
    CONTINUOUS,
    CUT_ON_IMAGINARY_AXIS,
    CUT_ON_REAL_AXIS,
    HIGHER_ORDER,
    KINKS,
    REARRANGING,
    SORTED_OUTPUT,
)
from .._ir.program import Node, Program, Var, program_of, rounding, trace
from .._ir.source import OWN_LINE, differentiated, location
from .library import is_seam, is_sign_of_determinant, root_equation, tests_finiteness

# These can make a NaN or an infinity of finite numbers, on more than a single point.
_PARTIAL = CUT_ON_REAL_AXIS | {"erf_inv", "cholesky", "igamma", "igammac", "lgamma", "zeta"}
_PARTIAL |= {"regularized_incomplete_beta", "triangular_solve", "custom_linear_solve"}

# A held draw keeps its value as theta moves, and the estimator differentiates its law instead.
# This maps each to the parameters in which the estimator cannot do that.
Held = Mapping[Node, tuple[str, ...]]


def form_of(node: Node) -> Form:
    """The class of a draw's law, and the names of its parameters."""
    return node.params["form"]  # type: ignore[no-any-return]


def parameter_at(edge: Edge) -> str | None:
    """The name of the law's parameter that an edge into a draw supplies."""
    return form_of(edge.node).names[edge.position - 1] if edge.position else None


class Reach(NamedTuple):
    """Where the influence of some inputs goes, if it stops at jumps and at held draws.

    Attributes:
        smooth: The variables that it reaches continuously.
        parameters: For each held draw that it reaches, the parameters of the law that it moves.
        jumps: The edges at which it meets a jump.
    """

    smooth: set[Var]
    parameters: dict[Node, list[str]]
    jumps: list[Edge]

    @property
    def held(self) -> frozenset[tuple[Node, tuple[str, ...]]]:
        return frozenset((node, tuple(names)) for node, names in self.parameters.items())


class Jumps:
    """The edges of a program across which the value can jump. Test one with `edge in jumps`.

    The program's last input holds its uniforms.
    """

    def __init__(self, program: Program, flow: Flow) -> None:
        self.flow, self._inputs = flow, program.inputs
        self.live = flow.upstream(program.outputs, lambda edge: not _only_aids_a_solver(edge))
        self._verdicts: dict[Edge, bool] = {}
        self._equations: dict[Any, Program | None] = {}

    def __contains__(self, edge: Edge) -> bool:
        if edge not in self._verdicts:
            self._verdicts[edge] = (
                edge.target in self.live and self._jumps(edge) and not self._seeks_a_root(edge.node)
            )
        return self._verdicts[edge]

    def _jumps(self, edge: Edge) -> bool:
        if _crosses_a_cut(edge, self.flow) or is_sign_of_determinant(edge):
            return True
        return self._breaks(edge) and not is_seam(edge, self.flow)

    def _breaks(self, edge: Edge) -> bool:
        """Whether the operation is discontinuous in this operand, whatever function it is in."""
        node, target = edge.node, edge.target
        if node.bodies:
            return False
        if node.name == "draw":
            return _draw_jumps(node, edge.position)
        if not _is_float(edge.source):
            return False  # it changes only where something before it jumps
        if node.name in SORTED_OUTPUT:
            is_key = (edge.position or 0) < node.params.get("num_keys", 1)
            return is_key and target is not node.outputs[SORTED_OUTPUT[node.name]]
        if node.name in HIGHER_ORDER:
            return _function_jumps(edge)
        if node.name == "stop_gradient":
            return not all(self.flow.guarded(use.node) for use in self.flow.leaving[target])
        if node.name in ("convert_element_type", "reduce_precision"):
            return bool(rounding(node)) or not _is_float(target)
        if tests_finiteness(node):
            return edge.source in self._undefined
        return node.name not in CONTINUOUS

    @cached_property
    def _undefined(self) -> set[Var]:
        """The variables that a small change may turn from finite numbers into others."""
        flow, varying = self.flow, self.flow.downstream(self._inputs)
        positive = flow.downstream(self._inputs[-1:], lambda e: e.node.name in REARRANGING)
        positive -= flow.downstream(self._inputs[:-1])
        positive |= {edge.target for edge in flow.edges if edge.node.name in ("exp", "logistic")}

        def may_fail(edge: Edge) -> bool:
            name = edge.node.name
            if edge.source not in varying:
                return False
            if name in ("log", "log1p", "sqrt") or (name, edge.position) == ("div", 1):
                return edge.source not in positive and _is_float(edge.source)
            return name in _PARTIAL or edge.node.params.get("y", 0) < 0

        return flow.downstream(edge.target for edge in flow.edges if may_fail(edge))

    def _seeks_a_root(self, node: Node) -> bool:
        """Whether `node` is in the solver of a `custom_root` whose equation is continuous."""
        for eqn in node.origin[:-1]:
            if eqn not in self._equations:
                self._equations[eqn] = root_equation(eqn)
            f = self._equations[eqn]
            if f and len(f.outputs) == len(eqn.outvars):  # so it returns nothing but the root
                bends = differentiated(node) and any(n.name in KINKS for n, _ in f.walk())
                return not (bends or _reaches_a_jump(f, filter(_is_float, f.inputs)))
        return False

    def reach(self, start: Iterable[Var], held: Held) -> Reach:
        """Follows the influence of `start` up to the jumps and the `held` draws."""

        def passes(edge: Edge) -> bool:
            if edge.node in held or tests_finiteness(edge.node):
                return False
            return edge not in self or _slopes_between_jumps(edge)

        smooth = self.flow.downstream(start, passes)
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


def _crosses_a_cut(edge: Edge, flow: Flow) -> bool:
    """Whether an edge leads into a complex function with a branch cut, or orders such numbers."""
    name = edge.node.name
    if not jnp.issubdtype(edge.source.dtype, jnp.complexfloating):
        return False
    if name not in CUT_ON_REAL_AXIS | CUT_ON_IMAGINARY_AXIS:
        return name in KINKS - {"abs", "eigh", "svd"}
    copies = flow.upstream([edge.source], lambda e: e.node.name == "broadcast_in_dim")
    casts = (n for n in map(flow.producer, copies) if n and n.name == "convert_element_type")
    return edge.position == 0 and all(node.inputs[0].dtype.kind == "c" for node in casts)


def _slopes_between_jumps(edge: Edge) -> bool:
    """Whether the target also moves between its jumps, and so can cause further ones."""
    name = edge.node.name
    if name == "sort":
        return edge.target is edge.node.outputs[edge.position or 0]
    return name in ("rem", "atan2") or name in CUT_ON_REAL_AXIS | CUT_ON_IMAGINARY_AXIS


def _only_aids_a_solver(edge: Edge) -> bool:
    """Whether an operand, such as a factorisation, only helps to solve a linear system.

    The solution depends on the system alone.
    """
    if edge.node.name != "custom_linear_solve" or _is_by_product(edge):
        return False
    lengths = edge.node.params["const_lengths"]
    return bool(lengths.matvec <= (edge.position or 0) < sum(lengths))


def _is_by_product(edge: Edge) -> bool:
    """Whether the target is something else that a linear solver returns."""
    node = edge.node
    return node.outputs.index(edge.target) >= len(node.inputs) - sum(node.params["const_lengths"])


def inner_function(node: Node) -> Program | None:
    """The function that a scatter or a reduction applies, or the product of a linear system."""
    if node.name == "custom_linear_solve":
        return program_of(node.params["jaxprs"].matvec)
    jaxpr = node.params.get("update_jaxpr", node.params.get("jaxpr"))
    return program_of(jaxpr) if jaxpr is not None and node.name in HIGHER_ORDER else None


def _function_jumps(edge: Edge) -> bool:
    if not (function := inner_function(edge.node)):
        return False
    if edge.node.name != "custom_linear_solve":
        return _reaches_a_jump(function, function.inputs)
    operands = function.inputs[: edge.node.params["const_lengths"].matvec]
    return _is_by_product(edge) or _reaches_a_jump(function, operands[edge.position :][:1])


def _reaches_a_jump(function: Program, start: Iterable[Var]) -> bool:
    program = replace(function, inputs=(*function.inputs, Var((0,), float)))  # with no uniforms
    return bool(Jumps(program, Flow(program)).reach(start, {}).jumps)


def _draw_jumps(node: Node, position: int | None) -> bool:
    """Whether a draw jumps as its uniform (position 0) or one of its parameters moves."""
    form = form_of(node)
    if form.kind.discrete is not None:
        return bool(form.kind.discrete)
    if form.kind.inverse_cdf is Distribution.inverse_cdf:
        return False  # the numerical inverse gives NaN where the CDF jumps
    program = inverse_cdf_program(node)
    return _reaches_a_jump(program, [program.inputs[position or 0]])


def inverse_cdf_program(node: Node, method: str = "inverse_cdf") -> Program:
    """The program of a draw's `inverse_cdf`, or of another method of its law."""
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
    elif rounding(node):
        what = "the rounding to a narrower float"
    elif is_sign_of_determinant(edge):
        what = "the sign of a determinant"
    elif tests_finiteness(node):
        what = "a test for NaN or infinity"
    elif node.name in CUT_ON_REAL_AXIS | CUT_ON_IMAGINARY_AXIS:
        what = f"the branch cut of the complex `{node.name}`"
    else:
        what = (
            "a comparison" if node.name in COMPARISONS else _NAMES.get(node.name, f"`{node.name}`")
        )
    return OWN_LINE if location(node) == OWN_LINE else f"{what} at {location(node)}"


_NAMES = {
    "convert_element_type": "a cast to integers",
    "sort": "the order of a sort",
    "rem": "a remainder",
    "eigh": "the signs and the order of eigenvectors",
    "svd": "the signs and the order of singular vectors",
}
