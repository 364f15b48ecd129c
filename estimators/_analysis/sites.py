"""The sites of a model, in one flat list.

A site is one element of one execution of an operation that can jump: a comparison of 3 numbers in a
scan of 10 steps has 30. Each has a state and a coordinate (see `switching.py`). A site is moving if
theta moves its jump.
"""

import itertools
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...samplers import Distribution, LogNormal, Normal
from ...samplers.gaussian import ndtr
from .._ir.flow import Edge, Flow
from .._ir.interpreter import Scope
from .._ir.loops import schedule
from .._ir.primitives import KINDS
from .._ir.program import Node, Program, Var
from .._ir.source import inside_continuous_function, location
from .._ir.taps import can_tap, tap
from .edges import count_edges, edge_counters
from .freshness import views
from .jumps import Held, describe, form_of, parameter_at
from .run import Aux, Divisor, Run
from .simulation import Simulation
from .switching import (
    FIRST_OPERAND,
    SwitchingFunction,
    oscillates,
    switching_function,
    turns_around,
)

_NEVER = 2**31 - 1
# The side of its boundary on which an inequality counts a tie.
_TIES = {"gt": -1, "le": -1, "ge": 1, "lt": 1}


class Role(IntEnum):
    """Why a site is listed."""

    MOVING = 0  # a jump that theta moves
    STILL = 1  # any other jump
    TURN = 2  # not a jump, but a moving site's coordinate may turn around here
    PHASE = 3  # the argument of a sine before a moving site


class Reading(NamedTuple):
    """A run of the model, with each site's state and coordinate."""

    value: Array
    states: Array
    coordinates: Array
    aux: Aux


@jax.jit
def as_uniform(z: Array) -> Array:
    """Phi(z), kept strictly inside (0, 1)."""
    info = jnp.finfo(z.dtype)
    return jnp.clip(ndtr(z), info.tiny, 1 - info.epsneg)


