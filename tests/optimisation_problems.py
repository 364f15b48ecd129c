"""Problems with known optima. Each model takes `args=(unit, worth)`: theta is in units of `unit`,
and the output is multiplied by `worth`, so that a rescaled problem needs no new compilation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, special, stats

import dsim
import reference
from dsim.samplers import Exponential, LogNormal, Normal, Weibull


class Case(NamedTuple):
    model: Any
    start: Any
    best: Any
    value: float
    options: dict
    search: Any = dsim.minimize

    def solve(self, unit=1.0, worth=1.0, **options):
        options = {"args": (unit, worth), "progress": False, **self.options, **options}
        if "bounds" in options:
            options["bounds"] = jax.tree.map(lambda x: x * unit, options["bounds"])
        return self.search(self.model, np.multiply(self.start, unit), **options)


def rescalable(uniforms):
    def declare(function):
        return dsim.Model(lambda t, u, unit, worth: worth * function(t / unit, u), uniforms)

    return declare


def _least(function, start, **options):
    found = optimize.minimize(function, start, method="Nelder-Mead", tol=1e-7, **options)
    return found.x.squeeze(), found.fun


def mining():
    return Case(rescalable(1)(dsim.models.mining), 50.0, 9.852309976, -9.780106293, {})


def house_selling():
    """The first of 40 offers that reaches theta is taken, or else the last. Each costs 0.5."""
    offers = 40

    @rescalable(offers)
    def cost(theta, u):
        offer = Weibull(shape=2.0, scale=10.0).sample(u)
        waits = jnp.cumprod(jnp.append(1, offer[:-1] < theta))
        return jnp.sum(waits * 0.5 - (waits - jnp.append(waits[1:], 0)) * offer)

    def exact(theta):
        refused, mean = -np.expm1(-((theta[0] / 10) ** 2)), 5 * np.sqrt(np.pi)
        price = theta[0] + mean * special.erfcx(theta[0] / 10)
        unsold = refused ** (offers - 1)
        return 0.5 * (1 - refused**offers) / (1 - refused) - price + unsold * (price - mean)

    return Case(cost, 5.0, *_least(exact, 13.0), {"method": dsim.estimators.SPA(sites=4)})


@rescalable(1)
def profit(stock, u):
    return 3 * jnp.minimum(LogNormal(mu=1.0, sigma=0.5).sample(u[0]), stock) - stock


def newsvendor():
    z = stats.norm.ppf(2 / 3)
    value = 3 * np.exp(1.125) * stats.norm.cdf(z - 0.5)
    return Case(profit, 0.0, np.exp(1 + z / 2), value, {"bounds": (0, None)}, dsim.maximize)


def service_rate():
    """The stationary M/M/1 sojourn is exponential, of rate mu - 1. Speed costs mu^2 / 8."""
    customers = 60

    @rescalable((customers, 2))
    def cost(rate, u):
        def lindley(sojourn, times):
            sojourn = jnp.maximum(sojourn - times[0], 0) + times[1]
            return sojourn, sojourn

        first = Exponential(rate=rate - 1).sample(u[0, 0])
        times = Exponential(rate=1.0).sample(u[1:, 0]), Exponential(rate=rate).sample(u[1:, 1])
        return jax.lax.scan(lindley, first, times)[1].mean() + rate**2 / 8

    best = _least(lambda mu: 1 / (mu[0] - 1) + mu[0] ** 2 / 8, 2.0)
    return Case(cost, 10.0, *best, {"bounds": (1.01, None)})


def inventory():
    stock = dsim.models.inventory(10)
    cost = rescalable(10)(lambda x, u: stock({"s": x[0], "S": x[1], "demand": 2.0}, u))
    best = _least(lambda x: reference.inventory_cost(*x, 2.0, points=201), [1.0, 5.0])
    return Case(cost, [4.0, 12.0], *best, {})


def pert():
    """A rate of 6 is shared among two activities in parallel, one of thrice the work, and a last."""

    @rescalable(3)
    def length(rates, u):
        x = Exponential(rate=rates / np.array([1.0, 3.0, 2.0])).sample(u)
        return jnp.maximum(x[0], x[1]) + x[2]

    def exact(r):
        a, b, c = r[0], r[1] / 3, (6 - r.sum()) / 2
        return 1 / a + 1 / b - 1 / (a + b) + 1 / c

    rates, value = _least(exact, [1.0, 2.0])
    options = {"projection": budget(1.0), "bounds": (0.1, None)}
    return Case(length, [4.0, 1.0, 1.0], np.append(rates, 6 - rates.sum()), value, options)


@functools.cache
def budget(unit):
    return functools.partial(optax.projections.projection_simplex, scale=6 * unit)


MEANS, SPREADS = np.array([0.02, 0.06, 0.1, -0.2]), np.array([0.1, 0.15, 0.3, 0.2])


@rescalable(4)
def loss(weights, u):
    return -jnp.sum(weights * Normal(loc=MEANS, scale=SPREADS).sample(u))


def portfolio():
    """The CVaR of a normal loss. The last asset is too poor to hold."""
    factor = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05

    def exact(w):
        w = np.append(w, [1 - w.sum(), 0])
        return factor * np.linalg.norm(w * SPREADS) - w @ MEANS

    w, value = _least(exact, [0.5, 0.3])
    options = {"objective": "cvar", "alpha": 0.95, "projection": optax.projections.projection_simplex}
    return Case(loss, [0.25] * 4, np.append(w, [1 - w.sum(), 0]), value, options)


MAKERS = (mining, house_selling, newsvendor, service_rate, inventory, pert, portfolio)
CASES = {make.__name__: functools.cache(make) for make in MAKERS}
