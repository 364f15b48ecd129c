"""Markov chains: queues, the sale of a house, and a random walk."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._chain import Chain, Goal
from .._finite import FiniteChain
from .._model import Model
from ..samplers import Bernoulli, Exponential, Weibull
from .queues import Law, exponential_services, poisson_gaps


def queue_chain(*, gap: Law = poisson_gaps, service: Law = exponential_services) -> Chain:
    """The queue of `gg1_queue` as a chain. A step is a customer, and its reward the sojourn time.

    The state is the next customer's wait, so a busy cycle ends when `x == 0`.
    """

    def customer(theta: Any, wait: Array, u: Array) -> tuple[Array, Array]:
        sojourn = wait + service(theta).sample(u[1])
        return jnp.maximum(sojourn - gap(theta).sample(u[0]), 0), sojourn

    return Chain(init=lambda theta: 0.0, step=customer, uniforms=2)


def finite_buffer(capacity: int = 10) -> FiniteChain:
    """The number of customers in an M/M/1 queue with room for `capacity` (Pflug and Thoma).

    theta: the rates `arrival` and `service`.
    """

    def generator(theta: dict[str, Array]) -> Array:
        size = capacity + 1
        moves = theta["arrival"] * jnp.eye(size, k=1) + theta["service"] * jnp.eye(size, k=-1)
        return moves - jnp.diag(moves.sum(axis=1))

    return FiniteChain(generator=generator)


def house_selling() -> Goal:
    """The cost of waiting for an offer on a house, less that offer (Heidergott and Vazquez-Abad).

    Offers are Weibull of shape 2, and come at the rate 1. theta: the least `price` to accept, the
    offers' `scale`, and the `cost` per unit of time.
    """

    def next_offer(theta: dict[str, Array], offer: Array, u: Array) -> tuple[Array, Array]:
        wait = Exponential(rate=1.0).sample(u[0])
        return Weibull(shape=2.0, scale=theta["scale"]).sample(u[1]), theta["cost"] * wait

    chain = Chain(init=lambda theta: 0.0, step=next_offer, uniforms=2)
    return chain.until(lambda theta, offer: offer >= theta["price"], lambda theta, offer: -offer)


def random_walk(steps: int = 100) -> Model:
    """The squared end of a walk from 0 that steps up with chance exp(-x / theta), and else down."""

    def move(theta: Array, x: Array, u: Array) -> tuple[Array, float]:
        up = Bernoulli(p=jnp.exp(-x / theta)).sample(u[0])
        return x + 2 * up.astype(int) - 1, 0.0

    return Chain(init=lambda theta: 0, step=move, uniforms=1).horizon(steps, lambda theta, x: x**2)
