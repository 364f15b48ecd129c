"""The built-in models with jumps, against known answers."""

import numpy as np
import pytest
from scipy import stats

import dsim
from dsim import models
from dsim.estimators import GLR
from helpers import assert_each, assert_gradient, assert_near, assert_value, slope
from reference import KNOWN, inventory_cost


def test_pert_on_time():
    known = KNOWN["pert_on_time"]
    *rates, deadline = known.theta.values()
    result = dsim.gradient(models.pert_on_time, {"rates": rates, "deadline": deadline}, n=40_000)
    *by_rate, by_deadline = known.grad.values()
    assert_value(result, known.value)
    assert_each(result, {"rates": np.array(by_rate), "deadline": by_deadline}, 0.05)


def test_network_survives():
    known, result = KNOWN["reliability_survival"], dsim.gradient(*models.EXAMPLES["mission"], n=4e4)
    *by_mean, by_mission = known.grad.values()
    assert_value(result, known.value)
    assert_each(result, {"means": np.array(by_mean), "mission": by_mission}, 0.05)


def test_served_in_time():
    model, names = models.served_in_time(5), {"theta": "service", "lam": "arrival", "beta": "limit"}
    for known in (KNOWN["mm1_sojourn_cdf_theta0.5"], KNOWN["mm1_sojourn_cdf_theta0.8"]):
        result = dsim.gradient(model, {names[key]: x for key, x in known.theta.items()}, n=20_000)
        assert_value(result, known.value)
        assert_each(result, {names[key]: x for key, x in known.grad.items()})


def test_poisson_count():
    result = dsim.gradient(models.poisson_count(24), {"gap": 0.5, "horizon": 3.0}, n=1000)
    assert_each(result, {"gap": KNOWN["poisson_count"].grad["theta"], "horizon": 2.0})


def test_barrier_call():
    known, result = KNOWN["up_and_out_call"], dsim.gradient(*models.EXAMPLES["barrier"], n=200_000)
    names = {
        "S0": "spot",
        "K": "strike",
        "H": "barrier",
        "r": "rate",
        "sigma": "volatility",
        "T": "maturity",
    }
    assert_value(result, known.value)
    assert_each(result, {names[key]: x for key, x in known.grad.items()})


def test_spread_option():
    model, theta = models.EXAMPLES["spread"]
    result, known = dsim.gradient(model, theta, wrt=["correlation", "spots"]), KNOWN["margrabe"]

    def digital(rho=0.4, first=100.0, second=95.0):
        spread = np.sqrt(0.3**2 + 0.2**2 - 2 * rho * 0.3 * 0.2)
        return np.exp(-0.03) * stats.norm.cdf(
            (np.log(first / second) - (0.3**2 - 0.2**2) / 2) / spread
        )

    by_spot = [slope(lambda x: digital(first=x), 100), slope(lambda x: digital(second=x), 95)]
    truth = {
        "call": {
            "correlation": known.grad["rho"],
            "spots": np.array([known.grad["S1"], known.grad["S2"]]),
        },
        "digital": {"correlation": slope(digital, 0.4), "spots": np.array(by_spot)},
    }
    assert_value(result, {"call": known.value, "digital": digital()})
    assert_each(result, truth, 0.05)


def test_the_bivariate_normal_has_its_mvd_in_the_correlation():
    @dsim.model(uniforms=2)
    def both_positive(rho, u):
        law = dsim.samplers.MultivariateNormal(mean=[0, 0], cov=[[1.0, rho], [rho, 1.0]])
        return (law.sample(u) > 0).all()

    assert_gradient(dsim.gradient(both_positive, 0.6, method="mvd"), 1 / (2 * np.pi * 0.8))


def test_inventory():
    model, theta = models.EXAMPLES["inventory"]
    result = dsim.gradient(model, theta, n=20_000)
    truth = {
        k: slope(lambda x, k=k: inventory_cost(**theta | {k: x}), theta[k], 1e-3) for k in theta
    }
    assert_value(result, inventory_cost(**theta))
    assert_each(result, truth)


def test_cdo():
    known, result = KNOWN["cdo_survival"], dsim.gradient(*models.EXAMPLES["cdo"], n=10_000)
    assert_value(result, known.value)
    both = ([tree["dependence"], tree["hazards"][0]] for tree in (result.grad, result.grad_stderr))
    assert_near(*both, list(known.grad.values()), 0.02)


def test_basket_default_swap():
    theta = models.EXAMPLES["swap"][1]
    result = dsim.gradient(models.basket_default_swap(2), theta, wrt="dependence", method="glr")
    legs = {leg: KNOWN[f"bds_{leg}_leg_k2_survival"] for leg in ("default", "premium")}
    assert_value(result, {leg: known.value for leg, known in legs.items()})
    assert_each(
        result, {leg: {"dependence": known.grad["theta"]} for leg, known in legs.items()}, 0.05
    )


def test_a_discrete_frailty_is_scored_beside_glr():
    copula = dsim.samplers.AliMikhailHaqCopula

    @dsim.model(uniforms=3)
    def both_low(theta, u):
        return (copula(theta=theta).sample(u) < 0.4).all()

    truth = slope(lambda theta: 0.16 / (1 - theta * 0.36), 0.5)
    assert_gradient(dsim.gradient(both_low, 0.5, method=GLR(), n=400_000), truth, 0.03)


def test_a_swap_needs_a_default_that_can_happen():
    with pytest.raises(ValueError, match="k must be from 1"):
        models.basket_default_swap(11)
