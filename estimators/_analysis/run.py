"""One replication of a model, with the checks that are made as it runs."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...samplers import Distribution
from .._ir.indexing import handles_overrun, in_range
from .._ir.interpreter import Interpreter, Scope
from .._ir.primitives import INDEXING
from .._ir.program import Const, Node, Program, Var
from .._ir.source import smoothly
from .simulation import Fault, Simulation
from .singularities import (
    INFINITE_SLOPES,
    Side,
    still_where,
)

Inputs = Sequence[Array]


class Branches(NamedTuple):
    """A pathwise output, and weighted pairs of alternative outputs (phantoms, or sides of a jump).

    For any smooth h of the output, the derivative of its mean is the mean derivative of

        h(path) + sum of weight (h(first) - h(second)),    plus the score's term.
    """

    path: Array  # (m,)
    weight: Array  # (k,): zero, but for its derivative
    first: Array  # (k, m)
    second: Array

    def joined(self) -> Array:
        """The expression above, with the identity for h."""
        return self.path + jnp.sum((self.first - self.second) * self.weight[:, None], axis=0)


class Aux(NamedTuple):
    """The auxiliary results of a run: its log weight, and the counts and levels for its checks."""

    fault: Array  # the code of the first fault, or 0
    signs: tuple[Array, ...]  # for each divisor: how many roots were negative, how many positive
    log_weight: Array
    edges: tuple[Array, ...] = ()  # for each of EDGE_GAPS: the scored draws within that gap
    checks: tuple[Array, ...] = ()
    residual: tuple[Array, ...] = ()
    branches: Branches | None = None
    at_edge: Any = None  # for each of `edges`, a weighted sum of the parameters that it counted

    def unless_still(self, slopes: Any) -> "Aux":
        """Zeroes the edge counts that theta does not move. `slopes` are those of `at_edge`."""
        moves = (jnp.array([jnp.any(x != 0) for x in jax.tree.leaves(s)]).any() for s in slopes)
        return self._replace(edges=tuple(map(jnp.multiply, self.edges, moves)))

    def with_reruns(self, faults: Array) -> "Aux":
        """Adds the faults of reruns, with negative codes to tell them from the nominal run's."""
        return self._replace(fault=jnp.where(self.fault > 0, self.fault, -faults.max()))


class Divisor(NamedTuple):
    """The divisions on one source line, each with its roots: variables at whose zeros it blows up.

    A run counts the negative and the positive roots. If both occur, theta may move a pole.

    If `steep`, the operations are ones such as `sqrt`, whose slope is a quotient. A run then counts
    an argument as negative if it lies exactly where the slope is infinite, and otherwise as
    positive.
    """

    line: str
    roots: dict[Node, list[Var]]
    movers: frozenset[int]  # the places of the inputs that influence them
    steep: bool = False
    heavy: bool = False  # whether the derivative has infinite variance if such an argument occurs


