"""Payoffs on known paths, and Greeks against closed forms and quadrature."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import ndtr

import dsim
from dsim.models import (
    Asian,
    Barrier,
    Basket,
    Digital,
    Lookback,
    Parisian,
    Spread,
    Step,
    Vanilla,
    greeks,
    option,
)
from dsim.samplers import EulerProcess, JumpDiffusion, VarianceGamma
from helpers import assert_each, assert_near, assert_value, slope
from reference import KNOWN

MARKET = {"spot": 100.0, "strike": 100.0, "rate": 0.03, "maturity": 1.0, "volatility": 0.2}


def slopes(price, theta):
    return {k: slope(lambda x, k=k: price(**theta | {k: x}), x) for k, x in theta.items()}


def lognormal(mean, variance, strike):
    """The means of a call and of a digital."""
    d = (mean - np.log(strike)) / np.sqrt(variance)
    call = np.exp(mean + variance / 2) * ndtr(d + np.sqrt(variance)) - strike * ndtr(d)
    return np.array([call, ndtr(d)])


def test_all_greeks_of_black_and_scholes():
    result = greeks(option({"call": Vanilla(), "digital": Digital()}), MARKET)
    gamma = stats.norm.pdf(0.25) / 20
    for name, curvature in {"call": gamma, "digital": -gamma * 0.25 / 20}.items():
        known = KNOWN[f"black_scholes_{name}"]
        truth = {"value": known.value, "gamma": curvature, "theta": -known.grad["T"]}
        truth |= {"delta": known.grad["S0"], "vega": known.grad["sigma"], "rho": known.grad["r"]}
        for greek, x in truth.items():
            found = getattr(result, greek)[name], getattr(result, f"{greek}_stderr")[name]
            assert_near(*found, x, 0.06)
        by_strike = result.grad[name]["strike"], result.grad_stderr[name]["strike"]
        assert_near(*by_strike, known.grad["K"], 0.01)
    assert all(row in repr(result) for row in ("price call", "gamma digital", "d/d strike call"))


def test_merton_against_his_series():
    def price(spot, strike, rate, maturity, volatility, intensity, jump_mean, jump_sd, dividend):
        n, gain = np.arange(40), np.expm1(jump_mean + jump_sd**2 / 2)
        drift = rate - dividend - volatility**2 / 2 - intensity * gain
        mean = np.log(spot) + drift * maturity + n * jump_mean
        calls = lognormal(mean, volatility**2 * maturity + n * jump_sd**2, strike)[0]
        return np.exp(-rate * maturity) * stats.poisson.pmf(n, intensity * maturity) @ calls

    theta = MARKET | {"intensity": 0.5, "jump_mean": -0.1, "jump_sd": 0.15, "dividend": 0.01}
    method = dsim.estimators.MVD(hold="needed")
    result = greeks(option(Vanilla(), JumpDiffusion), theta, gamma=False, method=method, n=400_000)
    assert_value(result, price(**theta))
    assert_each(result, slopes(price, theta))
    assert result.gamma is None


def test_variance_gamma_against_quadrature():
    def price(spot, strike, rate, maturity, volatility, nu, skew):
        drift = rate + np.log(1 - skew * nu - volatility**2 * nu / 2) / nu

        def given(g):
            call = lognormal(np.log(spot) + drift * maturity + skew * g, volatility**2 * g, strike)
            return call[0] * stats.gamma.pdf(g, maturity / nu, scale=nu)

        return np.exp(-rate * maturity) * integrate.fixed_quad(given, 0, 15, n=400)[0]

    theta = MARKET | {"nu": 0.25, "skew": -0.14}
    result = dsim.gradient(option(Vanilla(), VarianceGamma), theta, n=2**18, sampling="sobol")
    assert_value(result, price(**theta))
    assert_each(result, slopes(price, theta), 0.05)


def test_margrabe_with_a_correlation_matrix():
    known, rho = KNOWN["margrabe"], np.array([[1, 0.4], [0.4, 1]])
    theta = MARKET | {"spot": [100, 95], "volatility": [0.3, 0.2], "strike": 0, "correlation": rho}
    wrt = ["spot", "volatility", "correlation", "maturity"]
    result = dsim.gradient(option(Spread(), assets=2), theta, wrt=wrt)
    s1, s2, v1, v2, by_rho, by_time = known.grad.values()
    truth = np.array([s1, s2]), np.array([v1, v2]), by_rho / 2 * (1 - np.eye(2)), by_time
    assert_value(result, known.value)
    assert_each(result, dict(zip(wrt, truth, strict=True)))


def test_barrier_on_dates_against_quadrature():
    result = dsim.expectation(option(Barrier(), dates=12), MARKET | {"barrier": 130})
    assert_value(result, KNOWN["up_and_out_call"].value)


def test_continuous_monitoring_against_the_reflection_principle():
    def prices(spot, strike, rate, maturity, volatility, barrier):
        drift, variance = (rate - volatility**2 / 2) * maturity, volatility**2 * maturity

        def above_barrier(spot):
            return lognormal(np.log(spot) + drift, variance, strike)[0]

        def tail_of_maximum(level):
            x, sd = np.log(level / spot), variance**0.5
            return ndtr((drift - x) / sd) + np.exp(2 * drift * x / variance) * ndtr(
                (-drift - x) / sd
            )

        knocked_in = (barrier / spot) ** (2 * drift / variance) * above_barrier(barrier**2 / spot)
        lookback = integrate.fixed_quad(tail_of_maximum, strike, 600, n=200)[0]
        return np.exp(-rate * maturity) * np.array([knocked_in, lookback])

    payoffs = Barrier(direction="down", knock="in", continuous=True), Lookback(continuous=True)
    theta = MARKET | {"strike": 105.0, "barrier": 92.0}
    result = dsim.gradient(option(payoffs, dates=[0.3, 1]), theta, n=400_000)
    assert_value(result, prices(**theta))
    assert_each(result, [{k: x[i] for k, x in slopes(prices, theta).items()} for i in (0, 1)])


def test_an_sde_gets_its_greeks_and_its_bridge():
    """Euler steps are exact for a Brownian price, and it stays above a level as reflection says."""

    def bachelier(spot, volatility):
        return EulerProcess(start=spot, drift=lambda s, t: 0, diffusion=lambda s, t: -volatility)

    def price(spot, volatility, barrier, rate, maturity):
        stays = 2 * ndtr((spot - barrier) / (volatility * maturity**0.5)) - 1
        return np.exp(-rate * maturity) * stays

    payoff = Barrier(lambda theta, path: 1.0, direction="down", continuous=True)
    theta = {"spot": 5.0, "volatility": 8.0, "barrier": -1.0, "rate": 0.03, "maturity": 1.5}
    result = dsim.gradient(option(payoff, bachelier, dates=3), theta)
    assert_value(result, price(**theta))
    assert_each(result, slopes(price, theta))


def amounts(payoffs, prices, terms):
    """The payoffs on a Brownian path that is steered through `prices`."""
    dates, assets = len(prices), np.size(prices[0])
    returns = np.diff(np.log(prices), axis=0, prepend=np.log(100))
    u = {"path": ndtr((returns + 0.5 / dates) * dates**0.5)}
    theta = {"spot": 100.0, "rate": 0.0, "maturity": 1.0, "volatility": 1.0, **terms}
    with jax.enable_x64(True):
        return np.array(jax.jit(option(list(payoffs), dates=dates, assets=assets))(theta, u))


def test_payoffs_on_one_path():
    prices = [125, 90, 122, 130, 110]
    expected = {
        Vanilla(): 5,
        Vanilla(put=True): 0,
        Digital(): 1,
        Digital(Asian(put=True)): 0,
        Asian(): 10.4,
        Asian(geometric=True): stats.gmean(prices) - 105,
        Asian(floating=True, put=True): 5.4,
        Lookback(): 25,
        Lookback(put=True): 15,
        Lookback(floating=True): 20,
        Lookback(floating=True, put=True): 20,
        Barrier(): 0,
        Barrier(Asian(), knock="in"): 10.4,
        Barrier(direction="down", level="floor"): 5,
        Parisian(window=2): 0,
        Parisian(window=3): 5,
        Parisian(window=3, cumulative=True): 0,
        Parisian(window=4, cumulative=True): 5,
        Parisian(window=1, direction="down", knock="in"): 5,
        Step(): 5 * np.exp(-2 * 0.6),
        Step(direction="down"): 5 * np.exp(-2 * 0.4),
    }
    found = amounts(expected, prices, {"strike": 105, "barrier": 120, "floor": 85, "decay": 2})
    np.testing.assert_allclose(found, list(expected.values()), atol=1e-9)


def test_payoffs_on_two_assets():
    expected = {
        Basket(): 150,
        Spread(): 10,
        Digital(Spread(put=True)): 0,
        Barrier(Spread()): 0,
        Barrier(Spread(), direction="down", level="floor"): 10,
    }
    terms = {"strike": 20, "weights": [1, 2 / 3], "barrier": [200, 120], "floor": 70}
    found = amounts(expected, [[95, 125], [114, 84]], terms)
    np.testing.assert_allclose(found, list(expected.values()), atol=1e-9)


@pytest.mark.parametrize(
    ("message", "model", "change"),
    [
        (r"needs theta\['barrier'\]", lambda: option(Barrier()), {}),
        (r"uses \['dividends'\]", lambda: option(Vanilla()), {"dividends": 0.1}),
        ("needs maturity > 0", lambda: option(Vanilla()), {"maturity": 0}),
        ("pass assets=2", lambda: option(Spread()), {}),
        ("an entry for each asset", lambda: option(Basket()), {"spot": [1, 2]}),
        ("from 1 to 2", lambda: option(Parisian(window=3), dates=2), {"barrier": 1}),
        ("fractions of the maturity", lambda: option(Vanilla(), dates=[1, 2]), {}),
        ("Only one part", lambda: Barrier(Lookback(continuous=True), continuous=True), {}),
        (
            "no Brownian bridge",
            lambda: option(Barrier(continuous=True), VarianceGamma, nu=1, skew=0),
            {"barrier": 1},
        ),
    ],
)
def test_mistakes_are_named(message, model, change):
    with pytest.raises(ValueError, match=message):
        dsim.expectation(model(), MARKET | change, n=16)
