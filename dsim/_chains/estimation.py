"""From a chain's goal and a budget to a result: choose, run, check, report."""

import contextlib
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._chain import Goal, Horizon
from .._engine.budget import DEFAULT_N, Budget
from .._engine.moments import Moments
from .._engine.runs import stderr_of
from .._means.diagnostics import FEW, Severity, Trouble
from .._means.estimation import shortfall
from .._model import count_uniforms
from .._results import Estimate, Gradient
from ..estimators import FD, IPA
from ..estimators.errors import NotApplicableError
from ..estimators.fd import CAVEAT
from ..estimators.rule import Estimator, Refusal, Rule, substitute
from ..estimators.walks import Limits
from ..optim._display.quantities import critical_value
from ..samplers.streams import subkey
from .journey import Journey, MethodError
from .routes import route_for
from .settling import goal_troubles, method_troubles, opening_troubles
from .stages import Stages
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


def walks(model: Any, theta: Any, estimator: Estimator | None, budget: Budget) -> bool:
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


def chain_mean(stages: Stages, budget: Budget, began: float) -> tuple[Estimate, list[Trouble]]:
    journey = Journey.plain(stages, budget.key)
    totals, stopped = _run(journey, budget, slice(0, 1))
    troubles = [*goal_troubles(journey, totals, totals.ratio()), *shortfall(budget, stopped)]
    troubles += opening_troubles(journey, budget)
    return Estimate(**_fields(stages, budget, totals, stopped, troubles, began)), troubles


def chain_gradient(
    stages: Stages, estimator: Estimator | None, budget: Budget, began: float | None
) -> tuple[Gradient, list[Trouble], list[str]]:
    """The result, what to warn of, and any caveats. With no `began`, planning is not timed."""
    stages.outline.require_parameters()
    refused: dict[Rule, str] = {}
    while not isinstance(estimator, FD):
        route = route_for(stages, estimator, budget.key, budget.n, refused)
        journey, since = route.journey, began or time.perf_counter()
        try:
            raw, stopped = _run(journey, budget, slice(1, None))
        except Refusal as refusal:
            refused[refusal.rule] = str(refusal)
            continue
        totals = raw.controlled()
        found = totals.ratio()
        own = dict.fromkeys([*method_troubles(journey, totals, found), *route.doubts])
        troubles = [_with_cure(trouble, estimator) for trouble in own]
        troubles += [*goal_troubles(journey, raw, found), *shortfall(budget, stopped)]
        troubles += opening_troubles(journey, budget)
        method, reason = journey.rule.method, route.reason + "."
        return (
            _gradient(stages, budget, totals, stopped, troubles, since, method, reason),
            troubles,
            [],
        )
    return _by_differences(stages, estimator, budget, began)


def _by_differences(
    stages: Stages, method: FD, budget: Budget, began: float | None
) -> tuple[Gradient, list[Trouble], list[str]]:
    journey, linked = Journey.plain(stages, budget.key), stages.linked(IPA(), 1)
    jumps = any(linked.obstacle(IPA(), leaf) for leaf in linked.wrt)
    steps, moves = stages.outline.moves(lambda theta: method.steps(theta, jumps, np), method.ends)

    def tile(key: int, limits: Limits, span: tuple[int, int]) -> Totals:
        own, gains = journey.tile(key, limits, span), []
        for number, move in enumerate(moves):
            theta = substitute(stages.theta, list(move), list(move.values()))
            shared, other = journey.shared._replace(theta=theta), subkey(key, number)
            try:
                moved = journey.tile(key if method.common else other, limits, span, shared)
            except ValueError as error:
                raise MethodError(f"FD moved theta by a step, and then: {error}") from None
            gains.append(moved.sums.gain)
        slope = np.moveaxis(method.slopes(own.sums.gain, np.array(gains), steps), 0, 2)
        return replace(own, sums=own.sums._replace(slope=slope))

    journey.walker.compile()
    since = began or time.perf_counter()
    totals, stopped = _run(journey, budget, slice(1, None), tile)
    troubles = [*goal_troubles(journey, totals, totals.ratio()), *shortfall(budget, stopped)]
    reason = f"{method.reason(jumps)}. {CAVEAT}"
    return (
        _gradient(stages, budget, totals, stopped, troubles, since, method.name, reason),
        troubles,
        [CAVEAT],
    )


def _run(journey: Journey, budget: Budget, columns: slice, task: Any = None) -> tuple[Totals, str]:
    """The tolerance, if there is one, applies to these columns of the ratio."""
    tiles: list[Totals] = []
    stopped = "n"
    try:
        with contextlib.closing(journey.tiles(budget, task)) as coming:  # type: ignore[type-var]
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


def _with_cure(trouble: Trouble, estimator: Estimator | None) -> Trouble:
    if trouble.severity < Severity.BIASED or estimator is None:
        return trouble
    return trouble._replace(text=f'{trouble.text} Use method="auto".')


def _gradient(
    stages: Stages,
    budget: Budget,
    totals: Totals,
    stopped: str,
    troubles: list[Trouble],
    began: float,
    method: str,
    reason: str,
) -> Gradient:
    estimate, errors = totals.ratio()
    return Gradient(
        **_fields(stages, budget, totals, stopped, troubles, began),
        grad=stages.outline.as_gradient(estimate[:, 1:]),
        grad_stderr=stages.outline.as_gradient(
            budget.with_rounding(estimate, stderr_of(errors), method)[:, 1:]
        ),
        method=method,
        reason=reason,
    )


def _fields(
    stages: Stages,
    budget: Budget,
    totals: Totals,
    stopped: str,
    troubles: list[Trouble],
    began: float,
) -> dict[str, Any]:
    estimate, errors = totals.ratio()
    return {
        "value": stages.outline.as_output(estimate[:, 0]),
        "value_stderr": stages.outline.as_output(
            budget.with_rounding(estimate, stderr_of(errors))[:, 0]
        ),
        "n": totals.n,
        "dof": len(totals.counts) - 1,
        "seconds": time.perf_counter() - began,
        "stopped": stopped,
        "warnings": tuple(trouble.text for trouble in troubles),
    }
