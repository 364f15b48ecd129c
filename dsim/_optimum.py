"""What `minimize` and `maximize` return."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ._results import Estimate
from ._tables import entries, label, paragraph, rounded, table
from .optim import Solution
from .optim._uncertainty import Z95


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Solution):
    """A `dsim.optim.Solution` for a model. `print` shows it as a table.

    Attributes:
        constraints: An `Estimate` of the mean of each at `theta`, from fresh replications.
        multipliers: One for each limit: a constraint's `at_most`, then its `at_least`. They are
            NaN for a quantile or a long-run mean.
        n: The replications that the steps took, without those for pilots and error bars.
        batch: The replications of a step, at each of its points.
        method: The gradient's estimator, or several joined by "+".
        search_seconds: The part of `seconds` until the last step, before error bars and value.
    """

    constraints: tuple[Estimate | None, ...]
    n: int
    batch: int
    method: str
    search_seconds: float

    def _rows(self) -> Iterator[tuple]:
        yield "value", self.value, self.value_stderr
        for i, found in enumerate(self.constraints):
            for path, index, *numbers in entries(found.value, found.value_stderr) if found else ():
                yield f"constraint {i} {label('', path, index)}".strip(), *numbers
        for path, index, *numbers in entries(self.theta, self.theta_stderr):
            yield label("theta", path, index), *numbers

    def __repr__(self) -> str:
        def cells(name: str, x: float, stderr: float) -> tuple[str, ...]:
            if not np.isfinite(stderr):
                return name, f"{x:.6g}", "unknown" if np.isnan(stderr) else "inf", ""
            low, high = (rounded(x + z * stderr, stderr) for z in (-Z95, Z95))
            return name, rounded(x, stderr), f"{stderr:#.2g}" if stderr else "0", f"[{low}, {high}]"

        header = ("", "estimate", "std. error", "95% interval")
        notes = [
            self.reason,
            f"{self.method.upper()}, {self.n:,} replications in {self.seconds:.2f} s.",
            *(f"Warning: {text}" for text in self.warnings if text != self.reason),
        ]
        rows = (cells(*row) for row in self._rows())
        return "\n".join([table(header, rows), *map(paragraph, notes)])
