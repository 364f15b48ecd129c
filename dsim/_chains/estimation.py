"""From a chain's goal and a budget to a result: choose, run, check, report."""

import contextlib
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._chain import Goal, Horizon
from .._checks.diagnostics import FEW, Diagnostic, Severity
from .._display.quantities import critical_value
from .._engine.budget import DEFAULT_N, Budget
from .._engine.moments import Moments
from .._engine.runs import stderr_of
from .._means.estimation import shortfall
from .._model import count_uniforms
from .._results import Estimate, Gradient
from ..estimators import FD, IPA
from ..estimators._analysis.run import substitute
from ..estimators._steps.propagation import Limits
from ..estimators.errors import NotApplicableError
from ..estimators.fd import CAVEAT
from ..estimators.rule import Estimator, Refusal, Rule
from ..samplers.streams import subkey
from .choice import candidate_for
from .diagnostics import goal_diagnostics, method_diagnostics, opening_diagnostics
from .job import ChainJob, MethodError
from .problem import ChainProblem
from .totals import Totals

_DEFAULT_STEPS, _LEAST_RUNS = 10**7, 512
_SHORT = 20_000  # uniforms of a horizon that can also be run as one model
_MANY_PARAMETERS = 32
_LEAST_FOR_TOLERANCE, _LEAST_FOR_NO_VARIANCE = 4096, 2**22  # steps


def goal_of(model: Any) -> Goal | None:
    return model.goal if isinstance(model, Horizon) else model if isinstance(model, Goal) else None


