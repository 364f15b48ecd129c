"""Measure-valued derivatives: d E h(X) = c E[h(X+) - h(X-)], summed over the held draws.

(c, X+, X-) is the weak derivative of the law of X, and the draws X+ and X- are called phantoms. A
term is one parameter of one draw. Each of its phantoms replaces that draw in a rerun of the model
(the product rule), and the parameter's derivative in theta weights it (the chain rule).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..samplers import Distribution
from ._analysis.divisors import find_divisors
from ._analysis.jumps import form_of
from ._analysis.run import Aux, Branches, Inputs, Run
from ._analysis.simulation import Simulation
from ._distributional import Distributional, summary
from ._ir.interpreter import Scope
from ._ir.program import Node
from ._ir.taps import tap
from .rule import Rule, tangent_only


class _Terms(NamedTuple):
    """Terms c (h(first) - h(second)) d parameter. `second` is `None` if it is the nominal draw."""

    place: Array  # the draw's serial number
    parameter: Array
    c: Array
    first: Array
    second: Array | None


@dataclass(frozen=True, kw_only=True)
class MVD(Distributional):
    """Measure-valued derivatives, from each law's weak derivative.

    Args:
        coupled: Whether the phantoms share their randomness with the draw that they replace.
            `False` only adds variance, and is meant for teaching.
        draws: Rerun the model for at most this many terms, chosen at random, so that the cost is
            linear in the number of draws. `None` uses every term.
        single_run: Rerun the model once, for one side of one random term (Heidergott and
            Vazquez-Abad, theorem 7.7).
        hold: "all" acts on every fresh draw; "needed" only on those that lead to a jump.
    """

    name = "mvd"
    coupled: bool = True
    draws: int | None = 32
    single_run: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.draws is not None and not (isinstance(self.draws, int) and self.draws > 0):
            raise ValueError(f"draws must be a positive integer or None, but is {self.draws!r}.")

    def blocked(self, node: Node) -> tuple[str, ...]:
        law = form_of(node).kind
        return (law.support_parameters or ()) if law.discrete else ()

    def cannot_hold(self, simulation: Simulation, node: Node) -> str | None:
        if form_of(node).kind.weak_derivative is Distribution.weak_derivative:
            return "has no `weak_derivative`"
        if any(outer.name == "while" for outer in simulation.around[node]):
            return "is inside a `while_loop`, where MVD cannot count the draws"
        return super().cannot_hold(simulation, node)

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        reach = self.reach(simulation, wrt)
        moved, divisors = reach.parameters, find_divisors(simulation, reach.smooth)
        program, owners = tap(
            simulation.program, {node: partial(record_draw, node) for node in moved}
        )
        sizes = [math.prod(simulation.lengths(node)) * node.outputs[0].size for node in moved]
        starts = dict(zip(moved, np.cumsum([0, *sizes]).tolist(), strict=False))
        count = sum(
            size * _components(node, name)
            for node, size in zip(moved, sizes, strict=True)
            for name in moved[node]
        )
        reruns = 1 if self.single_run else min(self.draws or count, count)
        per_draw = 1 if self.coupled else 4

        def replicate(inputs: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
            (value, *records), aux = _NominalRun(simulation, divisors, starts).start(
                inputs, u, program
            )
            if not count:
                return value, aux
            for_phantoms, choices = jnp.split(spare, [per_draw * sum(sizes)])
            parts = [
                self._terms(node, name, starts[node], for_phantoms.reshape(per_draw, -1), *record)
                for node in moved
                for record in [[x for x, o in zip(records, owners, strict=True) if o is node]]
                for name in moved[node]
            ]
            terms = self._select(parts, reruns, choices)

            def rerun(place: Array, phantom: Array) -> tuple[Array, Array]:
                run = _PhantomRun(simulation, starts, place, phantom)
                (output,), seen = run.start(lax.stop_gradient(inputs), u)
                return output, seen.fault

            own = lax.stop_gradient(value)

            def both_sides(term: _Terms) -> tuple[Array, Array, Array]:
                first, fault = rerun(term.place, term.first)
                second, other = (
                    (own, fault) if term.second is None else rerun(term.place, term.second)
                )
                used = term.c != 0
                first, second = jnp.where(used, first, own), jnp.where(used, second, own)
                return first, second, used * jnp.maximum(fault, other)

            first, second, faults = lax.map(both_sides, lax.stop_gradient(terms))
            weight = lax.stop_gradient(terms.c) * tangent_only(terms.parameter)
            branches = Branches(value, weight, first, second)
            return branches.joined(), aux.with_reruns(faults)._replace(branches=branches)

        reason = summary(simulation, reach, "weak derivatives")
        if count and (self.single_run or reruns < count):
            reason += f" ({'one side of ' * self.single_run}{reruns} of {count} terms, at random)"
        return Rule(
            simulation,
            wrt,
            self.name,
            reason,
            replicate,
            spare=per_draw * sum(sizes) + reruns + 1,
            smooth=reach.smooth,
            divisors=divisors,
            held=reach.held,
            reruns="with a draw replaced by a phantom, which may lie on the edge of its support",
        )

    def _terms(
        self, node: Node, name: str, start: int, spare: Array, *record: Array
    ) -> tuple[_Terms, Array]:
        """One parameter's terms for all the draws made at `node`, and the draws themselves."""
        form, rank = form_of(node), record[0].ndim
        made, x, u, *values = (array.reshape(-1, *array.shape[rank:]) for array in record)
        law, parameter = form.fill(lax.stop_gradient(values)), values[form.names.index(name)]
        spare = spare[:, start : start + x.size]

        def spread(array: jax.typing.ArrayLike, per_draw: bool = False) -> Array:
            array = jnp.asarray(array)
            array = array[:, None] if per_draw and parameter.ndim > 1 else array
            return jnp.broadcast_to(array, parameter.shape).ravel()

        def side(index: int, u: Array, v: Array) -> Array:
            phantom = law.weak_derivative(name, u, v)[index]
            return spread(law.inverse_cdf(u), per_draw=True) if phantom is None else spread(phantom)

        c, plus, minus = law.weak_derivative(name, u, spare[0])
        if not self.coupled:
            first, second = side(1, spare[0], spare[1]), side(2, spare[2], spare[3])
        elif plus is None:
            c, first, second = -c, spread(minus), None
        else:
            first, second = spread(plus), None if minus is None else spread(minus)
        # A branch that was not taken made no draw, and its record holds no valid law.
        made, x = spread(made, per_draw=True), spread(x, per_draw=True)
        first, second = jax.tree.map(lambda y: jnp.where(made, y, x), (first, second))
        place = spread(start + jnp.arange(u.size), per_draw=True)
        return _Terms(place, parameter.ravel(), jnp.where(made, spread(c), 0), first, second), x

    def _select(self, parts: list[tuple[_Terms, Array]], reruns: int, choices: Array) -> _Terms:
        """All the terms, or one from each of `reruns` equal strata, weighted by its size."""
        two_sided = self.single_run or any(terms.second is not None for terms, _ in parts)
        alike = (t._replace(second=x) if two_sided and t.second is None else t for t, x in parts)
        terms = jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *alike)
        count = terms.c.size
        if reruns < count:
            chosen = ((jnp.arange(reruns) + choices[:-1]) * (count / reruns)).astype(int)
            terms = jax.tree.map(lambda x: jnp.take(x, chosen, mode="clip"), terms)
            terms = terms._replace(c=terms.c * (count / reruns))
        if self.single_run:
            plus = choices[-1] < 0.5
            phantom = jnp.where(plus, terms.first, terms.second)
            return terms._replace(c=jnp.where(plus, 2, -2) * terms.c, first=phantom, second=None)
        return terms


