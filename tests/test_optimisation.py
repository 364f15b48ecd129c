"""`minimize` and `maximize`, against known optima."""

import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from optimisation_problems import CASES, budget, loss, profit
from scipy import optimize, stats

import dsim
from dsim.optim._search import Search
from dsim.samplers import Bernoulli, Exponential, Normal
from helpers import assert_near, assert_value, compilations

SLOW = {"house_selling": 300, "inventory": 400}  # steps


def assert_optimum(result, truth, precision=0.01):
    assert_near(result.theta, result.theta_stderr, truth, precision)


def mining(**options):
    return CASES["mining"]().solve(**options)


@pytest.mark.parametrize(("unit", "worth"), [(1.0, 1.0), (1e3, 1e-3), (1e-3, 1e3)])
@pytest.mark.parametrize("name", CASES)
def test_it_converges_untuned_in_any_units(name, unit, worth):
    case = CASES[name]()
    if "projection" in case.options:  # another budget would be compiled anew
        unit = 1.0
    result = case.solve(unit, worth, steps=SLOW.get(name))
    assert_optimum(result, np.multiply(case.best, unit))
    assert_value(result, case.value * worth)
    assert result.stopped == "steps"


def test_parameters_of_very_different_sizes():
    unit = np.array([1e3, 1e-3])
    model = dsim.Model(lambda x, u: jnp.sum((x / unit - Exponential(mean=2.0).sample(u)) ** 2), 2)
    result = dsim.minimize(model, [0.0, 0.0])
    assert_near(result.theta / unit, result.theta_stderr / unit, [2, 2], 0.01)

    # The same model, now with its minimum out of reach, and with no maximum at all.
    with pytest.warns(dsim.ConvergenceWarning, match=r"no curvature in theta\[0\]"):
        dsim.minimize(model, [1e-12, 1e-3], steps=40, batch=64)
    with pytest.warns(dsim.ConvergenceWarning, match="diverged.*give `bounds`"):
        result = dsim.maximize(model, [5e3, 5e-3])
    assert result.stopped == "diverged"
    assert result.steps < 2000
    assert np.array_equal(result.theta, result.path[-1])
    assert np.isfinite(result.theta).all()
    assert np.isnan(result.theta_stderr).all()


def test_a_firm_bound_is_met_exactly_and_new_numbers_compile_nothing():
    case = CASES["newsvendor"]()
    case.solve(steps=200)
    with compilations() as compiled:
        result = case.solve(bounds=(0, 3.0), seed=1, steps=500)
    assert not compiled
    assert (result.theta, result.theta_stderr) == (3.0, 0.0)
    assert result.path.shape == (501,)
    assert (result.path.min(), result.path.max()) == (0, 3)


def test_adam_on_a_simplex():
    """Left to itself, it moves all rates up alike, and the projection takes that back."""
    case = CASES["pert"]()
    result = case.solve(optimizer=optax.adam(0.02), bounds=None, projection=budget(1.0))
    assert_optimum(result, case.best)
    assert result.path.sum(axis=1) == pytest.approx(6)


def test_bounds_together_with_a_projection():
    result = CASES["pert"]().solve(bounds=(np.array([2.0, 0.1, 0.1]), None))
    best = optimize.minimize_scalar(lambda r: 3 / r - 1 / (2 + r / 3) + 2 / (4 - r), bounds=(1, 3))
    assert_optimum(result, [2, best.x, 4 - best.x])
    assert result.path[:, 0].min() == 2
    with pytest.raises(ValueError, match="point in common"):
        CASES["pert"]().solve(bounds=(3, None))


COST = dsim.Model(lambda promise, u: promise, 0)
LATE = dsim.Model(lambda promise, u: Normal(loc=100.0).sample(u[0]) > promise, 1)


