import json

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import dsim
from dsim.samplers import Bernoulli, Exponential, Normal
from helpers import assert_near, compilations


@dsim.model(uniforms=2)
def power(theta, u):
    return theta["n"] * Exponential(mean=theta["mean"]).sample(u).sum() ** 2


GRID = {"mean": np.linspace(1, 2, 7), "n": [1, 2, 3]}


@pytest.fixture(scope="module")
def table():
    return dsim.sweep(power, GRID, product=True)


def test_each_point_is_right_and_is_what_gradient_gives(table):
    mean, n = (np.array([theta[key] for theta in table.thetas]) for key in GRID)
    assert len(set(zip(mean, n, strict=True))) == 21
    assert_near(table.value, table.value_stderr, 6 * n * mean**2, 0.01)
    assert_near(table.grad, table.grad_stderr, {"mean": 12 * n * mean, "n": 6 * mean**2}, 0.01)
    assert np.ptp(table.value / (n * mean**2)) < 1e-12  # common random numbers
    alone = dsim.gradient(power, table.thetas[-1])
    assert table.results[-1].grad == pytest.approx(alone.grad, rel=1e-12)
    assert table.results[-1].grad_stderr == pytest.approx(alone.grad_stderr, rel=1e-9)


def test_the_points_run_together_and_compile_once(table, monkeypatch):
    monkeypatch.setattr(dsim._sweep, "differentiate", None)
    with compilations() as compiled:
        dsim.sweep(power, {**GRID, "n": [4, 5, 6]}, product=True, seed=1, n=5000)
    assert not compiled


def test_the_table_is_tidy(table):
    frame = pandas.DataFrame(table)
    columns = "point mean theta.n name estimate stderr low high n method warnings"
    assert list(frame.columns) == columns.split()
    assert list(frame.name[:3]) == ["value", "d/d mean", "d/d n"]
    assert list(frame[frame.name == "d/d n"].estimate) == list(table.grad["n"])
    assert (len(frame), frame["theta.n"].dtype, set(frame.n)) == (63, float, {100_000})
    assert json.loads(json.dumps(table.to_dict()))["table"] == frame.to_dict("records")
    assert "21 points with 100,000 replications each" in str(table)
    assert "<table" in table._repr_html_()


def test_the_plot_has_a_curve_for_each_value_of_the_other_parameter(table):
    ax = table.plot(Figure().subplots())
    assert ax.get_xlabel() == "mean"
    assert [text.get_text() for text in ax.get_legend().texts][-1] == "theta.n = 3"
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), table.value[2::3])
    ax = table.plot(Figure().subplots(), of="grad", along="mean")
    np.testing.assert_array_equal(ax.lines[3].get_ydata(), table.grad["n"][::3])


@pytest.mark.parametrize(
    "thetas",
    [
        [{"mean": 1, "n": 3}, {"mean": 2.0, "n": 3}],
        {"mean": (1, 2), "n": 3},
        {"mean": jnp.array([1.0, 2.0]), "n": [3]},
        pandas.DataFrame({"n": [3, 3], "mean": [1, 2]}),
    ],
)
def test_the_forms_of_a_grid(thetas):
    found = dsim.sweep(power, thetas, n=10_000)
    assert found.thetas == ({"mean": 1, "n": 3}, {"mean": 2, "n": 3})
    assert_near(found.value, found.value_stderr, np.array([18, 72]), 0.02)


@pytest.mark.parametrize(
    ("thetas", "error", "words"),
    [
        ([], ValueError, "no point"),
        ({"mean": [1, 2], "n": [1, 2, 3]}, ValueError, "product=True"),
        ([{"mean": 1, "n": 1}, {"mean": 1}], ValueError, "one form"),
        ({"mean": ["a"], "n": 1}, TypeError, "real numbers"),
        ({"mean": [-1, -2], "n": 1}, ValueError, "mean"),
    ],
)
def test_bad_grids(thetas, error, words):
    with pytest.raises(error, match=words):
        dsim.sweep(power, thetas, n=10_000)


def test_a_point_that_fails_loses_no_other():
    with pytest.warns(dsim.VarianceWarning, match="At point 1: No estimate"):
        found = dsim.sweep(power, {"mean": [1, -1, 2], "n": 3}, n=10_000)
    assert list(found.errors) == [1]
    assert np.isnan(found.grad["n"][1])
    assert_near(found.value[::2], found.value_stderr[::2], np.array([18, 72]), 0.02)


def test_a_point_at_an_edge_gets_a_method_of_its_own():
    def count(p, u):
        return Bernoulli(p=p).sample(u).sum()

    with pytest.warns(dsim.VarianceWarning), pytest.warns(dsim.BiasWarning, match="point 0: SF"):
        dsim.sweep(model := dsim.Model(count, 3), [1e-9, 0.3, 0.5], method="sf", n=20_000)
    with pytest.warns(dsim.VarianceWarning, match="At point 0: All replications"):
        found = dsim.sweep(model, [1e-9, 0.3, 0.5], n=20_000)
    assert_near(found.grad, found.grad_stderr, np.full(3, 3.0), 0.02)


def test_jumps_and_sobol_points():
    model = dsim.Model(lambda level, u: Normal(loc=0.0, scale=1.0).sample(u).max() <= level, 2)
    levels = np.linspace(-1, 1, 3)
    found = dsim.sweep(model, levels, sampling="sobol", n=2**14)
    assert_near(found.grad, found.grad_stderr, 2 * norm.cdf(levels) * norm.pdf(levels), 0.01)


def test_chains_and_tolerances():
    chain = dsim.Chain(lambda a: 0.0, lambda a, x, u: (a * x + u[0], x), uniforms=1)
    a = np.array([0.2, 0.5])
    found = dsim.sweep(chain.horizon(3), a, rtol=0.01)
    assert_near(found.grad, found.grad_stderr, np.full(2, 0.5), 0.01)
    assert_near(found.value, found.value_stderr, 1 + a / 2, 0.01)
    assert {result.stopped for result in found.results} == {"tolerance"}


def test_ctrl_c_returns_the_points_that_are_done(table, monkeypatch):
    runs = iter([dsim._means.grid.run])

    def second_is_interrupted(*arguments):
        if run := next(runs, None):
            return run(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(dsim._means.grid, "run", second_is_interrupted)
    with pytest.warns(UserWarning, match="the first 11 points"):
        found = dsim.sweep(power, GRID, product=True)
    np.testing.assert_array_equal(found.value, table.value[:11])
