"""From a problem and a budget to a result: plan, run, check, report."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._choice import Plan, advice, plan_for
from ._diagnostics import FEW, Severity, Trouble, gradient_troubles, value_troubles
from ._engine import Budget, Outcome, Tally, run
from ._failures import Refusal
from ._job import Job
from ._problem import Problem
from ._results import Estimate, Gradient, critical_value
from .estimators import IPA
from .estimators.rule import Estimator, Rule

_LEAST_FOR_TOLERANCE = 1024
_LEAST_FOR_NO_VARIANCE = 2**20


def plain_job(problem: Problem, budget: Budget) -> Job:
    """The model itself, with no derivative."""
    return Job(problem, problem.rule(IPA(), ()), budget)


def estimate_mean(problem: Problem, budget: Budget, began: float) -> tuple[Estimate, list[Trouble]]:
    job = plain_job(problem, budget)

    def precise(tallies: list[Tally]) -> bool:
        return _precise(job, tallies[0], job.places.value)

    outcome = run([job], budget, precise if budget.tolerant else None)
    troubles = [*value_troubles(job, outcome.tallies[0]), *_shortfall(budget, outcome)]
    return Estimate(**_common(job, outcome, troubles, began)), troubles


def estimate_gradient(
    problem: Problem,
    estimator: Estimator | None,
    budget: Budget,
    began: float | None,
    value: bool = True,
) -> tuple[Gradient, list[Trouble], Plan]:
    """The result, and what the caller should warn of: about the value too, if that is wanted.

    With no `began`, planning is not timed.
    """
    refused: dict[Rule, str] = {}
    while True:
        plan = plan_for(problem, estimator, budget, refused)
        try:
            return *_run_plan(problem, plan, budget, began or time.perf_counter(), value), plan
        except Refusal as refusal:
            refused[refusal.rule] = str(refusal)


def _run_plan(
    problem: Problem, plan: Plan, budget: Budget, began: float, value: bool
) -> tuple[Gradient, list[Trouble]]:
    jobs = plan.jobs

    def owned(tallies: list[Tally]) -> list[tuple[int, Job, Tally]]:
        return [(leaf, job, tallies[jobs.index(job)]) for leaf, job in plan.owners.items()]

    def precise(tallies: list[Tally]) -> bool:
        return all(
            _precise(job, tally, job.places.derivative[:, job.columns_of(leaf)])
            for leaf, job, tally in owned(tallies)
        )

    outcome = run(jobs, budget, precise if budget.tolerant else None)
    if plan.failure:
        raise plan.failure
    parts = owned(outcome.tallies)
    found = [Trouble(Severity.BIASED, job.rule.bias) for job in jobs if job.rule.bias]
    found += [trouble for leaf, job, t in parts for trouble in gradient_troubles(job, t, leaf)]
    troubles = list(value_troubles(jobs[0], outcome.tallies[0])) if value else []
    troubles += _shortfall(budget, outcome)
    for severity, text, shared_by in dict.fromkeys(found):
        tried = [*shared_by, *(job.rule.method for job in jobs)]
        cure = advice(problem, tried) if severity == Severity.BIASED else ""
        troubles.append(Trouble(severity, f"{text} {cure}".strip()))
    result = Gradient(
        **_common(jobs[0], outcome, troubles, began),
        grad=problem.as_jacobian({i: job.block(t.pooled.mean, i) for i, job, t in parts}),
        grad_stderr=problem.as_jacobian({i: job.block(t.stderr, i) for i, job, t in parts}),
        method="+".join(dict.fromkeys(job.rule.method for job in jobs)),
        reason=" ".join([plan.reason + ".", *(job.rule.caveat for job in jobs)]).strip(),
    )
    return result, troubles


def _precise(job: Job, tally: Tally, columns: Any) -> bool:
    """Whether each 95% interval is tight enough. No variance seen is not yet no variance."""
    moments, budget, simulation = tally.pooled, job.budget, job.problem.simulation
    half_width = critical_value(0.95, tally.dof) * tally.stderr[columns]
    if np.any(half_width > (budget.atol or 0) + (budget.rtol or 0) * abs(moments.mean[columns])):
        return False
    unseen = simulation.output in simulation.random and not moments.varies[columns].all()
    enough = _LEAST_FOR_NO_VARIANCE if unseen else _LEAST_FOR_TOLERANCE
    return moments.count >= enough and bool(np.all(moments.support[columns] >= FEW))


def _shortfall(budget: Budget, outcome: Outcome) -> Iterator[Trouble]:
    if budget.tolerant and outcome.stopped == "n":
        yield Trouble(
            Severity.SPARSE,
            f"The tolerance was not met within n = {budget.n:,} replications. Raise n; or, if an "
            "entry is near 0, give atol as well as rtol.",
        )


def _common(job: Job, outcome: Outcome, troubles: list[Trouble], began: float) -> dict[str, Any]:
    tally = outcome.tallies[0]
    return {
        "value": job.problem.as_output(job.split(tally.pooled.mean).value),
        "value_stderr": job.problem.as_output(job.split(tally.stderr).value),
        "n": outcome.n,
        "dof": tally.dof,
        "seconds": time.perf_counter() - began,
        "stopped": outcome.stopped,
        "warnings": tuple(trouble.text for trouble in troubles),
    }
