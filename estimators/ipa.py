"""Infinitesimal perturbation analysis: d E f(theta, U) = E df(theta, U).

This is JAX's own derivative of the model at fixed uniforms U. It is biased if theta reaches a jump.
"""

from dataclasses import dataclass

from ._analysis.divisors import find_divisors
from ._analysis.jumps import describe
from ._analysis.simulation import Simulation
from .rule import Estimator, Mode, Rule, plain_run


@dataclass(frozen=True, kw_only=True)
class IPA(Estimator):
    """The pathwise derivative, unbiased where the output is Lipschitz in theta along each path.

    Args:
        mode: "forward" or "reverse" differentiation. By default, whichever is cheaper.
    """

    name = "ipa"
    mode: Mode | None = None

    def __post_init__(self) -> None:
        if self.mode not in (None, "forward", "reverse"):
            raise ValueError(f'mode must be "forward", "reverse" or None, but is {self.mode!r}.')

    def obstacle(self, simulation: Simulation, leaf: int) -> str | None:
        jumps = simulation.jumps.reach(simulation.variables([leaf]), {}).jumps
        return f"{simulation.names[leaf]} reaches {describe(jumps[0])}" if jumps else None

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        obstacle = self.first_obstacle(simulation, wrt)
        smooth = simulation.flow.downstream(simulation.variables(wrt))
        divisors = find_divisors(simulation, smooth)
        return Rule(
            simulation,
            wrt,
            self.name,
            "the pathwise derivative" + ("" if obstacle else "; theta reaches no jump"),
            plain_run(simulation, divisors),
            smooth=smooth,
            divisors=divisors,
            bias=f"IPA may be biased: {obstacle}." if obstacle else "",
            mode=self.mode,
        )
