"""`gradient` over a grid of parameters."""

import contextlib
import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ._api import budget_for, differentiate, posed
from ._chain import Goal
from ._chains.estimation import is_stepwise
from ._checks.diagnostics import Diagnostic, Severity, warn
from ._display.progress import progress_bar
from ._engine.budget import Budget
from ._means.choice import MeanSelector
from ._means.grid import Found, at_points
from ._model import Model
from ._sweep_table import Sweep
from ._trace.arguments import as_array, check_method, lists_as_arrays
from .estimators.rule import Estimator

_MOST_WARNINGS = 5


def sweep(
    model: Model | Goal,
    thetas: Any,
    *,
    product: bool = False,
    n: int | None = None,
    seed: Any = 0,
    method: str | Estimator = "auto",
    wrt: Any = None,
    args: tuple = (),
    rtol: float | None = None,
    atol: float | None = None,
    sampling: str = "mc",
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Sweep:
    """The mean and its gradient at many values of theta, on common random numbers.

    A point that fails gets NaN, with a warning. Ctrl-C returns the points that are done. The other
    keywords are those of `gradient`, and apply to each point.

    Args:
        thetas: A list of thetas; or one theta whose parameters list their values along a first
            axis, such as {"rate": [1, 2, 3], "cost": 5}; or a data frame with a row for each point.
            A parameter that is one number, or has a first axis of length 1, is the same at all
            points.
        product: Whether to take every combination of the parameters' values, in place of the
            first of each, then the second of each, and so on.
    """
    began, estimator, points = time.perf_counter(), check_method(method), _points(thetas, product)
    budget = budget_for(model, n, seed, sampling, rtol, atol, progress, devices, dtype)
    quiet, done = replace(budget, progress=False), list[Found | ValueError]()
    batched = _batched(model, points, args, wrt, estimator, quiet)
    with progress_bar(progress, total=len(points), unit=" points") as bar:
        try:
            for theta, found in zip(points, batched, strict=True):
                if found is None or (found[1] and estimator is None):  # another method may do
                    try:
                        found = differentiate(model, theta, args, wrt, estimator, quiet, None)[:2]
                    except ValueError as error:
                        done.append(error)
                        continue
                if found[0].stopped == "interrupt":
                    raise KeyboardInterrupt
                done.append(found)
                bar.update()
        except KeyboardInterrupt:
            if not done:
                raise
            warn(f"Interrupted. The result holds the first {len(done):,} points.", UserWarning)
    if all(isinstance(each, ValueError) for each in done):
        raise done[0]  # type: ignore[misc]
    diagnostics = _by_point(done)
    for diagnostic in sorted(diagnostics, key=lambda each: -each.severity)[:_MOST_WARNINGS]:
        diagnostic.warn()
    return Sweep(
        thetas=tuple(points[: len(done)]),
        results=tuple(None if isinstance(each, ValueError) else each[0] for each in done),
        errors={i: str(each) for i, each in enumerate(done) if isinstance(each, ValueError)},
        warnings=tuple(diagnostic.text for diagnostic in diagnostics),
        seconds=time.perf_counter() - began,
    )


def _batched(
    model: Any, points: list[Any], args: Any, wrt: Any, estimator: Estimator | None, budget: Budget
) -> Iterator[Found | None]:
    """Yields each point's result from shared kernels, or `None` if it must run alone.

    All points run alone for a chain, or with a tolerance.
    """
    plan = None
    if len(points) > 1 and not (
        budget.tolerant or is_stepwise(model, points[0], estimator, budget)
    ):
        with contextlib.suppress(ValueError), posed(model, points[0], args, budget, wrt) as first:
            first.require_parameters()
            problems = [first.at(theta) for theta in points]
            plan = MeanSelector(problems[len(points) // 2], budget).plan(estimator)
    if plan is None or plan.failure:
        yield from [None] * len(points)
    else:
        yield from at_points(plan, problems, budget)


def _by_point(done: Sequence[Found | ValueError]) -> list[Diagnostic]:
    """The distinct diagnostics, each prefixed with the points that have it."""
    where: dict[Diagnostic, list[int]] = {}
    for number, each in enumerate(done):
        if isinstance(each, ValueError):
            diagnostics = [Diagnostic(Severity.WILD, f"No estimate. {each}")]
        else:
            diagnostics = each[1]
        for diagnostic in diagnostics:
            where.setdefault(diagnostic, []).append(number)

    def named(numbers: list[int]) -> str:
        more = f" and {len(numbers) - 5:,} more" * (len(numbers) > 5)
        return f"point{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:5]))}{more}"

    return [t._replace(text=f"At {named(numbers)}: {t.text}") for t, numbers in where.items()]


def _points(thetas: Any, product: bool) -> list[Any]:
    if hasattr(thetas, "columns"):
        thetas = {name: np.asarray(thetas[name]) for name in thetas.columns}
    if isinstance(thetas, range | Iterator | list) or type(thetas) is tuple:
        if product:
            raise TypeError('product=True needs a dict of values, such as {"a": [1, 2], "b": [3]}.')
        points = [jax.tree.map(_numbers, lists_as_arrays(theta)) for theta in thetas]
    else:
        points = _rows(thetas, product)
    if not points:
        raise ValueError("thetas holds no point. Give at least one.")
    forms = [jax.tree.map(np.shape, theta) for theta in points]
    for number, form in enumerate(forms):
        if form != forms[0]:
            raise ValueError(
                f"All thetas must have one form, but the shapes of number {number} are {form}, and "
                f"those of the first {forms[0]}."
            )
    return points


def _rows(columns: Any, product: bool) -> list[Any]:
    if isinstance(columns, Mapping):
        columns = {k: list(x) if type(x) in (tuple, range) else x for k, x in columns.items()}
    structure: Any
    leaves, structure = jax.tree.flatten(lists_as_arrays(columns))
    values = [np.atleast_1d(_numbers(leaf)) for leaf in leaves]
    if product:
        return list(map(structure.unflatten, itertools.product(*values)))
    counts = {len(x) for x in values} - {1}
    if len(counts) > 1:
        raise ValueError(
            f"The parameters in thetas list different numbers of values: {sorted(counts)}. For "
            "every combination, pass product=True. To hold a vector fixed, put it in a list of its "
            "own."
        )
    count = counts.pop() if counts else 1
    return [structure.unflatten(x[i % len(x)] for x in values) for i in range(count)]


def _numbers(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer) or as_array(leaf) is None:
        raise TypeError(
            f"thetas must hold real numbers, but holds {leaf!r}. Pass whatever is not a parameter "
            "through `args`."
        )
    return np.array(leaf, float)[()]
