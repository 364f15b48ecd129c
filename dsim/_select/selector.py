"""Chooses an estimator for each parameter: the user's, or the one that `auto` finds best.

A job is an estimator's `Rule`, made ready to run. A pilot is a short run of a job on uniforms that
the estimate does not use. A plan says which job gives each parameter's derivative.

`auto` tries groups of methods in a fixed order (the rungs of a ladder) until a pilot passes for
each parameter. Among the jobs that pass, it takes the least variance for the work.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from .._checks.diagnostics import Diagnostic, Severity
from .._trace.problem import Problem
from ..estimators import GLR, IPA, MVD, SF, SPA
from ..estimators._methods import METHODS
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator, Refusal, Rule

BY_LAWS = (SF(hold="needed"), MVD(hold="needed"))
BY_ALL_LAWS = (SF(), MVD())
LADDER: tuple[tuple[Estimator, ...], ...] = ((IPA(),), BY_LAWS, (SPA(),), (GLR(),), BY_ALL_LAWS)
SOUND = Diagnostic(Severity.NONE, "")

Refused = dict[Rule, Refusal]  # the rules whose runs have shown that they do not apply
Rung = list[tuple[Estimator, tuple[int, ...]]]  # methods, each with the parameters to try it on


class HasRule(Protocol):
    @property
    def rule(self) -> Rule: ...


J = TypeVar("J", bound=HasRule)
T = TypeVar("T")


class Trial(NamedTuple):
    """How a job did on one parameter in its pilot.

    Attributes:
        variance, work: Their product is the cost of a given precision.
        failure: The error that ended the pilot, if one did.
        final: Whether no other method should be tried in spite of that error.
    """

    job: Any
    diagnostic: Diagnostic = SOUND
    variance: float = np.inf
    work: float = 0
    failure: Exception | None = None
    final: bool = False

    @classmethod
    def failed(cls, job: Any, error: Exception, in_the_model: bool) -> "Trial":
        """The trial of a pilot that raised `error`.

        A NaN along the model's own path is final, since another method would only hide it.
        """
        diagnostic = Diagnostic(Severity.FAILED, str(error).partition("\n")[0])
        final = in_the_model or not (job.rule.held or job.rule.jumps)
        return cls(job, diagnostic, failure=error, final=final)

    @property
    def passes(self) -> bool:
        """Whether the search for this parameter's method can stop here."""
        return self.final or self.diagnostic.severity <= Severity.SPARSE


