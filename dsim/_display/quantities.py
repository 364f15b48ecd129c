"""Named estimates with their intervals: what tables and plots are made from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from scipy.special import ndtri, stdtrit

from .names import flat
from .tables import Record, Table


def critical_value(level: float, dof: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
    p = (1 + level) / 2
    return float(ndtri(p) if dof == math.inf else stdtrit(dof, p))


def interval(centre: Any, stderr: Any, level: float, dof: float = math.inf) -> tuple[Any, Any]:
    t = critical_value(level, dof)
    with np.errstate(invalid="ignore"):
        low = jax.tree.map(lambda x, error: x - t * error, centre, stderr)
        return low, jax.tree.map(lambda x, error: x + t * error, centre, stderr)


@dataclass(frozen=True)
class Quantity(Sequence[Record]):
    """A vector of named estimates. As a sequence, it gives records with 95% intervals."""

    names: Sequence[str]
    estimate: Any
    stderr: Any
    dof: float = math.inf

    @classmethod
    def of(cls, names: Sequence[str], estimate: Any, stderr: Any, dof: float = math.inf) -> Self:
        """A quantity from two pytrees of one shape."""
        return cls(names, flat(estimate), flat(stderr), dof)

    @cached_property
    def ends(self) -> tuple[Any, Any]:
        return interval(self.estimate, self.stderr, 0.95, self.dof)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, i: Any) -> Any:
        return {
            "name": self.names[i],
            "estimate": self.estimate[i],
            "stderr": self.stderr[i],
            "low": self.ends[0][i],
            "high": self.ends[1][i],
        }


def estimates(*groups: Sequence[Record]) -> Table:
    return Table(("", "estimate", "std. error", "95% interval"), groups, _cells)


def _cells(row: Record) -> tuple[str, ...]:
    x, low, high = (rounded(row[key], row["stderr"]) for key in ("estimate", "low", "high"))
    bounded = math.isfinite(row["low"]) and math.isfinite(row["high"])
    return row["name"], x, two_digits(row["stderr"]), f"[{low}, {high}]" * bounded


def plus_minus(row: Record) -> str:
    """An estimate, and half of its interval."""
    if not math.isfinite(x := row["estimate"]):
        return str(x)
    half = (row["high"] - row["low"]) / 2
    return f"{rounded(x, half)} \N{PLUS-MINUS SIGN} {two_digits(half)}"


def two_digits(error: float) -> str:
    return "unknown" if math.isnan(error) else f"{error:#.2g}".rstrip(".") if error else "0"


def rounded(x: float, stderr: float) -> str:
    """x as text, rounded to the second digit of its standard error."""
    if not (math.isfinite(x) and math.isfinite(stderr)):
        return f"{x:.6g}"
    if stderr <= 1e-11 * abs(x):  # exact, but for rounding
        return f"{x:z.10g}"
    last = math.floor(math.log10(stderr)) - 1
    if -12 <= last <= 4:
        return f"{x:z.{max(0, -last)}f}"
    return f"{x:.{max(0, math.floor(math.log10(abs(x) or stderr)) - last)}e}"
