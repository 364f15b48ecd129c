"""Which estimator differentiates which parameter: the user's, or the one that `auto` finds best."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, filterfalse
from typing import NamedTuple

import numpy as np

from .._checks.diagnostics import Diagnostic, Severity, gradient_diagnostics
from .._checks.failures import ReplicationError
from .._checks.turns import with_enough_turns
from .._engine.budget import Budget
from .._trace.problem import Problem
from ..estimators import GLR, IPA, MVD, SF, SPA
from ..estimators._analysis.simulation import Simulation
from ..estimators._analysis.sites import Sites
from ..estimators._handwritten import HandwrittenSF
from ..estimators._methods import METHODS
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator, Refusal, Rule
from .job import Job

# A parameter goes down a rung while it has no method, or none that passes its pilot.
_BY_LAWS = (SF(hold="needed"), MVD(hold="needed"))
LADDER: tuple[tuple[Estimator, ...], ...] = ((IPA(),), _BY_LAWS, (SPA(),), (GLR(),), (SF(), MVD()))
_BY_HAND = HandwrittenSF(hold="needed")
_SEVERAL_JUMPS, _MANY_JUMPS = 8, 48

Refused = dict[Rule, Refusal | str]


@dataclass(frozen=True)
class Plan:
    """The jobs to run.

    Attributes:
        owners: The job that gives each parameter's derivative.
        failure: The error of a pilot, to be raised if the run itself meets none.
    """

    owners: dict[int, Job]
    reason: str
    failure: Exception | None = None

    @property
    def jobs(self) -> list[Job]:
        return list(dict.fromkeys(self.owners.values()))

    @property
    def method(self) -> str:
        return "+".join(dict.fromkeys(job.rule.method for job in self.jobs))

    @property
    def account(self) -> str:
        """The reason, and the flaws that the user accepted."""
        return " ".join([self.reason + ".", *(job.rule.caveat for job in self.jobs)]).strip()


class _Trial(NamedTuple):
    """How a job did on one parameter in its pilot."""

    job: Job
    diagnostic: Diagnostic = Diagnostic(Severity.NONE, "")
    variance: float = np.inf
    failure: Exception | None = None


def plan_for(
    problem: Problem, estimator: Estimator | None, budget: Budget, refused: Refused
) -> Plan:
    """`refused` holds the rules whose runs have shown that they do not apply, and why."""
    if estimator is None:
        return _choose(problem, budget, refused)
    reasons: list[str] = []
    for rule in _rules(problem, estimator, problem.wrt, budget, refused, reasons):
        try:
            return Plan(dict.fromkeys(problem.wrt, Job(problem, rule, budget)), rule.reason)
        except NotApplicableError as error:
            reasons.append(str(error))
    raise NotApplicableError(f"{reasons[-1]} {advice(problem, [estimator.name])}")


def _rules(
    problem: Problem,
    estimator: Estimator,
    wrt: tuple[int, ...],
    budget: Budget,
    refused: Refused,
    reasons: list[str],
) -> Iterator[Rule]:
    """Those of the method's variants. `reasons` is told of each that does not apply."""

    def enough_turns() -> Simulation:
        if not isinstance(estimator, SPA | GLR):
            return problem.simulation
        too_few = (refusal.turns for refusal in refused.values() if isinstance(refusal, Refusal))
        return with_enough_turns(problem, budget, max(too_few, default=0))

    for variant in estimator.variants():
        tried = None
        while True:  # a pilot of one rule may ask for more turns
            try:
                if (simulation := enough_turns()) is tried:
                    break
                rule = problem.rule(variant, wrt, tried := simulation)
            except NotApplicableError as error:
                reasons.append(str(error))
                break
            if rule in refused:
                reasons.append(str(refused[rule]))
            else:
                yield rule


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


def _choose(problem: Problem, budget: Budget, refused: Refused) -> Plan:
    for leaf in problem.wrt:
        if all(problem.obstacle(each, leaf) for rung in (*LADDER, [_BY_HAND]) for each in rung):
            raise refusal(problem, leaf)
    trials: dict[int, list[_Trial]] = {leaf: [] for leaf in problem.wrt}
    reasons: dict[str, list[str]] = {}
    seen = set()
    for rung in _rungs(problem, trials):
        for estimator, leaves in rung:
            said = reasons.setdefault(estimator.name, [])
            for rule in _rules(problem, estimator, leaves, budget, refused, said) if leaves else ():
                if rule.identity in seen:
                    continue
                seen.add(rule.identity)
                try:
                    tried = _try(Job(problem, rule, budget))
                except NotApplicableError as error:
                    said.append(str(error))
                    if isinstance(error, Refusal):
                        refused[rule] = error
                    continue
                for leaf, trial in tried.items():
                    trials[leaf].append(trial)
                if all(map(_settles, tried.values())):
                    break
    for leaf in problem.wrt:
        if not trials[leaf]:
            raise refusal(problem, leaf, [said[-1] for said in reasons.values() if said])
    chosen = _cheapest(trials)
    failure = next((trial.failure for trial in chosen.values() if trial.failure), None)
    owners = {leaf: trial.job for leaf, trial in chosen.items()}
    return Plan(owners, _reason(problem, trials, chosen), failure)


