"""Finds where a model might jump without a comparison (a hidden jump), and probes for that."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._ir.flow import Edge, Flow
from .._ir.interpreter import Interpreter, Scope
from .._ir.loops import bound_loops
from .._ir.primitives import KINKS, TRANSCENDENTAL
from .._ir.program import CUSTOM, Node, Var
from .._ir.source import inside_continuous_function, location
from .library import root_equation
from .poles import divisor_of, poles
from .run import Inputs, generic
from .simulation import Simulation

# These have a pole, or level off on both sides.
_ABRUPT = {"rsqrt", "pow", "tan", "triangular_solve", "tridiagonal_solve"}
_ABRUPT |= {"logistic", "tanh", "erf", "erfc", "atan"}
_BENDING = KINKS | TRANSCENDENTAL | {"sqrt"}
_MIXER = np.uint32(2654435761)


class SmoothRegion(NamedTuple):
    """Where one parameter's influence is taken to be continuous.

    Attributes:
        smooth: The variables that it reaches without passing a known jump.
        abrupt: The operations on the way that are likely to hide a jump.
        bends: Whether other operations could hide one, as a steep ramp between two kinks does.
        jumps: Whether it also reaches a known jump, if no draw is held.
    """

    smooth: set[Var]
    abrupt: list[Node]
    bends: bool
    jumps: bool

    @property
    def suspect(self) -> bool:
        """Whether a hidden jump is worth looking for."""
        return bool(self.abrupt or (self.bends and not self.jumps))


def smooth_region(simulation: Simulation, leaf: int, held: Iterable[Node] = ()) -> SmoothRegion:
    """The `SmoothRegion` of input number `leaf`, with these draws held."""
    theta, flow, reach = simulation.variables([leaf]), simulation.flow, simulation.jumps.reach
    smooth = reach(theta, dict.fromkeys(held, ())).smooth
    steps = smooth & simulation.random & simulation.jumps.live
    edges = [edge for edge in flow.edges if edge.source in steps and edge.target in steps]
    abrupt = list(dict.fromkeys(edge.node for edge in edges if _is_abrupt(edge)))
    bends = any(edge.node.name in _BENDING for edge in edges)
    return SmoothRegion(smooth, abrupt, bends, bool(reach(theta, {}).jumps))


def _is_abrupt(edge: Edge) -> bool:
    node = edge.node
    if node.name in CUSTOM:  # a solver may go over to another root
        return edge.target in node.outputs and any(map(root_equation, node.origin[-2:]))
    if node.name == "convert_element_type":  # float32 is coarse for a number far from 0
        return (edge.source.dtype, edge.target.dtype) == (np.float64, np.float32)
    if node.name == "integer_pow":
        return bool(node.params["y"] < 0)
    return edge.position == 1 if node.name == "div" else node.name in _ABRUPT


def _may_matter(node: Node, flow: Flow) -> bool:
    """Whether a jump in the result of an abrupt operation can make the model jump."""
    harmless = divisor_of(node) is not None and not any(poles(flow, node))
    return not (harmless or inside_continuous_function(node))


class ProbeRun(Interpreter):
    """A run that hashes the outcomes of all known jumps that some parameters reach.

    Between two thetas with the same hash no known jump occurs, so the outputs should be continuous.
    So should the signals, which are bounded sums of intermediate values: one for the abrupt
    operations on each of `lines`, and a last one for the arguments of the known jumps.
    """

    def __init__(self, simulation: Simulation, regions: dict[int, SmoothRegion]) -> None:
        theta = simulation.variables(list(regions))
        jumps = simulation.jumps.reach(theta, {}).jumps
        calls = (outer for edge in jumps for outer in simulation.around[edge.node])
        self.outcomes = {edge.target for edge in jumps}
        self.outcomes |= {var for call in calls if call.name in CUSTOM for var in call.outputs}

        abrupt = (node for region in regions.values() for node in region.abrupt)
        lines = {node: location(node) for node in abrupt if _may_matter(node, simulation.flow)}
        self.lines = list(dict.fromkeys(lines.values()))
        self.line_of = {node: self.lines.index(line) for node, line in lines.items()}
        smooth = set().union(*(region.smooth for region in regions.values()))
        self.arguments = {(edge.node, edge.source) for edge in jumps if edge.source in smooth}
        watched = [node.outputs[0] for node in self.line_of]
        watched += [edge.source for edge in jumps if edge.source in smooth]
        self.watched = {var: i for i, var in enumerate(dict.fromkeys(watched))}

        moved = simulation.flow.downstream(theta)
        self.program = bound_loops(  # at another theta, one might never end
            simulation.program, simulation.u.size + 16, lambda n: n.bodies[0].outputs[0] in moved
        )

    def start(self, inputs: Inputs, u: Array) -> list[Array]:
        """The outputs, the signals, the hash, and the largest size of each `watched` variable.

        The last of the inputs holds a typical size for each of those.
        """
        (*inputs, self.units), zero = inputs, jnp.zeros((), float)
        state = (
            [zero] * (len(self.lines) + 1),
            jnp.zeros((), jnp.uint32),
            [zero] * len(self.watched),
        )
        (output,), (signals, outcome_hash, sizes) = self(self.program, [*inputs, u], state)
        exact = (outcome_hash >> 8).astype(float)  # 24 bits are exact in float32 too
        return [output, jnp.stack(signals), exact, jnp.array(sizes, float)]

    def apply(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        results, signals, outcome_hash, sizes = (
            node.bind(*operands),
            list(state[0]),
            state[1],
            list(state[2]),
        )
        read = (
            [(self.line_of[node], node.outputs[0], results[0], 0)] if node in self.line_of else []
        )
        for place, (var, x) in enumerate(zip(node.inputs, operands, strict=True)):
            read += [(-1, var, x, place)] * ((node, var) in self.arguments)
        for signal, var, x, seed in read:
            x, i = jnp.real(x).astype(float), self.watched[var]
            x = jnp.where(jnp.isfinite(x), x, 0)
            sizes[i] = jnp.maximum(sizes[i], abs(x).max(initial=0))
            bounded = x / (self.units[i] + abs(x))  # this turns a pole into a jump
            signals[signal] += jnp.sum(bounded * generic(bounded, seed))
        for var, x in zip(node.outputs, results, strict=True):
            if var in self.outcomes:
                bits = lax.bitcast_convert_type(jnp.real(x).astype(jnp.float32), jnp.uint32)
                odd = np.random.default_rng(0).integers(2**32, size=var.shape, dtype=np.uint32) | 1
                outcome_hash = (
                    outcome_hash + jnp.sum((bits ^ bits >> 16) * odd, dtype=jnp.uint32)
                ) * _MIXER
        return results, (signals, outcome_hash, sizes)
