"""Which estimator differentiates a chain: the user's, or the one that `auto` finds best."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._engine.runs import stderr_of
from .._means.diagnostics import Severity, Trouble
from .._problem import Problem
from ..estimators import GLR, IPA, MVD, SF, SPA
from ..estimators.errors import NotApplicableError
from ..estimators.jump_terms import TOO_LATE
from ..estimators.rule import Estimator, Rule
from .journey import Journey, MethodError
from .settling import method_troubles
from .stages import Stages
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


class Route(NamedTuple):
    """A journey, and how it did in its pilot."""

    journey: Journey
    found: Ratio
    trouble: Trouble
    work: float
    reason: str = ""
    doubts: tuple[Trouble, ...] = ()

    @property
    def variance(self) -> np.ndarray:
        return (stderr_of(self.found.errors) ** 2 + (1e-12 * self.found.estimate) ** 2)[
            :, 1:
        ] + 1e-300  # type: ignore[no-any-return]


def route_for(
    stages: Stages, estimator: Estimator | None, key: int, n: int, refused: dict[Rule, str]
) -> Route:
    """`refused` holds the rules whose runs have shown that they do not apply, and why."""
    search = _Search(stages, key, 0 if estimator else n, refused)  # no choice needs the least pilot
    if estimator is None:
        return search.best()
    if route := search.trial(estimator, insist=True):
        return route
    cure = 'Use method="auto", or method="fd", whose bias shrinks with its step.'
    raise search.failure or NotApplicableError(f"{search.reasons[estimator.name]} {cure}")


class _Search:
    def __init__(self, stages: Stages, key: int, n: int, refused: dict[Rule, str]) -> None:
        self.stages, self.key, self.n, self.refused = stages, key, n, refused
        self.reasons: dict[str, str] = {}
        self.seen: set[Hashable] = set()
        self.failure: Exception | None = None

    def best(self) -> Route:
        routes: list[Route] = []
        for rung in _LADDER:
            routes += filter(None, map(self.trial, rung))
            if any(route.trouble.severity <= Severity.SPARSE for route in routes):
                break
        if not routes:
            raise self.failure or NotApplicableError(
                "No method is known to be unbiased for this chain.\n"
                + "".join(f"  {text}\n" for text in self.reasons.values())
                + 'Leave a parameter out with `wrt`, or use method="fd", whose bias shrinks with '
                "its step."
            )
        # IPA is unbiased for a run of any length. That the limit is right too has no such proof.
        checked = self.stages.goal.kind == "stationary" and routes[0].journey.rule.method == "ipa"
        if checked and len(routes) == 1:
            routes += filter(None, [self.trial(SF())])
        chosen = _cheapest(routes)
        parts = [chosen.reason, *(_against(chosen, r) for r in routes if r is not chosen)]
        reason = "; ".join(dict.fromkeys(parts))
        if "ipa" in self.reasons:
            reason += f". {self.reasons['ipa'].rstrip('.')}"
        return chosen._replace(reason=reason, doubts=tuple(_disagreements(chosen, routes)))

    def trial(self, estimator: Estimator, insist: bool = False) -> Route | None:
        """The first of the method's windows and variants that passes its pilot."""
        stages, name = self.stages, estimator.name
        for window in range(1, 1 + (_WIDEST_WINDOW if isinstance(estimator, SPA) else 1)):
            problem = stages.linked(estimator, window)
            obstacle = next(
                filter(None, (problem.obstacle(estimator, i) for i in problem.wrt)), None
            )
            if obstacle and not (insist and isinstance(estimator, IPA)):
                self.reasons[name] = f"{name.upper()} may be biased: {obstacle}."
                return None
            self.reasons[name] = late = f"SPA does not apply: {TOO_LATE.text}"
            if isinstance(estimator, SPA) and not stages.sees_its_jumps(problem):
                continue
            for variant in estimator.variants():
                try:
                    route = self._pilot(problem, variant)
                except NotApplicableError as error:
                    self.reasons[name] = str(error)
                    if str(error) == late:
                        break
                else:
                    del self.reasons[name]
                    return route
            else:
                return None
        return None

    def _pilot(self, problem: Problem, variant: Estimator) -> Route | None:
        rule = problem.rule(variant, problem.wrt)
        if rule in self.refused:
            raise NotApplicableError(self.refused[rule])
        if rule.identity in self.seen:
            return None
        journey = Journey(self.stages, problem, variant, self.key)
        try:
            totals = journey.pilot(self.n)
        except MethodError as error:
            if not (rule.held or rule.jumps):  # no other method should hide a NaN along the path
                raise
            self.failure = self.failure or error
            return None
        self.seen.add(rule.identity)
        found = totals.controlled().ratio()
        trouble = max(
            method_troubles(journey, totals, found, pilot=True), default=Trouble(Severity.NONE, "")
        )
        walk = journey.walker.walk
        phantoms = (
            "each pair of phantoms in turn" if walk.exact else "one pair of phantoms at a time"
        )
        reason = f"in each step, {rule.reason}" + f", following {phantoms}" * bool(
            journey.walker.blank.pair
        )
        return Route(journey, found, trouble, totals.ticks * (journey.walker.work + 1), reason)


def _cheapest(routes: Sequence[Route]) -> Route:
    """Of the soundest, the one with the least variance for its work."""
    sound = [r for r in routes if r.trouble.severity == min(r.trouble.severity for r in routes)]
    variances = np.array([route.variance.sum(axis=0) for route in sound])
    with np.errstate(all="ignore"):
        costs = (variances / variances.min(axis=0)).sum(axis=1) * [route.work for route in sound]
    return sound[int(costs.argmin())]


def _against(chosen: Route, rival: Route) -> str:
    why = "which had more variance for the work in a pilot"
    if rival.trouble.severity > chosen.trouble.severity:
        why = rival.trouble.in_a_pilot
    elif not any(_disagreements(chosen, [rival])):
        why = "which agreed in a pilot, with more variance for the work"
    return f"not {rival.journey.rule.method.upper()}, {why}"


def _disagreements(chosen: Route, routes: Sequence[Route]) -> Iterator[Trouble]:
    for rival in routes:
        gaps = abs(chosen.found.estimate - rival.found.estimate)[:, 1:]
        gap = np.max(gaps / np.sqrt(chosen.variance + rival.variance))
        if rival.trouble.severity == Severity.NONE and gap > _DISAGREES:
            names = (route.journey.rule.method.upper() for route in (chosen, rival))
            yield Trouble(
                Severity.BIASED,
                f"{' and '.join(names)} disagreed in a pilot, by {gap:.0f} standard errors, so one "
                'of them is biased here. Check with dsim.compare, which includes method="fd".',
            )
