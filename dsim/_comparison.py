"""Several estimators side by side on one model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ._api import budget_for, differentiate, posed, staged
from ._arguments import check_method
from ._chain import Goal
from ._chains.estimation import goal_of
from ._chains.journey import MethodError
from ._means.diagnostics import Severity, warn
from ._means.failures import ReplicationError
from ._model import Model
from ._problem import Problem
from ._results import Gradient, derivative_rows
from ._tables import paragraph, rounded, table
from .estimators import IPA, METHODS
from .estimators.errors import NotApplicableError
from .estimators.rule import Estimator
from .samplers.streams import subkey

_DISAGREES = 4.5


@dataclass(frozen=True, kw_only=True, eq=False)
class Row:
    """One method in a comparison. If it does not apply, all but `note` is `None`.

    Attributes:
        result: Its estimate; `result.seconds` leaves out compilation and pilots.
        note: Why it does not apply, or what to beware of.
        variance: Of one replication, shaped like the gradient.
        work_normalised_variance: The squared standard error times the seconds. Less is better.
        disagreement: The gap to the most precise trusted method among the others, in standard
            errors of that gap.
    """

    note: str
    result: Gradient | None = None
    variance: Any = None
    work_normalised_variance: Any = None
    disagreement: Any = None


class Comparison(Mapping[str, Row]):
    """A row for each method, by name. `print` shows them as a table."""

    def __init__(self, rows: dict[str, Row]) -> None:
        self._rows = rows

    def __getitem__(self, name: str) -> Row:
        return self._rows[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        header = (
            "",
            "method",
            "estimate",
            "std. error",
            "variance",
            "seconds",
            "var x time",
            "gap",
        )
        columns = [list(_cells(name, row, row.result)) for name, row in self.items() if row.result]
        lines = (
            (cells[0] * (i == 0), *cells[1:])
            for group in zip(*columns, strict=True)
            for i, cells in enumerate(group)
        )
        notes = [paragraph(f"{name}: {row.note}") for name, row in self.items() if row.note]
        legend = (
            f"gap: to the best other method, in standard errors; ! marks more than {_DISAGREES}."
        )
        return "\n".join([table(header, lines, most=80), legend, *notes] if columns else notes)


def _cells(method: str, row: Row, result: Gradient) -> Iterator[tuple[str, ...]]:
    trees = result.grad, result.grad_stderr, row.variance, row.work_normalised_variance
    for name, x, stderr, variance, cost, gap in derivative_rows(
        result.value, *trees, row.disagreement
    ):
        flagged = "" if np.isnan(gap) else f"{'! ' * bool(gap > _DISAGREES)}{gap:.1f}"
        numbers = f"{stderr:#.2g}", f"{variance:.3g}", f"{result.seconds:.3f}", f"{cost:.1e}"
        yield name, method, rounded(x, stderr), *numbers, flagged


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
) -> Comparison:
    """Run several estimators on independent replications, and tabulate them.

    A method that does not apply, or that may be biased, says why in its row. The other keywords
    are those of `gradient`.

    Args:
        methods: A list of names or estimators, or a dict that labels them. By default all,
            but GLR and SPA only if theta reaches a jump.
    """
    estimators = _labelled(list(METHODS) if methods is None else methods)
    budget = budget_for(model, n, seed, sampling, rtol, atol, progress)
    rows, trusted, failures = {}, {}, []
    if methods is None and not _jumps(model, theta, args, wrt):
        del estimators["glr"], estimators["spa"]
    for number, (name, estimator) in enumerate(estimators.items()):
        own = replace(budget, key=subkey(budget.key, number))
        try:
            result, troubles, caveats = differentiate(model, theta, args, wrt, estimator, own, None)
        except (NotApplicableError, ReplicationError, MethodError) as error:
            rows[name] = Row(note="not applicable. " + str(error))
            failures += [error] * (not isinstance(error, NotApplicableError))
            continue
        except KeyboardInterrupt:
            if not rows:
                raise
            break
        rows[name] = _row(result, caveats)
        if all(t.severity < Severity.WILD for t in troubles) and not caveats:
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


def _jumps(model: Any, theta: Any, args: Any, wrt: Any) -> bool:
    def blocks_ipa(problem: Problem) -> bool:
        return any(problem.obstacle(IPA(), leaf) for leaf in problem.wrt)

    if goal_of(model):
        with staged(model, theta, args, wrt) as stages:
            return blocks_ipa(stages.linked(IPA(), 1))
    with posed(model, theta, args, wrt) as problem:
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
