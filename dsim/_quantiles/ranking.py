"""The sample quantiles of a model's outputs, in memory that does not grow with the sample."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from .._display.names import entries, label
from .._engine.budget import Budget
from .._engine.moments import Floats
from .._trace.problem import Problem
from ..estimators.errors import NotApplicableError
from .recording import Recording, recorded

LEAST_IN_TAIL = 20
_NEAR = 3  # standard deviations of a rank: the true quantile lies this near to the sample's
_WINDOW = 12  # likewise; what lies farther from the quantile so far is only counted
_KEPT = 2**22  # numbers
_TIES, _MANY_VALUES = 3, 12


class NoDensity(NotApplicableError):
    """The output has no density at a quantile, so no method can differentiate the quantile."""


class Level(NamedTuple):
    """A sample quantile. Each field is of shape (outputs, alphas)."""

    point: Floats
    share: Floats  # the part of the replications at that point which belongs above it
    ties: Floats  # how many replications are at that point


@dataclass(frozen=True)
class Ranking:
    """The quantiles at `alpha`, and their neighbours at `alpha` -+ `gap`.

    Attributes:
        atom: Between the neighbours, a value that many replications share; or NaN.
        widest: The largest spacing between the neighbours, as a share of their distance.
        spread: The scale of each output.
        coarse: Whether the outputs are in float32.
    """

    n: int
    alpha: Floats
    gap: Floats
    lower: Level
    level: Level
    upper: Level
    atom: Floats
    widest: Floats
    spread: Floats
    coarse: bool

    @property
    def margin(self) -> Floats:
        """A distance from the quantile that is negligible, yet well above rounding."""
        of_spread, of_point, least = (1e-6, 1e-6, 1e-30) if self.coarse else (1e-8, 1e-14, 1e-300)
        return of_spread * self.spread + of_point * abs(self.level.point) + least

    @property
    def spacings(self) -> Floats:
        """The number of spacings (gaps between sorted values) between the neighbours."""
        ends = (rank_of(self.alpha + sign * self.gap, self.n) for sign in (1, -1))
        return np.subtract(*ends).astype(float)  # type: ignore[no-any-return]

    @property
    def density(self) -> Floats:
        """The density at the quantile. Each spacing is about exponential, of mean 1 / (n f)."""
        return (self.spacings - 1) / (self.n * (self.upper.point - self.lower.point))


def rank_of(alpha: Any, n: int) -> Any:
    """ceil(alpha n), even where alpha is a decimal fraction that rounds upwards."""
    return np.clip(np.ceil(np.asarray(alpha) * n * (1 - 1e-14)), 1, n).astype(int)


class Outputs:
    """A model's outputs, as an iterable. A small sample is kept; a large one is simulated anew."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem, self.budget = problem, budget
        self.keys, self.points = budget.streams
        self.n = len(self.keys) * self.points
        self._kept: list[Floats] = []

    def __iter__(self) -> Iterator[Floats]:
        """Blocks of shape (outputs, streams, replications)."""
        if self._kept:
            yield from self._kept
            return
        recording = Recording(self.problem, self.budget)
        sources = [(recording, key) for key in self.keys]
        with recorded(sources, self.points, self.budget.progress) as found:
            blocks = (np.stack(rows, axis=1) for _, rows in found)
            if self.n * self.problem.simulation.output.size <= _KEPT:
                self._kept = [np.concatenate(list(blocks), axis=-1)]
            yield from self._kept or blocks

    def rank(self, alpha: Floats) -> Ranking:
        """The sample quantiles at `alpha`, from one pass."""
        tail = np.minimum(alpha, 1 - alpha)
        gap = np.minimum(_NEAR * np.sqrt(alpha * (1 - alpha) / self.n), tail / 2)
        coarse = self.budget.dtype == np.float32
        windows = [
            [_Window(a, coarse) for a in alpha] for _ in range(self.problem.simulation.output.size)
        ]
        spread = None
        for block in self:
            spread = _spread(block) if spread is None else spread
            for values, row in zip(block, windows, strict=True):
                for window in row:
                    window.add(values.ravel())
        found = np.array([list(map(_Window.read, row, gap)) for row in windows])
        levels = (Level(*np.moveaxis(found[..., i : i + 3], -1, 0)) for i in (0, 3, 6))
        return Ranking(self.n, alpha, gap, *levels, found[..., 9], found[..., 10], spread, coarse)  # type: ignore[arg-type, call-arg]

    def name(self, output: int) -> str:
        places = self.problem.as_output(np.arange(self.problem.simulation.output.size))
        path, index, _ = list(entries(places))[output]
        named = jax.tree.leaves(places)[0].ndim or path
        return f"the output {label('value', path, index)}" if named else "the output"

    def require_density(self, ranking: Ranking) -> None:
        """Raises `NoDensity` if a quantile is at or near an atom or a gap."""
        for output, i in np.argwhere(~np.isnan(ranking.atom)):
            atom = ranking.atom[output, i]
            exactly = atom == ranking.level.point[output, i]
            raise NoDensity(
                f"The {ranking.alpha[i]:g}-quantile of {self.name(output)} is "
                f"{'at' if exactly else 'within sampling error of'} an atom: many replications "
                f"give exactly {atom:.10g}. There is no density there, so the quantile moves in "
                "steps or not at all. Use dsim.cvar, which has a derivative at an atom, or "
                f"dsim.cdf{'' if exactly else '; or raise n'}."
            )
        # Spacings are about exponential: by chance, one this wide comes once in a million.
        count = ranking.spacings
        for output, i in np.argwhere(ranking.widest * count > 1.5 * np.log(1e6 * count)):
            raise NoDensity(
                f"The {ranking.alpha[i]:g}-quantile of {self.name(output)} is within sampling "
                "error of a gap in its law, across which it jumps. Use dsim.cvar or dsim.cdf, or "
                "raise n."
            )


