"""Parameters in which a mean is a staircase: their differences, and the choice of the best step.

The derivative is the slope between the steps, and leaves the steps out. So the search follows
differences that span several, and at its end compares the nearby steps on common uniforms.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._chain import Goal
from .._checks.diagnostics import Diagnostic
from .._checks.staircases import find_staircase
from .._display.names import flat
from .._model import Model
from .._objectives import Constraint
from .._results import Estimate
from .._trace.problem import Problem
from ..estimators._analysis.jumps import describe
from ..estimators._analysis.run import substitute
from ..estimators.errors import NotApplicableError
from ..optim import KieferWolfowitz
from ..optim._oracle import Query
from .sources import Batch, Recipe, Source

_MOST_APART = 64  # entries of an array that are examined one by one
_REACH, _ZOOMS = 1.5, 3  # of `best_step`: its reach in widths, and its finer grids


class Stairs(NamedTuple):
    """The staircases of a mean.

    Attributes:
        widths: For each number that a search moves, how far to each side its differences reach;
            0 if it has no staircase.
        differenced: Which numbers take differences. An estimator takes a leaf of theta whole, and
            a chain's goal all of theta, so these are all that share one with a staircase.
        causes: The jumps that make the steps, in words.
    """

    widths: Any
    differenced: Any
    causes: tuple[str, ...]

    @classmethod
    def joined(cls, several: Sequence["Stairs"]) -> "Stairs":
        widths, differenced, causes = zip(*several, strict=True)
        return cls(np.max(widths, axis=0), np.any(differenced, axis=0), sum(causes, ()))

    def account(self, names: Sequence[str]) -> str:
        """A sentence for the result's `reason`."""
        rows = compress(zip(names, self.widths, strict=True), self.differenced)
        named = [name + f" (over ±{width:g})" * bool(width) for name, width in rows]
        return (
            f"The mean is a staircase, from {self.causes[0]}. So the search took differences in "
            f"{', '.join(named[:4])}{', ...' * (len(named) > 4)}, and then the best step nearby."
        )


def find_stairs(model: Any, problem: Problem, recipe: Recipe, x: Any) -> Stairs:
    """The staircases of a problem's mean at x, for each number that the search moves."""
    parameters, found = recipe.parameters, []
    differenced: list[bool] = []
    with recipe.budget.precision():
        for leaf, place in zip(problem.wrt, parameters.places, strict=True):
            size = parameters.leaves[place].size
            try:
                whole = find_staircase(problem, leaf, recipe.budget)
            except NotApplicableError:  # the method says so itself, if it needs the jumps
                whole = None
            if whole and 1 < size <= _MOST_APART:
                entries = (_entry(problem, parameters.at(x), place, i) for i in range(size))
                found += [find_staircase(own, own.wrt[0], recipe.budget) for own in entries]
            else:
                found += [whole] * size
            differenced += [any(found[len(differenced) :])] * size
    widths = np.array([each.width if each else 0.0 for each in found])
    causes = tuple(describe(each.jump) for each in found if each)
    return Stairs(widths, np.array(differenced) | (isinstance(model, Goal) and any(found)), causes)


def _entry(problem: Problem, theta: Any, place: int, index: int) -> Problem:
    """The problem in one entry of one of theta's leaves. All entries share one compilation."""
    structure: Any
    leaves, structure = jax.tree.flatten(theta)
    model, leaf = problem.model, leaves[place]

    def function(entry: Array, u: Any, leaves: list[Array], chosen: Array, *args: Any) -> Any:
        moved = substitute(leaves, [place], [jnp.where(chosen, entry, leaves[place])])
        return model(structure.unflatten(moved), u, *args)

    own = problem.built((_entry, place), lambda: Model(function, model.uniforms))
    chosen = np.arange(leaf.size).reshape(leaf.shape) == index
    given = [np.asarray(x, float) for x in leaves], chosen, *problem.args
    return Problem(own, leaf.flat[index], given, view=problem.view)


