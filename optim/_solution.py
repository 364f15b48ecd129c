"""What a search returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from .._display.names import flat, labels
from .._display.quantities import Quantity, estimates, interval, rounded, two_digits
from .._display.result import Result
from .._display.tables import Note, Record, Table
from ._paths import draw_paths


class ConvergenceWarning(UserWarning):
    """A search failed, or its result may not be an optimum."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Solution(Result):
    """The end of a search. Pass it as `resume` to go on.

    Attributes:
        theta: The average of the later half of the iterates; after a failure, the last good one.
        theta_stderr: Its standard error as an estimate of the local optimum. It is 0 at a bound
            that holds firmly, infinite where the objective is flat, and NaN if unknown.
        value: The objective at `theta`, from fresh samples.
        value_stderr: Its standard error.
        path: The iterates, from the start, shaped like theta with one more axis in front.
        multipliers: By how much the optimum improves, per unit that each constraint is eased.
        stopped: "steps", "tolerance", "interrupt", "diverged" or "failed".
        reason: The same in words, with the cause of a failure.
        warnings: The texts of the warnings that apply to it.
        seconds: The time that the call took, with any compilation.
    """

    theta: Any
    theta_stderr: Any
    value: float
    value_stderr: float
    path: Any
    multipliers: Any
    steps: int
    stopped: str
    reason: str
    warnings: tuple[str, ...]
    seconds: float
    _sign: int = 1
    _resume: Any = field(default=None)

    def theta_ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of a normal interval for each entry of the optimum, each shaped like `theta`."""
        return interval(self.theta, self.theta_stderr, level)

    def value_ci(self, level: float = 0.95) -> tuple[float, float]:
        """The ends of a normal interval for the objective at `theta`."""
        return interval(self.value, self.value_stderr, level)

    def plot(self, ax: Any = None) -> Any:
        """Draws the path of the first ten parameters, and their averages with 95% intervals.

        Args:
            ax: Matplotlib axes, which are returned; or one for each parameter.
        """
        return self._plot([self], ax)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_resume": None}  # compiled code cannot be stored

    def _describe(self) -> Iterator[Table | Note]:
        yield estimates(*self._values(), self._parameters())
        yield Note(self.reason, warns=self.reason in self.warnings)
        if np.isfinite(multipliers := flat(self.multipliers)).any():
            yield Note(f"Multipliers: {', '.join(f'{x:.3g}' for x in multipliers)}.")
        yield Note(self._effort())
        yield from (Note.warning(text) for text in self.warnings if text != self.reason)

    def _values(self) -> Iterator[Quantity]:
        yield Quantity.of(["value"], self.value, self.value_stderr)

    def _parameters(self) -> Quantity:
        return Quantity.of(labels("theta", self.theta), self.theta, self.theta_stderr)

    def _effort(self) -> str:
        return f"It ran for {self.seconds:.2f} s."

    def _plot(self, runs: Sequence["Solution"], ax: Any) -> Any:
        averaged = None if self.stopped in ("diverged", "failed") else [self.steps // 2, self.steps]
        paths = [run.path for run in runs]
        return draw_paths(ax, paths, self._parameters(), averaged, self.warnings)


S = TypeVar("S", bound=Solution)


class Solutions(Result, tuple[S, ...], Generic[S]):
    """One result for each start. Pass it as `resume` to go on with them all."""

    @property
    def best(self) -> S:
        """The one with the best value, among those with no warning if there are any."""
        return min(self, key=lambda x: (np.isnan(x.value), bool(x.warnings), x._sign * x.value))

    def plot(self, ax: Any = None) -> Any:
        """As for one result, with every path and the averages of the best."""
        return self.best._plot(self, ax)

    def _attributes(self) -> dict[str, Any]:
        return {"best": self.index(self.best), "runs": list(self)}

    def _describe(self) -> Iterator[Table | Note]:
        runs = [
            {"run": i, "value": x.value, "stderr": x.value_stderr, "steps": x.steps}
            | {"stopped": x.stopped, "warnings": len(x.warnings)}
            for i, x in enumerate(self)
        ]
        header = "run", "value", "std. error", "steps", "stopped", "warnings"
        yield Table(header, [runs], _run_cells, most=10)
        yield Note(f"The best of {len(self)} runs is run {self.index(self.best)}:")
        yield from self.best._describe()


def _run_cells(run: Record) -> tuple[str, ...]:
    value = rounded(run["value"], run["stderr"]), two_digits(run["stderr"])
    return str(run["run"]), *value, f"{run['steps']:,}", run["stopped"], str(run["warnings"])
