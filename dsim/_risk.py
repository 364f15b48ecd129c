"""Quantiles, CVaR and order statistics of a model's output, with their gradients."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ._api import announce, posed, takes_stopped_chains
from ._chain import Goal
from ._checks.diagnostics import Severity, model_diagnostics
from ._display.quantities import critical_value
from ._engine.budget import Budget
from ._engine.moments import Floats
from ._means.estimation import shortfall
from ._model import Model
from ._quantiles.batches import Batches, estimate_batches, quantile_by_batches
from ._quantiles.levels import TailEstimates, cvar_by_excess, quantile_by_ratio
from ._quantiles.order_statistics import Ranks
from ._quantiles.ranking import LEAST_IN_TAIL, NoDensity, Outputs
from ._results import Gradient
from ._trace.arguments import check_method, check_whole
from ._trace.problem import Problem
from .estimators import FD, GLR, SPA
from .estimators._ir.cost import work
from .estimators._ir.endless import has_loop
from .estimators.errors import NotApplicableError
from .estimators.rule import Estimator

_FIRST_ATTEMPT = 2**14
_GROWTH, _LONG_WORK = 32, 2**28  # a run of more work follows one that is so many times smaller
_LEAST_KEPT, _RANKING_COST = 1024, 100  # replications; the work of each, beside the model's
_FORMS = ("ratio", "standard", "symmetric")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Quantile(Gradient):
    """A quantile and its gradient.

    Attributes:
        density: The output's density at the quantile, shaped like `value`.
        density_stderr: Its standard error.
    """

    density: Any
    density_stderr: Any


@takes_stopped_chains
def quantile(
    model: Model | Goal,
    theta: Any,
    *,
    alpha: Any,
    n: int | None = None,
    seed: Any = 0,
    method: str | Estimator = "auto",
    form: str | None = None,
    batch: int | None = None,
    wrt: Any = None,
    args: tuple = (),
    rtol: float | None = None,
    atol: float | None = None,
    sampling: str = "mc",
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Quantile:
    """The alpha-quantile of the output (its value at risk) and its gradient.

    Both are consistent, and their intervals allow for the error of the sample quantile. The other
    keywords are those of `gradient`.

    Args:
        alpha: A probability or an array of them. Its axes follow those of the output.
        form: "ratio" is -dF/f at the sample quantile: the default for "auto", "spa" and "glr".
            "standard" and "symmetric" differentiate an order statistic of each batch.
        batch: The size of a batch, whose order statistic is number ceil(alpha batch). By default
            it is large enough for the bias to stay well inside the interval, and a few
            order statistics on either side are averaged in.

    Raises:
        NotApplicableError: If the output has an atom or a gap at the quantile.
    """
    began, estimator, alphas = time.perf_counter(), _check_method(method), _check_alpha(alpha)
    budget = Budget.checked(n, seed, sampling, rtol, atol, progress, devices, dtype)
    by_ratio = estimator is None or isinstance(estimator, SPA | GLR)
    _check_form(form, (None, *_FORMS))
    if form == "ratio" and not (by_ratio and batch is None):
        raise ValueError(
            'The ratio form has no batches, and needs a density: use it with method="auto", "spa" '
            'or "glr", and no `batch`.'
        )
    by_ratio &= batch is None and form in (None, "ratio")
    if not (by_ratio or sampling == "mc"):
        raise ValueError('A batch must be independent. Use sampling="mc", or the ratio form.')
    size = None if batch is None else check_whole("batch", batch, 1, budget.n // 2, "half of n")
    fallback = by_ratio and estimator is None and form is None and sampling == "mc"

    with posed(model, theta, args, budget, wrt) as problem:

        def attempt(budget: Budget) -> TailEstimates:
            outputs = Outputs(problem, budget)
            ranking = outputs.rank(alphas.ravel())
            outputs.require_density(ranking)
            batched = partial(
                quantile_by_batches, outputs, ranking, estimator, size, form == "symmetric"
            )
            pose = partial(Problem, model, theta, args, wrt)
            ratio = partial(quantile_by_ratio, outputs, ranking, estimator, pose)
            return _sounder(ratio, batched) if fallback else ratio() if by_ratio else batched()

        least = _least(np.minimum(alphas, 1 - alphas), budget)
        found = _estimate(problem, attempt, budget, least, smallest=max(8 * least, 8 * (size or 0)))
    densities = (
        found.density[0],
        budget.with_rounding(found.density[0], found.density[1], found.method),
    )
    density, stderr = (_as_output(problem, x, alphas.shape) for x in densities)
    fields = _fields(problem, budget, found, alphas.shape, began)
    result = Quantile(**fields, density=density, density_stderr=stderr)
    announce(result, found.diagnostics)
    return result


@takes_stopped_chains
def cvar(
    model: Model | Goal,
    theta: Any,
    *,
    alpha: Any,
    tail: str = "upper",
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
) -> Gradient:
    """The mean of the output's tail beyond its alpha-quantile, and its gradient.

    An atom at the quantile is split, as Rockafellar and Uryasev (2002) define it. The other
    keywords are those of `quantile`.

    Args:
        tail: "upper" averages the largest 1 - alpha of the outputs, "lower" the smallest alpha.
    """
    began, estimator, alphas = time.perf_counter(), _check_method(method), _check_alpha(alpha)
    budget = Budget.checked(n, seed, sampling, rtol, atol, progress, devices, dtype)
    if tail not in ("upper", "lower"):
        raise ValueError(f'tail must be "upper" or "lower", but is {tail!r}.')
    sign, mass = (1.0, 1 - alphas) if tail == "upper" else (-1.0, alphas)
    with posed(model, theta, args, budget, wrt) as problem:

        def attempt(budget: Budget) -> TailEstimates:
            outputs, pose = Outputs(problem, budget), partial(Problem, model, theta, args, wrt)
            return cvar_by_excess(outputs, outputs.rank(alphas.ravel()), estimator, pose, sign)

        least = _least(mass, budget)
        found = _estimate(problem, attempt, budget, least, smallest=8 * least)
    result = Gradient(**_fields(problem, budget, found, alphas.shape, began))
    announce(result, found.diagnostics)
    return result


@takes_stopped_chains
def order_statistic(
    model: Model | Goal,
    theta: Any,
    *,
    rank: Any,
    of: int,
    n: int | None = None,
    seed: Any = 0,
    method: str | Estimator = "auto",
    form: str = "standard",
    wrt: Any = None,
    args: tuple = (),
    rtol: float | None = None,
    atol: float | None = None,
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Gradient:
    """The mean of the `rank`-th smallest `of` independent outputs, and its unbiased gradient.

    The other keywords are those of `gradient`. `n` counts runs of the model: n // of batches.

    Args:
        rank: From 1 to `of`, or an array of such. Its axes follow those of the output.
        form: "standard" sums the scores or the phantoms of all the members of a batch, and
            "symmetric" scales up those of one.
    """
    began, estimator = time.perf_counter(), _check_method(method)
    budget = Budget.checked(n, seed, "mc", rtol, atol, progress, devices, dtype)
    _check_form(form, _FORMS[1:])
    size = check_whole("of", of, 1, budget.n // 2, "half of n (an error bar needs two batches)")
    places = [
        check_whole("rank", x, 1, size, "which is `of`") for x in np.ravel(rank).tolist() or [rank]
    ]
    batches = Batches(size, [Ranks(r, r) for r in places], form == "symmetric")
    with posed(model, theta, args, budget, wrt) as problem:
        attempt = partial(estimate_batches, problem, estimator, batches=batches)
        found = _estimate(problem, attempt, budget, 128 * size, smallest=budget.n)
    result = Gradient(**_fields(problem, budget, found, np.shape(rank), began))
    announce(result, found.diagnostics)
    return result


def _sounder(
    ratio: Callable[[], TailEstimates], batched: Callable[[], TailEstimates]
) -> TailEstimates:
    """The ratio form, unless it is refused or may be biased and batches are not."""

    def biased(found: TailEstimates) -> bool:
        return any(diagnostic.severity >= Severity.BIASED for diagnostic in found.diagnostics)

    try:
        found = ratio()
    except NoDensity:
        raise
    except NotApplicableError:
        return batched()
    try:
        return min(found, batched(), key=biased) if biased(found) else found
    except NotApplicableError:
        return found
    except KeyboardInterrupt:
        return replace(found, stopped="interrupt")


def _estimate(
    problem: Problem,
    attempt: Callable[[Budget], TailEstimates],
    budget: Budget,
    least: int,
    smallest: int,
) -> TailEstimates:
    """Runs `attempt` at the budget's n, or at growing n until its tolerance is met.

    `least` is the fewest replications that give an error bar. `smallest` is the least n of a run
    that is made only so that Ctrl-C has a result to keep.
    """
    problem.require_parameters()
    if budget.tolerant:
        found = _until_precise(attempt, budget, least)
    else:
        found = _after_smaller(attempt, budget, _smaller_sizes(problem, budget.n, smallest))
    return replace(
        found,
        diagnostics=list(
            dict.fromkeys([*model_diagnostics(problem, budget, found.n), *found.diagnostics])
        ),
    )


def _smaller_sizes(problem: Problem, n: int, smallest: int) -> list[int]:
    """The rising sizes of the runs to make before a long one. They add a thirtieth to it."""
    program, sizes = problem.simulation.program, [n]
    longest = 0 if has_loop(program) else _LONG_WORK / (work(program) + _RANKING_COST)
    while sizes[0] > longest and sizes[0] // _GROWTH >= max(smallest, _LEAST_KEPT):
        sizes.insert(0, sizes[0] // _GROWTH)
    return sizes[:-1]


def _after_smaller(
    attempt: Callable[[Budget], TailEstimates], budget: Budget, sizes: list[int]
) -> TailEstimates:
    """Runs `attempt` at each of `sizes`, then at n. Ctrl-C returns the last finished run.

    A run has no result until its last pass, so an unfinished one cannot be kept.
    """
    found = None
    try:
        for n in sizes:
            with contextlib.suppress(NotApplicableError):  # a larger sample may tell otherwise
                found = attempt(replace(budget, n=n, progress=False))
                if found.stopped == "interrupt":
                    return found
        return attempt(budget)
    except KeyboardInterrupt:
        if found is None:
            raise
        return replace(found, stopped="interrupt")


def _until_precise(
    attempt: Callable[[Budget], TailEstimates], budget: Budget, least: int
) -> TailEstimates:
    """Runs `attempt` again, at the n that its error bars call for, until the tolerance is met."""
    n, found = max(_FIRST_ATTEMPT, 8 * least), None
    while True:
        try:
            found = attempt(replace(budget, n=min(n, budget.n), rtol=None, atol=None))
        except KeyboardInterrupt:
            if found is None:
                raise
            return replace(found, stopped="interrupt")
        allowed = budget.allowed(found.grad[0]) + 1e-300
        excess = np.max(critical_value(0.95, found.dof) * found.grad[1] / allowed)
        sparse = any(diagnostic.severity == Severity.SPARSE for diagnostic in found.diagnostics)
        if found.stopped == "interrupt":
            return found
        if excess <= 1 and not (sparse and n < min(budget.n, 2**20)):
            return replace(found, stopped="tolerance")
        if n >= budget.n:
            return replace(found, diagnostics=[*found.diagnostics, *shortfall(budget, "n")])
        n *= max(2, math.ceil(1.3 * min(excess, 16) ** 2))


def _fields(
    problem: Problem, budget: Budget, found: TailEstimates, shape: tuple, began: float
) -> dict[str, Any]:
    values = found.value[0], budget.with_rounding(*found.value)
    grads = found.grad[0], budget.with_rounding(*found.grad, found.method)
    value, value_stderr = (_as_output(problem, x, shape) for x in values)
    grad, grad_stderr = (problem.as_gradient(x.reshape(len(x), *shape, -1)) for x in grads)
    return {
        "value": value,
        "value_stderr": value_stderr,
        "grad": grad,
        "grad_stderr": grad_stderr,
        "seconds": time.perf_counter() - began,
        "warnings": tuple(diagnostic.text for diagnostic in found.diagnostics),
    } | {
        name: getattr(found, name)
        for name in ("n", "dof", "stopped", "method", "reason", "rejected")
    }


def _as_output(problem: Problem, x: Floats, shape: tuple) -> Any:
    return problem.as_output(x.reshape(len(x), *shape))


def _least(tails: Floats, budget: Budget) -> int:
    """The fewest replications that will do. Raises if the budget has fewer."""
    least = math.ceil(LEAST_IN_TAIL / tails.min() * (1 - 1e-12))
    if budget.n < least:
        raise ValueError(
            f"Too few replications: of n = {budget.n:,}, about {budget.n * tails.min():.3g} fall "
            f"in the tail that alpha asks for, and an error bar needs {LEAST_IN_TAIL}. Raise n to "
            f"at least {least:,}."
        )
    return least


def _check_alpha(alpha: Any) -> Floats:
    try:
        alphas = np.asarray(alpha, float)
    except (TypeError, ValueError):
        raise TypeError(f"alpha must be a number or an array of them, but is {alpha!r}.") from None
    if not (alphas.size and np.all((alphas > 0) & (alphas < 1))):
        raise ValueError(
            f"alpha must lie strictly between 0 and 1, as 0.95 does, but is {alpha!r}."
        )
    return alphas


def _check_method(method: Any) -> Estimator | None:
    estimator = check_method(method)
    if estimator and not (estimator.composes or isinstance(estimator, FD)):
        raise NotApplicableError(
            "A `proposal`, `conditional`, `g` or `uniforms` is made for the output's mean, and "
            "does not carry over to its ranks. Leave that option out."
        )
    return estimator


def _check_form(form: Any, forms: tuple) -> None:
    if form not in forms:
        raise ValueError(f"form must be one of {forms}, but is {form!r}.")