@pytest.mark.parametrize("start", [97.0, 103.0, 200.0])
def test_a_limit_on_a_probability(start):
    """The earliest date that is missed one time in twenty. All happens within 3% of it."""
    result = dsim.minimize(COST, start, constraints=dsim.Constraint(LATE, at_most=0.05))
    z = stats.norm.isf(0.05)
    assert_optimum(result, 100 + z, 1e-4)
    assert_value(result.constraints[0], stats.norm.sf(result.theta - 100))
    assert result.multipliers == pytest.approx([1 / stats.norm.pdf(z)], rel=0.1)
    assert "constraint 0" in repr(result)


def test_a_limit_that_cannot_be_met():
    limit = dsim.Constraint(LATE, at_most=-0.1)
    with pytest.warns(dsim.ConvergenceWarning) as caught:
        dsim.minimize(COST, 100.0, constraints=limit, steps=30, batch=64)
    assert "Constraint 0 is violated" in str(caught[0].message)


def test_a_quantile():
    """The 0.1-quantile of Normal(theta, theta^2) is theta + z theta^2."""
    model = dsim.Model(lambda theta, u: Normal(loc=theta, scale=theta**2).sample(u[0]), 1)
    result, z = dsim.maximize(model, 2.0, objective="quantile", alpha=0.1), stats.norm.ppf(0.1)
    assert_optimum(result, -1 / (2 * z))
    assert_value(result, -1 / (4 * z))


@pytest.mark.parametrize("method", ["spsa", dsim.estimators.FD(step=0.05)])
def test_differences_never_leave_the_bounds(method):
    @dsim.model(uniforms=2)
    def rough(theta, u):
        inside = (theta["a"] <= 1) & (theta["b"] >= 0)
        cost = (theta["a"] - theta["target"] - u[0]) ** 2 + jnp.round(
            10 * (theta["b"] - u[1]) ** 2, 1
        )
        return jnp.where(inside, cost, jnp.nan)

    result = dsim.minimize(
        rough,
        {"a": 0.2, "b": -3.0, "target": 1.0},
        wrt=["a", "b"],
        bounds=(0, {"a": 1, "b": None}),
        method=method,
    )
    assert_optimum(result, {"a": 1.0, "b": 0.5})
    assert result.path["b"][0] == 0


def test_auto_changes_its_method_at_an_edge():
    """At p = 0 the score is blind to the gain from trying, and would stay there."""

    @dsim.model(uniforms=4)
    def regret(p, u):
        return (Bernoulli(p=p).sample(u).sum() - 1.0) ** 2 + 1e3

    def search(method):
        return dsim.minimize(regret, 0.9, bounds=(0, 1), optimizer=overshooting, method=method)

    overshooting = dsim.optim.robbins_monro(0.1)
    result = search("auto")
    assert result.path[1] == 0
    assert result.method == "mvd"
    assert_optimum(result, 1 / 6)


def test_a_chain_is_checked_for_bias_at_the_result():
    def step(theta, state, u):
        return state, 1e-9 / (1 + u[0] - theta) - theta  # it has a pole once theta passes 1

    chain = dsim.Chain(init=lambda theta: 0.0, step=step, uniforms=1)
    goal = chain.stationary(steps=50, burn_in=5)
    with pytest.warns(dsim.BiasWarning, match="At the result: IPA may be biased.*divisor"):
        assert dsim.minimize(goal, 0.0, bounds=(0, 1.5), steps=60).theta == 1.5


def test_a_nan_stops_the_run_at_the_last_good_iterate():
    model = dsim.Model(lambda mean, u: Exponential(mean=mean).sample(u[0]), 1)
    options = {
        "optimizer": dsim.optim.robbins_monro(0.3),
        "starts": [1.0, 100.0, -1.0],
        "steps": 100,
    }
    with pytest.warns(dsim.ConvergenceWarning) as caught:
        results = dsim.minimize(model, **options)
    failed, other, never = results
    assert (never.theta, never.steps, list(never.path)) == (-1, 0, [-1])
    assert "Exponential needs" in str(caught[0].message)
    assert "test_optimisation.py" in failed.reason
    assert (failed.stopped, other.stopped, other.steps) == ("failed", "steps", 100)
    assert 0 < failed.theta == failed.path[-1] < 0.3
    assert_value(failed, failed.theta)
    assert np.isinf(other.theta_stderr)
    assert results.best is failed
    with pytest.raises(ValueError, match="whole result"):
        dsim.minimize(model, resume=other)


