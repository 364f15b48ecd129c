"""Chooses the estimator for a chain: the order in which methods are tried, and their pilots."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._checks.diagnostics import Diagnostic, Severity
from .._checks.failures import MethodError
from .._engine.budget import Budget
from .._engine.runs import stderr_of
from .._select.selector import BY_ALL_LAWS, BY_LAWS, SOUND, Plan, Rung, Selector, Trial
from .._trace.problem import Problem
from ..estimators import GLR, IPA, SF, SPA
from ..estimators.rule import Estimator, Rule
from ..estimators.spa.terms import TOO_LATE
from .diagnostics import method_diagnostics
from .job import ChainJob
from .problem import ChainProblem

_WIDEST_WINDOW = 4  # steps that SPA takes together
_DISAGREES = 5  # standard errors


class ChainSelector(Selector[ChainJob]):
    """The selector for a chain's goal. With `together`, one job must take all the parameters."""

    def __init__(self, posed: ChainProblem, budget: Budget, together: bool = False) -> None:
        super().__init__(posed.outline)
        self.posed, self.budget, self.together = posed, budget, together
        self._steps: dict[Rule, tuple[Problem, Estimator]] = {}
        self._pilots: dict[tuple[ChainJob, int], tuple[Any, Any]] = {}  # estimates and variances

    def obstacle(self, estimator: Estimator, leaf: int) -> str | None:
        """Why the method may be biased in this parameter, both alone and with the others.

        The two can differ: another parameter may move a part of the state that this one does not.
        """

        def among(wrt: tuple[int, ...]) -> str | None:
            return self.posed.linked(estimator, 1, wrt).obstacle(estimator, leaf)

        known, key = (
            self.posed.plain.built(ChainSelector, dict),
            (estimator, leaf, self.wrt, self.together),
        )
        if key not in known:
            known[key] = among(self.wrt) and among(self.wrt if self.together else (leaf,))
        return known[key]  # type: ignore[no-any-return]

    def rungs(self) -> Iterator[Rung]:
        def rung(estimators: Sequence[Estimator], pending: Sequence[int]) -> Rung:
            """A job takes all the parameters that it can, since a second would repeat the path."""
            found = [(each, self.usable(each, self.wrt)) for each in estimators if pending]
            wanted = [(each, wrt) for each, wrt in found if set(wrt).intersection(pending)]
            return [(each, wrt) for each, wrt in wanted if wrt == self.wrt or not self.together]

        for estimators in ([IPA()], BY_LAWS, BY_ALL_LAWS, [SPA()], [GLR()]):
            yield rung(estimators, self.pending())
        # IPA is unbiased for any finite run, but its limit may be wrong, so SF cross-checks it.
        if self.posed.goal.kind == "stationary":
            yield rung([SF()], self.pending(lambda trial: trial.job.rule.method != "ipa"))

    def rules(self, estimator: Estimator, wrt: tuple[int, ...]) -> Iterator[Rule]:
        """Yields the forms of a method for one step.

        SPA takes more and more steps together, until they hold the draws that decide each jump.
        """
        for window in range(1, 1 + (_WIDEST_WINDOW if isinstance(estimator, SPA) else 1)):
            step = self.posed.linked(estimator, window, wrt)
            if isinstance(estimator, SPA) and not self.posed.sees_its_jumps(step):
                self.reasons[estimator.name] = f"SPA does not apply: {TOO_LATE.text}"
                continue
            for variant in estimator.variants():
                for rule in self.admitted(estimator, partial(step.rule, variant, step.wrt)):
                    self._steps[rule] = step, variant
                    yield rule
                late = (x.rule for x in self.refused.values() if x.check is TOO_LATE)
                if any(self._steps[rule][0].simulation is step.simulation for rule in late):
                    break
            else:
                return

    def job(self, rule: Rule) -> ChainJob:
        return ChainJob(self.posed, *self._steps[rule], self.budget.key)

    def insist(self, job: ChainJob) -> None:
        job.pilot(0)

    def pilot(self, job: ChainJob) -> dict[int, Trial]:
        try:
            totals = job.pilot(self.budget.n)
        except MethodError as error:
            return dict.fromkeys(job.rule.wrt, Trial.failed(job, error, in_the_model=False))
        found, trials = totals.controlled().ratio(), {}
        variances = stderr_of(found.errors) ** 2 + (1e-12 * found.estimate) ** 2 + 1e-300
        for leaf in job.rule.wrt:
            own = self.problem.columns_of(leaf, job.rule.wrt)
            self._pilots[job, leaf] = found.estimate[:, 1:][:, own], variances[:, 1:][:, own]
            worst = max(method_diagnostics(job, totals, found, leaf, pilot=True), default=SOUND)
            variance = float(self._pilots[job, leaf][1].sum()) or 1.0
            trials[leaf] = Trial(job, worst, variance, totals.ticks * (job.kernel.work + 1))
        return trials

    def summary(self, job: ChainJob) -> str:
        each = job.kernel.propagation.exact
        phantoms = "each pair of phantoms in turn" if each else "one pair of phantoms at a time"
        following = f", following {phantoms}" * bool(job.kernel.blank.pair)
        return f"in each step, {job.rule.reason}{following}"

    def disagreements(self, plan: Plan[ChainJob]) -> Iterator[Diagnostic]:
        """Yields a warning if a chosen method's pilot disagrees with another sound pilot."""
        for leaf, job in plan.owners.items():
            for rival in (t.job for t in self.trials[leaf] if t.diagnostic == SOUND):
                (x, v), (y, w) = self._pilots[job, leaf], self._pilots[rival, leaf]
                if (gap := np.max(abs(x - y) / np.sqrt(v + w), initial=0)) > _DISAGREES:
                    yield Diagnostic(
                        Severity.BIASED,
                        f"{job.rule.method.upper()} and {rival.rule.method.upper()} disagreed in a "
                        f"pilot, by {gap:.0f} standard errors, so one of them is biased here. "
                        'Check with dsim.compare, which includes method="fd".',
                    )
