"""Finite differences: (f(theta + h, U) - f(theta - h, U)) / 2h, or the forward form."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ._analysis.run import Aux, Inputs, Run, substitute
from ._analysis.simulation import Simulation
from .ipa import IPA
from .rule import Estimator, Rule, tangent_only

CAVEAT = "Finite differences are biased, and the error bar leaves the bias out."


@dataclass(frozen=True, kw_only=True)
class FD(Estimator):
    """Finite differences. They apply to any model, and are biased.

    Args:
        step: The absolute step. By default it is relative to each parameter (or to 1, if that
            is 0): small where theta reaches no jump, 1% where it does, 5% without `common`.
        scheme: "central" or "forward".
        common: Whether both ends use the same uniforms (common random numbers).
    """

    name = "fd"
    step: float | None = None
    scheme: Literal["central", "forward"] = "central"
    common: bool = True

    def __post_init__(self) -> None:
        if self.step is not None and not (isinstance(self.step, Real) and 0 < self.step < math.inf):
            raise ValueError(f"step must be a positive number or None, but is {self.step!r}.")
        if self.scheme not in ("central", "forward"):
            raise ValueError(f'scheme must be "central" or "forward", but is {self.scheme!r}.')

    @property
    def composes(self) -> bool:
        return False

    @property
    def ends(self) -> list[float]:
        """The multiples of the step at which the model is run, besides 0."""
        return [1.0, -1.0] if self.scheme == "central" else [1.0]

    def steps(self, theta: Any, jumps: bool, xp: Any = jnp) -> Any:
        """The step for each parameter. `jumps` says whether theta reaches a jump."""
        relative = self._relative(jumps) * xp.where(theta == 0, 1, abs(theta))
        return relative if self.step is None else xp.full_like(theta, self.step)

    def slopes(self, value: Any, moved: Any, steps: Any) -> Any:
        """The difference quotients. `moved` has a row for each of each parameter's `ends`."""
        count = len(self.ends)
        lower = moved[1::2] if self.scheme == "central" else value
        return (moved[::count] - lower) / (count * steps.reshape(-1, *[1] * value.ndim))

    def reason(self, jumps: bool) -> str:
        step = f"{self.step:g}" if self.step else f"{self._relative(jumps):.1%} of each parameter"
        common = f"with{'' if self.common else 'out'} common random numbers"
        return f"{self.scheme} differences {common}, step {step}"

    def _relative(self, jumps: bool) -> float:
        return 0.05 if not self.common else 0.01 if jumps else 1e-3

    def obstacle(self, simulation: Simulation, leaf: int) -> str:
        return "the step is finite"

    def rule(self, simulation: Simulation, wrt: tuple[int, ...]) -> Rule:
        jumps, ends = bool(IPA().first_obstacle(simulation, wrt)), self.ends
        count = len(ends) * sum(var.size for var in simulation.variables(wrt))

        def replicate(inputs: Inputs, u: Array, spare: Array) -> tuple[Array, Aux]:
            theta, unravel = ravel_pytree([inputs[i] for i in wrt])
            inputs, at = lax.stop_gradient((inputs, theta))
            (value,), aux = Run(simulation).start(inputs, u)
            h = self.steps(at, jumps)

            def shifted(run: tuple[Array, Array | None]) -> tuple[Array, Array]:
                number, own = run
                i, end = jnp.divmod(number, len(ends))
                moved = substitute(inputs, wrt, unravel(at.at[i].add(jnp.array(ends)[end] * h[i])))
                (output,), seen = Run(simulation).start(moved, u if own is None else own)
                return output, seen.fault

            uniforms = None if self.common else spare.reshape(count, u.size)
            outputs, faults = lax.map(shifted, (jnp.arange(count), uniforms))
            value += jnp.sum(self.slopes(value, outputs, h) * tangent_only(theta)[:, None], axis=0)
            return value, aux.with_reruns(faults)

        return Rule(
            simulation,
            wrt,
            self.name,
            self.reason(jumps),
            replicate,
            spare=0 if self.common else count * simulation.u.size,
            caveat=CAVEAT,
            reruns="at theta moved by a step (a smaller `step` or the forward scheme may help)",
        )
