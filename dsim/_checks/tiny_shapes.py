"""Gamma and beta laws of tiny shape, whose draws round to the ends of their support.

That is harmless in a sum, but not in a logarithm, a ratio or a comparison of two draws. And the
derivative in such a shape comes from a share of the draws that is about as small as the shape.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._trace.problem import Problem
from ..estimators._analysis.simulation import Simulation
from ..estimators._ir.interpreter import Interpreter, Scope
from ..estimators._ir.program import Const, Node
from ..estimators._ir.source import location
from ..samplers import Beta, Gamma

_ROWS = 256  # replications to look at
_RARE = 1e-9  # a smaller chance of rounding is ignored
_ENOUGH = 10  # the least that n times a shape may be

_CURE = (
    "Work with logarithms: for a second uniform v, `jnp.log(Gamma(shape=a + 1).sample(u)) + "
    "jnp.log(v) / a` is that of a Gamma(a) draw. `jax.nn.softmax` of several gives their shares, "
    "and the difference of two is the log-odds of a beta draw."
)


class TinyShapes:
    """The gamma and beta draws of a problem. Its methods that give arrays can be traced."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.shapes = [
            (node, name)
            for node in simulation.draws
            for name in _shapes_of(node)
            if not _is_large(_operand(node, name, node.inputs))
        ]

    def least(self, inputs: Sequence[Any]) -> Array:
        """The least value that each of `shapes` takes."""
        start = {i: jnp.array(jnp.inf, float) for i in range(len(self.shapes))}
        found = self._rows(_Shapes(self.shapes), inputs, start)[1]
        return jnp.array([x.min() for x in found.values()])

    def rounds(self, least: Any) -> Any:
        """For each of `shapes`, whether some draws are 0 or 1."""
        info = jnp.finfo(jnp.result_type(float))
        ends = np.array([info.eps if name == "b" else info.tiny for _, name in self.shapes], float)
        return (least > 0) & (least < math.log(_RARE) / np.log(ends))

    def matters(self, inputs: Sequence[Any], n: Any) -> Array:
        """Whether moving rounded draws off the ends changes the mean by its standard error."""
        draws = {node for node, _ in self.shapes}
        rounded, moved = (self._rows(_Rough(draws, x), inputs, None)[0][0] for x in (False, True))
        change = abs(moved - rounded).mean(axis=0)
        least = moved.std(axis=0) / n**0.5 + 1e-6 * abs(moved).mean(axis=0)
        return jnp.any(jnp.isfinite(moved).all(axis=0) & ~(change <= least + 1e-30))

    def unseen(self, least: Any, wrt: Sequence[int], n: float) -> Any:
        """For each of `shapes`, whether theta moves it, and n draws miss its derivative."""
        moved = self.simulation.flow.downstream(self.simulation.variables(wrt))
        moves = np.array([_operand(node, name, node.inputs) in moved for node, name in self.shapes])
        return moves & (least > 0) & (least < _ENOUGH / n)

    def of_rounding(
        self, least: Any, rounded: Any, effect: str = "and that changes the output"
    ) -> Iterator[str]:
        """Yields the warning for the draws that `rounded` flags."""
        for node, value in self._flagged(least, rounded):
            ends = "0" if _shapes_of(node) == ["shape"] else "0 or 1"
            yield (
                f"The {node.params['form']} draw at {location(node)} has a shape of {value:.2g}, "
                f"so it can round to {ends}, {effect}. {_CURE}"
            )

    def of_derivative(self, least: Any, unseen: Any) -> Iterator[str]:
        """Yields the warning for the draws that `unseen` flags."""
        for node, value in self._flagged(least, unseen):
            yield (
                f"The derivative in the shape of the {node.params['form']} draw at "
                f"{location(node)} may be wrong. That shape is {value:.2g}, and about this share "
                "of the draws carries all of the derivative. Raise the shape or n, until their "
                "product is well above 100."
            )

    def _flagged(self, least: Any, flags: Any) -> list[tuple[Node, float]]:
        """The flagged draw with the least shape, and that shape, in a list that may be empty."""
        i = int(np.argmin(np.where(flags, least, np.inf)))
        return [(self.shapes[i][0], float(least[i]))] if flags[i] else []

    def _rows(self, interpreter: Interpreter, inputs: Sequence[Any], state: Any) -> Any:
        size, dtype = self.simulation.u.size, self.simulation.u.dtype
        rows = max(1, min(_ROWS, 2**22 // max(size, 1)))
        u = jax.random.uniform(jax.random.key(0), (rows, size), dtype, 1e-6, 1 - 1e-6)
        return jax.vmap(lambda row: interpreter(self.simulation.program, [*inputs, row], state))(u)


def doubts(problem: Problem, wrt: Sequence[int], n: int) -> list[str]:
    """Why a run of n replications may be wrong, in its mean or in its derivative in `wrt`."""
    tiny, least = _least(problem)
    if not tiny.shapes:
        return []
    texts = list(tiny.of_derivative(least, tiny.unseen(least, wrt, n)))
    if tiny.rounds(least).any():
        matters = problem.built(TinyShapes.matters, lambda: jax.jit(tiny.matters))
        if matters(problem.inputs, float(n)):
            texts += tiny.of_rounding(least, tiny.rounds(least))
    return texts


def causes(problem: Problem) -> list[str]:
    """What may have made a replication NaN or infinite."""
    tiny, least = _least(problem)
    if not tiny.shapes:
        return []
    return list(tiny.of_rounding(least, tiny.rounds(least), "which may be the cause"))


def _least(problem: Problem) -> tuple[TinyShapes, Any]:
    def make() -> tuple[TinyShapes, Any]:
        tiny = TinyShapes(problem.simulation)
        return tiny, jax.jit(tiny.least)

    tiny, least = problem.built(TinyShapes, make)
    return tiny, np.asarray(least(problem.inputs)) if tiny.shapes else None


def _shapes_of(node: Node) -> list[str]:
    form = node.params["form"]
    for kind, names in ((Gamma, ["shape"]), (Beta, ["a", "b"])):
        if form.kind.inverse_cdf is kind.inverse_cdf and set(names) <= set(form.names):
            return names
    return []


def _operand(node: Node, name: str, operands: Sequence[Any]) -> Any:
    return operands[1 + node.params["form"].names.index(name)]


def _is_large(var: Any) -> bool:
    return isinstance(var, Const) and bool(np.all(np.asarray(var.value) >= 1))


class _Shapes(Interpreter):
    """An interpreter whose state is the least value of each shape.

    Only the draws that a shape needs are computed.
    """

    def __init__(self, shapes: list[tuple[Node, str]]) -> None:
        self.shapes = shapes

    def apply(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        for i, (own, name) in enumerate(self.shapes):
            if own is node:
                shape = jnp.min(_operand(node, name, operands), initial=jnp.inf)
                state = state | {i: jnp.fmin(state[i], shape)}
        return node.bind(*operands), state


class _Rough(Interpreter):
    """Draws by the law's leading term at each end, which is quick to compile and rounds alike."""

    def __init__(self, draws: set[Node], moved: bool) -> None:
        self.draws, self.moved = draws, moved

    def apply(self, node: Node, scope: Scope, operands: list, state: Any) -> tuple[list, Any]:
        if node not in self.draws:
            return node.bind(*operands), state
        u, law = operands[0], node.params["form"].fill(operands[1:])
        if isinstance(law, Gamma):
            x = law.scale * (1 + law.shape) * u ** (1 / law.shape)
        else:
            low = law.b / (law.a + law.b)
            upper = 1 - low * ((1 - u) / (1 - low)) ** (1 / law.b)
            x = jnp.where(u < low, (1 - low) * (u / low) ** (1 / law.a), upper)
        if self.moved:  # by amounts that differ, so that no two draws tie
            info, apart = jnp.finfo(u.dtype), 1 + 7 * u
            x = jnp.where(x == 0, 1e3 * info.tiny * apart, x)
            x = jnp.where(x == 1, 1 - info.eps * apart, x) if isinstance(law, Beta) else x
        return [x], state
