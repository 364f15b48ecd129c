"""The examples of Volk-Makarewicz (2014, chapter 2) on quantiles and order statistics."""

import jax.numpy as jnp
from jax import Array

from .._model import model
from ..samplers import Bernoulli, Exponential, LogNormal, Normal


@model(uniforms=1)
def steel(theta: dict[str, Array], u: Array) -> Array:
    """The sulfur in a ton of steel, in percent. theta: its `mean` and `sd`."""
    return Normal(loc=theta["mean"], scale=theta["sd"]).sample(u[0])


@model(uniforms=1)
def stock_return(theta: dict[str, Array], u: Array) -> Array:
    """The gross return of one stock of a basket. theta: `time`, `drift` and `volatility`."""
    time, volatility = theta["time"], theta["volatility"]
    mu = (theta["drift"] - volatility**2 / 2) * time
    return LogNormal(mu=mu, sigma=volatility * jnp.sqrt(time)).sample(u[0])


@model(uniforms={"market": (), "shock": (), "own": 2, "losses": 2})
def credit_loss(theta: dict[str, Array], u: dict[str, Array]) -> Array:
    """The loss on two obligors who share a market factor and an exponential shock.

    theta: the shock's `rate`, the weight `rho` of the market, and the `threshold` of default.
    """
    market, own = Normal().sample(u["market"]), Normal().sample(u["own"])
    health = theta["rho"] * market + jnp.sqrt(1 - theta["rho"] ** 2) * own
    shock = Exponential(rate=theta["rate"]).sample(u["shock"])
    return jnp.sum(u["losses"] * (health < theta["threshold"] * shock))


@model(uniforms=4)
def network_sojourn(theta: dict[str, Array], u: Array) -> Array:
    """The stationary time through one M/M/1 station, and then through a second or a third.

    theta: the `arrival` rate, three `service` rates, and the chance `p` of the second station.
    """
    loads = theta["arrival"] * jnp.stack([1.0, theta["p"], 1 - theta["p"]])
    slack = theta["service"] - loads
    onward = Exponential(rate=slack[1:]).sample(u[1:3])
    second = Bernoulli(p=theta["p"]).sample(u[3])
    return Exponential(rate=slack[0]).sample(u[0]) + second * onward[0] + (1 - second) * onward[1]
