"""Smoothed perturbation analysis, derived from the model's own jumps.

Write u = Phi(z), and condition on all of z but its position t along a line, a standard normal.
A site is one scalar place at which the model can jump, and its coordinate g is the number that
decides the jump, as x - y does for x > y. If g crosses a boundary at t*, the derivative gains

    phi(t*) (f before t* - f after t*) dt*/dtheta,    with dt*/dtheta = -(dg/dtheta) / (dg/dt).

These terms, for all sites and crossings, are added to the pathwise derivative.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ...samplers.gaussian import ndtri
from .._analysis.divisors import find_divisors
from .._analysis.run import Aux, Branches, Inputs
from .._analysis.simulation import Simulation
from .._analysis.sites import Sites
from .._conditioning import given_draws
from ..errors import NotApplicableError
from ..ipa import IPA
from ..rule import Estimator, Rule, plain_run, recast, tangent_only
from .lines import tuning
from .terms import CHECKS, TOO_LATE, Path


@dataclass(frozen=True, kw_only=True)
class SPA(Estimator):
    """Smoothed perturbation analysis: the pathwise derivative, plus a term for each jump.

    Args:
        sites: Visit at most this many jumps for each output in one replication, chosen at random.
            `None` visits all. Each element of a comparison counts as one.
        search: "direct" assumes, and checks, that each jump is crossed once along a line. "full"
            looks for every crossing. By default, "direct" if its checks pass.
        conditional: Your own conditional expectation of the output, a function of the model's
            arguments. It is differentiated in the model's place, and must have the same mean.
    """

    name = "spa"
    _pace: ClassVar[float] = 1
    sites: int | None = 32
    search: Literal["direct", "full"] | None = None
    conditional: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.sites is not None and not (isinstance(self.sites, int) and self.sites > 0):
            raise ValueError(f"sites must be a positive integer or None, but is {self.sites!r}.")
        if self.search not in (None, "direct", "full"):
            raise ValueError(f'search must be "direct", "full" or None, but is {self.search!r}.')
        if not (self.conditional is None or callable(self.conditional)):
            raise TypeError(f"conditional must be a function, but is {self.conditional!r}.")

    @property
    def composes(self) -> bool:
        return self.conditional is None

    def variants(self) -> Sequence[Estimator]:
        direct, full = (replace(self, search=search) for search in ("direct", "full"))  # type: ignore[arg-type]
        quick = [recast(direct, _FrugalSPA), direct] if self.search != "full" else []
        return [*quick, full, recast(full, _CarefulSPA)] if self.search != "direct" else quick

    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        if self.conditional:
            simulation = simulation.sibling(self.conditional)
        if not (jump := Sites(simulation.bounded, [leaf]).obstacle):
            return None
        return (
            f"{simulation.names[leaf]} moves a jump that depends on {jump}, which SPA cannot follow"
        )

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        if self.conditional:
            return self._conditioned(simulation, simulation.sibling(self.conditional), wrt)
        return given_draws(self._rule, simulation, wrt, costly=isinstance(self, _FrugalSPA))

    def _rule(self, simulation: Simulation, wrt: tuple[int, ...], drawn: tuple[int, ...]) -> Rule:
        sites = Sites(simulation.bounded, wrt)
        if sites.obstacle:
            obstacle = self.first_obstacle(simulation, wrt) or f"theta moves {sites.obstacle}"
            raise NotApplicableError(f"SPA may be biased: {obstacle}.")
        if not sites.moving:
            return replace(IPA().rule(simulation, wrt), method=self.name)
        simulation, direct = sites.simulation, self.search == "direct"
        if direct and (sites.lattice & sites.smoothed)[: sites.moving].any():
            raise NotApplicableError("SPA must search in full for the steps of a count or `floor`.")
        if drawn and not simulation.random.issuperset(n.outputs[0] for n in sites.moved):
            raise NotApplicableError(
                "SPA cannot condition on the slow draws: a jump depends on no other draw."
            )
        most = self.sites * simulation.output.size if self.sites else sites.moving
        visits = min(most, sites.moving) if sites.smoothed[: sites.moving].any() else 0
        smooth = simulation.flow.downstream(simulation.variables(wrt))
        divisors = find_divisors(simulation, smooth)
        backwards = not any(node.name == "while" for node in simulation.around)

        def replicate(given: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
            inputs, constants = given[: len(simulation.inputs)], given[len(simulation.inputs) :]
            z = ndtri(u)
            value, _, _, aux = sites.read_normal(inputs, z, divisors)
            path = Path(sites, wrt, drawn, lax.stop_gradient(inputs), z, backwards, constants)
            terms, crossings, checks = path.jump_terms(spare.reshape(visits, 5), direct, self._pace)
            moves = tangent_only(ravel_pytree([inputs[i] for i in wrt])[0])
            weight = jnp.sum(crossings.rate * moves, axis=1)
            branches = Branches(value, weight, crossings.before, crossings.after)
            # This equals `branches.joined()`, but does not need every crossing in memory.
            value += jnp.sum(terms * moves, axis=1)
            return value, aux._replace(checks=checks, branches=branches)

        some = f"{visits} of {sites.moving} jumps, at random" if 0 < visits < sites.moving else ""
        jumps = some or ("the jump" if sites.moving == 1 else f"each of {sites.moving} jumps")
        how = "along one line" if direct else "at every crossing of a random line"
        return Rule(
            simulation,
            wrt,
            self.name,
            f"the pathwise derivative, plus a term for {jumps}, {how}",
            replicate,
            spare=5 * visits,
            smooth=smooth,
            divisors=divisors,
            tuning=tuning(sites, direct, backwards) if visits else None,
            checks=CHECKS + (TOO_LATE,) * bool(simulation.window),
            jumps=sites.moving,
        )

    def _conditioned(self, model: Simulation, smoothed: Simulation, wrt: tuple[int, ...]) -> Rule:
        """The rule for the user's conditional expectation `smoothed`, with its residual."""
        if smoothed.output.size != model.output.size:
            raise ValueError(
                f"conditional returns {smoothed.output.size} numbers, and the model "
                f"{model.output.size}. Return the same structure."
            )
        rule = replace(self, conditional=None).rule(smoothed, wrt)

        def replicate(inputs: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
            value, aux = rule.replicate(inputs, u, spare)
            raw, _ = plain_run(model)(lax.stop_gradient(inputs[: len(model.inputs)]), u, spare)
            return value, aux._replace(residual=(raw - lax.stop_gradient(value),))

        reason = f"on your conditional expectation, {rule.reason}"
        own = rule.tuning and rule.tuning._replace(key=object())
        return replace(rule, replicate=replicate, reason=reason, tuning=own)


class _FrugalSPA(SPA):
    """SPA conditional on the draws that are slow to make (see `given_draws`)."""


class _CarefulSPA(SPA):
    """SPA with denser probes, for an argument that turns twice within a standard deviation."""

    _pace = 8
