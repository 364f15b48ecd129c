"""Which pair of methods gives each row of a Hessian."""

import re
from collections.abc import Sequence
from dataclasses import replace

from .._checks.diagnostics import Severity
from .._checks.failures import ReplicationError
from .._engine.budget import Budget
from .._means.estimation import plain_job
from .._trace.problem import Problem
from ..estimators import SPA
from ..estimators._hessian.slopes import Slope, slopes_for
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator
from .parts import FirstStep, Part, worst

_ADVICE = re.compile(r"\s(Use method=|Leave the parameter out).*$")


class RowSelection:
    """Tries slopes in turn for each parameter's row, and returns the parts that it accepts.

    By symmetry, a parameter whose row is done needs no column in later rows.

    Attributes:
        parts: What has been run and accepted.
        flawed, wild: The last resorts: parts with diagnostics, and first steps with no variance.
    """

    def __init__(self, problem: Problem, second: Estimator | None, budget: Budget) -> None:
        self.problem, self.second, self.budget = problem, second, budget
        self.pending, self.parts = list(problem.wrt), list[Part]()
        self.flawed, self.wild = list[Part](), list[FirstStep]()
        self.errors: dict[int, list[ValueError]] = {leaf: [] for leaf in problem.wrt}
        plain = plain_job(problem, budget)
        self.baseline = plain.split(plain.pilot().pooled.mean).value  # a faulty model ends here

    def __call__(self, slopes: Sequence[Slope]) -> list[Part]:
        for slope in slopes:
            if rows := [leaf for leaf in self.pending if self._may_try(slope, leaf)]:
                self._first_step(slope, rows)
        for step in self.wild:
            covered = {leaf for part in self.flawed for leaf in part.rows}
            if set(self.pending).intersection(step.job.rule.wrt) - covered:
                # No pilot will pass, so a whole ladder of them would be compiled in vain.
                self._second_step(step, self.second or (SPA() if step.job.rule.checks else None))
        for part in sorted(self.flawed, key=lambda part: worst(part.diagnostics)):
            if set(self.pending).intersection(part.rows):
                self._accept(part.run(after(self.parts, self.budget)))
        if self.pending:
            raise _refusal(self.problem, self.pending[0], slopes, self.errors[self.pending[0]])
        return self.parts

    def _may_try(self, slope: Slope, leaf: int) -> bool:
        if slope.spare:
            return any(isinstance(e.__cause__, ReplicationError) for e in self.errors[leaf])
        return slope.insisted or not self.problem.obstacle(slope.estimator, leaf)

    def _first_step(self, slope: Slope, rows: list[int]) -> None:
        try:
            step = FirstStep.tried(self.problem.narrowed(sorted(rows)), slope, self.budget)
        except (NotApplicableError, ReplicationError) as error:
            for leaf in rows:
                self.errors[leaf].append(error)
                if len(rows) > 1:  # some may fare better alone
                    self._first_step(slope, [leaf])
            return
        if worst(step.diagnostics) == Severity.WILD:
            self.wild.append(step)
        else:
            self._second_step(step, self.second)

    def _second_step(self, step: FirstStep, estimator: Estimator | None) -> None:
        columns = sorted({*self.pending, *step.job.rule.wrt})
        try:
            part = Part.tried(step, estimator, columns, self.baseline)
            if worst(part.diagnostics) <= Severity.SPARSE:
                part = part.run(after(self.parts, self.budget))
        except (NotApplicableError, ReplicationError) as error:
            for leaf in step.job.rule.wrt:
                self.errors[leaf].append(error)
            return
        sound = worst(part.diagnostics) <= Severity.SPARSE or part.result.stopped == "interrupt"
        (self._accept if sound else self.flawed.append)(part)

    def _accept(self, part: Part) -> None:
        self.parts.append(part)
        self.pending = [leaf for leaf in self.pending if leaf not in part.rows]


def after(parts: Sequence[Part], budget: Budget) -> Budget:
    """The budget for the next run. After Ctrl-C, it has only as many replications as were done."""
    done = [part.result.n for part in parts if part.result.stopped == "interrupt"]
    return replace(budget, n=min(done), rtol=None, atol=None) if done else budget


def _refusal(
    problem: Problem, leaf: int, slopes: Sequence[Slope], errors: Sequence[ValueError]
) -> ValueError:
    """The error for a parameter that no pair of methods can take.

    The advice at the end of each step's error is about that step alone, and is left out.
    """
    if failure := next((error for error in errors if isinstance(error, ReplicationError)), None):
        return failure
    second_steps = [error for error in errors if error.__cause__]
    lines = [
        _ADVICE.sub("", str(error)).replace("\n", "\n  ")
        for error in errors
        if error not in second_steps[1:]
    ]
    for slope in () if second_steps else slopes:
        if obstacle := problem.obstacle(slope.estimator, leaf):
            lines.append(f"{slope.estimator.name.upper()}: {obstacle}.")
    tried_all = len(slopes) == len(slopes_for(None))
    return NotApplicableError(
        f"The second derivative in {problem.simulation.names[leaf]} might be biased.\n"
        + "".join(f"  {line}\n" for line in dict.fromkeys(lines))
        + 'Try method="auto". ' * (not tried_all)
        + 'Leave the parameter out with `second`, or use method="fd", whose bias shrinks with its '
        "step."
    )