class StaircaseSource(Source):
    """Differences of `plain` where the stairs need them, and elsewhere `smooth`'s derivatives."""

    def __init__(self, plain: Source, smooth: Source | None, stairs: Stairs) -> None:
        self.plain, self.widths = plain, stairs.widths
        self.entries = np.flatnonzero(stairs.differenced)
        self.outputs, self.ratio = plain.outputs, plain.ratio
        self._adopt(smooth)

    def _adopt(self, smooth: Source | None) -> None:
        self.smooth, self.centre = smooth, smooth or self.plain
        self.method = f"{smooth.method}+fd" if smooth else "fd"
        self.key = self.plain.key, smooth and smooth.key, tuple(self.entries)
        self.data = self.plain.data, smooth and smooth.data, self.widths

    def batch(self, data: Any, query: Query, x: Array, key: Array) -> Batch:
        plain, smooth, widths = data
        count, entries = len(self.entries), self.entries
        widths = jnp.where(widths > 0, widths, KieferWolfowitz().width_at(query))[entries]
        # A width that varies from step to step blurs the edges that a fixed one would leave.
        moves = np.eye(x.size)[entries] * widths[:, None] * (0.5 + (key % 1024) / 1023)
        points = jnp.concatenate([x + moves, x - moves, *[x[None]] * (not self.smooth)])
        points = jnp.clip(points, query.low, query.high)
        sides = lax.map(lambda point: self.plain.batch(plain, query, point, key), points)
        if self.smooth:
            centre = self.smooth.batch(smooth, query, x, key)
        else:
            centre = jax.tree.map(lambda y: y[-1], sides)

        # Where the model is undefined on one side, x takes the place of that side.
        sound = (sides.code == 0) & jnp.isfinite(sides.reward).all(axis=(1, 2))
        points = jnp.where(sound[:, None], points, x)
        spans = (points[:count] - points[count : 2 * count])[np.arange(count), entries]
        spans = jnp.where(spans > 0, spans, jnp.inf)

        def slopes(values: Any, middle: Any, derivatives: Any) -> Any:
            values = jnp.where(sound, jnp.moveaxis(values, 0, -1), middle[..., None])
            quotients = (values[..., :count] - values[..., count : 2 * count]) / spans
            if not self.smooth:
                derivatives = jnp.zeros((*middle.shape[:-1], x.size, middle.shape[-1]))
            return derivatives.at[..., entries, :].set(quotients.mT)

        found = centre._replace(d_reward=slopes(sides.reward, centre.reward, centre.d_reward))
        if not self.ratio:
            return found
        return found._replace(d_duration=slopes(sides.duration, centre.duration, centre.d_duration))

    def explain(self, code: int) -> str:
        return self.centre.explain(code)

    def mended(self, x: Any, levels: Any, code: int) -> Source | None:
        if not (smooth := self.smooth and self.smooth.mended(x, levels, code)):
            return None
        other = copy.copy(self)
        other._adopt(smooth)
        return other

    def diagnostics(self, x: Any, levels: Any) -> Iterator[Diagnostic]:
        return self.centre.diagnostics(x, levels)


def ranking(
    estimates: Callable[[Any], list[Estimate]],
    sign: int,
    constraints: Sequence[Constraint],
    start: Any,
) -> Callable[[Any], tuple[float, float]]:
    """A sort key for points: how far they exceed the limits, and then the objective."""

    def measured(x: Any) -> tuple[float, Any, Any]:
        try:
            value, *limited = estimates(x)
        except ValueError:  # the model is undefined there
            return np.inf, np.inf, 0.0
        excess, stderr = [np.zeros(0)], [np.zeros(0)]
        for constraint, found in zip(constraints, limited, strict=True):
            mean = flat(found.value)
            for side, limit in constraint._limits(len(mean)):
                excess.append(side * (mean - limit))
                stderr.append(flat(found.value_stderr))
        return sign * flat(value.value).item(), np.concatenate(excess), np.concatenate(stderr)

    # A constraint that binds at the start may seem violated there by chance.
    _, excess, stderr = measured(start)
    allowed = np.where((excess > 0) & (excess < 3 * stderr), excess, 0)

    def rank(x: Any) -> tuple[float, float]:
        value, excess, _ = measured(x)
        return np.maximum(excess - allowed, 0).sum(), value

    return rank


def best_step(
    x: Any, widths: Any, nearest: Callable[[Any], Any], rank: Callable[[Any], tuple]
) -> Any:
    """The point of least `rank` near x, found for each number that has a width in turn.

    The grids are of round binary numbers, since the best point of a step is often a whole number.
    """
    ranks = {x.tobytes(): rank(x)}

    def known(point: Any) -> tuple:
        if point.tobytes() not in ranks:
            ranks[point.tobytes()] = rank(point)
        return ranks[point.tobytes()]

    for i in np.flatnonzero(widths):
        spacing = 2 ** np.floor(np.log2(widths[i] / 6))
        count = int(_REACH * widths[i] / spacing)
        for _ in range(1 + _ZOOMS):
            offsets = sorted(range(-count, count + 1), key=abs)  # a tie goes to the nearest
            points = np.tile(x, (len(offsets), 1))
            points[:, i] = spacing * (np.round(x[i] / spacing) + offsets)
            x = min([*nearest(points), x], key=known)
            spacing, count = spacing / 4, 3
    return x
