"""Finds GLR's g: the quantities that must stay constant, so that no jump moves with theta."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...samplers import Distribution
from .._analysis.jumps import Held, Jumps, describe, form_of, inner_function, inverse_cdf_program
from .._analysis.library import tests_finiteness
from .._analysis.simulation import Simulation
from .._analysis.switching import switching_function
from .._ir.primitives import COMPARISONS, KINKS
from .._ir.program import Node, Program, Var
from .._ir.source import inside_smooth_function, location
from .._ir.taps import can_tap, tap
from ..sf import Scored


class Argument:
    """g, and the arguments of the kinks on the way to it, which must not move either.

    With `whole`, g is the simulation's output. Otherwise it is the operands of the jumps, or, if
    those have kinks or are too many, what they are computed from.

    Attributes:
        size: The length of g.
        obstacle: Why there is no g, if there is none.
    """

    def __init__(self, simulation: Simulation, wrt: Sequence[int], held: Held, whole: bool) -> None:
        self.simulation, self.flow = simulation, simulation.flow
        self.reach = simulation.jumps.reach(simulation.variables(wrt), held)
        self.moved = {node: self.reach.parameters.get(node, []) for node in held}
        self.random = simulation.jumps.reach([simulation.u], held).smooth
        self.obstacle: str | None = None
        self.producers = {var: node for node in simulation.around for var in node.outputs}
        self.kinks = [n for n in simulation.around if n not in held and self._has_kink(n)]
        self.kinked = self.flow.downstream(var for node in self.kinks for var in node.outputs)

        parts: list[Var | Node] = [simulation.output]
        for far in () if whole else (False, True):
            self.obstacle = None
            parts = self._parts(far)
            if sum(map(self._size, parts)) <= simulation.u.size:
                break
        self.size = sum(map(self._size, parts))
        if self.size > simulation.u.size:
            self.obstacle = (
                self.obstacle
                or f"{self.size} arguments of jumps, with only {simulation.u.size} uniforms"
            )
        if not self.obstacle:
            self._tap(parts, whole)

    def read(self, inputs: Sequence[Array], u: Array) -> tuple[Array, list[Array]]:
        """g, and the arguments of each of `kinks`."""
        run = Scored(self.simulation, (), self.moved)
        (output, *records), _ = run.start(inputs, u, self.program)
        bends = {node: x.ravel() for node, x in zip(self.owners[::2], records[1::2], strict=True)}
        return self.assemble(output, *records), [bends[node] for node in self.kinks]

    def assemble(self, output: Array, *records: Array) -> Array:
        """g, from the outputs of `program`."""
        return jnp.concatenate([x.ravel() for x in records[::2]] + [output] * self.whole)

    def _parts(self, far: bool) -> list[Var | Node]:
        """The entries of g: variables, and comparisons, which stand for x - y.

        With `far`, operands are traced back to their sources as far as possible.
        """
        parts: dict[Var | Node, None] = {}
        seen: set[Var] = set()
        for edge in self.reach.jumps:
            moving = [var for var in edge.node.inputs if var in self.reach.smooth]
            random_inputs = [var for var in edge.node.inputs if var in self.random]
            if edge.node.name == "draw" or not random_inputs:
                self.obstacle = f"{describe(edge)}, which GLR cannot hold still"
            elif edge.node.name in COMPARISONS and not (
                self.random.issuperset(moving)
                and (far or len(random_inputs) == 1 or self.kinked.intersection(random_inputs))
            ):
                parts[edge.node] = None
            elif not self.random.issuperset(moving):
                self.obstacle = f"{describe(edge)}, which theta moves apart from the uniforms"
            else:
                while moving:
                    if (var := moving.pop()) not in seen:
                        seen.add(var)
                        sources = self._sources(var, far)
                        moving += sources
                        parts |= {} if sources else {var: None}
        return list(parts)

    def _sources(self, var: Var, far: bool) -> list[Var]:
        """The variables to hold in the place of `var`, if that is possible and better."""
        edges = [edge for edge in self.flow.entering[var] if edge not in self.simulation.jumps]
        sources = [edge.source for edge in edges if edge.source in self.reach.smooth]
        random_inputs = {edge.source for edge in edges if edge.source in self.random}
        mere_function = len(random_inputs) == 1 and all(
            self._tappable(x) and self._size(x) <= self._size(var) for x in random_inputs
        )
        better = far or mere_function or var in self.kinked or not self._tappable(var)
        if better and sources and self.random.issuperset(sources):
            return sources
        if not self._tappable(var):
            self.obstacle = "a jump whose argument theta enters inside a loop or a custom rule"
        return []

    def _tappable(self, part: Var | Node) -> bool:
        node = part if isinstance(part, Node) else self.producers.get(part)
        return node is not None and can_tap(self.simulation.around[node])

    def _size(self, part: Var | Node) -> int:
        node = part if isinstance(part, Node) else self.producers.get(part)
        size = (part.outputs[0] if isinstance(part, Node) else part).size
        return size * math.prod(self.simulation.lengths(node) if node else ())

    def _has_kink(self, node: Node) -> bool:
        return not self.random.isdisjoint(node.inputs) and has_kink(node, self.simulation.jumps)

    def _tap(self, parts: list[Var | Node], whole: bool) -> None:
        """Builds `program`, which also returns the parts of g and the arguments of the kinks."""
        ends = [var for x in parts for var in (x.inputs if isinstance(x, Node) else [x])]
        used, around = self.flow.upstream(ends), self.simulation.around
        breaks = [edge.node for edge in self.simulation.jumps.reach([self.simulation.u], {}).jumps]
        bending = [*self.kinks, *(node for node in breaks if whole and node not in self.moved)]
        # A kink inside a custom rule is watched from outside, through the rule's operands.
        outer = (
            next((call for call in around[node] if not can_tap([call])), node)
            for node in bending
            if used.intersection(node.outputs)
        )
        self.kinks, self.whole = list(dict.fromkeys(outer)), whole
        held = {} if whole else {x if isinstance(x, Node) else self.producers[x] for x in parts}
        taps: dict[Node, Callable[..., Any]] = {
            node: partial(self._record, node, [] if whole else parts)
            for node in around
            if node in held or node in self.kinks
        }
        self.program, self.owners = tap(self.simulation.program, taps)

    def _record(self, node: Node, parts: list[Var | Node], *values: Array) -> tuple[Array, Array]:
        operands, results = values[: len(node.inputs)], values[len(node.inputs) :]
        own = [x for var, x in zip(node.outputs, results, strict=True) if var in parts]
        own += [operands[0] - operands[1]] if node in parts else []
        bends = (
            _kink_arguments(node, operands, results, self.simulation) if node in self.kinks else []
        )
        flat = ([jnp.zeros(0), *(x.ravel().astype(float) for x in xs)] for xs in (own, bends))
        return jnp.concatenate(next(flat)), jnp.concatenate(next(flat))

    def kink_at(self, number: int) -> str:
        return f"`{self.kinks[number].name}` at {location(self.kinks[number])}"


def _kink_arguments(node: Node, operands: Any, results: Any, simulation: Simulation) -> list[Array]:
    """The quantities whose signs decide on which side of a node's kinks the path lies."""
    if node.name in ("max", "min", "clamp", *COMPARISONS):
        x = [operand.astype(float) for operand in operands]  # booleans are compared too
        return [x[0] - other for other in x[1:]] + [x[-1] - x[1]]
    if node.name in ("reduce_max", "reduce_min"):
        return [operands[0].astype(float) - jnp.expand_dims(results[0], node.params["axes"])]
    if node.name != "draw" and (
        switching := switching_function(node, simulation.flow, False, False)
    ):
        return [switching.read(*operands, *results)[1]]
    return list(operands)


def has_kink(node: Node, jumps: Jumps) -> bool:
    """Whether an operation is continuous, but its derivative may jump."""
    if node.bodies or tests_finiteness(node):
        return False
    if function := inner_function(node):
        return _any_kink(function)
    if node.name == "draw":
        return _law_has_kink(node)
    # A comparison that is no jump joins the pieces of a continuous library function.
    joint = node.name in COMPARISONS and not any(
        edge in jumps for edge in jumps.flow.entering[node.outputs[0]]
    )
    return (joint or node.name in KINKS) and not inside_smooth_function(node)


def _law_has_kink(node: Node) -> bool:
    law = form_of(node).kind
    if law.discrete is not None:
        return False
    method = "cdf" if law.inverse_cdf is Distribution.inverse_cdf else "inverse_cdf"
    return _any_kink(inverse_cdf_program(node, method))


def _any_kink(program: Program) -> bool:
    inner = (node for node, _ in program.walk())
    return any(n.name in (*KINKS, *COMPARISONS) and not inside_smooth_function(n) for n in inner)
