"""What SF and MVD share: they differentiate the laws of draws, not their values.

A held draw keeps its value as theta moves, and a score or a weak derivative accounts for the change
in its law. Only fresh draws (see `freshness.py`) can be held. Everything else is differentiated
along the path, including the parameters of the held laws.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from ._analysis.jumps import Held, Reach, describe, form_of, parameter_at
from ._analysis.simulation import Simulation
from ._ir.flow import Edge
from ._ir.program import Node, Var
from ._ir.source import location
from .errors import NotApplicableError
from .rule import Estimator


@dataclass(frozen=True, kw_only=True)
class Distributional(Estimator):
    """The base of SF and MVD. `hold` selects all fresh draws, or those that lead to a jump."""

    hold: Literal["all", "needed"] = "all"

    def __post_init__(self) -> None:
        if self.hold not in ("all", "needed"):
            raise ValueError(f'hold must be "all" or "needed", but is {self.hold!r}.')

    @abstractmethod
    def blocked(self, node: Node) -> tuple[str, ...]:
        """The parameters of a draw's law that the method cannot differentiate."""

    def cannot_hold(self, simulation: Simulation, node: Node) -> str | None:
        """Why a draw cannot be held, as the end of a sentence; or `None` if it can."""
        if node in simulation.fresh:
            return None
        return (
            "is not known to get uniforms of its own: a part of `u`, unchanged, used nowhere else"
        )

    def held(self, simulation: Simulation, wrt: Sequence[int]) -> Held:
        """The draws to hold, each with its `blocked` parameters."""
        holdable = {
            node: self.blocked(node)
            for node in simulation.draws
            if not self.cannot_hold(simulation, node)
        }
        if self.hold == "all":
            return holdable
        return simulation.jumps.needed(simulation.variables(wrt), holdable)

    def moved(self, simulation: Simulation, wrt: Sequence[int]) -> set[Var]:
        return simulation.flow.along_reals(simulation.variables(wrt), self.held(simulation, wrt))

    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        held = self.held(simulation, [leaf])
        reach = simulation.jumps.reach(simulation.variables([leaf]), held)
        if not reach.jumps:
            return None
        return f"{simulation.names[leaf]} {self._explain(simulation, held, reach, reach.jumps[0])}"

    def _explain(self, simulation: Simulation, held: Held, reach: Reach, jump: Edge) -> str:
        if jump.node in held:
            return (
                f"moves the support of the {form_of(jump.node)} draw at {location(jump.node)}, "
                f"through `{parameter_at(jump)}`"
            )
        on_the_way = simulation.flow.upstream(
            [jump.source], lambda edge: edge.source in reach.smooth
        )
        for node in simulation.draws:
            passed = node is jump.node or node.outputs[0] in on_the_way
            if (
                passed
                and node.inputs[0] in simulation.random
                and (why := self.cannot_hold(simulation, node))
            ):
                draw = (
                    "it" if node is jump.node else f"the {form_of(node)} draw at {location(node)}"
                )
                return f"reaches {describe(jump)}, and {draw} {why}"
        return f"reaches {describe(jump)} directly, not through a law"

    def reach(self, simulation: Simulation, wrt: Sequence[int]) -> Reach:
        """What theta reaches once the draws are held. Raises if that includes a jump."""
        if obstacle := self.first_obstacle(simulation, wrt):
            raise NotApplicableError(f"{self.name.upper()} may be biased: {obstacle}.")
        return simulation.jumps.reach(simulation.variables(wrt), self.held(simulation, wrt))


def summary(simulation: Simulation, reach: Reach, what: str) -> str:
    """In a few words, which laws are held and whether a pathwise term remains."""
    if not reach.parameters:
        return "theta enters no draw that can be held, so this is the pathwise derivative"
    laws = " and ".join(dict.fromkeys(str(form_of(node)) for node in reach.parameters))
    rest = ", IPA for the rest" if simulation.output in reach.smooth else ""
    return f"{what} of the {laws} draws{rest}"
