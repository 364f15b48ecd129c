"""The single-server queue, by the recursion of Lindley (1952)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._model import Model, model
from ..samplers import Distribution, Exponential

Law = Callable[[Any], Distribution]


def gg1_queue(
    customers: int = 10,
    *,
    gap: Law = lambda theta: Exponential(rate=theta["arrival"]),
    service: Law = lambda theta: Exponential(mean=theta["service"]),
) -> Model:
    """A model of the mean time that the first customers spend in a queue that starts empty.

    `gap` and `service` give the laws of the times between arrivals and of the services. By
    default this is M/M/1, with theta: `arrival`, a rate, and `service`, a mean.
    """

    @model(uniforms=(customers, 2))
    def mean_sojourn(theta: Any, u: Array) -> Array:
        """The mean time that the first customers spend in a queue that starts empty."""

        def lindley(sojourn: Array, times: tuple[Array, Array]) -> tuple[Array, Array]:
            sojourn = jnp.maximum(sojourn - times[0], 0) + times[1]
            return sojourn, sojourn

        times = gap(theta).sample(u[:, 0]), service(theta).sample(u[:, 1])
        return jax.lax.scan(lindley, jnp.zeros(()), times)[1].mean()

    return mean_sojourn
