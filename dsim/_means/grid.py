"""One plan at many values of theta, in a kernel that makes their common draws only once."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from .._checks.diagnostics import Diagnostic
from .._engine.budget import Budget
from .._engine.kernel import Kernel
from .._engine.moments import Moments
from .._engine.runs import run
from .._results import Gradient
from .._select.selector import Plan
from .._trace.problem import Problem
from ..estimators._analysis.run import substitute
from ..estimators._ir.cost import power_of_two_below
from .estimation import as_gradient, judged
from .job import Job

_MOST_POINTS, _MOST_BYTES = 16, 2**24  # of one kernel

Found = tuple[Gradient, list[Diagnostic]]


class _Points:
    """The jobs of one rule at several thetas, as one job for the engine."""

    def __init__(self, jobs: Sequence[Job], size: int, moving: Sequence[int]) -> None:
        self._jobs, first = jobs, jobs[0]
        self._own = [*moving, *range(len(first.problem.inputs), len(first.inputs))]
        filled = [*jobs, *[first] * (size - len(jobs))]
        stacked: list[Any] = [np.stack([job.inputs[i] for job in filled]) for i in self._own]
        self.inputs = substitute(first.inputs, self._own, stacked)
        key = first.kernel, size, *moving
        self.kernel: Kernel = first.problem.built(key, self._compile)
        places = self.kernel.split(np.arange(sum(map(math.prod, self.kernel.shapes))))
        self.columns = np.hstack([x.reshape(size, x.size // size) for x in places])

    def failure(self, key: int, start: int, count: int, total: int) -> Exception:
        return ValueError("Some point failed. Run alone, it will say why.")

    def verify(self, moments: Moments) -> None:
        for job, columns in zip(self._jobs, self.columns, strict=False):
            job.rule.enforce_checks(moments.mean[columns[job.places.checks]])

    def _compile(self) -> Kernel:
        job, kernel = self._jobs[0], self._jobs[0].kernel
        # Mapped, a loop or a branch would do at each point what any of them needs.
        uneven = any(node.name in ("while", "cond") for node, _ in kernel.program.walk())

        def replications(*given: Array) -> tuple:
            def at(own: list[Array]) -> tuple:
                return job.replication(*substitute(given, self._own, own))

            own = [given[i] for i in self._own]
            columns, faults = lax.map(at, own) if uneven else jax.vmap(at)(own)
            return columns, abs(faults).max()

        return Kernel(replications, self.inputs, kernel.uniforms, kernel.sampling, kernel.devices)


def at_points(plan: Plan, problems: Sequence[Problem], budget: Budget) -> Iterator[Found | None]:
    """A result for each problem, or `None` where the plan fails."""
    first = problems[0]
    moving = [
        i
        for i in range(first.parameters)
        if not all(np.array_equal(each.inputs[i], first.inputs[i]) for each in problems)
    ]
    fitting = power_of_two_below(_MOST_BYTES / max(job.kernel.bytes for job in plan.jobs))
    blocks = math.ceil(len(problems) / min(_MOST_POINTS, fitting))
    size = math.ceil(len(problems) / blocks)
    for start in range(0, len(problems), size):
        block = problems[start : start + size]
        try:
            with budget.precision():
                found: Sequence[Found | None] = _together(plan, block, size, moving, budget)
        except ValueError:
            found = [None] * len(block)
        yield from found


def _together(
    plan: Plan, problems: Sequence[Problem], size: int, moving: Sequence[int], budget: Budget
) -> list[Found]:
    began, found = time.perf_counter(), []
    jobs = {job: [Job(problem, job.rule, budget) for problem in problems] for job in plan.jobs}
    batches = [_Points(each, size, moving) for each in jobs.values()]
    outcome = run(batches, budget)
    if outcome.stopped == "interrupt":
        raise KeyboardInterrupt
    seconds = (time.perf_counter() - began) / len(problems)
    for point in range(len(problems)):
        own = replace(plan, owners={leaf: jobs[job][point] for leaf, job in plan.owners.items()})
        tallies = [
            t[batch.columns[point]] for t, batch in zip(outcome.tallies, batches, strict=True)
        ]
        measured = judged(own, replace(outcome, tallies=tallies), budget)
        found.append((as_gradient(measured, seconds), measured.diagnostics))
    return found
