"""Chooses, from a pilot run, the line along which SPA integrates across each site.

The best line is normal to the surface on which the site jumps, which leaves the least variance. It
should also move no earlier site, so that the coordinate is continuous along it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...samplers.gaussian import ndtri
from .._analysis.rounding import Rounding, measure_rounding, unresolved
from .._analysis.run import Inputs
from .._analysis.sites import Role, Sites
from ..errors import NotApplicableError
from ..rule import Tuning

_CROSSINGS_PER_WINDOW = 8


class Lines(NamedTuple):
    """The lines of the moving sites, a row for each, in the space of z = Phi^-1(u)."""

    direction: Any  # a unit vector along which its coordinate tends to rise
    axes: Any  # the chance of each axis, if a line is to run along one
    windows: Any  # into how many parts to cut the line, of which one is searched


def tuning(sites: Sites, direct: bool, backwards: bool) -> Tuning:
    """The pilot that fits `Lines` and `Rounding`. With `direct`, each coordinate must rise."""
    count, uniforms = sites.moving, sites.simulation.u.size
    # The pilot also sees turns of a loop that no run may take, so it cannot insist on a rise there.
    rising = direct and not any("going" in node.params for node in sites.simulation.around)
    jacobian = jax.jacrev if backwards and len(sites.roles) < uniforms else jax.jacfwd

    def measure(inputs: Inputs, u: Array) -> tuple[Array, ...]:
        def coordinates(z: Array) -> tuple[Array, Array]:
            g = sites.read_normal(inputs, z, endless=True).coordinates
            return g, g

        slopes, g = jacobian(coordinates, has_aux=True)(z := ndtri(u))
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
        length = jnp.sqrt(jnp.sum(slopes**2, axis=1))
        # Only the normal at the surface matters, so points near it count for more.
        distance = jnp.nan_to_num(jnp.where(sites.lattice, 0, abs(g) / length))
        weight = 1e-3 + 1 / (1 + 4 * distance**2) ** 2
        unit = slopes / jnp.where(length > 0, length, 1)[:, None]
        shares = weight[:, None] * unit * abs(unit)
        return (
            shares[:count],
            abs(shares),
            jnp.log1p(length),
            *measure_rounding(sites, inputs, z, slopes),
        )

    def fit(mean: Any, size: Any, log_length: Any, *measured: Any) -> tuple:
        rounding = Rounding.fitted(sites, *measured)
        if problem := unresolved(sites, rounding.grain[:count]):
            raise NotApplicableError(problem)
        before = np.array([sites.before(site, direct, np) for site in range(count)])
        depends = size > 1e-27
        unshared = ~(before.astype(float) @ depends > 0)
        clean = depends[:count] & unshared
        steady = clean & (abs(mean) > (1 - 1e-6) * size[:count])
        if rising and np.any(depends[:count].any(axis=1) & ~steady.any(axis=1)):
            raise NotApplicableError(
                "SPA found no line along which the argument of each jump only rises."
            )
        # A site that nothing was seen to move still needs a line that moves no earlier one.
        direction = (unshared | ~unshared.any(axis=1, keepdims=True)).astype(float)
        for usable in (depends[:count], clean, steady):
            kept = np.where(usable, np.sign(mean) * np.sqrt(abs(mean)), 0)
            direction = np.where(kept.any(axis=1, keepdims=True), kept, direction)
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        shares = size[:count] + 1e-300
        axes = 0.9 * shares / shares.sum(axis=1, keepdims=True) + 0.1 / uniforms

        # How many boundaries or half-waves a line meets, over about four standard deviations.
        rates = np.expm1(log_length) * np.where(sites.roles == Role.PHASE, 1 / np.pi, sites.lattice)
        crowding = 4 * np.maximum(rates[:count], (before * rates).max(axis=1))
        windows = np.ceil(np.maximum(crowding / _CROSSINGS_PER_WINDOW, 1))
        return *Lines(direction, axes, windows), *rounding

    shapes = [(count, uniforms), (count, uniforms), (count,), *[sites.roles.shape] * 2]
    return Tuning(
        measure,
        fit,
        shapes,
        ("lines", sites.wrt, sites.simulation.turns),
        lambda *xs: xs[-2][:count].max(),
    )