@dataclass(frozen=True)
class Plan(Generic[J]):
    """The jobs to run, and why they were chosen.

    Attributes:
        owners: The job that gives each parameter's derivative.
        reason: What the jobs do, and why IPA would not.
        rejected: Why each other method that `auto` considered was not taken, by its name.
        advice: Returns a sentence that suggests other methods, except those named to it.
        failure: The error of a pilot, to be raised if the run itself meets none.
    """

    owners: dict[int, J]
    reason: str
    rejected: dict[str, str]
    advice: Callable[[Sequence[str]], str]
    failure: Exception | None = None

    @property
    def jobs(self) -> list[J]:
        return list(dict.fromkeys(self.owners.values()))

    @property
    def method(self) -> str:
        return "+".join(dict.fromkeys(job.rule.method for job in self.jobs))

    @property
    def account(self) -> str:
        """The text of `result.reason`: the reason, then the caveats of the methods."""
        return " ".join([self.reason + ".", *(job.rule.caveat for job in self.jobs)]).strip()

    def with_cures(self, diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
        """The distinct diagnostics. One about bias also names the methods that avoid it."""
        return [
            each._replace(text=f"{each.text} {self.advice(each.shared_by)}", shared_by=())
            if each.severity == Severity.BIASED
            else each
            for each in dict.fromkeys(diagnostics)
        ]


class Selector(ABC, Generic[J]):
    """Makes a `Plan` for the derivatives of a problem in its parameters `wrt`.

    Means, chains and surrogates each have a subclass, which orders the methods and runs the pilots.

    Attributes:
        trials: The trials of each parameter, in the plan that was made last.
        reasons: Why each method's latest form did not apply, by the method's name.
    """

    has_wrt = True  # whether the user's call can leave a parameter out

    def __init__(self, problem: Problem, refused: Refused | None = None) -> None:
        self.problem, self.wrt, self.refused = problem, problem.wrt, dict(refused or {})
        self.trials: dict[int, list[Trial]] = {}
        self.reasons: dict[str, str] = {}

    @abstractmethod
    def rungs(self) -> Iterator[Rung]:
        """Yields the groups of methods to try, in order. Each may depend on `trials` so far."""

    @abstractmethod
    def rules(self, estimator: Estimator, wrt: tuple[int, ...]) -> Iterator[Rule]:
        """The forms of a method to try in turn."""

    @abstractmethod
    def job(self, rule: Rule) -> J: ...

    @abstractmethod
    def pilot(self, job: J) -> dict[int, Trial]:
        """A trial for each of the job's parameters. It may raise `NotApplicableError`."""

    def obstacle(self, estimator: Estimator, leaf: int) -> str | None:
        """Why the method may be biased in this parameter, or `None`."""
        return self.problem.obstacle(estimator, leaf)

    def insist(self, job: J) -> None:
        """Raises if a job of the method that the user named cannot run."""

    def summary(self, job: J) -> str:
        """What the job does, for `result.reason`."""
        return job.rule.reason

    def plan(self, estimator: Estimator | None) -> Plan[J]:
        """The plan for the given method, or with `None` for the best ones."""
        self.trials, self.reasons = {leaf: [] for leaf in self.wrt}, {}
        if estimator is None:
            return self._best()
        for rule in self.rules(estimator, self.wrt):
            if job := self._unless_refused(estimator, rule, self._insisted):
                return self._plan(dict.fromkeys(self.wrt, job), self.summary(job), None)
        raise NotApplicableError(f"{self.reasons[estimator.name]} {self.advice([estimator.name])}")

    def carry_out(self, estimator: Estimator | None, task: Callable[[Plan[J]], T]) -> T:
        """Returns `task(plan)`, with a new plan each time that the task raises a `Refusal`."""
        while True:
            plan = self.plan(estimator)
            try:
                return task(plan)
            except Refusal as refusal:
                self.refused[refusal.rule] = refusal

    def admitted(self, estimator: Estimator, make: Callable[[], Rule]) -> Iterator[Rule]:
        """Yields the rule from `make`. If it does not apply, records the reason instead."""
        try:
            rule = make()
        except NotApplicableError as error:
            self.reasons[estimator.name] = str(error)
            return
        if rule in self.refused:
            self.reasons[estimator.name] = str(self.refused[rule])
        else:
            yield rule

    def usable(self, estimator: Estimator, leaves: Iterable[int]) -> tuple[int, ...]:
        """Those of the parameters in which the method is known to be unbiased."""
        obstacles = {leaf: self.obstacle(estimator, leaf) for leaf in leaves}
        if obstacle := next(filter(None, obstacles.values()), None):
            self.reasons.setdefault(estimator.name, f"{obstacle}.")
        return tuple(leaf for leaf, found in obstacles.items() if not found)

    def pending(self, enough: Callable[[Trial], bool] = lambda trial: trial.passes) -> list[int]:
        """The parameters that have no trial that is good `enough`."""
        return [leaf for leaf, tried in self.trials.items() if not any(map(enough, tried))]

    def advice(self, tried: Sequence[str], automatic: bool = False) -> str:
        """A sentence that suggests the methods that apply, other than those `tried`."""
        usable = [
            f'method="{name}"'
            for name, kind in METHODS.items()
            if name not in tried and not any(self.obstacle(kind(), leaf) for leaf in self.wrt)
        ]
        if usable:
            return f"Use {' or '.join(usable)}."
        others = [each for rung in LADDER for each in rung if each.name not in tried]
        if not automatic and all(any(not self.obstacle(x, i) for x in others) for i in self.wrt):
            return 'Use method="auto".'
        omit = self.has_wrt and len(self.wrt) > 1
        start = "Leave the parameter out with `wrt`, or use" if omit else "Use"
        return f'{start} method="fd", whose bias shrinks with its step.'

    def _insisted(self, rule: Rule) -> J:
        self.insist(job := self.job(rule))
        return job

    def _unless_refused(self, method: Estimator, rule: Rule, step: Callable[[Rule], T]) -> T | None:
        """`step(rule)`; or `None`, with the reason recorded, if the rule does not apply."""
        try:
            return step(rule)
        except NotApplicableError as error:
            self.reasons[method.name] = str(error)
            self.refused |= {rule: error} if isinstance(error, Refusal) else {}
            return None

    def _best(self) -> Plan[J]:
        seen = set()
        for estimator, leaves in (pair for rung in self.rungs() for pair in rung if pair[1]):
            for rule in self.rules(estimator, leaves):
                if rule.identity in seen:
                    continue
                seen.add(rule.identity)
                tried = self._unless_refused(estimator, rule, lambda x: self.pilot(self.job(x)))
                for leaf, trial in (tried or {}).items():
                    self.trials[leaf].append(trial)
                if tried and all(trial.passes for trial in tried.values()):
                    break
        for leaf in self.pending(lambda _: True):
            raise self.refusal(leaf)
        chosen = _cheapest(self.trials)
        return self._plan({i: trial.job for i, trial in chosen.items()}, self._why(chosen), chosen)

    def _plan(self, owners: dict[int, J], reason: str, chosen: dict[int, Trial] | None) -> Plan[J]:
        used = [job.rule.method for job in owners.values()]
        rejected = dict(self.reasons) if chosen else {}
        for leaf, own in (chosen or {}).items():
            for rival in self.trials[leaf]:
                worse = rival.diagnostic.severity > own.diagnostic.severity
                rejected[rival.job.rule.method] = (
                    f"In a pilot: {rival.diagnostic.text}"
                    if worse
                    else "It had more variance for the work in a pilot."
                )
        rejected = {name: why for name, why in rejected.items() if name not in used}
        worse_ones = {t.job.rule.method for ts in self.trials.values() for t in ts if not t.passes}
        tried = [*used, *worse_ones, *(rule.method for rule in self.refused)]
        failure = next((trial.failure for trial in (chosen or {}).values() if trial.failure), None)
        return Plan(
            owners,
            reason,
            rejected,
            lambda more: self.advice([*tried, *more], bool(chosen)),
            failure,
        )

    def _why(self, chosen: dict[int, Trial]) -> str:
        groups: dict[Any, list[str]] = {}
        for leaf, trial in chosen.items():
            groups.setdefault(trial.job, []).append(self.problem.simulation.names[leaf])
        sentences = []
        for job, names in groups.items():
            listed = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
            title = f"{job.rule.method.upper()} for {listed}: " * (len(groups) > 1)
            sentences.append(title + self.summary(job))
        obstacles = (self.obstacle(IPA(), leaf) for leaf in chosen)
        if obstacle := next(filter(None, obstacles), None):
            sentences.append(f"IPA would miss a jump: {obstacle}")
        return ". ".join(sentences)

    def refusal(self, leaf: int) -> NotApplicableError:
        """The error for a parameter that no method takes."""
        names: dict[str, dict[str, None]] = {}
        for estimator in (each for rung in LADDER for each in rung):
            if obstacle := self.obstacle(estimator, leaf):
                names.setdefault(obstacle, {})[estimator.name.upper()] = None
        lines = [f"{', '.join(own)}: {obstacle}." for obstacle, own in names.items()]
        blocked = {name for own in names.values() for name in own}
        lines += [why for name, why in self.reasons.items() if name.upper() not in blocked]
        return NotApplicableError(
            f"No method is known to be unbiased in {self.problem.simulation.names[leaf]}.\n"
            + "".join(f"  {line}\n" for line in dict.fromkeys(lines))
            + self.advice(list(METHODS))
        )


def _cheapest(trials: dict[int, list[Trial]]) -> dict[int, Trial]:
    """A trial for each parameter: the least severe, then the least variance times total work."""
    sound = {
        leaf: [
            t for t in tried if t.diagnostic.severity == min(x.diagnostic.severity for x in tried)
        ]
        for leaf, tried in trials.items()
    }
    works = {trial.job: trial.work for tried in sound.values() for trial in tried}

    def best_among(some: Iterable[Any]) -> dict[int, Trial]:
        usable = {leaf: [t for t in tried if t.job in some] for leaf, tried in sound.items()}
        return {leaf: min(ts, key=lambda t: t.variance) for leaf, ts in usable.items() if ts}

    def cost(chosen: dict[int, Trial]) -> float:
        work = sum(works[job] + 1 for job in {trial.job for trial in chosen.values()})
        return work * sum(chosen[i].variance / least.variance for i, least in ideal.items())

    ideal = best_among(works)
    options = (best_among(some) for k in range(len(works)) for some in combinations(works, k + 1))
    with np.errstate(all="ignore"):
        return min((chosen for chosen in options if len(chosen) == len(sound)), key=cost)