def _spread(block: Floats) -> Floats:
    """Each output's scale: its 10% to 90% range, or if that is 0 its standard deviation."""
    z = block.reshape(len(block), -1)[:, :4096]
    low, high = np.quantile(z, [0.1, 0.9], axis=1)
    return np.where(high > low, high - low, z.std(axis=1))[:, None]


class _Window:
    """The values near one quantile, with their counts, and how many values lie below them.

    Args:
        coarse: Whether the values are in float32, where some coincide by rounding alone.
    """

    def __init__(self, alpha: float, coarse: bool = False) -> None:
        self.alpha, self.coarse, self.seen, self.below = alpha, coarse, 0, 0
        self.low, self.high = -np.inf, np.inf
        self.values, self.counts = np.zeros(0), np.zeros(0, int)
        self.pending: list[Floats] = []

    def add(self, x: Floats) -> None:
        self.seen += len(x)
        self.below += int(np.count_nonzero(x < self.low))
        self.pending.append(x[(x >= self.low) & (x <= self.high)])
        if sum(map(len, self.pending)) > len(self.values) // 2:
            self._merge()

    def read(self, gap: float) -> list[float]:
        """The fields of the three levels, the atom, and the widest spacing."""
        self._merge()
        alphas = self.alpha + np.array([-gap, 0, gap])
        ranks, ends = rank_of(alphas, self.seen), self.below + np.cumsum(self.counts)
        if not self.below < ranks[0] <= ranks[-1] <= ends[-1]:
            raise ValueError(
                "The quantile of the later replications is far from that of the earlier ones, "
                "which chance alone should never cause. Try another seed."
            )
        at = np.searchsorted(ends, ranks)
        share = np.clip((ends[at] - alphas * self.seen) / self.counts[at], 0, 1)
        near = np.arange(at[0], at[2] + 1)
        rounded = self.coarse and len(near) >= _MANY_VALUES
        usual = float(np.quantile(self.counts[near], 0.9)) if rounded else 1.0
        ties = _TIES + 6 * usual * rounded
        # A smaller atom cannot move the quantile by much of its standard error.
        least = max(ties, math.sqrt(self.alpha * (1 - self.alpha) * self.seen) / 4)
        largest = near[self.counts[near].argmax()]
        atoms = [at[1]] * int(self.counts[at[1]] >= ties) + [largest] * int(
            self.counts[largest] >= least
        )
        fields = np.stack([self.values[at], share, self.counts[at]], axis=1)
        spacings = np.diff(self.values[near])
        widest = spacings.max() / spacings.sum() / usual if spacings.size else 0.0
        return [*fields.ravel(), self.values[atoms[0]] if atoms else np.nan, widest]

    def _merge(self) -> None:
        new, counts = np.unique(np.concatenate([np.zeros(0), *self.pending]), return_counts=True)
        if len(self.values):
            new, places = np.unique(np.concatenate([self.values, new]), return_inverse=True)
            counts = np.bincount(places, np.concatenate([self.counts, counts])).astype(int)
        reach = _WINDOW * (math.sqrt(self.alpha * (1 - self.alpha) * self.seen) + 2)
        ends = self.below + np.cumsum(counts)
        first, last = np.searchsorted(ends, self.alpha * self.seen + np.array([-reach, reach]))
        first = min(first, len(new) - 1)
        if first > 0:
            self.low, self.below = new[first], int(ends[first - 1])
        if last < len(new) - 1:
            self.high = new[last]
        self.values, self.counts, self.pending = new[first : last + 1], counts[first : last + 1], []
