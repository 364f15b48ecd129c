"""What `sweep` returns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from ._display.canvas import caption, shortened
from ._display.names import flat, labels
from ._display.plots import draw_curves
from ._display.quantities import Quantity, estimates
from ._display.result import Result
from ._display.tables import Note, Record, Table
from ._results import Gradient

_COLUMNS = "point", "name", "estimate", "stderr", "low", "high", "n", "method", "warnings"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Sweep(Result, Sequence[Record]):
    """A tidy table, as a sequence of rows: `pandas.DataFrame(sweep)` takes it.

    There is a row for each point and each number estimated there. Its columns are `point`, the
    parameters, `name` (such as "value" or "d/d rate"), `estimate`, `stderr`, the ends `low` and
    `high` of the 95% interval, `n`, `method` and `warnings`.

    Attributes:
        thetas: The points.
        results: A `Gradient` for each, or `None` if it failed.
        errors: The error's text for each point that failed, by its number.
        warnings: The texts of the warnings, each with the points that it applies to.
        seconds: The time that the call took, with any compilation.
    """

    thetas: tuple[Any, ...]
    results: tuple[Gradient | None, ...]
    errors: dict[int, str]
    warnings: tuple[str, ...]
    seconds: float

    @property
    def value(self) -> Any:
        """The `value` of each point, stacked along a new first axis."""
        return self._stacked("value")

    @property
    def value_stderr(self) -> Any:
        """The standard errors of `value`."""
        return self._stacked("value_stderr")

    @property
    def grad(self) -> Any:
        """The `grad` of each point, stacked along a new first axis."""
        return self._stacked("grad")

    @property
    def grad_stderr(self) -> Any:
        """The standard errors of `grad`."""
        return self._stacked("grad_stderr")

    def plot(self, ax: Any = None, *, of: str = "value", along: str | None = None) -> Any:
        """Draws curves with their 95% bands, and returns the matplotlib axes.

        Args:
            ax: The axes to draw on. By default those of a new figure.
            of: "value" or "grad".
            along: The parameter for the x axis, by default the one that takes the most values.
                Each combination of the others gets curves of its own, if the points form a grid.
        """
        if of not in ("value", "grad"):
            raise ValueError(f'of must be "value" or "grad", but is {of!r}.')
        if along is not None and along not in self._parameters:
            raise ValueError(f"along must be one of {list(self._parameters)}, but is {along!r}.")
        columns = self._parameters or {"point": np.arange(len(self.thetas))}
        along = along or max(columns, key=lambda name: len(set(columns[name])))
        x, others = columns[along], [name for name in self._varying if name != along]
        groups: dict[str, list[int]] = {}
        for i in np.argsort(x, kind="stable"):
            groups.setdefault(", ".join(f"{k} = {columns[k][i]:g}" for k in others), []).append(i)
        if len({tuple(x[points]) for points in groups.values()}) > 1:  # no grid, but one path
            groups = {"": list(range(len(x)))}
        each = [result._quantity(of) for result in self._filled]
        own = each[0].names if len(each[0]) > 1 or len(groups) == 1 else [""]
        names = [", ".join(filter(None, [name, group])) for name in own for group in groups]
        order = np.array(list(groups.values()))
        estimate, stderr = (
            np.array([getattr(q, key) for q in each]).T[:, order] for key in ("estimate", "stderr")
        )
        curves = Quantity.of(names, estimate, stderr, min(q.dof for q in each))
        title = (
            each[0].names[0] if len(each[0]) == 1 else "value" if of == "value" else "derivative"
        )
        ax, remark = draw_curves(ax, x[order[0]], shortened(along), curves, names, title)
        caption(ax, self.warnings, remark)
        return ax

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, i: Any) -> Any:
        return self._rows[i]

    @cached_property
    def _filled(self) -> list[Gradient]:
        """The results, with one of NaN for each point that failed."""
        some = next(filter(None, self.results))
        names = "value", "value_stderr", "grad", "grad_stderr"
        blank = {name: jax.tree.map(lambda x: x * np.nan, getattr(some, name)) for name in names}
        return [
            result or replace(some, **blank, n=0, method="", warnings=(self.errors[i],))
            for i, result in enumerate(self.results)
        ]

    def _stacked(self, name: str) -> Any:
        return jax.tree.map(lambda *x: np.stack(x), *(getattr(each, name) for each in self._filled))

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        """A column for each scalar of theta, and for each entry of an array that varies."""
        first, columns = self.thetas[0], np.array(list(map(flat, self.thetas))).T
        scalar = flat(jax.tree.map(lambda x: np.full(np.shape(x), not np.ndim(x)), first))
        return {
            f"theta.{name}" if name in _COLUMNS else name: x
            for name, x, alone in zip(labels("theta", first), columns, scalar, strict=True)
            if alone or (x != x[0]).any()
        }

    @property
    def _varying(self) -> list[str]:
        return [name for name, x in self._parameters.items() if (x != x[0]).any()]

    @cached_property
    def _rows(self) -> list[Record]:
        return [
            {"point": i, **{name: x[i] for name, x in self._parameters.items()}, **record}
            | {"n": result.n, "method": result.method, "warnings": " ".join(result.warnings)}
            for i, result in enumerate(self._filled)
            for quantity in result._quantities()
            for record in quantity
        ]

    def _describe(self) -> Iterator[Table | Note]:
        usual, shown = estimates(), self._varying[:4]

        def cells(row: Record) -> tuple[str, ...]:
            return str(row["point"]), *(f"{row[name]:g}" for name in shown), *usual.cells(row)

        yield Table(("point", *shown, *usual.header), [self._rows], cells)
        found = list(filter(None, self.results))
        methods = ", ".join(dict.fromkeys(result.method.upper() for result in found))
        counts = " to ".join(dict.fromkeys(f"{f(r.n for r in found):,}" for f in (min, max)))
        yield Note(
            f"{methods}: {len(self.thetas):,} points with {counts} replications each, on common "
            f"random numbers, in {self.seconds:.2f} s."
        )
        yield from map(Note.warning, self.warnings)
