"""Running means and variances that merge without cancellation (Chan, Golub and LeVeque, 1979)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_TAIL_LANES, _HOST_LANES = 50, 256


def shares(count: int, lanes: int) -> NDArray[np.int64]:
    """How many of `count` items each lane gets, if they are dealt out in turn."""
    return count // lanes + (np.arange(lanes) < count % lanes)


@dataclass(frozen=True)
class Moments:
    """The count, means and sums of squares of some columns. `+` merges two samples.

    Attributes:
        squares: The sum of squared deviations.
        by_lane: The same for each lane on its own, which shows whether a few values dominate it.
        deviations: Each lane's sum of deviations, from which come covariances.
    """

    count: int
    mean: Floats
    squares: Floats
    by_lane: Floats
    deviations: Floats
    counts: NDArray[np.int64]  # of each lane

    @classmethod
    def from_lanes(cls, count: int, shift: Floats, sums: Floats, squares: Floats) -> "Moments":
        """Moments from each lane's sums of x - shift and its square. Lanes got values in turn."""
        counts = shares(count, sums.shape[-1])
        with np.errstate(all="ignore"):  # the caller looks for NaN
            offset = sums.sum(axis=-1, keepdims=True) / count
            mean, deviations = shift + offset[:, 0], sums - counts * offset
            by_lane = np.maximum(squares - offset * (sums + deviations), 0)
            return cls(count, mean, by_lane.sum(axis=-1), by_lane, deviations, counts)

    @classmethod
    def from_sums(
        cls, count: int, width: int, centres: Floats, sums: Floats, squares: Floats
    ) -> "Moments":
        """As `from_lanes`, about a centre for each lane. Lanes `width` apart become one."""
        lanes = min(count, sums.shape[-1])
        counts, shift = shares(count, lanes), centres[:, 0]

        def folded(x: Floats) -> Floats:
            if lanes % width:
                x = np.concatenate([x, np.zeros((len(x), -lanes % width))], axis=1)
            return x if x.shape[-1] == width else x.reshape(len(x), -1, width).sum(axis=1)

        with np.errstate(all="ignore"):
            gaps, sums = centres[:, :lanes] - shift[:, None], sums[:, :lanes]
            moved = sums + counts * gaps
            squares = squares[:, :lanes] + gaps * (sums + moved)
            return cls.from_lanes(count, shift, folded(moved), folded(squares))

    @classmethod
    def of(cls, values: Floats) -> "Moments":
        """The moments of values that lie along the last axis."""
        count = values.shape[-1]
        x = np.pad(values - values[:, :1], [(0, 0), (0, -count % _HOST_LANES)])
        x = x.reshape(len(x), -1, _HOST_LANES)
        return cls.from_lanes(count, values[:, 0], x.sum(axis=1), (x * x).sum(axis=1))

    @classmethod
    def from_errors(cls, count: int, mean: Floats, errors: Floats) -> "Moments":
        """Moments from what each independent section adds to the error of the mean."""
        sections = errors.shape[-1]
        by_lane = errors**2 * (count * (count - 1) * sections / (sections - 1))
        counts = np.full(sections, count // sections)
        return cls(count, mean, by_lane.sum(axis=-1), by_lane, count * errors, counts)

    def __getitem__(self, columns: Any) -> "Moments":
        parts = self.mean, self.squares, self.by_lane, self.deviations
        return Moments(self.count, *(x[columns] for x in parts), self.counts)  # type: ignore[call-arg, arg-type]

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        between = gap**2 * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        deviations = self.deviations + other.deviations
        uneven = (other.counts * float(self.count) - self.counts * float(other.count)) / count
        if uneven.any():  # the means moved, and a lane's shares of the two parts differ
            deviations += np.outer(gap, uneven)
        squares, by_lane = self.squares + other.squares + between, self.by_lane + other.by_lane
        return Moments(count, mean, squares, by_lane, deviations, self.counts + other.counts)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.mean).all() and np.isfinite(self.squares).all())

    @property
    def variance(self) -> Floats:
        return self.squares / max(self.count - 1, 1)

    @cached_property
    def varies(self) -> NDArray[np.bool_]:
        """For each column, whether it varies by more than rounding."""
        return np.sqrt(self.variance) > 1e-14 * abs(self.mean)

    @cached_property
    def _shares(self) -> Floats:
        lanes = self.by_lane[:, : self.count]
        return lanes / np.maximum(lanes.sum(axis=-1, keepdims=True), np.finfo(float).tiny)

    @cached_property
    def support(self) -> Floats:
        """About how many values the variance rests on: the count over the excess of kurtosis."""
        spread = self._shares.var(axis=-1) * self._shares.shape[-1]
        return np.where(self.varies, 1 / np.maximum(spread, 1e-300), np.inf)

    @cached_property
    def tail_index(self) -> Floats:
        """Hill's (1975) estimate of a in P(|X| > x) ~ x^-a, from the largest lanes."""
        ranked = np.sort(self._shares, axis=-1)
        width = ranked.shape[-1]
        top = min(_TAIL_LANES, width // 8)
        if top < 8:
            return np.full(len(ranked), np.inf)
        excess = ranked - ranked[:, width // 2, None]
        with np.errstate(all="ignore"):
            # A few dozen rare events look like a heavy tail, until one looks at the top alone.
            logs = (np.log(excess[:, -k:] / excess[:, -k - 1, None]) for k in (top, top // 4))
            index = 2 / np.minimum(*(x.mean(axis=-1) for x in logs))
        return np.where(self.varies & (excess[:, -top - 1] > 0), index, np.inf)
