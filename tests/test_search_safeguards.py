"""Searches where long steps do harm, where the mean is a staircase, and that are interrupted."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optimisation_problems import bermudan_put, bermudan_value
from scipy import stats

import dsim
from dsim.optim._search import Search
from dsim.samplers import Categorical, Normal, Poisson
from helpers import assert_near, assert_value, compilations


@pytest.mark.parametrize("seed", [0, 1])
def test_the_exercise_levels_of_a_bermudan_put(seed):
    result = dsim.maximize(bermudan_put, np.full(9, 33.0), seed=seed)
    assert bermudan_value(None) == pytest.approx(4.4425, abs=1e-4)
    assert bermudan_value(result.theta) > 4.441
    assert_value(result, 4.4425)


@dsim.model(uniforms=1)
def well(theta, u, centre, width):
    return -jnp.exp(-(((theta - centre) / width - Normal().sample(u[0])) ** 2) / 2)


@pytest.mark.filterwarnings("ignore::dsim.VarianceWarning")  # of a value far from the well
@pytest.mark.parametrize(("centre", "width"), [(1000.0, 1.0), (1.7e9, 60.0), (5.0, 1e-3)])
def test_it_goes_back_from_where_the_gradient_has_vanished(centre, width):
    options = {"args": (centre, width)}
    result = dsim.minimize(well, centre - 2 * width, **options)
    assert "went back" in result.reason
    assert_near((result.theta - centre) / width + 1, result.theta_stderr / width, 1, 0.01)

    with pytest.warns(dsim.ConvergenceWarning, match="worse than the start"):
        lost = dsim.minimize(well, centre - 2 * width, steps=3, **options)
    assert np.array_equal(dsim.minimize(well, resume=lost, steps=1997).path, result.path)


@pytest.mark.parametrize("objective", ["cvar", "quantile"])
def test_a_risk_goes_back_too(objective):
    peak = dsim.Model(lambda t, u: jnp.exp(-((t - 1000) ** 2) / 2) + Normal().sample(u[0]) / 3, 1)
    result = dsim.maximize(peak, 998.5, objective=objective, alpha=0.2)
    assert "went back" in result.reason
    assert result.theta == pytest.approx(1000, abs=0.01)


def test_an_optimizer_of_the_users_that_does_harm_is_reported():
    with pytest.warns(dsim.ConvergenceWarning) as caught:
        dsim.minimize(well, 998.0, args=(1000.0, 1.0), optimizer=optax.sgd(300.0), steps=100)
    assert "worse than the start" in str(caught[0].message)
    assert "step size" in str(caught[0].message)


def test_short_first_steps_do_not_hold_back_a_noisy_search():
    noisy = jax.value_and_grad(lambda x, key: (x - 1 - 5 * jax.random.normal(key)) ** 2)
    results = dsim.optim.minimize(noisy, 0.1, starts=100)
    least = 5 / np.sqrt(1000)  # the error of the mean of the averaged steps' noise
    assert np.sqrt(np.mean([(result.theta - 1) ** 2 for result in results])) < 1.3 * least


def test_a_violated_constraint_is_reported_without_error_bars():
    cost, limit = (jax.value_and_grad(f) for f in (lambda x, key: x, lambda x, key: 5 - x))
    with pytest.warns(dsim.ConvergenceWarning, match="Constraint 0 is violated"):
        dsim.optim.minimize(cost, 1.0, constraints=[limit], steps=5)


def profit(stock, demand, xp=jnp):
    return 3 * xp.minimum(demand, stock) - stock - 20 * (demand > stock)


def worth(stock, demands, chances):
    return profit(stock, demands, np) @ chances


def test_a_staircase_of_resampled_data():
    seen, chances = np.random.default_rng(1).gamma(4.0, 250.0, 365), np.full(365, 1 / 365)

    @dsim.model(uniforms=1)
    def shop(stock, u):
        return 40 * profit(
            stock / 40, jnp.asarray(seen / 40)[Categorical(probs=chances).sample(u[0])]
        )

    result = dsim.maximize(shop, 500.0)
    values = [40 * worth(x / 40, seen / 40, chances) for x in (result.theta, *seen)]
    assert values[0] > 0.998 * max(values)
    assert result.method == "fd"
    assert "staircase" in result.reason
    assert "test_search_safeguards.py" in result.reason


COUNTS = np.arange(1000.0)


def best_stock(rate):
    return np.argmax([worth(x, COUNTS, stats.poisson.pmf(COUNTS, rate)) for x in COUNTS])


def digit(u):
    return jnp.floor(10 * u)


def miss(price, u):
    return (100 * price - 1 - Normal().sample(u)) ** 2


@dsim.model(uniforms=2)
def counted(theta, u, rate):
    return profit(theta["stock"], Poisson(rate=rate).sample(u[0])) - miss(theta["price"], u[1])


@pytest.mark.parametrize(("rate", "start"), [(0.7, 30.0), (5.0, 0.0)])
def test_a_staircase_of_counts_beside_a_smooth_parameter(rate, start):
    result = dsim.maximize(counted, {"stock": start, "price": 0.02}, args=(rate,), steps=500)
    assert result.method == "ipa+fd"
    assert result.theta["stock"] == best_stock(rate)
    assert_near(result.theta["price"], result.theta_stderr["price"], 0.01, 0.02)


def test_each_entry_of_an_array_has_its_own_width():
    model = dsim.Model(lambda t, u: profit(t[0], digit(u[0])) - miss(t[1], u[1]), 2)
    result = dsim.maximize(model, [3.0, 0.02], steps=500)
    assert result.theta[0] == 9
    assert_near(result.theta[1], result.theta_stderr[1], 0.01, 0.02)


def test_a_staircase_in_a_constraint():
    short = dsim.Model(lambda stock, u: digit(u[0]) > stock, 1)
    limit, cost = dsim.Constraint(short, at_most=0.25), dsim.Model(lambda stock, u: stock, 0)
    assert dsim.minimize(cost, 6.0, constraints=limit, steps=500).theta == 7


def test_a_staircase_in_a_chain():
    def day(stock, _, u):
        return 0.0, profit(stock, digit(u[0]))

    goal = dsim.Chain(lambda stock: 0.0, day, 1).stationary(steps=30, burn_in=2)
    assert dsim.maximize(goal, 4.0, steps=300).theta == 9


MISS = dsim.Model(lambda theta, u: (theta - u[0]) ** 2, 1)


def test_an_optimizer_that_is_no_transformation():
    result = dsim.minimize(MISS, 2.0, optimizer=optax.MultiSteps(optax.adam(0.1), 2))
    assert_near(result.theta, result.theta_stderr, 0.5, 0.01)
    assert np.array_equal(result.path[:-1:2], result.path[1::2])


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.lookahead(optax.sgd(0.1), 3, 0.5)])
def test_an_optimizer_that_needs_more_than_gradients(optimizer):
    with pytest.raises(TypeError, match=r"cannot take a step.*optax.adam"):
        dsim.minimize(MISS, 2.0, optimizer=optimizer)


def test_an_edit_to_a_projection_or_an_optimizer_takes_effect():
    class Settings:
        least, rate = 1.0, 0.1

    mine = Settings()

    def search():
        return dsim.minimize(MISS, 2.0, steps=50, **options)

    options = {
        "projection": lambda x: jnp.maximum(x, mine.least),
        "optimizer": optax.sgd(lambda count: mine.rate),
    }
    first = search()
    with compilations() as compiled:
        search()
    assert not compiled
    Settings.least, Settings.rate = 0.75, 0.2
    second = search()
    assert (first.theta, second.theta) == (1, 0.75)
    assert second.path[1] - 2 == pytest.approx(2 * (first.path[1] - 2))


def test_after_ctrl_c_slow_steps_get_no_error_bars(monkeypatch):
    advanced, ask, late = Search.advanced, Search.ask, []

    def interrupted(search, steps):
        if search.step >= 3:
            search.loop.pace = 1  # as after steps that took long
            raise KeyboardInterrupt
        return advanced(search, 1)

    monkeypatch.setattr(Search, "advanced", interrupted)
    monkeypatch.setattr(Search, "ask", lambda *x, **options: late.append(x) or ask(*x, **options))
    with pytest.warns(dsim.ConvergenceWarning, match="interrupted after 3 steps"):
        result = dsim.minimize(MISS, 2.0)
    assert not late
    assert result.path[0] > result.theta > result.path[-1]
    assert np.isnan([result.theta_stderr, result.value]).all()
