"""Which estimator differentiates which parameter: the user's, or the one that `auto` finds best."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ._diagnostics import Severity, Trouble, gradient_troubles
from ._engine import Budget
from ._failures import ReplicationError
from ._job import Job
from ._problem import Problem
from .estimators import IPA, METHODS, MVD, SF
from .estimators.errors import NotApplicableError
from .estimators.rule import Estimator

# A parameter goes down a rung while it has no method, or none that passes its pilot.
LADDER: tuple[tuple[Estimator, ...], ...] = (
    (IPA(),),
    (SF(hold="needed"), MVD(hold="needed")),
    (SF(), MVD()),
)


@dataclass(frozen=True)
class Plan:
    """Attributes:
    owners: The job that gives each parameter's derivative.
    failure: The error of a pilot, to be raised if the run itself meets none.
    """

    owners: dict[int, Job]
    reason: str
    failure: Exception | None = None

    @property
    def jobs(self) -> list[Job]:
        return list(dict.fromkeys(self.owners.values()))


class _Trial(NamedTuple):
    """How a job did on one parameter in its pilot."""

    job: Job
    trouble: Trouble = Trouble(Severity.NONE, "")
    variance: float = np.inf
    failure: Exception | None = None


def plan_for(problem: Problem, estimator: Estimator | None, budget: Budget) -> Plan:
    if estimator is None:
        return _choose(problem, budget)
    job = Job(problem, problem.rule(estimator, problem.wrt), budget)
    return Plan(dict.fromkeys(problem.wrt, job), job.rule.reason)


def advice(problem: Problem, tried: Sequence[str]) -> str:
    """Names the other methods that apply."""
    usable = [
        f'method="{name}"'
        for name, kind in METHODS.items()
        if name not in tried and not any(problem.obstacle(kind(), leaf) for leaf in problem.wrt)
    ]
    if usable:
        return f"Use {' or '.join(usable)}."
    others = [each for rung in LADDER for each in rung if each.name not in tried]
    if all(any(not problem.obstacle(each, leaf) for each in others) for leaf in problem.wrt):
        return 'Use method="auto".'
    return (
        'Leave the parameter out with `wrt`, or use method="fd", whose bias shrinks with its step.'
    )


def refusal(problem: Problem, leaf: int, found: Sequence[str] = ()) -> NotApplicableError:
    """`found` holds what ruled methods out beyond their obstacles."""
    by_reason: dict[str, dict[str, None]] = {}
    for estimator in (each for rung in LADDER for each in rung):
        if obstacle := problem.obstacle(estimator, leaf):
            by_reason.setdefault(obstacle, {})[estimator.name.upper()] = None
    lines = [f"{', '.join(names)}: {reason}." for reason, names in by_reason.items()]
    return NotApplicableError(
        f"No method is known to be unbiased in {problem.simulation.names[leaf]}.\n"
        + "".join(f"  {line}\n" for line in dict.fromkeys([*lines, *found]))
        + advice(problem, list(METHODS))
    )


def _choose(problem: Problem, budget: Budget) -> Plan:
    for leaf in problem.wrt:
        if all(problem.obstacle(each, leaf) for rung in LADDER for each in rung):
            raise refusal(problem, leaf)
    trials: dict[int, list[_Trial]] = {leaf: [] for leaf in problem.wrt}
    refused: list[str] = []
    seen = set()
    for rung in LADDER:
        pending = [leaf for leaf in problem.wrt if not any(map(_settles, trials[leaf]))]
        for estimator in rung:
            if not (leaves := tuple(i for i in pending if not problem.obstacle(estimator, i))):
                continue
            try:
                rule = problem.rule(estimator, leaves)
                # With no draw to hold, every method is the pathwise derivative.
                identity = (rule.method if rule.held else "ipa", rule.held, leaves)
                if identity not in seen:
                    seen.add(identity)
                    for leaf, trial in _try(Job(problem, rule, budget)).items():
                        trials[leaf].append(trial)
            except NotApplicableError as error:
                refused.append(str(error))
    for leaf in problem.wrt:
        if not trials[leaf]:
            raise refusal(problem, leaf, refused)
    chosen = _cheapest(trials)
    failure = next((trial.failure for trial in chosen.values() if trial.failure), None)
    owners = {leaf: trial.job for leaf, trial in chosen.items()}
    return Plan(owners, _reason(problem, trials, chosen), failure)


def _try(job: Job) -> dict[int, _Trial]:
    try:
        tally = job.pilot()
    except NotApplicableError:
        raise
    except ValueError as error:
        trouble = Trouble(Severity.FAILED, str(error).partition("\n")[0])
        return dict.fromkeys(job.rule.wrt, _Trial(job, trouble, failure=error))
    noise = tally.pooled.variance + (1e-12 * tally.pooled.mean) ** 2 + 1e-300
    return {
        leaf: _Trial(
            job,
            max(gradient_troubles(job, tally, leaf), default=Trouble(Severity.NONE, "")),
            float(job.block(noise, leaf).sum()) or 1.0,
        )
        for leaf in job.rule.wrt
    }


def _settles(trial: _Trial) -> bool:
    """A NaN along the path is the model's fault, and no other method should hide it."""
    broken = isinstance(trial.failure, ReplicationError) and not trial.job.rule.held
    return broken or trial.trouble.severity <= Severity.SPARSE