def _rungs(
    problem: Problem, trials: dict[int, list[_Trial]]
) -> Iterator[list[tuple[Estimator, tuple[int, ...]]]]:
    """The methods of each rung, with the parameters that are to try them, given `trials` so far."""

    def usable(estimator: Estimator, leaves: Iterable[int]) -> tuple[int, ...]:
        return tuple(leaf for leaf in leaves if not problem.obstacle(estimator, leaf))

    def lacking(enough: Callable[[_Trial], bool]) -> list[int]:
        return [leaf for leaf, tried in trials.items() if not any(map(enough, tried))]

    def rung(estimators: Sequence[Estimator], leaves: Container[int]) -> list:
        pending = [leaf for leaf in lacking(_ends_search) if leaf in leaves]
        return [(estimator, usable(estimator, pending)) for estimator in estimators]

    yield rung(LADDER[0], trials)
    waiting = _waiting_for_spa(problem)
    yield rung(_BY_LAWS, trials.keys() - waiting)
    by_spa = usable(SPA(), lacking(_ends_search))
    yield [(SPA(search="direct"), by_spa)]

    # A full search takes time in the square of the number of jumps, so quicker methods come first.
    searched = [leaf for leaf in lacking(_ends_search) if leaf in by_spa]
    jumps = Sites(problem.simulation.bounded, searched).moving if searched else 0
    yield rung([_BY_HAND], trials if jumps > _SEVERAL_JUMPS else trials.keys() - by_spa)
    yield rung([GLR(diagonal=True)], trials if jumps > _MANY_JUMPS else ())
    yield [(SPA(), usable(SPA(), lacking(_settles)))]  # fewer parameters may allow a direct search
    yield [(GLR(), usable(GLR(), lacking(_settles)))]
    yield rung(_BY_LAWS, waiting)
    yield rung(LADDER[-1], trials)


def _waiting_for_spa(problem: Problem) -> set[int]:
    """The parameters that leave the laws until after SPA.

    If one parameter needs SPA, the others that reach no discrete draw get it at almost no further
    work, and as a rule with less variance.
    """
    simulation = problem.simulation

    def needs_spa(leaf: int) -> bool:
        direct = all(problem.obstacle(each, leaf) for each in _BY_LAWS)
        return direct and not problem.obstacle(SPA(), leaf)

    def moves_a_count(leaf: int) -> bool:
        jumps = simulation.jumps.reach(simulation.variables([leaf]), {}).jumps
        return any(edge.node.name == "draw" for edge in jumps)

    jumpy = [leaf for leaf in problem.wrt if problem.obstacle(IPA(), leaf)]
    return set(filterfalse(moves_a_count, jumpy)) if any(map(needs_spa, jumpy)) else set()


def _try(job: Job) -> dict[int, _Trial]:
    try:
        tally = job.pilot()
    except NotApplicableError:
        raise
    except ValueError as error:
        diagnostic = Diagnostic(Severity.FAILED, str(error).partition("\n")[0])
        return dict.fromkeys(job.rule.wrt, _Trial(job, diagnostic, failure=error))
    noise = tally.pooled.variance + (1e-12 * tally.pooled.mean) ** 2 + 1e-300
    return {
        leaf: _Trial(
            job,
            max(gradient_diagnostics(job, tally, leaf), default=Diagnostic(Severity.NONE, "")),
            float(job.block(noise, leaf).sum()) or 1.0,
        )
        for leaf in job.rule.wrt
    }


def _settles(trial: _Trial) -> bool:
    """A NaN along the path is the model's fault, and no other method should hide it."""
    if isinstance(trial.failure, ReplicationError):
        return trial.failure._in_the_model or not (trial.job.rule.held or trial.job.rule.jumps)
    return trial.diagnostic.severity <= Severity.SPARSE


def _ends_search(trial: _Trial) -> bool:
    """SPA's work grows with the number of jumps, and that of GLR need not."""
    return _settles(trial) and trial.job.rule.jumps <= _MANY_JUMPS


def _cheapest(trials: dict[int, list[_Trial]]) -> dict[int, _Trial]:
    """Of the soundest trials, those that give the least variance for their joint work."""
    sound = {
        leaf: [
            t for t in tried if t.diagnostic.severity == min(t.diagnostic.severity for t in tried)
        ]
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
        for rival in (trial for trial in trials[leaves[0]] if trial is not own):
            if rival.diagnostic.severity > own.diagnostic.severity:
                why = rival.diagnostic.in_a_pilot
            else:
                why = "which had more variance for the work in a pilot"
            other = "another form of " * (rival.job.rule.method == job.rule.method)
            parts.append(f"not {other}{rival.job.rule.method.upper()}, {why}")
        names = ", ".join(problem.simulation.names[leaf] for leaf in leaves[:4])
        names += ", ..." * (len(leaves) > 4)
        title = f"{job.rule.method.upper()} for {names}: " * (len(groups) > 1)
        sentences.append(title + "; ".join(dict.fromkeys(parts)))
    obstacles = (problem.obstacle(IPA(), leaf) for leaf in chosen)
    if obstacle := next(filter(None, obstacles), None):
        sentences.append(f"IPA would miss a jump: {obstacle}")
    return ". ".join(sentences)
