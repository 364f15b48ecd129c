"""The dual half of the search: a Lagrange multiplier for each constraint E c <= 0.

As in the augmented Lagrangian method (Hestenes, 1969; Rockafellar, 1973), a multiplier is the sum
of past violations plus a penalty on the present one. It is kept in units of
|objective's gradient| / |constraint's gradient|, where it is near 1 whatever the problem's units.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ._oracle import Sample

_LEAST_SUM, _MOST_PENALTY = -0.5, 3.0


class Duals(NamedTuple):
    total: Array  # (k,): the sum of past violations
    violation: Array  # (k,): this and the rest are running means
    squares: Array  # (k,): of the violation
    normals: Array  # (k, p): the constraints' gradients
    steepness: Array  # (p,): the square of the objective's gradient

    @classmethod
    def of(cls, sample: Sample) -> "Duals":
        value, gradient = sample.value[1:], sample.gradient
        return cls(jnp.zeros_like(value), value, value**2, gradient[1:], gradient[0] ** 2)


def lagrangian(
    duals: Duals, sample: Sample, size: Array, span: Array
) -> tuple[Array, Array, Duals]:
    """The Lagrangian's gradient, the multipliers, and the next state.

    What multiplies this step's noise comes from earlier steps, so that the product is unbiased.
    """
    now = Duals.of(sample)
    slope = _positive(jnp.linalg.norm(duals.normals * size, axis=1))
    unit = _positive(jnp.sqrt(duals.steepness @ size**2)) / slope
    tolerance = jnp.clip(2 * jnp.sqrt(duals.squares), 0.01 * slope, 0.3 * slope)

    def penalty(violation: Array, most: Array | float) -> Array:
        return jnp.clip(violation / tolerance, -most, most)

    violation = duals.violation + (now.violation - duals.violation) * jnp.minimum(4 / span, 1)
    settled = unit * jnp.maximum(duals.total, 0)
    multipliers = unit * jnp.maximum(duals.total + penalty(violation, _MOST_PENALTY), 0)
    # The penalty follows the remembered normal, which leads back from where a probability is flat.
    gradient = sample.gradient[0] + settled @ now.normals + (multipliers - settled) @ duals.normals

    total = jnp.maximum(duals.total + penalty(now.violation, span) / (4 * span), _LEAST_SUM)
    means = (old + (new - old) / span for old, new in zip(duals[2:], now[2:], strict=True))
    return gradient, multipliers, Duals(total, violation, *means)


def restraint(duals: Duals, move: Array, size: Array) -> Array:
    """The share of a move to take, lest it leap over the range in which a probability falls."""
    slope = jnp.linalg.norm(duals.normals * size, axis=1)
    allowed = jnp.maximum(jnp.sqrt(duals.squares) / 2, 0.001 * slope)
    return 1 / jnp.maximum(jnp.max(abs(duals.normals @ move) / _positive(allowed)), 1)


def _positive(x: Array) -> Array:
    return jnp.where(x > 1e-100, x, 1)
