"""What a search minimises and must respect, as an oracle for `dsim.optim`.

Each is the root of a mean, so that no batch is too small:

    mean      E dY
    CVaR      E d(Y - q)+ / (1 - alpha), where P(Y > q) = 1 - alpha (Rockafellar and Uryasev, 2000)
    quantile  -d P(Y <= q), where P(Y <= q) = alpha; this is dq times the density
    ratio     E dR E D - E R E dD, from distinct replications; this is d(E R / E D) times (E D)^2
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._problem import View
from ._sources import Batch, Source
from .optim._differences import Differences
from .optim._oracle import Oracle, Query, Sample
from .optim._search import integer_of


@dataclass(frozen=True, eq=False)
class Constraint:
    """Keeps the mean of a model within limits. For a probability, let the model return the event.

    Args:
        model: It takes the objective's theta and args. It may return an array.
        at_most: A number, or one for each of the model's outputs.
    """

    model: Any
    _: KW_ONLY
    at_most: Any = None
    at_least: Any = None

    def __post_init__(self) -> None:
        given = [x for x in (self.at_least, self.at_most) if x is not None]
        if not given or not all(np.isfinite(np.asarray(x, float)).all() for x in given):
            raise ValueError("A constraint needs a finite limit: give at_most, at_least or both.")
        if len(given) == 2 and not np.all(np.less(*given)):
            raise ValueError("at_least must be less than at_most: leave a band for the mean.")

    def _limits(self, outputs: int) -> list[tuple[int, Any]]:
        """Each limit, after the sign that makes its excess positive."""
        sides = [
            (s, np.ravel(x)) for s, x in ((1, self.at_most), (-1, self.at_least)) if x is not None
        ]
        if any(len(x) not in (1, outputs) for _, x in sides):
            raise ValueError(
                f"A constraint's model returns {outputs} numbers: give 1 limit, or as many."
            )
        return [(sign, np.broadcast_to(x, outputs).astype(float)) for sign, x in sides]


def _above(output: Any, level: Array) -> Array:
    return jnp.maximum(_one_number(output) - level, 0)


def _below(output: Any, level: Array) -> Array:
    return jnp.maximum(level - _one_number(output), 0)


def _at_most(output: Any, level: Array) -> Array:
    return _one_number(output) <= level


def _one_number(output: Any) -> Array:
    leaves = jax.tree.leaves(output)
    require_one_number(sum(x.size for x in leaves))
    return leaves[0].reshape(()).astype(float)  # type: ignore[no-any-return]


def require_one_number(outputs: int) -> None:
    if outputs != 1:
        raise ValueError(
            f"An objective is one number, but this model returns {outputs}. Write a model that "
            "calls it and returns one; pass any others as `constraints`."
        )


class Objective(NamedTuple):
    """`sign` is 1 to minimise, and -1 to maximise."""

    kind: str
    alpha: float
    tail: str
    sign: int

    @classmethod
    def checked(cls, kind: Any, alpha: Any, tail: Any, sign: int) -> "Objective":
        kind = "mean" if kind is None else kind
        if kind not in ("mean", "quantile", "cvar"):
            raise ValueError(f'objective must be "mean", "quantile" or "cvar", but is {kind!r}.')
        if kind == "mean" and alpha is not None:
            raise ValueError('alpha needs objective="quantile" or "cvar".')
        if kind != "mean" and not (isinstance(alpha, numbers.Real) and 0 < float(alpha) < 1):
            raise ValueError(f"alpha must lie between 0 and 1, such as 0.95, but is {alpha!r}.")
        if tail not in (None, "upper", "lower") or (tail and kind != "cvar"):
            raise ValueError(f'tail is "upper" or "lower", for objective="cvar"; but is {tail!r}.')
        return cls(kind, math.nan if alpha is None else float(alpha), tail or "upper", sign)

    @property
    def view(self) -> View | None:
        if self.kind == "mean":
            return None
        excess = _above if self.tail == "upper" else _below
        return View(excess if self.kind == "cvar" else _at_most, {"the level": 0.0})


class Data(NamedTuple):
    """The numbers that the oracle reads."""

    sources: list[Any]
    limits: list[list[Any]]
    alpha: Any
    sign: Any


def oracle(
    objective: Objective,
    sources: Sequence[Source],
    sides: Sequence[Sequence[int]],
    differences: Differences | None,
) -> Oracle:
    """The first source is the objective's. `sides` has the signs of each further one's limits."""

    def ask(data: Data, query: Query) -> Sample:
        def evaluate(x: Array, key: Array) -> Sample:
            first, *others = batches = [
                source.batch(own, x, query.levels, integer_of(key), query.probing)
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
            return differences.sample(evaluate, query, needs_centre(objective, len(sources) - 1))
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
    """For a ratio, E R / E D <= b is E (R - b D) <= 0."""
    mean, slope = batch.reward.mean(axis=-1), batch.d_reward.mean(axis=-1)
    if batch.duration is None or batch.d_duration is None:
        return sign * (mean - limit), sign * slope
    slope -= limit[:, None] * batch.d_duration.mean(axis=-1)
    return sign * (mean - limit * batch.duration.mean()), sign * slope
