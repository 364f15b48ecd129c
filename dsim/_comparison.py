"""Several estimators side by side on one model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ._api import budget_for, differentiate, posed, posed_chain
from ._chain import Goal
from ._chains.estimation import goal_of
from ._checks.diagnostics import Severity, warn
from ._checks.failures import MethodError, ReplicationError
from ._display.canvas import caption, first_of
from ._display.derivatives import derivatives
from ._display.plots import draw_costs, draw_rivals, draw_words
from ._display.quantities import rounded, two_digits
from ._display.result import Result
from ._display.tables import Note, Record, Table
from ._engine.budget import Budget
from ._model import Model
from ._results import Gradient
from ._trace.arguments import check_method
from ._trace.problem import Problem
from .estimators import IPA
from .estimators._methods import METHODS
from .estimators.errors import NotApplicableError
from .estimators.rule import Estimator
from .samplers.streams import subkey

_DISAGREES = 4.5
_MOST_ROWS = 40  # in a picture, and at either end of a table
_COSTS = {"variance": "variance of one replication", "work_normalised_variance": "variance x time"}
_LEGEND = f"gap: to the best other method, in standard errors; ! marks more than {_DISAGREES}."
_HEADER = "", "method", "estimate", "std. error", "variance", "seconds", "var x time", "gap"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Row(Result):
    """One method in a comparison. If it does not apply, all but `note` is `None`.

    Attributes:
        result: Its estimate; `result.seconds` leaves out compilation and pilots.
        note: Why it does not apply, or what to beware of.
        variance: The variance of one replication, shaped like the gradient.
        work_normalised_variance: The squared standard error times the seconds. Less is better.
        disagreement: The gap to the most precise trusted method among the others, in standard
            errors of that gap.
    """

    note: str
    result: Gradient | None = None
    variance: Any = None
    work_normalised_variance: Any = None
    disagreement: Any = None

    def plot(self, ax: Any = None, *, of: str | None = None) -> Any:
        """Draws its result, and returns the matplotlib axes."""
        if not self.result:
            return draw_words(ax, "The method does not apply: print its note.")
        ax = self.result.plot(ax, of=of)
        caption(ax, [self.note] * bool(self.note))
        return ax

    def _describe(self) -> Iterator[Table | Note]:
        return Comparison({self.result.method if self.result else "This method": self})._describe()

    def _records(self, method: str) -> list[Record]:
        if not self.result:
            return []
        value, shared = self.result.value, {"method": method, "seconds": self.result.seconds}
        columns = {key: derivatives(value, getattr(self, key)) for key in (*_COSTS, "disagreement")}
        return [
            {**record, **shared, **{key: x[i] for key, x in columns.items()}}
            for i, record in enumerate(self.result._quantity("grad"))
        ]


class Comparison(Result, Mapping[str, Row]):
    """A row for each method, by name. `print` and notebooks show them as a table."""

    def __init__(self, rows: dict[str, Row]) -> None:
        self._rows = rows

    def __getitem__(self, name: str) -> Row:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def plot(self, ax: Any = None, *, of: str = "grad") -> Any:
        """Draws the methods side by side for each derivative, and returns the matplotlib axes.

        Args:
            ax: The axes to draw on. By default those of a new figure.
            of: "grad" for the estimates with their 95% intervals, "variance", or
                "work_normalised_variance".
        """
        if of not in (known := ["grad", *_COSTS]):
            raise ValueError(f"of must be one of {known}, but is {of!r}.")
        if not (groups := self._by_derivative()):
            return draw_words(ax, "No method applies: print the result.")
        shown = groups[: max(1, _MOST_ROWS // len(groups[0]))]
        doubted = [name for name, row in self.items() if row.result and row.note]
        if of == "grad":
            ax = draw_rivals(ax, shown, doubted)
        else:
            ax = draw_costs(ax, shown, doubted, of, _COSTS[of])
        absent = ", ".join(name for name, row in self.items() if not row.result)
        remarks = "hollow: see its note" * bool(doubted), absent and f"not applicable: {absent}"
        caption(ax, (), *remarks, first_of(len(shown), len(groups), "derivatives"))
        return ax

    def _attributes(self) -> dict[str, Any]:
        return {"methods": self._rows}

    def _by_derivative(self) -> list[tuple[Record, ...]]:
        columns = (row._records(name) for name, row in self.items() if row.result)
        return list(zip(*columns, strict=True))

    def _describe(self) -> Iterator[Table | Note]:
        if groups := self._by_derivative():
            count, records = len(groups[0]), [record for group in groups for record in group]
            cells = partial(_cells, first=records[0]["method"])
            yield Table(_HEADER, [records], cells, most=2 * count * max(1, _MOST_ROWS // count))
            yield Note(_LEGEND)
        for name, row in self.items():
            if row.note:
                yield Note(f"{name}: {row.note}", warns=bool(row.result))


def _cells(row: Record, first: str) -> tuple[str, ...]:
    gap = row["disagreement"]
    distance = f"{gap:.1f}" if gap < 1e4 else f"{gap:.0e}"
    return (
        row["name"] * (row["method"] == first),
        row["method"],
        rounded(row["estimate"], row["stderr"]),
        two_digits(row["stderr"]),
        f"{row['variance']:.3g}",
        f"{row['seconds']:.3f}",
        f"{row['work_normalised_variance']:.1e}",
        "" if np.isnan(gap) else "! " * bool(gap > _DISAGREES) + distance,
    )


def compare(
    model: Model | Goal,
    theta: Any,
    *,
    methods: Sequence[str | Estimator] | Mapping[str, str | Estimator] | None = None,
    n: int | None = None,
    seed: Any = 0,
    wrt: Any = None,
    args: tuple = (),
    rtol: float | None = None,
    atol: float | None = None,
    sampling: str = "mc",
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Comparison:
    """Run several estimators on independent replications, and tabulate them.

    A method that does not apply, or that may be biased, says why in its row. The other keywords
    are those of `gradient`.

    Args:
        methods: A list of names or estimators, or a dict that labels them. By default all,
            but GLR and SPA only if theta reaches a jump.
    """
    estimators = _labelled(list(METHODS) if methods is None else methods)
    budget = budget_for(model, n, seed, sampling, rtol, atol, progress, devices, dtype)
    rows, trusted, failures = {}, {}, []
    if methods is None and not _jumps(model, theta, args, budget, wrt):
        del estimators["glr"], estimators["spa"]
    for number, (name, estimator) in enumerate(estimators.items()):
        own = replace(budget, key=subkey(budget.key, number))
        try:
            result, diagnostics, caveats = differentiate(
                model, theta, args, wrt, estimator, own, None
            )
        except (NotApplicableError, ReplicationError, MethodError) as error:
            rows[name] = Row(note="not applicable. " + str(error))
            failures += [error] * (not isinstance(error, NotApplicableError))
            continue
        except KeyboardInterrupt:
            if not rows:
                raise
            break
        rows[name] = _row(result, caveats)
        if all(t.severity < Severity.WILD for t in diagnostics) and not caveats:
            trusted[name] = result
        if result.stopped == "interrupt":
            break
    if failures and not any(row.result for row in rows.values()):
        raise failures[0]
    if len(rows) < len(estimators) or any(
        row.result and row.result.stopped == "interrupt" for row in rows.values()
    ):
        warn("Interrupted. The table holds what was done.", UserWarning)
    for name, row in rows.items():
        if row.result:
            others = [result for other, result in trusted.items() if other != name]
            rows[name] = replace(row, disagreement=_disagreement(row.result, others))
    return Comparison(rows)


def _jumps(model: Any, theta: Any, args: Any, budget: Budget, wrt: Any) -> bool:
    """Whether theta moves a jump, so that IPA does not apply."""

    def blocks_ipa(problem: Problem) -> bool:
        return any(problem.obstacle(IPA(), leaf) for leaf in problem.wrt)

    if goal_of(model):
        with posed_chain(model, theta, args, budget, wrt) as chain_problem:
            return blocks_ipa(chain_problem.linked(IPA(), 1))
    with posed(model, theta, args, budget, wrt) as problem:
        return blocks_ipa(problem)


def _labelled(methods: Any) -> dict[str, Estimator | None]:
    if isinstance(methods, str | Estimator):
        methods = [methods]
    if not methods:
        raise ValueError(f"methods is empty. Choose among {list(METHODS)}.")
    if isinstance(methods, Mapping):
        return {str(name): check_method(method) for name, method in methods.items()}
    labelled: dict[str, Estimator | None] = {}
    for estimator in map(check_method, methods):
        name = estimator.name if estimator else "auto"
        repeats = sum(other.partition(" ")[0] == name for other in labelled)
        labelled[f"{name} {repeats + 1}" if repeats else name] = estimator
    return labelled


def _row(result: Gradient, caveats: list[str]) -> Row:
    return Row(
        note=" ".join(filter(None, [*caveats, *result.warnings])),
        result=result,
        variance=jax.tree.map(lambda error: error**2 * result.n, result.grad_stderr),
        work_normalised_variance=jax.tree.map(lambda e: e**2 * result.seconds, result.grad_stderr),
    )


def _disagreement(result: Gradient, others: list[Gradient]) -> Any:
    def gap(x: Any, error: Any, *pairs: Any) -> Any:
        if not pairs:
            return np.full_like(x, np.nan)[()]
        values, errors = np.array(pairs[::2]), np.array(pairs[1::2])
        best = np.take_along_axis(values, errors.argmin(axis=0)[None, ...], axis=0)[0]
        noise = np.hypot(error, errors.min(axis=0)) + 1e-9 * (abs(x) + abs(best)) + 1e-300
        return abs(x - best) / noise

    pairs = (tree for other in others for tree in (other.grad, other.grad_stderr))
    return jax.tree.map(gap, result.grad, result.grad_stderr, *pairs)
