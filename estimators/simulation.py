"""A traced model, and one checked run of it."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..samplers import Distribution
from .flow import Edge, Flow
from .freshness import fresh_draws, views
from .fusion import fuse
from .indexing import handles_overrun, in_range
from .interpreter import Interpreter, Scope
from .jumps import Jumps
from .loops import bound_loops
from .primitives import ELEMENTWISE, INDEXING, REARRANGING
from .program import Const, Node, Program, Var
from .singularities import (
    INFINITE_SLOPES,
    Side,
    predicates_first,
    risky_sides,
    steep_nodes,
    still_where,
)
from .source import location, smoothly


class Fault(NamedTuple):
    """Something that can go wrong in a run. `text` has a gap for the node's source line."""

    text: str
    node: Node
    refusal: bool = False  # the model is sound, but the estimator does not apply
    turns: int = 0  # the bound, if it is that a loop outran it

    def __str__(self) -> str:
        return self.text.replace("{}", location(self.node))


class Window(NamedTuple):
    """Places among the inputs of some steps of a chain. Only the last step's jumps count."""

    last: int | None  # of an input that the last step reads throughout, and no other step does
    diffuse: tuple[int, ...]  # of the parts of the first state that may have a density


class Simulation:
    """A model as a program from its inputs and a flat `u` to a flat output.

    The inputs are the leaves of theta and of the data; `names` has a name for each. `sibling`
    traces another function of the model's arguments in the same way.

    Attributes:
        window: Set if the program is a few steps of a chain.
        turns: How many a `while` loop gets in the `bounded` form.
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
        """Of the scans around a node, the outermost first."""
        return [outer.params["length"] for outer in self.around[node] if outer.name == "scan"]

    def code(self, fault: Fault) -> int:
        """A positive number by which compiled code can report `fault`."""
        if fault not in self.faults:
            self.faults.append(fault)
        return self.faults.index(fault) + 1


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


class Branches(NamedTuple):
    """Pairs of other outputs. For any smooth h of the output, the derivative of its mean is that of

    h(path) + sum of weight (h(first) - h(second)),    plus the score's term.
    """

    path: Array  # (m,)
    weight: Array  # (k,): zero, but for its derivative
    first: Array  # (k, m)
    second: Array

    def joined(self) -> Array:
        """With the identity for h."""
        return self.path + jnp.sum((self.first - self.second) * self.weight[:, None], axis=0)


class Notes(NamedTuple):
    """What a run reports beside its output."""

    fault: Array  # the code of the first fault, or 0
    signs: tuple[Array, ...]  # for each divisor: how many roots were negative, how many positive
    log_weight: Array
    edges: tuple[Array, ...] = ()  # for each of EDGE_GAPS: how many scored draws were that near
    alarms: tuple[Array, ...] = ()
    residual: tuple[Array, ...] = ()
    branches: Branches | None = None
    at_edge: Any = None  # for each of `edges`, a mix of the parameters that it counted

    def unless_still(self, slopes: Any) -> "Notes":
        """An edge does no harm where theta does not move it. `slopes` are those of `at_edge`."""
        moves = (jnp.array([jnp.any(x != 0) for x in jax.tree.leaves(s)]).any() for s in slopes)
        return self._replace(edges=tuple(map(jnp.multiply, self.edges, moves)))

    def with_reruns(self, faults: Array) -> "Notes":
        """Adds the faults of further runs. They get a minus sign, to tell them apart."""
        return self._replace(fault=jnp.where(self.fault > 0, self.fault, -faults.max()))


class Divisor(NamedTuple):
    """The divisions on one source line, each with the variables at whose zeros it blows up.

    If it is `steep`, they are operations such as `sqrt`, whose slopes divide. For those, a run
    counts the arguments that rest where the slope is infinite as negative, and others as positive.
    """

    line: str
    roots: dict[Node, list[Var]]
    movers: frozenset[int]  # the places of the inputs that influence them
    steep: bool = False
    heavy: bool = False  # whether the derivative has no variance, once such an argument rests


class Run(Interpreter):
    """One replication, with its checks. Estimators override `draw`."""

    edge_counters = 0

    def __init__(self, simulation: Simulation, divisors: Sequence[Divisor] = ()) -> None:
        self.simulation, self.divisors = simulation, divisors
        self.watched: dict[Node, list[int]] = {}
        for group, divisor in enumerate(divisors):
            for node in divisor.roots:
                self.watched.setdefault(node, []).append(group)
        self.sides = simulation.sides

    @cached_property
    def _sides_of(self) -> dict[Node, list[Side]]:
        found: dict[Node, list[Side]] = {}
        for side in self.sides:
            for node in side.nodes:
                found.setdefault(node, []).append(side)
        return found

    def start(
        self, inputs: Sequence[Array], u: Array, program: Program | None = None
    ) -> tuple[list[Array], Notes]:
        outputs, notes = self(program or self.simulation.program, [*inputs, u], self.blank())
        if any(divisor.steep for divisor in self.divisors):
            notes = self._check_rests(inputs, self.uniforms(u), notes)
        return [jnp.asarray(x) for x in outputs], notes

    def blank(self) -> Notes:
        zero, nothing = jnp.zeros((), int), jnp.zeros((), float)
        signs, edges = (zero,) * (2 * len(self.divisors)), (zero,) * self.edge_counters
        return Notes(zero, signs, nothing, edges, at_edge=(nothing,) * len(edges) or None)

    def uniforms(self, u: Array) -> Array:
        """From what `start` was given in their place."""
        return u

    def draw(
        self, node: Node, law: Distribution, u: Array, scope: Scope, notes: Notes
    ) -> tuple[Array, Notes]:
        return law.inverse_cdf(u), notes

    def apply(self, node: Node, scope: Scope, operands: list, state: Notes) -> tuple[list, Notes]:
        for group in self.watched.get(node, ()):
            state = self._count_signs(node, group, scope, state)
        for side in self._sides_of.get(node, ()):
            untaken = jnp.logical_xor(scope.read(side.predicate), side.case)
            operands = [
                still_where(untaken, x) if self._enters(var, side) else x
                for var, x in zip(node.inputs, operands, strict=True)
            ]
        if node in self.simulation.steep:
            return _bind_steep(node, operands), state
        if node.name == "draw":
            u, *parameters = map(jnp.asarray, operands)
            law = node.params["form"].fill(parameters)
            x, state = self.draw(node, law, u, scope, self._check_draw(node, law, u, state))
            return [jnp.broadcast_to(jnp.asarray(x, u.dtype), u.shape)], state
        if node.name in INDEXING and self._reads_draws(node):
            text = (
                f"An index is past the end of an array of uniforms or draws, of shape "
                f"{node.inputs[0].shape}, at {{}}. JAX would silently reuse the last one. Declare "
                "more `uniforms`, or clip the index if that is what you mean."
            )
            state = self.require(in_range(node, operands[1:]), Fault(text, node), state)
        return node.bind(*operands), state

    def scan(self, node: Node, scope: Scope, operands: list, state: Notes) -> tuple[list, Notes]:
        results, state = super().scan(node, scope, operands, state)
        if going := node.params.get("going"):
            text = (
                f"The `while_loop` at {{}} took over {node.params['length'] - 1:,} turns, which "
                "is all that the method could follow here. Declare as many `uniforms` as it may "
                "take turns, or write it as a `scan`."
            )
            ended = ~results[node.bodies[0].inputs.index(going)]
            state = self.require(ended, Fault(text, node, True, node.params["length"]), state)
        return results, state

    def may_continue(self, state: Notes) -> Array:
        return state.fault == 0

    def require(self, holds: Any, fault: Fault, notes: Notes) -> Notes:
        passes = jnp.all(holds) | (notes.fault > 0)
        return notes._replace(fault=jnp.where(passes, notes.fault, self.simulation.code(fault)))

    def check_law(self, node: Node, law: Distribution, notes: Notes) -> Notes:
        for condition, holds in law.requirements().items():
            text = (
                f"{type(law).__name__} needs {condition}, which fails at {{}}. Pass a theta in "
                "range, or map what the model computes into range (with `jnp.exp`, "
                "`jax.nn.sigmoid` or `jnp.clip`)."
            )
            notes = self.require(holds, Fault(text, node), notes)
        return notes

    def _check_draw(self, node: Node, law: Distribution, u: Array, notes: Notes) -> Notes:
        if not all(isinstance(var, Const) for var in node.inputs[1:]):
            notes = self.check_law(node, law, notes)
        if node.inputs[0] not in self.simulation.views:
            text = "`sample` got a number outside [0, 1] at {}. Give it uniforms from `u`."
            notes = self.require((u >= 0) & (u <= 1), Fault(text, node), notes)
        return notes

    def _reads_draws(self, node: Node) -> bool:
        return node.inputs[0] in self.simulation.sampled and not handles_overrun(node)

    def _enters(self, var: Var, side: Side) -> bool:
        real = var.dtype.kind == "f" and not isinstance(var, Const)
        return real and self.simulation.flow.producer(var) not in side.nodes

    def _count_signs(self, node: Node, group: int, scope: Scope, notes: Notes) -> Notes:
        divisor, signs = self.divisors[group], list(notes.signs)
        for x in map(scope.read, divisor.roots[node]):
            if divisor.steep:
                x = jnp.where(_rests(node, list(map(scope.read, node.inputs))), -1, 1)
            signs[2 * group] += jnp.sum(x < 0)
            signs[2 * group + 1] += jnp.sum(x > 0)
        return notes._replace(signs=tuple(signs))

    def _check_rests(self, inputs: Sequence[Array], u: Array, notes: Notes) -> Notes:
        """Where an argument moves with theta, an infinite slope is no 0 but a fault."""
        steep = {i: divisor for i, divisor in enumerate(self.divisors) if divisor.steep}
        movers = sorted(frozenset().union(*(divisor.movers for divisor in steep.values())))
        inputs, u = lax.stop_gradient((list(inputs), u))

        def arguments(step: Array) -> list[Array]:
            moved = [x + step * generic(x, i) if i in movers else x for i, x in enumerate(inputs)]
            run = _Resting(self.simulation, list(steep.values()))
            return run(self.simulation.program, [*moved, u], [0 * step] * len(steep))[1]  # type: ignore[no-any-return]

        zero, met = jnp.zeros((), u.dtype), sum(notes.signs[2 * i] for i in steep) > 0
        speeds = lax.cond(
            met & (notes.fault == 0),
            lambda: jax.jvp(arguments, (zero,), (zero + 1,))[1],
            lambda: [zero] * len(steep),
        )
        for divisor, speed in zip(steep.values(), speeds, strict=True):
            node = next(iter(divisor.roots))
            text = (
                f"The derivative is infinite: theta moves the argument of `{node.name}` at {{}} "
                "from exactly the value at which its slope is infinite. Try a theta close by."
            )
            notes = self.require(speed == 0, Fault(text, node), notes)
        return notes


def generic(like: Any, seed: int = 0) -> Any:
    """A direction with no special relation to any model."""
    return np.random.default_rng(seed).uniform(0.5, 1.5, like.shape).astype(like.dtype)


def _rests(node: Node, operands: Sequence[Any]) -> Array:
    return smoothly(INFINITE_SLOPES[node.name], *map(jnp.asarray, operands))


def _bind_steep(node: Node, operands: Sequence[Any]) -> list[Array]:
    """One stop keeps the NaN out of a reverse derivative, and the other out of a forward one."""
    rests = _rests(node, operands)
    (result,) = node.bind(still_where(rests, operands[0]), *operands[1:])
    return [still_where(rests, result)]


class _Resting(Interpreter):
    """Adds up, for each divisor, the arguments that lie where the slope is infinite."""

    def __init__(self, simulation: Simulation, divisors: Sequence[Divisor]) -> None:
        self.steep = simulation.steep
        self.groups = {node: i for i, divisor in enumerate(divisors) for node in divisor.roots}

    def apply(self, node: Node, scope: Scope, operands: list, state: list) -> tuple[list, list]:
        if node in self.groups:
            x = jnp.where(_rests(node, operands), operands[0], 0)
            state = list(state)
            state[self.groups[node]] += jnp.sum(x * generic(x)).astype(state[0].dtype)
        return _bind_steep(node, operands) if node in self.steep else node.bind(*operands), state
