"""The score function: d E h(X) = E[(h(X) - b) d log p(X)], for any constant b."""

import copy
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..samplers import Distribution
from .divisors import find_divisors
from .holding import Holding, summary
from .interpreter import Scope
from .jumps import form_of
from .program import Node
from .rule import Inputs, Rule, tangent_only
from .simulation import EDGE_GAPS, Divisor, Fault, Notes, Run, Simulation

Proposal = Distribution | Callable[[Distribution], Distribution | None]


@dataclass(frozen=True, kw_only=True)
class SF(Holding):
    """The score function, unbiased where theta enters through laws whose support stays put.

    Args:
        baseline: Whether to subtract a constant from the output. It is fitted on independent
            replications, so it lowers the variance without bias.
        proposal: A law to sample from instead (importance sampling). It replaces every law that
            theta moves. Or a function that gets each law in the model, and returns its
            substitute or `None`.
        hold: "all" scores every fresh draw; "needed" only those that lead to a jump.
    """

    name = "sf"
    baseline: bool = True
    proposal: Proposal | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        proposal = self.proposal
        if isinstance(proposal, type) or not (
            proposal is None or isinstance(proposal, Distribution) or callable(proposal)
        ):
            raise TypeError(
                "proposal must be a law, such as Normal(loc=3.0), or a function from a law to its "
                f"substitute, but is {proposal!r}."
            )

    def blocked(self, node: Node) -> tuple[str, ...]:
        return form_of(node).kind.support_parameters or ()

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        reach = self.reach(simulation, wrt)
        moved = dict(reach.parameters)
        if callable(self.proposal):
            moved = {node: [] for node in self.held(simulation, wrt)} | moved
        divisors = find_divisors(simulation, reach.smooth)

        def replicate(inputs: Inputs, u: Array, spare: Array) -> tuple[Array, Notes]:
            (value,), notes = _Scored(simulation, divisors, moved, self.proposal).start(inputs, u)
            return value, notes

        return Rule(
            simulation,
            wrt,
            self.name,
            summary(simulation, reach, "the importance-sampled score" if self.proposal else "the score"),
            replicate,
            smooth=reach.smooth,
            divisors=divisors,
            held=reach.held,
            pathwise=simulation.output in reach.smooth,
            scored=bool(moved),
            baseline=bool(moved) and self.baseline,
        )


class _Scored(Run):
    def __init__(
        self,
        simulation: Simulation,
        divisors: Sequence[Divisor],
        moved: dict[Node, list[str]],
        proposal: Proposal | None,
    ) -> None:
        super().__init__(simulation, divisors)
        self.moved, self.proposal = moved, proposal
        self.counts_edges = any(edge_prone(*item) for item in moved.items())

    def draw(
        self, node: Node, law: Distribution, u: Array, scope: Scope, notes: Notes
    ) -> tuple[Array, Notes]:
        if node not in self.moved:
            return super().draw(node, law, u, scope, notes)
        if law.support_parameters is None:
            notes = self._check_support(node, stop_gradient(law), u, notes)
        proposal = self.proposal(stop_gradient(law)) if callable(self.proposal) else self.proposal
        if proposal is None:
            x, log_prob = law.held(u)
            log_ratio = tangent_only(log_prob)
            for name in edge_prone(node, self.moved[node]):
                counts = (jnp.sum(_near_edge(stop_gradient(law), name, gap)) for gap in EDGE_GAPS)
                notes = notes._replace(edges=tuple(map(jnp.add, notes.edges, counts)))
        else:
            notes = self._check_proposal(node, stop_gradient(law), proposal, notes)
            x = jnp.asarray(proposal.sample(u), u.dtype)
            log_ratio = law.log_prob(x) - proposal.log_prob(x)
        return x, notes._replace(log_weight=notes.log_weight + jnp.sum(log_ratio))

    def _check_support(self, node: Node, law: Distribution, u: Array, notes: Notes) -> Notes:
        for name in self.moved[node]:
            text = (
                f"SF is biased: theta moves the support of the {form_of(node)} draw at {{}}, "
                f"through `{name}`."
            )
            notes = self.require(~_leaks(law, name, u), Fault(text, node, refusal=True), notes)
        return notes

    def _check_proposal(self, node: Node, law: Distribution, proposal: Any, notes: Notes) -> Notes:
        if not isinstance(proposal, Distribution) or bool(proposal.discrete) != bool(law.discrete):
            raise TypeError(
                f"The proposal for a {form_of(node)} draw must be a "
                f"{'discrete' if law.discrete else 'continuous'} law, but is {proposal!r}."
            )
        (low, high), (lowest, highest) = law.support(), proposal.support()
        text = (
            f"SF is biased: the proposal, a {type(proposal).__name__}, misses a part of the "
            f"support of the {form_of(node)} draw at {{}}. Choose one that covers it."
        )
        covers = jnp.less_equal(lowest, low) & jnp.greater_equal(highest, high)
        notes = self.check_law(node, proposal, notes)
        return self.require(covers, Fault(text, node, refusal=True), notes)


def edge_prone(node: Node, moved: Sequence[str]) -> list[str]:
    """Those of a draw's parameters that can make an outcome impossible."""
    return [name for name in moved if name in form_of(node).kind.edge_parameters]


def _with(law: Distribution, name: str, value: Array) -> Distribution:
    changed = copy.copy(law)
    vars(changed)[name] = value
    return changed


def _near_edge(law: Distribution, name: str, gap: float) -> Array:
    """Whether a step of `gap` takes a parameter out of its range."""
    value = getattr(law, name)
    if name in law.vector_parameters:
        return value < gap * value.sum(-1, keepdims=True)  # type: ignore[no-any-return]
    laws = (_with(law, name, value + step) for step in (-gap, gap))
    return ~functools.reduce(jnp.logical_and, (x for y in laws for x in y.requirements().values()))


def _leaks(law: Distribution, name: str, like: Array) -> Array:
    """Whether probability flows across an end of the support as a parameter moves.

    The flow past a quantile is the density times the quantile's speed. If the support stays put
    it dies out in both tails.
    """
    tail = jnp.finfo(like.dtype).eps ** jnp.array([0.75, 0.5 if like.dtype.itemsize > 4 else 0.9])
    levels = jnp.concatenate([tail, 1 - tail, jnp.array([0.2, 0.5, 0.7])]).astype(like.dtype)
    value = getattr(law, name)

    def flow(level: Array) -> Array:
        def quantile(parameter: Array) -> Array:
            return jnp.asarray(_with(law, name, parameter).inverse_cdf(level), like.dtype)

        direction = 1.0 + jnp.arange(value.size, dtype=value.dtype).reshape(value.shape)
        x, speed = jax.jvp(quantile, (value,), (direction,))
        return jnp.nan_to_num(jnp.abs(jnp.exp(law.log_prob(x)) * speed))

    flows = jax.vmap(flow)(levels)
    return flows[:4].max(0) > 100 * jnp.sqrt(tail[0]) * flows[4:].max(0)