def test_resuming_gives_the_unbroken_run(monkeypatch):
    whole, model = mining(steps=700, seed=3), CASES["mining"]().model
    part = mining(steps=123, seed=3)
    advanced = Search.advanced

    def interrupted(search, steps):
        if search.step >= 300:
            raise KeyboardInterrupt
        return advanced(search, min(steps, 100))

    with monkeypatch.context() as patch:
        patch.setattr(Search, "advanced", interrupted)
        with pytest.warns(dsim.ConvergenceWarning, match="interrupted"):
            broken = mining(steps=577, seed=3, resume=part)
    assert broken.stopped == "interrupt"
    assert 300 <= broken.steps < 400
    for result in (dsim.minimize(model, resume=broken), mining(resume=part, steps=577)):
        assert np.array_equal(result.path, whole.path)
        for name in ("theta", "theta_stderr", "value", "n"):
            assert getattr(result, name) == getattr(whole, name)

    with pytest.raises(ValueError, match="`bounds` is not what it was"):
        mining(resume=part, bounds=(1, 5))
    with pytest.raises(ValueError, match="cannot be resumed"):
        mining(resume=pickle.loads(pickle.dumps(part)))


def test_a_run_that_is_too_short_says_so():
    with pytest.warns(dsim.ConvergenceWarning, match="has not settled in theta"):
        CASES["mining"]()._replace(start=0.01).solve(steps=30)


def test_a_tolerance_and_a_budget(capsys):
    result = mining(rtol=0.004, progress=True)
    assert "steps" in capsys.readouterr().err
    assert result.stopped == "tolerance"
    assert 0.002 < (result.theta_ci()[1] - result.theta) / result.theta <= 0.004
    assert_optimum(result, 9.852309976)
    assert mining(n=100_000).n == 1562 * 64


def test_the_plot():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax, result = figure.subplots(), CASES["portfolio"]().solve(steps=200)
    assert result.plot(ax) is ax
    assert np.array_equal(ax.lines[0].get_ydata(), result.path[:, 0])
    assert [x.get_text() for x in ax.get_legend().get_texts()] == [f"theta[{i}]" for i in range(4)]


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"bounds": (2, 1)}, ValueError, r"bounds of theta are \(2, 1\)"),
        ({"bounds": [(0, 1)]}, ValueError, "must be a pair"),
        ({"bounds": ([0, 0], 1)}, ValueError, "shaped like theta"),
        ({"steps": 0}, ValueError, "steps must be a whole number"),
        ({"n": 100, "steps": 10, "batch": 10}, ValueError, "at most two"),
        ({"objective": "cvar"}, ValueError, "alpha must lie"),
        ({"alpha": 0.9}, ValueError, "alpha needs"),
        ({"optimizer": optax.adam}, TypeError, "optax transformation"),
        ({"method": "newton"}, ValueError, '"spsa"'),
        ({"constraints": [LATE]}, TypeError, "dsim.Constraint"),
        ({"starts": [1.0, 2.0]}, ValueError, "with no theta0"),
        ({"rtol": -1}, ValueError, "rtol must be"),
    ],
)
def test_bad_input(options, error, text):
    with pytest.raises(error, match=text):
        dsim.maximize(profit, 1.0, args=(1.0, 1.0), **options)


def test_an_objective_is_one_number():
    with pytest.raises(ValueError, match="returns 4"):
        dsim.minimize(dsim.Model(lambda w, u: w * loss(w, u, 1, 1), 4), [1.0] * 4, method="spsa")
