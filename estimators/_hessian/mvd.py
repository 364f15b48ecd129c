"""Measure-valued derivatives of the second order.

Let A_i be the change that the atoms of draw i (see `weak_derivatives.py`) make to the output.
The product rule gives

    E f + sum over i of A_i f + sum over i before j of A_i A_j f,

which has the first two derivatives of the mean. A_j is worked out on the path that A_i has changed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...samplers import Categorical, Distribution
from .._analysis.divisors import find_divisors
from .._analysis.jumps import form_of
from .._analysis.run import Aux, Inputs, Run, substitute
from .._analysis.simulation import Simulation
from .._distributional import summary
from .._ir.interpreter import Scope
from .._ir.loops import schedule
from .._ir.program import Node
from .._ir.taps import tap
from ..errors import NotApplicableError
from ..mvd import MVD, record_draw
from ..rule import Estimator, Rule
from .weak_derivatives import atoms


@dataclass(frozen=True, kw_only=True)
class FixedSupportMVD(MVD):
    """MVD that refuses a moving support, whose second derivative needs the output's slope."""

    def blocked(self, node: Node) -> tuple[str, ...]:
        return form_of(node).kind.support_parameters or ()

    def cannot_hold(self, simulation: Simulation, node: Node) -> str | None:
        law = form_of(node).kind
        if law.support_parameters is None:
            return "does not declare its `support_parameters`"
        if law.vector_parameters and law is not Categorical:
            return "has a vector parameter"
        return super().cannot_hold(simulation, node)


