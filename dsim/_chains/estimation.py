"""From a chain's goal and a budget to a result: choose, run, check, report."""

import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._chain import Goal, Horizon
from .._checks.diagnostics import FEW, Diagnostic
from .._checks.failures import MethodError
from .._display.quantities import critical_value
from .._engine.budget import DEFAULT_N, Budget
from .._engine.chunks import Span, accumulate, chunks
from .._engine.moments import Moments
from .._engine.runs import stderr_of
from .._means.estimation import shortfall
from .._model import count_uniforms
from .._results import Estimate, Gradient
from .._select.selector import Plan
from ..estimators import FD, IPA
from ..estimators._analysis.run import substitute
from ..estimators._steps.propagation import Lane
from ..estimators.errors import NotApplicableError
from ..estimators.fd import CAVEAT
from ..estimators.rule import Estimator
from .choice import ChainSelector
from .diagnostics import goal_diagnostics, method_diagnostics, opening_diagnostics
from .job import ChainJob
from .problem import ChainProblem, limits_of
from .totals import Ratio, Totals

_DEFAULT_STEPS, _LEAST_RUNS = 10**7, 512
_SHORT = 20_000  # uniforms of a horizon that can also be run as one model
_MANY_PARAMETERS = 32
_LEAST_FOR_TOLERANCE, _LEAST_FOR_NO_VARIANCE = 4096, 2**22  # steps


def goal_of(model: Any) -> Goal | None:
    return model.goal if isinstance(model, Horizon) else model if isinstance(model, Goal) else None


