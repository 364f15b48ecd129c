"""The score function: d E h(X) = E[(h(X) - b) d log p(X)], for any constant b."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from ..samplers import Distribution
from ._analysis.divisors import find_divisors
from ._analysis.edges import count_edges, edge_counters, with_parameter
from ._analysis.jumps import form_of
from ._analysis.run import Aux, Divisor, Inputs, Run
from ._analysis.simulation import Fault, Simulation
from ._distributional import Distributional, summary
from ._ir.interpreter import Scope
from ._ir.program import Node
from .rule import Rule, tangent_only

Proposal = Distribution | Callable[[Distribution], Distribution | None]


@dataclass(frozen=True, kw_only=True)
class SF(Distributional):
    """The score function, unbiased where theta enters through laws whose support stays put.

    Args:
        baseline: Whether to subtract a constant from the output. It is fitted on independent
            replications, so it lowers the variance without bias. A proposal turns it off: where
            the output is 0, the weights may be huge.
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

    @property
    def composes(self) -> bool:
        return self.proposal is None

    def blocked(self, node: Node) -> tuple[str, ...]:
        return form_of(node).kind.support_parameters or ()

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        reach = self.reach(simulation, wrt)
        moved = dict(reach.parameters)
        if callable(self.proposal):
            moved = {node: [] for node in self.held(simulation, wrt)} | moved
        divisors = find_divisors(simulation, reach.smooth)
        centred = bool(moved) and self.proposal is None

        def replicate(inputs: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
            (value,), aux = Scored(simulation, divisors, moved, self.proposal).start(inputs, u)
            return value, aux

        return Rule(
            simulation,
            wrt,
            self.name,
            summary(
                simulation, reach, "the importance-sampled score" if self.proposal else "the score"
            ),
            replicate,
            smooth=reach.smooth,
            divisors=divisors,
            held=reach.held,
            pathwise=simulation.output in reach.smooth,
            scored=bool(moved),
            centred=centred,
            baseline=centred and self.baseline,
        )


class Scored(Run):
    """A run that holds the `moved` draws fixed, and adds their log likelihood ratios to `Aux`."""

    def __init__(
        self,
        simulation: Simulation,
        divisors: Sequence[Divisor],
        moved: dict[Node, list[str]],
        proposal: Proposal | None = None,
    ) -> None:
        super().__init__(simulation, divisors)
        self.moved, self.proposal = moved, proposal
        self.edge_counters = edge_counters(moved)

    def draw(
        self, node: Node, law: Distribution, u: Array, scope: Scope, aux: Aux
    ) -> tuple[Array, Aux]:
        if node not in self.moved:
            return super().draw(node, law, u, scope, aux)
        if law.support_parameters is None:
            aux = self._check_support(node, stop_gradient(law), u, aux)
        proposal = self.proposal(stop_gradient(law)) if callable(self.proposal) else self.proposal
        if proposal is None:
            x, log_prob = law.held(u)
            log_ratio = tangent_only(log_prob)
            aux = count_edges(node, law, self.moved[node], aux)
        else:
            aux = self._check_proposal(node, stop_gradient(law), proposal, aux)
            x = jnp.asarray(proposal.sample(u), u.dtype)
            log_ratio = law.log_prob(x) - proposal.log_prob(x)
        return x, aux._replace(log_weight=aux.log_weight + jnp.sum(log_ratio))

    def _check_support(self, node: Node, law: Distribution, u: Array, aux: Aux) -> Aux:
        for name in self.moved[node]:
            text = (
                f"SF is biased: theta moves the support of the {form_of(node)} draw at {{}}, "
                f"through `{name}`."
            )
            aux = self.require(~_support_moves(law, name, u), Fault(text, node, refusal=True), aux)
        return aux

    def _check_proposal(self, node: Node, law: Distribution, proposal: Any, aux: Aux) -> Aux:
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
        aux = self.check_law(node, proposal, aux)
        return self.require(covers, Fault(text, node, refusal=True), aux)


def _support_moves(law: Distribution, name: str, like: Array) -> Array:
    """Whether probability flows across an end of the support as a parameter moves.

    The flow past a quantile is the density times the quantile's speed. If the support stays put
    it dies out in both tails.
    """
    tail = jnp.finfo(like.dtype).eps ** jnp.array([0.75, 0.5 if like.dtype.itemsize > 4 else 0.9])
    levels = jnp.concatenate([tail, 1 - tail, jnp.array([0.2, 0.5, 0.7])]).astype(like.dtype)
    value = getattr(law, name)

    def flow(level: Array) -> Array:
        def quantile(parameter: Array) -> Array:
            return jnp.asarray(with_parameter(law, name, parameter).inverse_cdf(level), like.dtype)

        direction = 1.0 + jnp.arange(value.size, dtype=value.dtype).reshape(value.shape)
        x, speed = jax.jvp(quantile, (value,), (direction,))
        return jnp.nan_to_num(jnp.abs(jnp.exp(law.log_prob(x)) * speed))

    flows = jax.vmap(flow)(levels)
    return flows[:4].max(0) > 100 * jnp.sqrt(tail[0]) * flows[4:].max(0)
