"""From the sums of independent lanes to a ratio and its derivative, with delta-method errors.

    mean = R / D        derivative = (dR - mean dD) / D

D is the time in a long run, and else the number of replications.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine.moments import Floats
from .._means.baselines import regression
from ..estimators._steps.propagation import Sums

_LANES_FOR_A_CONTROL = 16


class Ratio(NamedTuple):
    """Estimates, and in `errors` what each lane adds to their error, along a further axis."""

    estimate: Floats  # (m, 1 + p): the mean, then its derivatives
    errors: Floats


@dataclass(frozen=True)
class Totals:
    """The sums of a run for each lane. Lanes lie along the last axis of each array."""

    sums: Sums
    counts: Any
    ticks: int
    long_run: bool
    baseline: bool  # whether the controls are to be used
    steps: tuple[float, ...] = ()  # in each segment of the sums, if the paths were cut short

    @staticmethod
    def joined(tiles: list["Totals"]) -> "Totals":
        both = [(tile.sums, tile.counts) for tile in tiles]
        sums, counts = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *both)
        return replace(tiles[0], sums=sums, counts=counts, ticks=sum(tile.ticks for tile in tiles))

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    def coefficients(self, lanes: Any = slice(None)) -> Floats:
        """The regression coefficients of the slopes on the controls: (features, g, p)."""
        slope, controls = self.sums.slope[0][..., lanes], self.sums.controls[..., lanes]
        counts = self.counts[lanes]
        used = min(len(controls), 2 * len(counts) // _LANES_FOR_A_CONTROL)
        found = np.zeros((len(controls), *slope.shape[:2]))
        if used and self.baseline:
            residual = slope - slope.sum(axis=-1, keepdims=True) * (counts / counts.sum())
            found[:used] = regression(
                residual, np.repeat(controls[:used, None], len(slope), axis=1)
            )
        return found

    def controlled(self) -> "Totals":
        """The totals with the control variates subtracted.

        Each half of the lanes uses the coefficients of the other half, so there is no bias.
        """
        slope, halves = self.sums.slope.copy(), (slice(0, None, 2), slice(1, None, 2))
        for own, other in (halves, halves[::-1]):
            controls = self.sums.controls[..., own]
            slope[0][..., own] -= np.einsum("fgp,fpl->gpl", self.coefficients(other), controls)
        return replace(self, sums=self.sums._replace(slope=slope))

    def ratio(self, gain: Floats | None = None, slope: Floats | None = None) -> Ratio:
        """The mean and its derivatives, from the whole run or from the given sums."""
        gain = self.sums.gain[0] if gain is None else gain
        slope = self.sums.slope[0] if slope is None else slope
        if self.long_run:
            reward, time, d_reward, d_time = gain[:-1], gain[-1], slope[:-1], slope[-1]
        else:
            reward, time, d_reward, d_time = gain, self.counts, slope, np.zeros(slope.shape[1:])
        mean, of_mean = per(reward, time)
        derivative, of_derivative = per(d_reward - mean[:, None, None] * d_time, time)
        of_derivative -= of_mean[:, None] * per(d_time, time)[0][:, None]
        estimate = np.concatenate([mean[:, None], derivative], axis=1)
        return Ratio(estimate, np.concatenate([of_mean[:, None], of_derivative], axis=1))


def per(amounts: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The ratio of two sums over lanes, and what each lane adds to its error."""
    total = times.sum()
    rate = amounts.sum(axis=-1) / total
    residual = amounts - rate[..., None] * times
    # A residual at the level of rounding must not count as variance.
    return rate, np.where(abs(residual) > 1e-11 * abs(amounts), residual, 0) / total