class Sites:
    """The sites of a simulation, with the moving ones first.

    With `crossed`, for SPA's search along a line, the list also has the turns and phases of `Role`.

    Attributes:
        switching: For each node with sites, its switching function and its role.
        roles: The `Role` of each site.
        lattice: For each site, whether it jumps at every integer and not only at 0.
        moving: The number of moving sites.
        obstacle: A jump that matters but is of no known kind, if there is one.
    """

    def __init__(
        self,
        simulation: Simulation,
        wrt: Sequence[int],
        held: Held | None = None,
        crossed: bool = True,
    ) -> None:
        self.simulation, theta = simulation, simulation.variables(wrt)
        self.wrt = tuple(wrt)
        reach = simulation.jumps.reach(theta, held or {})
        reach = reach._replace(jumps=[e for e in reach.jumps if e.node in simulation.present])
        self.moved = moved = dict.fromkeys(edge.node for edge in reach.jumps)
        self.moved_draws: dict[Node, list[str]] = {}
        for edge in reach.jumps:
            if edge.node.name == "draw" and (name := parameter_at(edge)):
                self.moved_draws.setdefault(edge.node, []).append(name)
        self._before = {node: self._upstream(node) for node in moved}
        relevant = set(moved).union(*self._before.values())

        self.switching: dict[Node, tuple[SwitchingFunction, Role]] = {}
        self.obstacle: str | None = None
        for edge in [*reach.jumps, *simulation.jumps.reach([*theta, simulation.u], {}).jumps]:
            node = edge.node
            if node in self.switching or node in (held or {}):
                continue
            if switching := can_tap(simulation.around[node]) and switching_function(
                node, simulation.flow, node in moved, crossed
            ):
                self.switching[node] = switching, Role.MOVING if node in moved else Role.STILL
            elif node in relevant:
                self.obstacle = self.obstacle or describe(edge)
        for node, names in self.moved_draws.items():
            if set(names).intersection(form_of(node).kind.support_parameters or ()):
                self.obstacle = f"the support of the {form_of(node)} draw"
        varying = simulation.jumps.reach([simulation.u], {}).smooth
        # Such numbers look continuous, but each is a step in the uniforms that made the key.
        for node in (node for node in moved if varying.isdisjoint(node.inputs)):
            for bits in (other for other in self._before[node] if other.name in KINDS["random"]):
                if simulation.random.intersection(bits.outputs):
                    self.obstacle = f"a draw of `jax.random` at {location(bits)}"
        for node in simulation.around if crossed else ():
            bends = node in relevant and (turns_around(node) or oscillates(node))
            bends = bends and node.inputs[0] in varying and can_tap(simulation.around[node])
            if bends and not inside_continuous_function(node):
                self.switching[node] = FIRST_OPERAND, Role.PHASE if oscillates(node) else Role.TURN

    def _upstream(self, node: Node) -> dict[Node, int]:
        """The operations that decide a node's operands, or whether it runs at all.

        Each maps to its lag: the least number of steps of the node's outermost scan in between.
        """
        flow, around = self.simulation.flow, self.simulation.around
        body = next((outer.bodies[0] for outer in around[node] if outer.name == "scan"), None)

        def within_a_step(edge: Edge) -> bool:
            return not (body and edge.target in body.inputs and edge.source in body.outputs)

        start = {*node.inputs, *(outer.inputs[0] for outer in around[node] if outer.name == "cond")}
        lags: dict[Var, int] = {}
        for lag in itertools.count():
            if not (new := flow.upstream(start, within_a_step) - lags.keys()):
                break
            lags |= dict.fromkeys(new, lag)
            start = {edge.source for var in new for edge in flow.entering[var]}
        used = ((other, [lags[var] for var in other.outputs if var in lags]) for other in around)
        return {other: min(found) for other, found in used if found and not other.bodies}

    @cached_property
    def _tapped(self) -> tuple[Program, list[Node]]:
        return tap(
            self.simulation.program, {node: partial(self._read, node) for node in self.switching}
        )

    def _read(self, node: Node, *values: Array) -> tuple[Array, Array]:
        """A node's states and coordinates. A tie has the state of the side with its outcome."""
        state, g = self.switching[node][0].read(*values)
        if node.name not in _TIES:
            return state, g
        uses = [edge.node.name for edge in self.simulation.flow.leaving[node.outputs[0]]]
        margin = uses in (["reduce_and"], ["reduce_or"])
        tie = (-1 if node.name in ("gt", "lt") else 1) if margin else _TIES[node.name]
        return jnp.where(g == 0, tie, state), g

    @cached_property
    def _sizes(self) -> dict[Node, int]:
        program, owners = self._tapped
        sizes = dict(zip(owners, (var.size for var in program.outputs[1:]), strict=True))
        return {node: sizes[node] for node in self.switching}

    def _spread(self, per_node: Sequence[Any], dtype: Any = int) -> Any:
        return np.repeat(np.array(per_node, dtype), list(self._sizes.values()))

    def places(self, node: Node) -> range:
        """The indices of a node's sites in the list."""
        ends = dict(zip(self._sizes, itertools.accumulate(self._sizes.values()), strict=True))
        return range(ends[node] - self._sizes[node], ends[node])

    @cached_property
    def roles(self) -> Any:
        return self._spread([role for _, role in self.switching.values()])

    @cached_property
    def lattice(self) -> Any:
        return self._spread([switching.lattice for switching, _ in self.switching.values()], bool)

    @cached_property
    def of_draws(self) -> Any:
        return self._spread([node.name == "draw" for node in self.switching], bool)

    @cached_property
    def smoothed(self) -> Any:
        """Which sites have a coordinate that some uniform moves continuously."""
        continuous = self.simulation.jumps.reach([self.simulation.u], {}).smooth
        return self._spread(
            [not continuous.isdisjoint(node.inputs) for node in self.switching], bool
        )

    @cached_property
    def past(self) -> Any:
        """Which sites belong to the earlier steps of a chain's window."""
        return self._spread([node not in self.simulation.present for node in self.switching], bool)

    @cached_property
    def moving(self) -> int:
        return int(np.sum(self.roles == Role.MOVING))

    @cached_property
    def _order(self) -> tuple[Any, Any, Any]:
        """Each site's node and time; and for each moving node, how soon each node can affect it."""
        times = schedule(self.simulation.program)[0]
        each = [
            np.repeat(times[n].ravel(), size // times[n].size) for n, size in self._sizes.items()
        ]

        def delay(first: Node, then: Node) -> int:
            if first not in self._before[then]:
                return _NEVER
            scans = [
                [o for o in self.simulation.around[n] if o.name == "scan"] for n in (first, then)
            ]
            if scans[0] != scans[1] or times[then].ndim != 1 or times[then].size < 2:
                return 1
            step = abs(times[then][1] - times[then][0])
            return max(1, self._before[then][first] * step + times[then][0] - times[first][0])

        delays = [[delay(other, node) for other in self.switching] for node in self._before]
        return self._spread(range(len(self.switching))), np.concatenate(each), np.array(delays)

    @property
    def ordered(self) -> bool:
        """Whether any site comes before a moving one."""
        return bool(np.any(self._order[2] < _NEVER))

    @cached_property
    def exits(self) -> Any:
        """Which sites only end a loop that holds all the moving ones.

        If that loop is made to take all its turns, these sites make no coordinate jump.
        """
        around, flow = self.simulation.around, self.simulation.flow
        loops = [node for node in around if "going" in node.params]
        test: set[Node] = set()
        if len(loops) == 1 and all(around[node][:1] == (loops[0],) for node in self.moved):
            branch = next(node for node in loops[0].bodies[0].nodes if node.name == "cond")
            test = set(branch.bodies[1].nodes)

        def only_ends(node: Node) -> bool:
            after = flow.downstream(node.outputs, lambda edge: edge.node in test)
            return all(
                after.isdisjoint(other.inputs) for other in test.intersection(self.switching)
            )

        return self._spread([node in test and only_ends(node) for node in self.switching], bool)

    def before(self, site: Any, endless: bool, xp: Any = jnp) -> Any:
        """A mask of the sites that can put a kink or a jump in a moving site's coordinate."""
        if not self.ordered:
            return xp.zeros(len(self.roles), bool)
        nodes, times, delays = map(xp.asarray, self._order)
        earlier = times[site] - times >= delays[nodes[site]][self._order[0]]
        return earlier & ~self.exits if endless else earlier

    def read(self, run: Run, inputs: Sequence[Array], u: Array) -> Reading:
        """The `Reading` of one run."""
        program, owners = self._tapped
        (value, *records), aux = run.start(inputs, u, program)
        places = [owners.index(node) for node in self.switching]
        states, coordinates = (
            jnp.concatenate([jnp.zeros(0), *(records[i + part].ravel() for i in places)])
            for part in (0, 1)
        )
        return Reading(value, states, coordinates, aux)

    def read_normal(
        self,
        inputs: Sequence[Array],
        z: Array,
        divisors: Sequence[Divisor] = (),
        endless: bool = False,
        phi: Callable[[Array], Array] = as_uniform,
    ) -> Reading:
        """The `Reading` at the uniforms `phi(z)`. With `endless`, loops take all their turns."""
        run = _FromNormals(self, divisors, endless)
        return self.read(run, inputs, z if run.pending else phi(z))

    @cached_property
    def _late_views(self) -> set[Var]:
        """Variables that can hold z for u, so that normal draws skip Phi and its inverse."""
        program = self._tapped[0]
        flow = Flow(program)
        found = views(program, flow)
        leaks = (e.source in found and e.target not in found and e.node.bodies for e in flow.edges)
        normal = any(form_of(node).kind in (Normal, LogNormal) for node in self.simulation.draws)
        return found if normal and not any(leaks) and found.isdisjoint(program.outputs) else set()


class _FromNormals(Run):
    """A run on normal scores z, which become uniforms only where those are needed."""

    def __init__(self, sites: Sites, divisors: Sequence[Divisor], endless: bool) -> None:
        super().__init__(sites.simulation, divisors)
        self.endless = endless
        self.pending, self.moved = sites._late_views, sites.moved_draws
        self.edge_counters = edge_counters(self.moved)
        # A site needs the slope of its coordinate even on the side of a `where` that is not taken.
        self.sides = [side for side in self.sides if side.nodes.isdisjoint(sites.switching)]

    def uniforms(self, u: Array) -> Array:
        return as_uniform(u) if self.pending else u

    def apply(self, node: Node, scope: Scope, operands: list, state: Aux) -> tuple[list, Aux]:
        if self.pending.isdisjoint(node.outputs):
            pairs = zip(node.inputs, operands, strict=True)
            operands = [as_uniform(x) if var in self.pending else x for var, x in pairs]
        return super().apply(node, scope, operands, state)

    def branch(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        if self.endless and node.params.get("turn"):
            return self.run(node.bodies[1], scope, (), state)
        return super().branch(node, scope, operands, state)

    def draw(
        self, node: Node, law: Distribution, u: Array, scope: Scope, aux: Aux
    ) -> tuple[Array, Aux]:
        if node.inputs[0] in self.pending and type(law) is Normal:
            return law.loc + law.scale * scope.read(node.inputs[0]), aux
        if node.inputs[0] in self.pending and type(law) is LogNormal:
            return jnp.exp(law.mu + law.sigma * scope.read(node.inputs[0])), aux
        aux = count_edges(node, law, self.moved.get(node, ()), aux)
        return super().draw(node, law, u, scope, aux)