@dataclass(frozen=True, kw_only=True)
class MVDTwice(Estimator):
    """Differentiates the slope of `model` in `rows`. The slope's own program is only analysed."""

    name = "mvd"
    options: FixedSupportMVD
    model: Simulation
    rows: tuple[int, ...]

    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        return self.options.obstacle(self.model, leaf) or self.options.obstacle(simulation, leaf)

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        if obstacle := self.first_obstacle(simulation, wrt):
            raise NotApplicableError(f"MVD may be biased: {obstacle}.")
        reach = self.options.reach(self.model, [*self.rows, *wrt])
        divisors = find_divisors(simulation, self.options.reach(simulation, wrt).smooth)
        draws = _Draws(self.model, reach.parameters)
        pairs = 1 if self.options.single_run else self.options.draws or draws.count**2
        seconds = min(max(draws.count - 1, 0), math.isqrt(pairs))
        firsts = min(draws.count, pairs // max(seconds, 1))

        def replicate(given: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
            inputs = given[: len(self.model.inputs)]

            def expansion(theta: Inputs) -> tuple[Array, Aux]:
                moved = substitute(inputs, self.rows, theta)
                return draws.expansion(moved, u, spare, firsts, seconds)

            slopes, aux = jax.jacfwd(expansion, has_aux=True)([inputs[i] for i in self.rows])
            if divisors:
                aux = aux._replace(signs=Run(simulation, divisors).start(given, u)[1].signs)
            return jnp.concatenate([x.reshape(len(x), -1) for x in slopes], axis=1).ravel(), aux

        reason = summary(self.model, reach, "second weak derivatives")
        if firsts < draws.count or seconds < draws.count - 1:
            reason += f" ({firsts} of {draws.count} draws, each with {seconds} more, at random)"
        return Rule(
            simulation,
            wrt,
            self.name,
            reason,
            replicate,
            spare=2 * draws.count + 2,
            divisors=divisors,
            held=reach.held,
            reruns="with one or two draws replaced by phantoms",
            mode="forward",
        )


class _Draws:
    """The held draws. Their numbers follow the order in which they are made."""

    def __init__(self, model: Simulation, moved: dict[Node, list[str]]) -> None:
        self.model, self.moved = model, moved
        self.program, self.owners = tap(model.program, {n: partial(record_draw, n) for n in moved})
        shapes = [(*model.lengths(node), *node.outputs[0].shape) for node in moved]
        clock = schedule(model.program)[0]
        times = [np.repeat(clock[node].ravel(), node.outputs[0].size) for node in moved]
        self.order = np.argsort(np.concatenate([np.zeros(0), *times]), kind="stable")
        self.count = len(self.order)
        parts = np.split(np.argsort(self.order), np.cumsum(list(map(len, times))))
        self.numbers = {n: x.reshape(s) for n, x, s in zip(moved, parts, shapes, strict=False)}

    def expansion(
        self, inputs: Inputs, u: Array, spare: Array, firsts: int, seconds: int
    ) -> tuple[Array, Aux]:
        """The module's formula, sampled at `firsts` draws, each with `seconds` later ones."""
        coins, spare = spare[:2], spare[2:].reshape(2, -1)
        (value, *records), aux = _Replaced(self, []).start(inputs, u, self.program)
        if not self.count:
            return value, aux

        def with_later(number: Array, point: Array) -> tuple[Array, Array]:
            first = [(number, point)]
            (f, *records), seen = _Replaced(self, first).start(inputs, u, self.program)
            if not seconds:
                return f, seen.fault

            def rerun(*second: Array) -> tuple[Array, Array]:
                run = _Replaced(self, [*first, second])
                (output,), seen = run.start(lax.stop_gradient(inputs), u)
                return output - lax.stop_gradient(f), seen.fault

            numbers, weights = _strata(number + 1, self.count, seconds, coins[1])
            amounts, points = (x[numbers] for x in self._atoms(records, spare))
            changes, faults = _each_atom(rerun, numbers, points)
            change = jnp.sum((weights[:, None] * amounts)[..., None] * changes, axis=(0, 1))
            return f + change, jnp.maximum(seen.fault, faults.max())

        numbers, weights = _strata(0, self.count, firsts, coins[0])
        amounts, points = (x[numbers] for x in self._atoms(records, spare))
        outputs, faults = _each_atom(with_later, numbers, points)
        changes = outputs[:, :-1] - outputs[:, -1:]
        value += jnp.sum((weights[:, None] * amounts[:, :-1])[..., None] * changes, axis=(0, 1))
        return value, aux.with_reruns(faults)

    def _atoms(self, records: list[Array], spare: Array) -> tuple[Array, Array]:
        """Amounts and points, in a row for each draw. Rows are filled up with the draw itself."""
        tables = []
        for node, names in self.moved.items():
            record = [x for x, owner in zip(records, self.owners, strict=True) if owner is node]
            made, x, u, *values = (y.reshape(-1, *y.shape[record[0].ndim :]) for y in record)
            law = form_of(node).fill(values)
            found = atoms(law, names, u, spare[:, self.numbers[node].ravel()])
            # A branch that was not taken made no draw, and its record holds no valid law.
            tables.append([(jnp.where(made, a, 0), jnp.where(made, y, x)) for a, y in found])
            tables[-1].append((jnp.zeros_like(x), x))
        width = max(map(len, tables))
        filled = [jnp.array(table + table[-1:] * (width - len(table))) for table in tables]
        amounts, points = jnp.concatenate(filled, axis=2)[..., self.order].transpose(1, 2, 0)
        return amounts, lax.stop_gradient(points)


def _strata(start: Array | int, end: int, count: int, coin: Array) -> tuple[Array, Array]:
    """`count` numbers, evenly spread from `start` to `end`, and how many each stands for."""
    stride = jnp.maximum((end - start) / count, 1)
    numbers = start + ((jnp.arange(count) + coin) * stride).astype(int)
    return jnp.minimum(numbers, end - 1), jnp.where(numbers < end, stride, 0)


def _each_atom(function: Callable, numbers: Array, points: Array) -> tuple[Array, Array]:
    flat = jnp.repeat(numbers, points.shape[1]), points.ravel()
    outputs, faults = lax.map(lambda atom: function(*atom), flat)
    return outputs.reshape(*points.shape, -1), faults


class _Replaced(Run):
    """A run that holds the draws, and replaces some by `points`. Earlier entries win."""

    def __init__(self, draws: _Draws, points: list) -> None:
        super().__init__(draws.model)
        self.numbers, self.points = draws.numbers, points

    def draw(
        self, node: Node, law: Distribution, u: Array, scope: Scope, aux: Aux
    ) -> tuple[Array, Aux]:
        if node not in self.numbers:
            return super().draw(node, law, u, scope, aux)
        x, numbers = lax.stop_gradient(law).inverse_cdf(u), jnp.asarray(self.numbers[node])
        for number, point in reversed(self.points):
            x = jnp.where(numbers[scope.steps] == number, point, x)
        return x, aux
