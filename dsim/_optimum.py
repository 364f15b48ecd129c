"""What `minimize` and `maximize` return."""

from collections.abc import Iterator
from dataclasses import dataclass

from ._display.quantities import Quantity
from ._results import Estimate
from .optim import Solution


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Solution):
    """A `dsim.optim.Solution` for a model. `print` shows it as a table.

    Attributes:
        constraints: An `Estimate` of the mean of each at `theta`, from fresh replications.
        multipliers: One for each limit: a constraint's `at_most`, then its `at_least`. They are
            NaN for a quantile or a long-run mean.
        n: The replications that the steps took, without those for pilots and error bars.
        batch: The replications of a step, at each of its points.
        method: The gradient's estimator, or several joined by "+". "fd" stands for the
            differences that a staircase takes.
        search_seconds: The part of `seconds` until the last step, before error bars and value.
    """

    constraints: tuple[Estimate | None, ...]
    n: int
    batch: int
    method: str
    search_seconds: float

    def _values(self) -> Iterator[Quantity]:
        yield from super()._values()
        for i, found in enumerate(self.constraints):
            if found:
                yield found._titled(f"constraint {i}", found.value, found.value_stderr)

    def _effort(self) -> str:
        return f"{self.method.upper()}, {self.n:,} replications in {self.seconds:.2f} s."
