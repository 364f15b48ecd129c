"""Measures the rounding in the arguments of a model's jumps.

A Unix time near 1.7e9 moves in steps of 2e-7, however smooth the formula. The operands of a
comparison need not show this, as in `(now + x) - now > 120`, so it is measured on a pilot: by the
longest move of the draws that leaves the argument unchanged.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .jumps import describe
from .run import Inputs
from .sites import Sites

_RUNG = 8  # the ratio of one trial move to the next
_NEAR = 100  # standard deviations; further from its boundary, an argument's rounding is harmless
UNRESOLVED = 0.03  # from this `grain` on, the rounding changes the model's own answer


class Rounding(NamedTuple):
    """The rounding in each site's coordinate.

    Attributes:
        grain: The distance between two values that it can take, in standard deviations.
        spread: Its standard deviation.
    """

    grain: Any
    spread: Any

    @classmethod
    def fitted(cls, sites: Sites, unmoved: Any, slope: Any, near: Any) -> "Rounding":
        """The rounding, from the pilot's means of `measure_rounding`."""
        for node in sites.switching:  # a site that no run came near uses its node's totals
            own = np.isin(np.arange(len(slope)), sites.places(node))
            unseen = own & (slope == 0)
            unmoved, slope, near = (
                np.where(unseen, x[own].sum(), x) for x in (unmoved, slope, near)
            )
        seen = (slope > 0) & (near > 0)
        # With trial moves in this ratio, the longest lost one averages grain / (2 log ratio).
        grain = 2 * math.log(_RUNG) * unmoved / np.where(seen, slope, 1)
        return cls(grain, np.where(seen, slope / np.where(seen, near, 1), 1))


def resolution() -> float:
    """The usual distance, in standard deviations, between two points that bracket a crossing."""
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.6


def measure_rounding(
    sites: Sites, inputs: Inputs, z: Array, jacobian: Array | None = None
) -> tuple[Array, Array, Array]:
    """For each site: the largest change of its coordinate lost to rounding, its slope, and 1.

    All are 0 if this replication, at the normal scores `z`, shows nothing of the site. `jacobian`
    is that of the coordinates in `z`, if it is at hand.
    """
    direction = jnp.sign(jnp.sin(1000 * z))  # random signs
    rungs = math.ceil(-math.log(resolution() / 64, _RUNG))
    moves = np.array([0, *(float(_RUNG) ** -np.arange(rungs, -1, -1))], z.dtype)

    def coordinates(move: Array) -> Array:
        return sites.read_normal(inputs, z + move * direction, endless=True).coordinates

    def longer(found: tuple, move: Array) -> tuple[tuple, None]:
        now = coordinates(move)
        g = jnp.where(move == 0, now, found[0])
        still = found[1] & (now == g)  # a periodic coordinate comes back after a longer move
        return (g, still, jnp.where(still, move, found[2])), None

    zeros = jnp.zeros(len(sites.roles))
    (g, _, unmoved), _ = lax.scan(longer, (zeros, zeros == 0, zeros), jnp.asarray(moves))
    if jacobian is None:
        slope = jax.jvp(coordinates, (moves[0],), (moves[-1],))[1]
    else:
        slope = jnp.sum(jacobian * direction, axis=1)
    slope = abs(slope)
    near = (sites.lattice | (abs(g) < _NEAR * slope)) & (slope > 0) & jnp.isfinite(slope + g)
    near &= ~sites.of_draws
    return jnp.where(near, unmoved * slope, 0), jnp.where(near, slope, 0), near.astype(float)


def unresolved(sites: Sites, grain: Any) -> str | None:
    """A message about the site with the coarsest `grain`, if that is too coarse; or `None`."""
    if not np.any(grain > UNRESOLVED):
        return None
    node = next(node for node in sites.switching if int(np.argmax(grain)) in sites.places(node))
    dtype = sites.simulation.u.dtype
    return (
        f"In {dtype}, rounding hides the spread of the argument of "
        f"{describe(sites.simulation.flow.entering[node.outputs[0]][0])}. Measure that quantity "
        "from a nearer origin, such as the start of the day"
        + (", or compute in float64." if dtype != np.float64 else ".")
    )
