"""Chooses the estimator for a model's mean: the order of the methods, and their pilots."""

from collections.abc import Container, Iterator, Sequence
from functools import partial

from .._checks.diagnostics import gradient_diagnostics
from .._checks.failures import ReplicationError
from .._checks.turns import with_enough_turns
from .._engine.budget import Budget
from .._select.selector import BY_ALL_LAWS, BY_LAWS, LADDER, SOUND, Refused, Rung, Selector, Trial
from .._trace.problem import Problem
from ..estimators import GLR, IPA, SPA
from ..estimators._analysis.sites import Sites
from ..estimators._handwritten import HandwrittenSF
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator, Rule
from .job import Job

_BY_HAND = HandwrittenSF(hold="needed")
_SEVERAL_JUMPS, _MANY_JUMPS = 8, 48


class MeanSelector(Selector[Job]):
    def __init__(self, problem: Problem, budget: Budget, refused: Refused | None = None) -> None:
        super().__init__(problem, refused)
        self.budget = budget

    def rungs(self) -> Iterator[Rung]:
        def rung(estimators: Sequence[Estimator], among: Container[int]) -> Rung:
            pending = [leaf for leaf in self.pending(_ends_search) if leaf in among]
            return [(estimator, self.usable(estimator, pending)) for estimator in estimators]

        wrt, methods = set(self.wrt), [*(each for step in LADDER for each in step), _BY_HAND]
        for leaf in self.wrt:  # before anything is compiled for the others
            if all(self.obstacle(each, leaf) for each in methods):
                raise self.refusal(leaf)
        yield rung([IPA()], wrt)
        waiting = self._waiting_for_spa()
        yield rung(BY_LAWS, wrt - waiting)
        by_spa = self.usable(SPA(), self.pending(_ends_search))
        yield [(SPA(search="direct"), by_spa)]

        # A full search takes time in the square of the number of jumps, so quicker ones go first.
        searched = [leaf for leaf in self.pending(_ends_search) if leaf in by_spa]
        jumps = Sites(self.problem.simulation.bounded, searched).moving if searched else 0
        yield rung([_BY_HAND], wrt if jumps > _SEVERAL_JUMPS else wrt.difference(by_spa))
        yield rung([GLR(diagonal=True)], wrt if jumps > _MANY_JUMPS else ())
        for estimator in (SPA(), GLR()):  # fewer parameters may allow a direct search
            yield [(estimator, self.usable(estimator, self.pending()))]
        yield rung(BY_LAWS, waiting)
        yield rung(BY_ALL_LAWS, wrt)

    def rules(self, estimator: Estimator, wrt: tuple[int, ...]) -> Iterator[Rule]:
        def make(variant: Estimator, too_few: int) -> Rule:
            bounds_loops = isinstance(variant, SPA | GLR)
            form = with_enough_turns(self.problem, self.budget, too_few) if bounds_loops else None
            return self.problem.rule(variant, wrt, form)

        for variant in estimator.variants():
            too_few = -1
            # The pilot of a rule may show that a loop needs more turns.
            while too_few < (too_few := max((x.turns for x in self.refused.values()), default=0)):
                yield from self.admitted(estimator, partial(make, variant, too_few))

    def job(self, rule: Rule) -> Job:
        return Job(self.problem, rule, self.budget)

    def pilot(self, job: Job) -> dict[int, Trial]:
        try:
            tally = job.pilot()
        except NotApplicableError:
            raise
        except ValueError as error:
            known = isinstance(error, ReplicationError)
            trial = Trial.failed(job, error, getattr(error, "_in_the_model", False))
            return dict.fromkeys(job.rule.wrt, trial._replace(final=trial.final and known))
        noise = tally.pooled.variance + (1e-12 * tally.pooled.mean) ** 2 + 1e-300
        return {
            leaf: Trial(
                job,
                max(gradient_diagnostics(job, tally, leaf), default=SOUND),
                float(job.block(noise, leaf).sum()) or 1.0,
                job.kernel.work,
            )
            for leaf in job.rule.wrt
        }

    def _waiting_for_spa(self) -> set[int]:
        """The parameters that try SF and MVD only after SPA.

        If one parameter needs SPA, the others that reach no discrete draw get it at almost no
        further work, and as a rule with less variance.
        """
        simulation = self.problem.simulation

        def needs_spa(leaf: int) -> bool:
            direct = all(self.obstacle(each, leaf) for each in BY_LAWS)
            return direct and not self.obstacle(SPA(), leaf)

        def moves_a_count(leaf: int) -> bool:
            jumps = simulation.jumps.reach(simulation.variables([leaf]), {}).jumps
            return any(edge.node.name == "draw" for edge in jumps)

        jumpy = [leaf for leaf in self.wrt if self.obstacle(IPA(), leaf)]
        return {i for i in jumpy if not moves_a_count(i)} if any(map(needs_spa, jumpy)) else set()


def _ends_search(trial: Trial) -> bool:
    """Whether a trial passes, and has so few jumps that GLR is not worth a try.

    SPA's work grows with the number of jumps, and that of GLR need not.
    """
    return bool(trial.passes and trial.job.rule.jumps <= _MANY_JUMPS)
