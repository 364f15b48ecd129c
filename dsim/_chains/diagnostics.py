"""Signs that a chain's estimate is not to be trusted: those of any model, and of long runs."""

from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from .._checks.columns import Columns
from .._checks.diagnostics import (
    Diagnostic,
    Severity,
    gradient_diagnostics,
    model_diagnostics,
    staircase_diagnostics,
    value_diagnostics,
)
from .._checks.precision import far_apart
from .._engine.budget import Budget
from .._engine.moments import Floats, Moments
from .._engine.runs import Tally, stderr_of
from ..estimators._steps.propagation import EARLY
from .job import NEVER_MERGES, ChainJob
from .problem import ChainProblem
from .totals import Ratio, Totals, per

_SIGNIFICANCE = 1e-4
_MATTERS = 0.25  # a bias, in standard errors
_LONG_FOR_A_PAIR = 100
_TOO_FEW_FOR_TAILS = 100
_OPENING_STEPS = 32


def method_diagnostics(
    job: ChainJob, totals: Totals, found: Ratio, leaf: int, pilot: bool = False
) -> Iterator[Diagnostic]:
    """Yields the diagnostics of one parameter's derivative, which another method may avoid.

    Sums over cycles are skewed by any method, so a `pilot` of them is too short to judge tails.
    """
    rule = job.rule
    if rule.bias:
        yield Diagnostic(Severity.BIASED, rule.bias)
    layout, tally = _as_columns(
        job,
        totals,
        found,
        min(totals.n, _TOO_FEW_FOR_TAILS) if pilot and job.goal.stop else totals.n,
    )
    steps = totals.sums.watched[0].sum() / totals.n
    layout.hidden_jumps = {
        i: c._replace(share=c.share * steps) for i, c in job.hidden_jumps.items()
    }
    yield from gradient_diagnostics(layout, tally, leaf)
    if job.goal.kind != "stationary":
        return
    length = totals.sums.watched[0].max() / totals.counts.max()
    if totals.sums.longest.max() > max(length / 2, _LONG_FOR_A_PAIR):
        yield Diagnostic(Severity.WILD, f"Of the phantoms of {rule.method.upper()}, {NEVER_MERGES}")
    if totals.sums.late.size:
        late, errors = (x[:, 1:] for x in totals.ratio(slope=totals.sums.late))
        if _beyond_chance(late, stderr_of(errors), errors.shape[-1]).any():
            yield Diagnostic(
                Severity.BIASED,
                f"{rule.method.upper()} is biased: it credits a score with the rewards of about "
                "`burn_in` steps, and this chain remembers for longer. Raise burn_in.",
            )


def goal_diagnostics(job: ChainJob, totals: Totals, found: Ratio) -> Iterator[Diagnostic]:
    """Yields the diagnostics that any method would have: of the value and of the burn-in."""
    yield from value_diagnostics(*_as_columns(job, totals, found, totals.n))
    if totals.steps:
        yield Diagnostic(
            Severity.SPARSE,
            f"The paths were interrupted after {totals.steps[0]:,.0f} of their "
            f"{job.goal.steps:,} steps. The result is that of so short a run.",
        )
    if job.goal.kind == "stationary":
        yield from _transients(job, totals)


def opening_diagnostics(
    posed: ChainProblem, owners: dict[int, ChainJob], budget: Budget, n: int
) -> Iterator[Diagnostic]:
    """Yields the diagnostics of the first steps of a path, taken together as one model."""
    goal, jumping = posed.goal, [leaf for leaf, job in owners.items() if job.rule.jumps]
    whole = jumping or far_apart(posed.outline, budget)
    start = (
        posed.opening(min(goal.burn_in + goal.steps, _OPENING_STEPS)) if whole else posed.outline
    )
    steps = n * (1 if goal.stop else goal.steps)
    yield from model_diagnostics(start.narrowed(list(owners)), budget, steps)
    for leaf in jumping:
        yield from staircase_diagnostics(start, leaf, budget)


def _transients(job: ChainJob, totals: Totals) -> Iterator[Diagnostic]:
    """Yields a warning if the first steps after the burn-in differ from the later ones."""
    gain, slope, whole = totals.sums.gain, totals.sums.slope, job.goal.steps
    stderr = stderr_of(totals.ratio().errors)
    steps, *first_steps = totals.steps or (whole, *np.ceil(np.multiply(EARLY, whole)))
    for number in range(len(EARLY), 0, -1):
        share = first_steps[number - 1] / steps
        if not 0 < gain[number, -1].sum() < gain[0, -1].sum():
            continue
        early = totals.ratio(gain[number], slope[number])
        rest = totals.ratio(gain[0] - gain[number], slope[0] - slope[number])
        gap = abs(early.estimate - rest.estimate)
        # A short part may have seen no rare event, and so show no variance of its own.
        noise = np.maximum(stderr_of(early.errors - rest.errors), stderr / np.sqrt(share))
        noise += 1e-9 * abs(rest.estimate)
        drifts = _beyond_chance(gap, noise, len(totals.counts)) & (gap * share > _MATTERS * stderr)
        if drifts.any():
            place = tuple(np.argwhere(drifts)[0])
            what = "derivative" if place[1] else "mean reward"
            yield Diagnostic(
                Severity.BIASED,
                f"The chain has not settled after burn_in = {job.goal.burn_in:,} steps: the "
                f"{what} is {early.estimate[place]:.4g} over the next {round(share * steps):,}, "
                f"and {rest.estimate[place]:.4g} after them. Raise burn_in. If that does not help, "
                "there is no steady state, as in a queue with a load of 1 or more.",
            )
            return


def _beyond_chance(x: Floats, stderr: Floats, lanes: int) -> np.ndarray:
    return abs(x) > -stdtrit(lanes - 1, _SIGNIFICANCE / (6 * max(x.size, 1))) * stderr  # type: ignore[no-any-return]


def _as_columns(job: ChainJob, totals: Totals, found: Ratio, n: int) -> tuple[Columns, Tally]:
    """The totals in the form of a model's run, so that the same diagnostics apply.

    Scores, signs and edges are averages per step.
    """
    rule, sums, (m, columns) = job.rule, totals.sums, found.estimate.shape
    watched = sums.watched[1 : len(sums.watched) - len(rule.checks)]
    scores = sums.controls[:1].reshape(-1, len(totals.counts))
    parts = [
        (found.estimate[:, 0], found.errors[:, 0]),
        (found.estimate[:, 1:].ravel(), found.errors[:, 1:].reshape(-1, len(totals.counts))),
        per(np.concatenate([scores, watched]), sums.watched[0]),
    ]
    moments = Moments.from_errors(n, *map(np.concatenate, zip(*parts, strict=True)))
    signs = len(rule.divisors), 2
    shapes = (m,), (m, columns - 1), (1, len(scores)), (0,), signs, (len(watched) - 2 * signs[0],)
    layout = Columns(job.chain_problem.outline, rule, Budget(totals.n, 0), [*shapes, (0,), (0,)])
    return layout, Tally(moments, moments.mean[None])