def _components(node: Node, name: str) -> int:
    """The length of a law's parameter in one draw: 1, unless it is a vector."""
    form = form_of(node)
    vector = name in form.kind.vector_parameters
    return node.inputs[1 + form.names.index(name)].shape[-1] if vector else 1


def record_draw(node: Node, u: Array, *rest: Array) -> tuple[Array, ...]:
    """Whether the draw was made, the draw, its uniform and its law's parameters, in one shape."""
    form, (*values, x) = form_of(node), rest
    full = (
        jnp.broadcast_to(
            v, (*u.shape, *(v.shape[-1:] if name in form.kind.vector_parameters else ()))
        )
        for name, v in zip(form.names, values, strict=True)
    )
    return jnp.ones(u.shape, bool), x, u, *full


class _NominalRun(Run):
    """The unperturbed run, in which the held draws have no pathwise derivative."""

    def __init__(self, simulation: Simulation, divisors: list, starts: dict[Node, int]) -> None:
        super().__init__(simulation, divisors)
        self.starts = starts

    def draw(
        self, node: Node, law: Distribution, u: Array, scope: Scope, aux: Aux
    ) -> tuple[Array, Aux]:
        return (lax.stop_gradient(law) if node in self.starts else law).inverse_cdf(u), aux


class _PhantomRun(Run):
    """A rerun in which `phantom` replaces the draw with the serial number `place`."""

    def __init__(
        self, simulation: Simulation, starts: dict[Node, int], place: Array, phantom: Array
    ) -> None:
        super().__init__(simulation)
        self.starts, self.place, self.phantom = starts, place, phantom

    def draw(
        self, node: Node, law: Distribution, u: Array, scope: Scope, aux: Aux
    ) -> tuple[Array, Aux]:
        x = law.inverse_cdf(u)
        if node in self.starts:
            step = 0
            for length, reached in zip(self.simulation.lengths(node), scope.steps, strict=True):
                step = step * length + reached
            places = self.starts[node] + step * u.size + jnp.arange(u.size).reshape(u.shape)
            x = jnp.where(places == self.place, self.phantom, x)
        return x, aux