def default_n(model: Any, n: Any, tolerant: bool) -> Any:
    """`n` if it is given; else a default that is smaller for chains with long paths."""
    goal = goal_of(model)
    if n is not None or tolerant or not goal or goal.stop:
        return n
    return int(np.clip(_DEFAULT_STEPS // (goal.burn_in + goal.steps), _LEAST_RUNS, DEFAULT_N))


def is_short(model: Any) -> bool:
    """Whether this is a horizon with few enough uniforms to run as one model."""
    return isinstance(model, Horizon) and count_uniforms(model.uniforms) <= _SHORT


def is_stepwise(model: Any, theta: Any, estimator: Estimator | None, budget: Budget) -> bool:
    """Whether to run it step by step. Some options need all of a horizon as one model."""
    stepwise = estimator is None or estimator.composes or isinstance(estimator, FD)
    stepwise &= budget.sampling == "mc" and getattr(estimator, "mode", None) != "reverse"
    if isinstance(model, Goal) and not stepwise:
        raise NotApplicableError(
            f'`{model.kind}` needs sampling="mc", and a method with no `proposal`, `conditional`, '
            '`g`, `uniforms` or mode="reverse": those are for a fixed number of steps. Leave them '
            "out, or use `horizon`."
        )
    wide = is_short(model) and sum(map(np.size, jax.tree.leaves(theta))) > _MANY_PARAMETERS
    return isinstance(model, Goal) or (isinstance(model, Horizon) and stepwise and not wide)


def chain_mean(
    posed: ChainProblem, budget: Budget, began: float
) -> tuple[Estimate, list[Diagnostic]]:
    """The estimate of the goal's mean, and what to warn of."""
    job = ChainJob.plain(posed, budget.key)
    (totals,), stopped = _run([job], budget, slice(0, 1))
    found = [*goal_diagnostics(job, totals, totals.ratio()), *shortfall(budget, stopped)]
    found += opening_diagnostics(posed, {}, budget, totals.n)
    return Estimate(**_fields(posed, budget, totals, stopped, found, began)), found


def chain_gradient(
    posed: ChainProblem, estimator: Estimator | None, budget: Budget, began: float | None
) -> tuple[Gradient, list[Diagnostic], list[str]]:
    """The result, what to warn of, and any caveats. With no `began`, planning is not timed."""
    posed.outline.require_parameters()
    if isinstance(estimator, FD):
        return _by_differences(posed, estimator, budget, began)
    selector = ChainSelector(posed, budget)

    def task(plan: Plan[ChainJob]) -> tuple[Gradient, list[Diagnostic], list[str]]:
        if plan.failure:
            raise plan.failure
        since = began or time.perf_counter()
        raw, stopped = _run(plan.jobs, budget, slice(1, None))
        totals = {job: each.controlled() for job, each in zip(plan.jobs, raw, strict=True)}
        ratios = {job: each.ratio() for job, each in totals.items()}
        found = plan.with_cures(
            diagnostic
            for leaf, job in plan.owners.items()
            for diagnostic in method_diagnostics(job, totals[job], ratios[job], leaf)
        )
        found += selector.disagreements(plan)
        for job, each in zip(plan.jobs, raw, strict=True):
            found += goal_diagnostics(job, each, ratios[job])
        found += [
            *shortfall(budget, stopped),
            *opening_diagnostics(posed, plan.owners, budget, raw[0].n),
        ]
        found = list(dict.fromkeys(found))
        owners = {leaf: (ratios[job], job.rule.wrt) for leaf, job in plan.owners.items()}
        fields = _fields(posed, budget, raw[0], stopped, found, since)
        fields |= _derivatives(posed, budget, owners, plan.method)
        return Gradient(**fields, reason=plan.account, rejected=plan.rejected), found, []

    return selector.carry_out(estimator, task)


def _by_differences(
    posed: ChainProblem, method: FD, budget: Budget, began: float | None
) -> tuple[Gradient, list[Diagnostic], list[str]]:
    """As `chain_gradient`, by finite differences."""
    job, linked = ChainJob.plain(posed, budget.key), posed.linked(IPA(), 1)
    jumps, wrt = any(linked.obstacle(IPA(), leaf) for leaf in linked.wrt), posed.outline.wrt
    steps, moves = posed.outline.moves(method, jumps, budget.key)

    def tile(span: Span) -> list[Totals]:
        limits, gains = limits_of(posed.goal), []
        own = job.tile(budget.key, limits, span)
        for move, key in moves:
            theta = substitute(posed.theta, list(move), list(move.values()))
            try:
                gains.append(
                    job.tile(key, limits, span, job.shared._replace(theta=theta)).sums.gain
                )
            except ValueError as error:
                raise MethodError(f"FD moved theta by a step, and then: {error}") from None
        slope = np.moveaxis(method.slopes(own.sums.gain, np.array(gains), steps), 0, 2)
        return [replace(own, sums=own.sums._replace(slope=slope))]

    job.kernel.compile()
    since = began or time.perf_counter()
    (totals,), stopped = _run([job], budget, slice(1, None), tile)
    found = [*goal_diagnostics(job, totals, totals.ratio()), *shortfall(budget, stopped)]
    found += opening_diagnostics(posed, {}, budget, totals.n)
    fields = _fields(posed, budget, totals, stopped, found, since)
    fields |= _derivatives(posed, budget, dict.fromkeys(wrt, (totals.ratio(), wrt)), method.name)
    return Gradient(**fields, reason=f"{method.reason(jumps)}. {CAVEAT}"), found, [CAVEAT]


def _run(
    jobs: list[ChainJob],
    budget: Budget,
    columns: slice,
    tile: Callable[[Span], list[Totals]] | None = None,
) -> tuple[list[Totals], str]:
    """Each job's totals over the same replications, and why the run ended.

    Args:
        columns: The columns of `Ratio.estimate` to which a tolerance applies.
        tile: Runs a span in the place of the jobs themselves.
    """
    kernels, limits = [job.kernel.compile() for job in jobs], limits_of(jobs[0].goal)
    logs: list[list[Lane]] = [[] for _ in jobs]

    def in_turns(span: Span) -> list[Totals]:
        """The jobs take turns, so that Ctrl-C finds all of them under way."""
        first = span[0] == 0 and span[1] <= min(kernel.width for kernel in kernels)
        runs = [
            job.kernel.slices(job.shared, budget.key, limits, span, log if first else None)
            for job, log in zip(jobs, logs, strict=True)
        ]
        last: list[Any] = [None] * len(jobs)
        for latest in itertools.zip_longest(*runs):
            last = [new or old for new, old in zip(latest, last, strict=True)]
        return [job.totals(*lanes) for job, lanes in zip(jobs, last, strict=True)]

    def merge(so_far: list[list[Totals]] | None, _: Span, new: list[Totals]) -> list[list[Totals]]:
        return [*(so_far or []), new]

    def joined(tiles: list[list[Totals]]) -> list[Totals]:
        return [Totals.joined(list(own)) for own in zip(*tiles, strict=True)]

    def enough(tiles: list[list[Totals]]) -> bool:
        return budget.tolerant and all(_precise(each, budget, columns) for each in joined(tiles))

    def salvage() -> list[list[Totals]] | None:
        found = [x for job, log in zip(jobs, logs, strict=True) if (x := job.cut_short(list(log)))]
        return [found] if len(found) == len(jobs) else None

    spans = max(jobs, key=lambda job: job.kernel.work).spans(budget)
    parts = chunks(tile or in_turns, kernels, budget.n, 1, budget.progress, spans)
    tiles, stopped = accumulate(parts, merge, enough, salvage)
    totals = joined(tiles)
    if totals[0].long_run and not totals[0].sums.gain[0, -1].sum():
        raise ValueError(
            "No step took any time, so there is no mean per unit of it. Check the duration."
        )
    return totals, stopped


def _precise(totals: Totals, budget: Budget, columns: slice) -> bool:
    """Whether each 95% interval meets the tolerance. A variance of 0 needs a longer run."""
    estimate, errors = (x[:, columns] for x in totals.controlled().ratio())
    half_width = critical_value(0.95, len(totals.counts) - 1) * stderr_of(errors)
    if np.any(half_width > budget.allowed(estimate)):
        return False
    moments = Moments.from_errors(totals.n, estimate.ravel(), errors.reshape(estimate.size, -1))
    enough = _LEAST_FOR_TOLERANCE if moments.varies.all() else _LEAST_FOR_NO_VARIANCE
    return bool(totals.sums.watched[0].sum() >= enough and np.all(moments.support >= FEW))


def _derivatives(
    posed: ChainProblem,
    budget: Budget,
    owners: dict[int, tuple[Ratio, tuple[int, ...]]],
    method: str,
) -> dict[str, Any]:
    """The gradient's fields of the result.

    `owners` maps each parameter to the ratio with its derivative, and that ratio's parameters.
    """
    blocks = []
    for leaf in posed.outline.wrt:
        (estimate, errors), wrt = owners[leaf]
        both = np.stack([estimate, budget.with_rounding(estimate, stderr_of(errors), method)])
        blocks.append(both[..., 1:][..., posed.outline.columns_of(leaf, wrt)])
    grad, stderr = map(posed.outline.as_gradient, np.concatenate(blocks, axis=-1))
    return {"grad": grad, "grad_stderr": stderr, "method": method}


def _fields(
    posed: ChainProblem,
    budget: Budget,
    totals: Totals,
    stopped: str,
    diagnostics: list[Diagnostic],
    began: float,
) -> dict[str, Any]:
    """The fields of an `Estimate`."""
    estimate, errors = totals.ratio()
    return {
        "value": posed.outline.as_output(estimate[:, 0]),
        "value_stderr": posed.outline.as_output(
            budget.with_rounding(estimate, stderr_of(errors))[:, 0]
        ),
        "n": totals.n,
        "dof": len(totals.counts) - 1,
        "seconds": time.perf_counter() - began,
        "stopped": stopped,
        "warnings": tuple(diagnostic.text for diagnostic in diagnostics),
    }
