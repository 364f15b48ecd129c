"""The value of an objective at one theta, with no gradient."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from .._api import average, posed
from .._engine.budget import Budget
from .._objectives import Objective, require_one_number
from .._quantiles.ranking import LEAST_IN_TAIL, Outputs, Ranking
from .._results import Estimate
from .._trace.arguments import check_seed
from .sources import Recipe


def appraise(model: Any, objective: Objective, theta: Any, args: tuple, budget: Budget) -> Estimate:
    """The objective's value at theta, even where `quantile` or `cvar` would refuse a gradient."""
    if objective.kind == "mean":
        return average(model, theta, args, replace(budget, key=check_seed(budget.key)))[0]
    began, alpha = time.perf_counter(), objective.alpha
    outputs, ranking = _ranked(model, theta, args, alpha, budget)
    value = ranking.level.point.item()
    with np.errstate(divide="ignore"):  # at an atom
        stderr = math.sqrt(alpha * (1 - alpha) / outputs.n) / ranking.density.item()
    if objective.kind == "cvar":
        side, share = (1, 1 - alpha) if objective.tail == "upper" else (-1, alpha)
        excess = np.maximum(side * (np.concatenate(list(outputs), axis=-1) - value), 0) / share
        value, stderr = value + side * excess.mean(), excess.std(ddof=1) / math.sqrt(outputs.n)
    return Estimate(
        value=np.float64(value),
        value_stderr=np.float64(stderr),
        n=outputs.n,
        dof=outputs.n - 1,
        seconds=time.perf_counter() - began,
        stopped="n",
        warnings=(),
    )


def first_levels(model: Any, objective: Objective, recipe: Recipe, x: Any) -> tuple[Any, Any]:
    """The quantile at each start, and the spread of the output there."""
    if objective.kind == "mean":
        return np.zeros((len(x), 0)), np.zeros((len(x), 0))
    starts, which = np.unique(x, axis=0, return_inverse=True)
    budget, found = replace(recipe.budget, n=16 * recipe.batch), []
    for theta in map(recipe.parameters.at, starts):
        ranking = _ranked(model, theta, recipe.args, objective.alpha, budget)[1]
        level = ranking.level.point.item()
        found.append([level, ranking.spread.item() or abs(level) or 1.0])
    levels, spread = np.array(found)[which.ravel()].T[..., None]
    return levels, spread


def _ranked(
    model: Any, theta: Any, args: tuple, alpha: float, budget: Budget
) -> tuple[Outputs, Ranking]:
    n = max(budget.n, math.ceil(LEAST_IN_TAIL / min(alpha, 1 - alpha)))
    with posed(model, theta, args, budget) as problem:
        require_one_number(problem.simulation.output.size)
        outputs = Outputs(problem, replace(budget, n=n))
        return outputs, outputs.rank(np.array([alpha]))