def default_n(model: Any, n: Any, tolerant: bool) -> Any:
    """Long runs are fewer."""
    goal = goal_of(model)
    if n is not None or tolerant or not goal or goal.stop:
        return n
    return int(np.clip(_DEFAULT_STEPS // (goal.burn_in + goal.steps), _LEAST_RUNS, DEFAULT_N))


def is_short(model: Any) -> bool:
    return isinstance(model, Horizon) and count_uniforms(model.uniforms) <= _SHORT


def is_stepwise(model: Any, theta: Any, estimator: Estimator | None, budget: Budget) -> bool:
    """Whether to run it step by step. Some options need all of a horizon as one model."""
    stepwise = estimator is None or estimator.composes or isinstance(estimator, FD)
    stepwise &= budget.sampling == "mc" and getattr(estimator, "mode", None) != "reverse"
    if isinstance(model, Goal) and not stepwise:
        raise NotApplicableError(
            f'`{model.kind}` needs sampling="mc", and a method with no `proposal`, `conditional`, '
            '`g`, `uniforms` or mode="reverse": those are for a fixed number of steps. Leave them '
            "out, or use `horizon`."
        )
    wide = is_short(model) and sum(map(np.size, jax.tree.leaves(theta))) > _MANY_PARAMETERS
    return isinstance(model, Goal) or (isinstance(model, Horizon) and stepwise and not wide)


def chain_mean(
    chain_problem: ChainProblem, budget: Budget, began: float
) -> tuple[Estimate, list[Diagnostic]]:
    job = ChainJob.plain(chain_problem, budget.key)
    totals, stopped = _run(job, budget, slice(0, 1))
    diagnostics = [*goal_diagnostics(job, totals, totals.ratio()), *shortfall(budget, stopped)]
    diagnostics += opening_diagnostics(job, budget)
    return Estimate(
        **_fields(chain_problem, budget, totals, stopped, diagnostics, began)
    ), diagnostics


def chain_gradient(
    chain_problem: ChainProblem, estimator: Estimator | None, budget: Budget, began: float | None
) -> tuple[Gradient, list[Diagnostic], list[str]]:
    """The result, what to warn of, and any caveats. With no `began`, planning is not timed."""
    chain_problem.outline.require_parameters()
    refused: dict[Rule, str] = {}
    while not isinstance(estimator, FD):
        candidate = candidate_for(chain_problem, estimator, budget.key, budget.n, refused)
        job, since = candidate.job, began or time.perf_counter()
        try:
            raw, stopped = _run(job, budget, slice(1, None))
        except Refusal as refusal:
            refused[refusal.rule] = str(refusal)
            continue
        totals = raw.controlled()
        found = totals.ratio()
        own = dict.fromkeys([*method_diagnostics(job, totals, found), *candidate.doubts])
        diagnostics = [_with_cure(diagnostic, estimator) for diagnostic in own]
        diagnostics += [*goal_diagnostics(job, raw, found), *shortfall(budget, stopped)]
        diagnostics += opening_diagnostics(job, budget)
        method, reason = job.rule.method, candidate.reason + "."
        return (
            _gradient(chain_problem, budget, totals, stopped, diagnostics, since, method, reason),
            diagnostics,
            [],
        )
    return _by_differences(chain_problem, estimator, budget, began)


def _by_differences(
    chain_problem: ChainProblem, method: FD, budget: Budget, began: float | None
) -> tuple[Gradient, list[Diagnostic], list[str]]:
    job, linked = ChainJob.plain(chain_problem, budget.key), chain_problem.linked(IPA(), 1)
    jumps = any(linked.obstacle(IPA(), leaf) for leaf in linked.wrt)
    steps, moves = chain_problem.outline.moves(
        lambda theta: method.steps(theta, jumps, np), method.ends
    )

    def tile(key: int, limits: Limits, span: tuple[int, int]) -> Totals:
        own, gains = job.tile(key, limits, span), []
        for number, move in enumerate(moves):
            theta = substitute(chain_problem.theta, list(move), list(move.values()))
            shared, other = job.shared._replace(theta=theta), subkey(key, number)
            try:
                moved = job.tile(key if method.common else other, limits, span, shared)
            except ValueError as error:
                raise MethodError(f"FD moved theta by a step, and then: {error}") from None
            gains.append(moved.sums.gain)
        slope = np.moveaxis(method.slopes(own.sums.gain, np.array(gains), steps), 0, 2)
        return replace(own, sums=own.sums._replace(slope=slope))

    job.kernel.compile()
    since = began or time.perf_counter()
    totals, stopped = _run(job, budget, slice(1, None), tile)
    diagnostics = [*goal_diagnostics(job, totals, totals.ratio()), *shortfall(budget, stopped)]
    reason = f"{method.reason(jumps)}. {CAVEAT}"
    return (
        _gradient(chain_problem, budget, totals, stopped, diagnostics, since, method.name, reason),
        diagnostics,
        [CAVEAT],
    )


def _run(job: ChainJob, budget: Budget, columns: slice, task: Any = None) -> tuple[Totals, str]:
    """The tolerance, if there is one, applies to these columns of the ratio."""
    tiles: list[Totals] = []
    stopped = "n"
    try:
        with contextlib.closing(job.tiles(budget, task)) as coming:  # type: ignore[type-var]
            for tile in coming:
                tiles.append(tile)
                if (
                    budget.tolerant
                    and not tile.steps
                    and _precise(Totals.joined(tiles), budget, columns)
                ):
                    stopped = "tolerance"
                    break
    except KeyboardInterrupt:
        if not tiles:
            raise
        stopped = "interrupt"
    totals = Totals.joined(tiles)
    if totals.long_run and not totals.sums.gain[0, -1].sum():
        raise ValueError(
            "No step took any time, so there is no mean per unit of it. Check the duration."
        )
    return totals, stopped


def _precise(totals: Totals, budget: Budget, columns: slice) -> bool:
    """Whether each 95% interval is tight enough. No variance seen is not yet no variance."""
    estimate, errors = (x[:, columns] for x in totals.controlled().ratio())
    half_width = critical_value(0.95, len(totals.counts) - 1) * stderr_of(errors)
    if np.any(half_width > budget.allowed(estimate)):
        return False
    moments = Moments.from_errors(totals.n, estimate.ravel(), errors.reshape(estimate.size, -1))
    enough = _LEAST_FOR_TOLERANCE if moments.varies.all() else _LEAST_FOR_NO_VARIANCE
    return bool(totals.sums.watched[0].sum() >= enough and np.all(moments.support >= FEW))


def _with_cure(diagnostic: Diagnostic, estimator: Estimator | None) -> Diagnostic:
    if diagnostic.severity < Severity.BIASED or estimator is None:
        return diagnostic
    return diagnostic._replace(text=f'{diagnostic.text} Use method="auto".')


def _gradient(
    chain_problem: ChainProblem,
    budget: Budget,
    totals: Totals,
    stopped: str,
    diagnostics: list[Diagnostic],
    began: float,
    method: str,
    reason: str,
) -> Gradient:
    estimate, errors = totals.ratio()
    return Gradient(
        **_fields(chain_problem, budget, totals, stopped, diagnostics, began),
        grad=chain_problem.outline.as_gradient(estimate[:, 1:]),
        grad_stderr=chain_problem.outline.as_gradient(
            budget.with_rounding(estimate, stderr_of(errors), method)[:, 1:]
        ),
        method=method,
        reason=reason,
    )


def _fields(
    chain_problem: ChainProblem,
    budget: Budget,
    totals: Totals,
    stopped: str,
    diagnostics: list[Diagnostic],
    began: float,
) -> dict[str, Any]:
    estimate, errors = totals.ratio()
    return {
        "value": chain_problem.outline.as_output(estimate[:, 0]),
        "value_stderr": chain_problem.outline.as_output(
            budget.with_rounding(estimate, stderr_of(errors))[:, 0]
        ),
        "n": totals.n,
        "dof": len(totals.counts) - 1,
        "seconds": time.perf_counter() - began,
        "stopped": stopped,
        "warnings": tuple(diagnostic.text for diagnostic in diagnostics),
    }
