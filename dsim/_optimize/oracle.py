"""An objective and its constraints, as an oracle for `dsim.optim`.

Each is the root of a mean, so that no batch is too small:

    mean      E dY
    CVaR      E d(Y - q)+ / (1 - alpha), where P(Y > q) = 1 - alpha (Rockafellar and Uryasev, 2000)
    quantile  -d P(Y <= q), where P(Y <= q) = alpha; this is dq times the density
    ratio     E dR E D - E R E dD, from distinct replications; this is d(E R / E D) times (E D)^2
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._objectives import Objective
from ..optim._differences import Differences
from ..optim._oracle import Oracle, Query, Sample
from ..optim._search import integer_of
from .sources import Batch, Source


class Data(NamedTuple):
    """The numbers that the oracle reads."""

    sources: list[Any]
    limits: list[list[Any]]
    alpha: Any
    sign: Any
    widths: Any  # the least widths of differences, where a mean is a staircase


def oracle(
    objective: Objective,
    sources: Sequence[Source],
    sides: Sequence[Sequence[int]],
    differences: Differences | None,
) -> Oracle:
    """The function that gives a search its values and gradients at each step.

    The first source is the objective's. `sides` has the signs of each further one's limits.
    """

    def ask(data: Data, query: Query) -> Sample:
        def evaluate(x: Array, key: Array) -> Sample:
            first, *others = batches = [
                source.batch(own, query, x, integer_of(key))
                for source, own in zip(sources, data.sources, strict=True)
            ]
            value, gradient, residual = _measure(objective, first, query.levels, data.alpha)
            rows = [(data.sign * value, data.sign * gradient)]
            for batch, signs, limits in zip(others, sides, data.limits, strict=True):
                rows += [_excess(batch, *limit) for limit in zip(signs, limits, strict=True)]
            codes = [
                jnp.where(b.code > 0, b.code * len(batches) + i, 0) for i, b in enumerate(batches)
            ]
            values, gradients = map(jnp.concatenate, zip(*rows, strict=True))
            return Sample(values, gradients, residual, jnp.array(codes).max())

        if differences:
            centre = needs_centre(objective, len(sources) - 1)
            return differences.sample(evaluate, query, centre, data.widths)
        return evaluate(query.x, query.key)

    return ask


def needs_centre(objective: Objective, constraints: int) -> bool:
    """Whether differences must run theta itself too, for a level or a limit to be met there."""
    return objective.kind != "mean" or constraints > 0


def _measure(objective: Objective, batch: Batch, levels: Array, alpha: Array) -> tuple:
    """The value, its gradient, and the level's residual."""
    mean, slope = batch.reward.mean(axis=-1), batch.d_reward.mean(axis=-1)
    if objective.kind == "quantile":
        return alpha - mean, -slope, mean - alpha
    if objective.kind == "cvar":
        side, share = (1, 1 - alpha) if objective.tail == "upper" else (-1, alpha)
        beyond = (batch.reward > 0).mean(axis=-1, dtype=float)
        return levels + side * mean / share, side * slope / share, side * (share - beyond)
    if batch.duration is None or batch.d_duration is None:
        return mean, slope, jnp.zeros(0)
    n = len(batch.duration)
    reward, duration = (
        (x.sum(-1, keepdims=True) - x) / (n - 1) for x in (batch.reward, batch.duration)
    )
    slope = (batch.d_reward * duration - reward[:, None] * batch.d_duration).mean(axis=-1)
    return mean / batch.duration.mean(), slope, jnp.zeros(0)


def _excess(batch: Batch, sign: int, limit: Array) -> tuple[Array, Array]:
    """A constraint's excess over its limit, and the gradient of that.

    For a ratio, E R / E D <= b is taken as E (R - b D) <= 0.
    """
    mean, slope = batch.reward.mean(axis=-1), batch.d_reward.mean(axis=-1)
    if batch.duration is None or batch.d_duration is None:
        return sign * (mean - limit), sign * slope
    slope -= limit[:, None] * batch.d_duration.mean(axis=-1)
    return sign * (mean - limit * batch.duration.mean()), sign * slope
