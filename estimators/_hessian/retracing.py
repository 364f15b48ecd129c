"""Differentiates a model so that the result is again a model, which any estimator can analyse.

JAX's own rules would dissolve the draws, write the slope of a kink as a test for equality, and
forget the user's source lines. Here a draw stays a draw, and a kink becomes a plain comparison.
"""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ...samplers import Distribution
from .._analysis.jumps import form_of
from .._ir.flow import prune
from .._ir.interpreter import Interpreter, Scope
from .._ir.program import SCAFFOLD, Node, Program, trace
from .._ir.source import smoothly
from .velocities import standard_normal, velocity

_TAG = re.compile(r"dsim_node_(\d+)")


def scaffold(function: Callable, tangent: Callable, symbolic_zeros: bool = False) -> Callable:
    """`function`, with the temporary derivative rule `tangent(result, operands, tangents)`.

    `trace` drops the rule, so that the next derivative and the analyses see the plain function.
    """

    def call(*operands: Array) -> Any:
        return function(*operands)

    call.__name__ = call.__qualname__ = SCAFFOLD
    wrapped = jax.custom_jvp(call)

    @partial(wrapped.defjvp, symbolic_zeros=symbolic_zeros)
    def rule(operands: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        result = wrapped(*operands)
        return result, tangent(result, operands, tangents)

    return wrapped


# Stops the first derivative but, unlike `stop_gradient`, lets the second through.
frozen = scaffold(lambda x: x, lambda x, *_: zero_from_primal(x, symbolic_zeros=True), True)


class Retracer:
    """Runs programs in a differentiable form, and traces functions that are made of such runs."""

    def __init__(self) -> None:
        self.sources: list[Node] = []

    def run(
        self,
        program: Program,
        operands: Sequence[Array],
        held: Collection[Node] = (),
        shifted: Collection[Node] | None = None,
        by_value: bool = True,
    ) -> tuple[list[Array], Array]:
        """The outputs, and the log density of the draws that are held or shifted.

        Args:
            held: Draws that stay still as their parameters move.
            shifted: Normal draws, for which a tangent of u means one of Phi^-1(u). If given, the
                other draws ignore the tangent of u.
            by_value: Whether to write a draw's derivative in terms of the draw, where a formula
                is known. That leaves the draw fresh, but needs a scale above 0.
        """
        return _Run(self.sources, held, shifted, by_value)(program, operands, jnp.zeros(()))

    def program(self, function: Callable[..., Array], *shapes: Any) -> Program:
        return self._adopt(prune(trace(function, *shapes).program))

    def _adopt(self, program: Program) -> Program:
        """Gives each node the origin of the model's node that it stems from."""
        nodes = []
        for node in program.nodes:
            tags = _TAG.findall(" ".join(str(eqn.source_info.name_stack) for eqn in node.origin))
            source = self.sources[int(tags[-1])] if tags else node
            origin = (*source.origin, *node.origin) if tags else node.origin
            bodies = tuple(map(self._adopt, node.bodies))
            nodes.append(replace(node, origin=origin, bodies=bodies, derived_from=source.name))
        return replace(program, nodes=tuple(nodes))


class _Run(Interpreter):
    """The interpreter of `Retracer.run`. It identifies draws by origin, which rewrites keep."""

    def __init__(
        self,
        sources: list[Node],
        held: Collection[Node],
        shifted: Collection[Node] | None,
        by_value: bool,
    ) -> None:
        self.sources, self.by_value = sources, by_value
        self.held = {node.origin for node in held}
        self.shifted = None if shifted is None else {node.origin for node in shifted}

    def tagged(self, node: Node) -> Any:
        self.sources.append(node)
        return jax.named_scope(f"dsim_node_{len(self.sources) - 1}")

    def apply(self, node: Node, scope: Scope, operands: list, state: Array) -> tuple[list, Array]:
        with self.tagged(node):
            if node.name == "draw":
                x, log_density = self.draw(node, *map(jnp.asarray, operands))
                return [x], state if log_density is None else state + jnp.sum(log_density)
            if node.name in _SLOPES and jnp.issubdtype(node.outputs[0].dtype, jnp.floating):
                return scaffold(node.bind, partial(_kink_slope, node))(*operands), state
            if node.name == "custom_vjp_call":
                return scaffold(node.bind, partial(_transposed_slope, node))(*operands), state
            return node.bind(*operands), state

    def loop(self, node: Node, scope: Scope, operands: list, state: Array) -> tuple[list, Array]:
        with self.tagged(node):
            return super().loop(node, scope, operands, state)

    def draw(self, node: Node, u: Array, *parameters: Array) -> tuple[Array, Array | None]:
        form = form_of(node)
        if node.origin in self.held:
            (x,) = node.bind(*map(frozen, (u, *parameters)))
            return x, smoothly(form.fill(parameters).log_prob, x)
        if form.kind.discrete:
            return node.bind(*map(frozen, (u, *parameters)))[0], None
        if self.shifted is not None and node.origin in self.shifted:
            x, z = scaffold(partial(_with_z, node), partial(_shift, node), True)(u, *parameters)
            return x, -z * z / 2

        def tangent(result: list[Array], operands: Sequence[Array], tangents: Any) -> list[Array]:
            return [velocity(form, result[0], operands, tangents, self.by_value)]

        u = u if self.shifted is None else frozen(u)
        return scaffold(node.bind, tangent, True)(u, *parameters)[0], None


def _with_z(node: Node, u: Array, *parameters: Array) -> tuple[Array, Array]:
    (x,) = node.bind(u, *parameters)
    return x, smoothly(standard_normal, form_of(node).fill(parameters), x)[0]


def _shift(node: Node, result: Any, operands: Sequence[Array], tangents: Any) -> tuple[Array, Any]:
    form, (x, z), (dz, *rest) = form_of(node), result, tangents
    still = zero_from_primal(z, symbolic_zeros=True)
    dx = velocity(form, x, operands, (still, *rest), True)
    if isinstance(dz, SymbolicZero):
        return dx, still
    law: Distribution = form.fill(operands[1:])
    return dx + smoothly(standard_normal, law, x)[1] * dz, dz


def _kink_slope(node: Node, _: Any, operands: Sequence[Array], tangents: Any) -> list[Array]:
    slope = _SLOPES[node.name](node.params, *zip(operands, tangents, strict=True))
    return [jnp.broadcast_to(slope[1], node.outputs[0].shape)]


def _transposed_slope(node: Node, _: Any, operands: Sequence[Array], tangents: Any) -> list[Array]:
    """The forward derivative of a function that has only a reverse one."""
    result, pull_back = jax.vjp(node.bind, *operands)
    return jax.vjp(pull_back, result)[1](tuple(tangents))[0]  # type: ignore[no-any-return]


Pair = tuple[Array, Array]  # a value and its tangent


def _larger(x: Pair, y: Pair) -> Pair:
    return jnp.maximum(x[0], y[0]), jnp.where(x[0] > y[0], x[1], y[1])


def _smaller(x: Pair, y: Pair) -> Pair:
    return jnp.minimum(x[0], y[0]), jnp.where(x[0] < y[0], x[1], y[1])


def _extreme(place_of: Callable, params: dict[str, Any], pair: Pair) -> tuple[None, Array]:
    axes = params["axes"]
    moved = (jnp.moveaxis(x, axes, range(len(axes))) for x in pair)
    x, dx = (x.reshape(-1, *x.shape[len(axes) :]) for x in moved)
    chosen = lax.broadcasted_iota(int, x.shape, 0) == place_of(x, axis=0)
    return None, jnp.sum(jnp.where(chosen, dx, 0), axis=0)


def _running(better: Callable, params: dict[str, Any], pair: Pair) -> Pair:
    return lax.associative_scan(better, pair, params["reverse"], params["axis"])  # type: ignore[no-any-return]


_SLOPES: dict[str, Callable[..., tuple[Any, Array]]] = {
    "max": lambda _, x, y: _larger(x, y),
    "min": lambda _, x, y: _smaller(x, y),
    "clamp": lambda _, low, x, high: _smaller(_larger(x, low), high),
    "reduce_max": partial(_extreme, jnp.argmax),
    "reduce_min": partial(_extreme, jnp.argmin),
    "cummax": partial(_running, _larger),
    "cummin": partial(_running, _smaller),
}
