"""Which estimator differentiates a chain: the user's, or the one that `auto` finds best."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._checks.diagnostics import Diagnostic, Severity
from .._engine.runs import stderr_of
from .._trace.problem import Problem
from ..estimators import GLR, IPA, MVD, SF, SPA
from ..estimators.errors import NotApplicableError
from ..estimators.rule import Estimator, Rule
from ..estimators.spa.terms import TOO_LATE
from .diagnostics import method_diagnostics
from .job import ChainJob, MethodError
from .problem import ChainProblem
from .totals import Ratio

_LADDER: tuple[tuple[Estimator, ...], ...] = (
    (IPA(),),
    (SF(hold="needed"), MVD(hold="needed")),
    (SF(), MVD()),
    (SPA(),),
    (GLR(),),
)
_WIDEST_WINDOW = 4
_DISAGREES = 5


class Candidate(NamedTuple):
    """A job, and how it did in its pilot."""

    job: ChainJob
    found: Ratio
    diagnostic: Diagnostic
    work: float
    reason: str = ""
    doubts: tuple[Diagnostic, ...] = ()

    @property
    def variance(self) -> np.ndarray:
        return (stderr_of(self.found.errors) ** 2 + (1e-12 * self.found.estimate) ** 2)[
            :, 1:
        ] + 1e-300  # type: ignore[no-any-return]


def candidate_for(
    chain_problem: ChainProblem,
    estimator: Estimator | None,
    key: int,
    n: int,
    refused: dict[Rule, str],
) -> Candidate:
    """`refused` holds the rules whose runs have shown that they do not apply, and why."""
    search = _Search(
        chain_problem, key, 0 if estimator else n, refused
    )  # no choice needs the least pilot
    if estimator is None:
        return search.best()
    if candidate := search.trial(estimator, insist=True):
        return candidate
    cure = 'Use method="auto", or method="fd", whose bias shrinks with its step.'
    raise search.failure or NotApplicableError(f"{search.reasons[estimator.name]} {cure}")


class _Search:
    def __init__(
        self, chain_problem: ChainProblem, key: int, n: int, refused: dict[Rule, str]
    ) -> None:
        self.chain_problem, self.key, self.n, self.refused = chain_problem, key, n, refused
        self.reasons: dict[str, str] = {}
        self.seen: set[Hashable] = set()
        self.failure: Exception | None = None

    def best(self) -> Candidate:
        candidates: list[Candidate] = []
        for rung in _LADDER:
            candidates += filter(None, map(self.trial, rung))
            if any(candidate.diagnostic.severity <= Severity.SPARSE for candidate in candidates):
                break
        if not candidates:
            raise self.failure or NotApplicableError(
                "No method is known to be unbiased for this chain.\n"
                + "".join(f"  {text}\n" for text in self.reasons.values())
                + 'Leave a parameter out with `wrt`, or use method="fd", whose bias shrinks with '
                "its step."
            )
        # IPA is unbiased for a run of any length. That the limit is right too has no such proof.
        checked = (
            self.chain_problem.goal.kind == "stationary" and candidates[0].job.rule.method == "ipa"
        )
        if checked and len(candidates) == 1:
            candidates += filter(None, [self.trial(SF())])
        chosen = _cheapest(candidates)
        parts = [chosen.reason, *(_against(chosen, r) for r in candidates if r is not chosen)]
        reason = "; ".join(dict.fromkeys(parts))
        if "ipa" in self.reasons:
            reason += f". {self.reasons['ipa'].rstrip('.')}"
        return chosen._replace(reason=reason, doubts=tuple(_disagreements(chosen, candidates)))

    def trial(self, estimator: Estimator, insist: bool = False) -> Candidate | None:
        """The first of the method's windows and variants that passes its pilot."""
        chain_problem, name = self.chain_problem, estimator.name
        for window in range(1, 1 + (_WIDEST_WINDOW if isinstance(estimator, SPA) else 1)):
            problem = chain_problem.linked(estimator, window)
            obstacle = next(
                filter(None, (problem.obstacle(estimator, i) for i in problem.wrt)), None
            )
            if obstacle and not (insist and isinstance(estimator, IPA)):
                self.reasons[name] = f"{name.upper()} may be biased: {obstacle}."
                return None
            self.reasons[name] = late = f"SPA does not apply: {TOO_LATE.text}"
            if isinstance(estimator, SPA) and not chain_problem.sees_its_jumps(problem):
                continue
            for variant in estimator.variants():
                try:
                    candidate = self._pilot(problem, variant)
                except NotApplicableError as error:
                    self.reasons[name] = str(error)
                    if str(error) == late:
                        break
                else:
                    del self.reasons[name]
                    return candidate
            else:
                return None
        return None

    def _pilot(self, problem: Problem, variant: Estimator) -> Candidate | None:
        rule = problem.rule(variant, problem.wrt)
        if rule in self.refused:
            raise NotApplicableError(self.refused[rule])
        if rule.identity in self.seen:
            return None
        job = ChainJob(self.chain_problem, problem, variant, self.key)
        try:
            totals = job.pilot(self.n)
        except MethodError as error:
            if not (rule.held or rule.jumps):  # no other method should hide a NaN along the path
                raise
            self.failure = self.failure or error
            return None
        self.seen.add(rule.identity)
        found = totals.controlled().ratio()
        diagnostic = max(
            method_diagnostics(job, totals, found, pilot=True),
            default=Diagnostic(Severity.NONE, ""),
        )
        walk = job.kernel.walk
        phantoms = (
            "each pair of phantoms in turn" if walk.exact else "one pair of phantoms at a time"
        )
        reason = f"in each step, {rule.reason}" + f", following {phantoms}" * bool(
            job.kernel.blank.pair
        )
        return Candidate(job, found, diagnostic, totals.ticks * (job.kernel.work + 1), reason)


def _cheapest(candidates: Sequence[Candidate]) -> Candidate:
    """Of the soundest, the one with the least variance for its work."""
    sound = [
        r
        for r in candidates
        if r.diagnostic.severity == min(r.diagnostic.severity for r in candidates)
    ]
    variances = np.array([candidate.variance.sum(axis=0) for candidate in sound])
    with np.errstate(all="ignore"):
        costs = (variances / variances.min(axis=0)).sum(axis=1) * [
            candidate.work for candidate in sound
        ]
    return sound[int(costs.argmin())]


def _against(chosen: Candidate, rival: Candidate) -> str:
    why = "which had more variance for the work in a pilot"
    if rival.diagnostic.severity > chosen.diagnostic.severity:
        why = rival.diagnostic.in_a_pilot
    elif not any(_disagreements(chosen, [rival])):
        why = "which agreed in a pilot, with more variance for the work"
    return f"not {rival.job.rule.method.upper()}, {why}"


def _disagreements(chosen: Candidate, candidates: Sequence[Candidate]) -> Iterator[Diagnostic]:
    for rival in candidates:
        gaps = abs(chosen.found.estimate - rival.found.estimate)[:, 1:]
        gap = np.max(gaps / np.sqrt(chosen.variance + rival.variance))
        if rival.diagnostic.severity == Severity.NONE and gap > _DISAGREES:
            names = (candidate.job.rule.method.upper() for candidate in (chosen, rival))
            yield Diagnostic(
                Severity.BIASED,
                f"{' and '.join(names)} disagreed in a pilot, by {gap:.0f} standard errors, so one "
                'of them is biased here. Check with dsim.compare, which includes method="fd".',
            )
