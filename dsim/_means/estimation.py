"""From a problem and a budget to a result: plan, run, check, report."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks.diagnostics import (
    FEW,
    Diagnostic,
    Severity,
    gradient_diagnostics,
    model_diagnostics,
    staircase_diagnostics,
    value_diagnostics,
)
from .._display.quantities import critical_value
from .._engine.budget import Budget
from .._engine.runs import Outcome, Tally, run
from .._results import Estimate, Gradient
from .._select.selector import Plan
from .._trace.problem import Problem
from ..estimators import IPA
from ..estimators.rule import Estimator
from .choice import MeanSelector
from .job import Job

_LEAST_FOR_TOLERANCE = 1024
_LEAST_FOR_NO_VARIANCE = 2**20


def plain_job(problem: Problem, budget: Budget) -> Job:
    """The job that runs the model with no derivative."""
    return Job(problem, problem.rule(IPA(), ()), budget)


def estimate_mean(
    problem: Problem, budget: Budget, began: float
) -> tuple[Estimate, list[Diagnostic]]:
    """The estimate of the mean, and what to warn of."""
    job = plain_job(problem, budget)

    def precise(tallies: list[Tally]) -> bool:
        return _precise(job, tallies[0], job.places.value)

    outcome = run([job], budget, precise if budget.tolerant else None)
    diagnostics = [*value_diagnostics(job, outcome.tallies[0]), *shortfall(budget, outcome.stopped)]
    diagnostics += model_diagnostics(problem.narrowed(()), budget, outcome.n)
    return Estimate(**_common(job, outcome, diagnostics, time.perf_counter() - began)), diagnostics


@dataclass(frozen=True)
class Measurement:
    """A plan's run, and what to warn of."""

    plan: Plan
    outcome: Outcome
    diagnostics: list[Diagnostic]

    def owned(self) -> list[tuple[int, Job, Tally]]:
        """Each parameter, with its job and that job's tally."""
        return _owned(self.plan, self.outcome.tallies)


def _owned(plan: Plan, tallies: list[Tally]) -> list[tuple[int, Job, Tally]]:
    return [(leaf, job, tallies[plan.jobs.index(job)]) for leaf, job in plan.owners.items()]


def estimate_gradient(
    problem: Problem,
    estimator: Estimator | None,
    budget: Budget,
    began: float | None,
    value: bool = True,
) -> tuple[Gradient, list[Diagnostic], Plan]:
    """The result, what to warn of, and the plan that ran.

    The warnings cover the mean too if `value` is set.

    With no `began`, only the run is timed.
    """

    def task(plan: Plan) -> tuple[Gradient, list[Diagnostic], Plan]:
        measured = measure(plan, budget, value)
        seconds = time.perf_counter() - began if began else measured.outcome.seconds
        return as_gradient(measured, seconds), measured.diagnostics, plan

    return MeanSelector(problem, budget).carry_out(estimator, task)


def as_gradient(measured: Measurement, seconds: float) -> Gradient:
    plan, parts, problem = measured.plan, measured.owned(), measured.plan.jobs[0].problem
    return Gradient(
        **_common(plan.jobs[0], measured.outcome, measured.diagnostics, seconds),
        grad=problem.as_jacobian({i: job.block(t.pooled.mean, i) for i, job, t in parts}),
        grad_stderr=problem.as_jacobian({i: job.block(_stderr(job, t), i) for i, job, t in parts}),
        method=plan.method,
        reason=plan.account,
        rejected=plan.rejected,
    )


def _stderr(job: Job, tally: Tally) -> Any:
    stderr = np.hypot(tally.stderr, job.rounding * tally.pooled.mean)
    return job.budget.with_rounding(tally.pooled.mean, stderr, job.rule.method)


def measure(plan: Plan, budget: Budget, value: bool) -> Measurement:
    """Runs a plan within the budget, and checks the run."""

    def precise(tallies: list[Tally]) -> bool:
        return all(
            _precise(job, tally, job.places.derivative[:, job.columns_of(leaf)])
            for leaf, job, tally in _owned(plan, tallies)
        )

    outcome = run(plan.jobs, budget, precise if budget.tolerant else None)
    if plan.failure:
        raise plan.failure
    return judged(plan, outcome, budget, value)


def judged(plan: Plan, outcome: Outcome, budget: Budget, value: bool = True) -> Measurement:
    """A finished run, with its diagnostics."""
    diagnostics = list(value_diagnostics(plan.jobs[0], outcome.tallies[0])) if value else []
    diagnostics += shortfall(budget, outcome.stopped)
    diagnostics += model_diagnostics(plan.jobs[0].problem, budget, outcome.n) if value else ()
    return Measurement(plan, outcome, diagnostics + plan_diagnostics(plan, outcome.tallies))


def plan_diagnostics(plan: Plan, tallies: list[Tally]) -> list[Diagnostic]:
    """The distinct diagnostics of the derivatives. One about bias suggests other methods."""
    found = [Diagnostic(Severity.BIASED, job.rule.bias) for job in plan.jobs if job.rule.bias]
    for leaf, job, tally in _owned(plan, tallies):
        found += gradient_diagnostics(job, tally, leaf)
    diagnostics = plan.with_cures(found)
    for leaf, job in plan.owners.items():
        if job.rule.jumps:
            diagnostics += staircase_diagnostics(job.problem, leaf, job.budget)
    return diagnostics


def _precise(job: Job, tally: Tally, columns: Any) -> bool:
    """Whether each 95% interval meets the tolerance. A variance of 0 needs a longer run."""
    moments, budget, simulation = tally.pooled, job.budget, job.problem.simulation
    half_width = critical_value(0.95, tally.dof) * tally.stderr[columns]
    if np.any(half_width > budget.allowed(moments.mean[columns])):
        return False
    unseen = simulation.output in simulation.random and not moments.varies[columns].all()
    enough = _LEAST_FOR_NO_VARIANCE if unseen else _LEAST_FOR_TOLERANCE
    return moments.count >= enough and bool(np.all(moments.support[columns] >= FEW))


def shortfall(budget: Budget, stopped: str) -> Iterator[Diagnostic]:
    """Yields a warning if the run reached n before it met its tolerance."""
    if budget.tolerant and stopped == "n":
        yield Diagnostic(
            Severity.SPARSE,
            f"The tolerance was not met within n = {budget.n:,} replications. Raise n; or, if an "
            "entry is near 0, give atol as well as rtol.",
        )


def _common(
    job: Job, outcome: Outcome, diagnostics: list[Diagnostic], seconds: float
) -> dict[str, Any]:
    """The fields of an `Estimate`."""
    tally = outcome.tallies[0]
    return {
        "value": job.problem.as_output(job.split(tally.pooled.mean).value),
        "value_stderr": job.problem.as_output(
            job.split(job.budget.with_rounding(tally.pooled.mean, tally.stderr)).value
        ),
        "n": outcome.n,
        "dof": tally.dof,
        "seconds": seconds,
        "stopped": outcome.stopped,
        "warnings": tuple(diagnostic.text for diagnostic in diagnostics),
    }
