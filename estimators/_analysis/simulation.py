"""A traced model, with the results of its analyses."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._ir.endless import Endless
from .._ir.flow import Edge, Flow
from .._ir.fusion import fuse
from .._ir.loops import bound_loops
from .._ir.primitives import ELEMENTWISE, INDEXING, REARRANGING
from .._ir.program import Node, Program, Var
from .._ir.source import location
from .freshness import fresh_draws, views
from .jumps import Jumps
from .singularities import (
    Side,
    predicates_first,
    risky_sides,
    steep_nodes,
)


class Fault(NamedTuple):
    """An error that a run can report. The `{}` in `text` stands for the node's source line."""

    text: str
    node: Node
    refusal: bool = False  # the model is sound, but the estimator does not apply
    turns: int = 0  # the bound on a loop's turns, if the fault is that it was exceeded

    def __str__(self) -> str:
        return self.text.replace("{}", location(self.node))


class Window(NamedTuple):
    """A few steps of a chain, run as one program, of which only the last one's jumps count."""

    last: int | None  # index of an input that the last step reads throughout, and no other does
    diffuse: tuple[int, ...]  # indices of the parts of the first state that may have a density


class Simulation:
    """A model as a program from its inputs and a flat `u` to a flat output.

    The inputs are the leaves of theta and of the data; `names` has a name for each. `sibling`
    traces another function of the model's arguments in the same way.

    Attributes:
        program, unfused: The program after and before `fuse`.
        around: For each node, the loops, branches and calls that enclose it.
        sampled: The variables whose elements each stand for one uniform or draw.
        window: Set if the program is a few steps of a chain.
        turns: How many iterations a `while` loop gets in the `bounded` form.
    """

    def __init__(
        self, program: Program, names: Sequence[str], sibling: Callable[[Callable], "Simulation"]
    ) -> None:
        self.unfused, self.program = program, predicates_first(fuse(program))
        self.names, self.sibling = names, sibling
        *self.inputs, self.u = self.program.inputs
        (self.output,) = self.program.outputs
        self.flow = Flow(self.program)
        self.jumps = Jumps(self.program, self.flow)
        self.around = dict(self.program.walk())
        self.draws = [node for node in self.around if node.name == "draw"]
        self.views = views(self.program, self.flow)
        self.sampled = self.flow.downstream([self.u], _keeps_places)
        self.faults: list[Fault] = []
        self.window: Window | None = None
        self.turns = max(self.u.size, 14) + 2
        self._forms: dict[Callable, Simulation] = {}

    @cached_property
    def random(self) -> set[Var]:
        """The variables that depend on the uniforms, or on a chain's random first state."""
        earlier = self.variables(self.window.diffuse) if self.window else []
        return self.flow.downstream([self.u, *earlier])

    @cached_property
    def present(self) -> set[Node]:
        """The operations whose jumps count."""
        if not self.window or self.window.last is None:
            return set(self.around)
        last = self.flow.downstream(self.variables([self.window.last]))
        return {node for node in self.around if last.intersection(node.inputs)}

    @cached_property
    def fresh(self) -> set[Node]:
        return fresh_draws(self.program, self.flow)

    @cached_property
    def steep(self) -> set[Node]:
        return steep_nodes(self.program, self.flow)

    @cached_property
    def sides(self) -> list[Side]:
        return list(risky_sides(self.program, self.flow))

    @cached_property
    def jumping_loops(self) -> set[Node]:
        """The `while` loops that hold a jump, if only in their condition."""
        jumps = self.jumps.reach([*self.inputs, self.u], {}).jumps
        return {
            outer for edge in jumps for outer in self.around[edge.node] if outer.name == "while"
        }

    @property
    def bounded(self) -> "Simulation":
        """The same model, in which the `jumping_loops` are scans of `turns` steps."""
        return self.form(_bounded)

    def with_turns(self, turns: int) -> "Simulation":
        other = copy.copy(self)
        other.turns, other._forms = turns, {}
        return other

    def form(self, rewrite: Callable[["Simulation"], "Simulation"]) -> "Simulation":
        """`rewrite` of this simulation, made and analysed only once."""
        if rewrite not in self._forms:
            self._forms[rewrite] = rewrite(self)
        return self._forms[rewrite]

    def rewritten(self, program: Program) -> "Simulation":
        """Another form of the same model. Any further inputs hold its draws."""
        names = [*self.names, *["a draw"] * (len(program.inputs) - 1 - len(self.names))]
        other = Simulation(program, names, self.sibling)
        other.faults, other.window, other.turns = self.faults, self.window, self.turns
        return other

    def variables(self, wrt: Sequence[int]) -> list[Var]:
        return [self.inputs[i] for i in wrt]

    def lengths(self, node: Node) -> list[int]:
        """The lengths of the scans around a node, the outermost first."""
        return [outer.params["length"] for outer in self.around[node] if outer.name == "scan"]

    def code(self, fault: Fault) -> int:
        """A positive number by which compiled code can report `fault`."""
        if fault not in self.faults:
            self.faults.append(fault)
        return self.faults.index(fault) + 1

    def endless(self, codes: np.ndarray) -> np.ndarray:
        """Which of these fault codes, of either sign, report an endless loop."""
        own = [self.code(fault) for fault in self.faults if isinstance(fault, Endless)]
        return np.isin(abs(codes), own)


def _bounded(model: Simulation) -> Simulation:
    if not model.jumping_loops:
        return model
    return model.rewritten(
        bound_loops(model.program, model.turns, model.jumping_loops.__contains__)
    )


def _keeps_places(edge: Edge) -> bool:
    """Whether each element of the target still stands for one of the source."""
    name = edge.node.name
    if name in INDEXING:
        return edge.position == 0
    if name in ("scan", "while"):  # a sequence, or a carry that only passes through
        return edge.position is None and edge.source not in edge.node.bodies[-1].outputs
    return name != "select_n" and name in ELEMENTWISE | REARRANGING | {"draw", "cumsum"}
