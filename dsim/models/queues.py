"""The single-server queue, by the recursion of Lindley (1952)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._model import Model, model
from ..samplers import Distribution, Exponential

Law = Callable[[Any], Distribution]


def poisson_gaps(theta: Any) -> Distribution:
    return Exponential(rate=theta["arrival"])


def exponential_services(theta: Any) -> Distribution:
    return Exponential(mean=theta["service"])


def _sojourns(gap: Distribution, service: Distribution, u: Array) -> Array:
    def lindley(sojourn: Array, times: tuple[Array, Array]) -> tuple[Array, Array]:
        sojourn = jnp.maximum(sojourn - times[0], 0) + times[1]
        return sojourn, sojourn

    return jax.lax.scan(lindley, jnp.zeros(()), (gap.sample(u[:, 0]), service.sample(u[:, 1])))[1]


def gg1_queue(
    customers: int = 10, *, gap: Law = poisson_gaps, service: Law = exponential_services
) -> Model:
    """A model of the mean time that the first customers spend in a queue that starts empty.

    `gap` and `service` give the laws of the times between arrivals and of the services. By
    default this is M/M/1, with theta: `arrival`, a rate, and `service`, a mean.
    """

    @model(uniforms=(customers, 2))
    def mean_sojourn(theta: Any, u: Array) -> Array:
        """The mean time that the first customers spend in a queue that starts empty."""
        return _sojourns(gap(theta), service(theta), u).mean()

    return mean_sojourn


def served_in_time(
    customer: int = 5, *, gap: Law = poisson_gaps, service: Law = exponential_services
) -> Model:
    """A model of whether that customer of `gg1_queue` stays for at most theta's `limit`."""

    @model(uniforms=(customer, 2))
    def in_time(theta: Any, u: Array) -> Array:
        """Whether a given customer leaves the queue within a time limit."""
        return _sojourns(gap(theta), service(theta), u)[-1] <= theta["limit"]

    return in_time


def poisson_count(most: int = 40) -> Model:
    """A model of the number of arrivals, up to `most`, by a time. theta: `gap` and `horizon`."""

    @model(uniforms=most)
    def count(theta: Any, u: Array) -> Array:
        """The number of arrivals by a given time, with exponential gaps."""
        return jnp.sum(jnp.cumsum(Exponential(mean=theta["gap"]).sample(u)) <= theta["horizon"])

    return count
