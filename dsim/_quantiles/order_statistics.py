"""Derivatives of the mean of an order statistic, from any method's `Parts` (Volk-Makarewicz, 2014).

With the rest of a batch fixed, its order statistic is clip(z, low, high) in the value z of one
member. So one selection serves every phantom of every member. A sum of consecutive order
statistics has the same form, up to a constant.

Arrays are NumPy's. Their last two axes are the k batches and the m members of each.
"""

from typing import Any, NamedTuple

import numpy as np

from ..estimators.rule import Parts


class Ranks(NamedTuple):
    """The mean of the order statistics from `first` to `last`. The smallest is number 1."""

    first: int
    last: int

    def of(self, z: Any) -> Any:
        ends = [self.first - 1, self.last - 1]
        return np.partition(z, ends, axis=-1)[..., self.first - 1 : self.last].mean(axis=-1)

    def derivative(self, parts: Parts, baseline: Any, symmetric: bool) -> Any:
        """The derivative for each batch, of shape (outputs, parameters, k).

        The standard form sums the scores and the phantoms of all members. The `symmetric` one
        takes the last member's, m times.
        """
        z: Any = parts.value
        size, chosen = z.shape[-1], slice(self.first - 1, self.last)
        edges = np.clip([self.first - 2, self.first - 1, self.last - 1, self.last], 0, size - 1)
        order = np.argpartition(z, edges, axis=-1)
        ordered = np.take_along_axis(z, order, axis=-1)
        below, least, most, above = np.split(ordered[..., edges], 4, axis=-1)
        pathwise = np.take_along_axis(np.asarray(parts.path), order[:, None, :, chosen], axis=-1)

        members, times = (slice(-1, None), size) if symmetric else (slice(None), 1)
        z, score, weight, first, second = (
            x[..., members] for x in (z, parts.score, parts.weight, parts.first, parts.second)
        )
        low = np.where(z < least, least, below if self.first > 1 else -np.inf)
        high = np.where(z > most, most, above if self.last < size else np.inf)
        change = np.clip(first, low, high) - np.clip(second, low, high)
        phantoms = np.einsum("tpkm,tokm->opk", weight, change) / pathwise.shape[-1]
        scored = (ordered[..., chosen].mean(axis=-1) - baseline)[:, None] * score.sum(axis=-1)
        return pathwise.mean(axis=-1) + times * (scored + phantoms)