def _cheapest(trials: dict[int, list[_Trial]]) -> dict[int, _Trial]:
    """Of the soundest trials, those that give the least variance for their joint work."""
    sound = {
        leaf: [t for t in tried if t.trouble.severity == min(t.trouble.severity for t in tried)]
        for leaf, tried in trials.items()
    }
    jobs = list(dict.fromkeys(trial.job for tried in sound.values() for trial in tried))

    def best_among(some: Sequence[Job]) -> dict[int, _Trial]:
        usable = {leaf: [t for t in tried if t.job in some] for leaf, tried in sound.items()}
        return {leaf: min(ts, key=lambda t: t.variance) for leaf, ts in usable.items() if ts}

    def cost(chosen: dict[int, _Trial]) -> float:
        work = sum(job.kernel.work + 1 for job in {trial.job for trial in chosen.values()})
        return work * sum(chosen[i].variance / least.variance for i, least in ideal.items())

    ideal = best_among(jobs)
    options = (best_among(some) for k in range(len(jobs)) for some in combinations(jobs, k + 1))
    with np.errstate(all="ignore"):
        return min((chosen for chosen in options if len(chosen) == len(sound)), key=cost)


def _reason(problem: Problem, trials: dict[int, list[_Trial]], chosen: dict[int, _Trial]) -> str:
    groups: dict[Job, list[int]] = {}
    for leaf, trial in chosen.items():
        groups.setdefault(trial.job, []).append(leaf)
    sentences = []
    for job, leaves in groups.items():
        own, parts = chosen[leaves[0]], [job.rule.reason]
        if obstacle := problem.obstacle(IPA(), leaves[0]):
            parts.append(f"not IPA, as {obstacle}")
        for rival in (trial for trial in trials[leaves[0]] if trial is not own):
            if rival.trouble.severity > own.trouble.severity:
                why = f'whose pilot showed: "{rival.trouble.text.partition(". ")[0].rstrip(".")}"'
            else:
                why = "which had more variance for the work in a pilot"
            parts.append(f"not {rival.job.rule.method.upper()}, {why}")
        names = ", ".join(problem.simulation.names[leaf] for leaf in leaves[:4])
        names += ", ..." * (len(leaves) > 4)
        title = f"{job.rule.method.upper()} for {names}: " * (len(groups) > 1)
        sentences.append(title + "; ".join(dict.fromkeys(parts)))
    return ". ".join(sentences)