class Run(Interpreter):
    """An interpreter for one replication, with its checks. Estimators override `draw`."""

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
    ) -> tuple[list[Array], Aux]:
        """Runs the model, or a rewritten `program` of it. Returns the outputs and the `Aux`."""
        outputs, aux = self(program or self.simulation.program, [*inputs, u], self.blank())
        if any(divisor.steep for divisor in self.divisors):
            aux = self._check_steep(inputs, self.uniforms(u), aux)
        return [jnp.asarray(x) for x in outputs], aux

    def blank(self) -> Aux:
        """The `Aux` at the start of a run."""
        zero, nothing = jnp.zeros((), int), jnp.zeros((), float)
        signs, edges = (zero,) * (2 * len(self.divisors)), (zero,) * self.edge_counters
        return Aux(zero, signs, nothing, edges, at_edge=(nothing,) * len(edges) or None)

    def uniforms(self, u: Array) -> Array:
        """The uniforms, from the `u` given to `start`, which in a subclass may be normal scores."""
        return u

    def draw(
        self, node: Node, law: Distribution, u: Array, scope: Scope, aux: Aux
    ) -> tuple[Array, Aux]:
        return law.inverse_cdf(u), aux

    def apply(self, node: Node, scope: Scope, operands: list, state: Aux) -> tuple[list, Aux]:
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

    def scan(self, node: Node, scope: Scope, operands: list, state: Aux) -> tuple[list, Aux]:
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

    def may_continue(self, state: Aux) -> Array:
        return state.fault == 0

    def require(self, holds: Any, fault: Fault, aux: Aux) -> Aux:
        passes = jnp.all(holds) | (aux.fault > 0)
        return aux._replace(fault=jnp.where(passes, aux.fault, self.simulation.code(fault)))

    def check_law(self, node: Node, law: Distribution, aux: Aux) -> Aux:
        for condition, holds in law.requirements().items():
            text = (
                f"{type(law).__name__} needs {condition}, which fails at {{}}. Pass a theta in "
                "range, or map what the model computes into range (with `jnp.exp`, "
                "`jax.nn.sigmoid` or `jnp.clip`)."
            )
            aux = self.require(holds, Fault(text, node), aux)
        return aux

    def _check_draw(self, node: Node, law: Distribution, u: Array, aux: Aux) -> Aux:
        if not all(isinstance(var, Const) for var in node.inputs[1:]):
            aux = self.check_law(node, law, aux)
        if node.inputs[0] not in self.simulation.views:
            text = "`sample` got a number outside [0, 1] at {}. Give it uniforms from `u`."
            aux = self.require((u >= 0) & (u <= 1), Fault(text, node), aux)
        return aux

    def _reads_draws(self, node: Node) -> bool:
        return node.inputs[0] in self.simulation.sampled and not handles_overrun(node)

    def _enters(self, var: Var, side: Side) -> bool:
        real = var.dtype.kind == "f" and not isinstance(var, Const)
        return real and self.simulation.flow.producer(var) not in side.nodes

    def _count_signs(self, node: Node, group: int, scope: Scope, aux: Aux) -> Aux:
        divisor, signs = self.divisors[group], list(aux.signs)
        for x in map(scope.read, divisor.roots[node]):
            if divisor.steep:
                x = jnp.where(_at_infinite_slope(node, list(map(scope.read, node.inputs))), -1, 1)
            signs[2 * group] += jnp.sum(x < 0)
            signs[2 * group + 1] += jnp.sum(x > 0)
        return aux._replace(signs=tuple(signs))

    def _check_steep(self, inputs: Sequence[Array], u: Array, aux: Aux) -> Aux:
        """Records a fault if theta moves an argument that lies where its slope is infinite."""
        steep = {i: divisor for i, divisor in enumerate(self.divisors) if divisor.steep}
        movers = sorted(frozenset().union(*(divisor.movers for divisor in steep.values())))
        inputs, u = lax.stop_gradient((list(inputs), u))

        def arguments(step: Array) -> list[Array]:
            moved = [x + step * generic(x, i) if i in movers else x for i, x in enumerate(inputs)]
            run = _SteepArguments(self.simulation, list(steep.values()))
            return run(self.simulation.program, [*moved, u], [0 * step] * len(steep))[1]  # type: ignore[no-any-return]

        zero, met = jnp.zeros((), u.dtype), sum(aux.signs[2 * i] for i in steep) > 0
        speeds = lax.cond(
            met & (aux.fault == 0),
            lambda: jax.jvp(arguments, (zero,), (zero + 1,))[1],
            lambda: [zero] * len(steep),
        )
        for divisor, speed in zip(steep.values(), speeds, strict=True):
            node = next(iter(divisor.roots))
            text = (
                f"The derivative is infinite: theta moves the argument of `{node.name}` at {{}} "
                "from exactly the value at which its slope is infinite. Try a theta close by."
            )
            aux = self.require(speed == 0, Fault(text, node), aux)
        return aux


def generic(like: Any, seed: int = 0) -> Any:
    """A fixed pseudo-random direction, shaped as `like`, that is special to no model."""
    return np.random.default_rng(seed).uniform(0.5, 1.5, like.shape).astype(like.dtype)


def _at_infinite_slope(node: Node, operands: Sequence[Any]) -> Array:
    return smoothly(INFINITE_SLOPES[node.name], *map(jnp.asarray, operands))


def _bind_steep(node: Node, operands: Sequence[Any]) -> list[Array]:
    """Applies a steep operation, with a derivative of 0 where its slope is infinite.

    Stopping the operand's gradient and the result's keeps NaN out of both modes of differentiation.
    """
    rests = _at_infinite_slope(node, operands)
    (result,) = node.bind(still_where(rests, operands[0]), *operands[1:])
    return [still_where(rests, result)]


class _SteepArguments(Interpreter):
    """Adds up, for each divisor, the arguments that lie where the slope is infinite."""

    def __init__(self, simulation: Simulation, divisors: Sequence[Divisor]) -> None:
        self.steep = simulation.steep
        self.groups = {node: i for i, divisor in enumerate(divisors) for node in divisor.roots}

    def apply(self, node: Node, scope: Scope, operands: list, state: list) -> tuple[list, list]:
        if node in self.groups:
            x = jnp.where(_at_infinite_slope(node, operands), operands[0], 0)
            state = list(state)
            state[self.groups[node]] += jnp.sum(x * generic(x)).astype(state[0].dtype)
        return _bind_steep(node, operands) if node in self.steep else node.bind(*operands), state


def substitute(inputs: Inputs, wrt: Sequence[int], theta: Inputs) -> list[Array]:
    """The inputs, with `theta` at the places `wrt`."""
    given = dict(zip(wrt, theta, strict=True))
    return [given.get(i, x) for i, x in enumerate(inputs)]
