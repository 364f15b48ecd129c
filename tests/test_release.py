"""What a release offered still works. `release.py` made the records, with the release's code."""

import dataclasses
import functools
import json
import pickle

import jax
import numpy as np
import pytest
import release
from matplotlib.figure import Figure
from scipy import stats

import dsim
from helpers import assert_gradient, assert_value

FACTS = {x.stem: json.loads(x.read_text()) for x in sorted(release.DATA.glob("release-*.json"))}
PICKLES = {x: pickle.loads((release.DATA / f"{x}.pickle").read_bytes()) for x in FACTS}


def each(section, *kinds):
    found = [(version, key) for version in FACTS for key in FACTS[version][section]]
    found = [x for x in found if not kinds or x[1].split()[1] in kinds]
    assert found
    return pytest.mark.parametrize(("version", "key"), found)


def loaded(version, key):
    return pickle.loads(PICKLES[version][key])


def assert_holds(new, old, where=""):
    """`new` is `old`, but for further keys."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where}/{key} is gone"
            assert_holds(new[key], old[key], f"{where}/{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for i, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{where}/{i}")
    else:
        assert new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old), where


@pytest.mark.parametrize("version", FACTS)
def test_every_name_and_argument_remains(version):
    today, _ = release.surface([loaded(version, key) for key in PICKLES[version]])
    assert not FACTS[version]["names"].keys() - today.keys()
    for name, old in FACTS[version]["names"].items():
        if old is not None:
            by_place = [x for x in old if "POSITIONAL" in x]
            assert today[name][: len(by_place)] == by_place, name
            assert not set(old) - set(today[name]), name
            added = set(today[name]) - set(old)
            assert not [x for x in added if x.endswith(" required") and " VAR_" not in x], name


@pytest.mark.parametrize("version", FACTS)
def test_every_flag_remains(version):
    assert_holds(release.command_line(), FACTS[version]["command line"])


@each("states")
def test_pickles_load_whole(version, key):
    x = loaded(version, key)
    assert_holds(release.state(x), FACTS[version]["states"][key])
    if dataclasses.is_dataclass(x):  # a field that came later needs a default
        assert all(hasattr(x, field.name) for field in dataclasses.fields(x))
    assert repr(x)
    assert release.state(pickle.loads(pickle.dumps(x))) == release.state(x)


@each("dicts")
def test_results_print_plot_and_keep_their_keys(version, key):
    result = loaded(version, key)
    assert_holds(result.to_dict(), FACTS[version]["dicts"][key])
    assert "<table" in result._repr_html_()
    assert result.plot(Figure().subplots()).has_data()
    for name in (name for name in dir(result) if name.endswith("_ci")):
        low, high = map(jax.tree.leaves, getattr(result, name)())
        assert not any(np.any(a > b) for a, b in zip(low, high, strict=True))


@each("outcomes")
def test_laws_and_payoffs_give_the_same_numbers(version, key):
    found = jax.tree.leaves(release.outcome(loaded(version, key)))
    assert_holds([np.asarray(x, float).tolist() for x in found], FACTS[version]["outcomes"][key])


@functools.cache
def model_of(function):
    return dsim.Model(function, 1)


@pytest.mark.filterwarnings("ignore:All replications gave the same")  # a conditional is exact here
@each("states", "FD", "IPA", "SF", "MVD", "SPA", "GLR")
def test_estimators_estimate(version, key):
    method = loaded(version, key)
    smooth = method.name in ("fd", "ipa")
    model = model_of(release.normal if smooth else release.positive)
    truth = 1.0 if smooth else stats.norm.pdf(0.5)
    assert_gradient(dsim.gradient(model, 0.5, method=method), truth, precision=0.06)


@each("states", "Model", "Horizon", "Goal")
def test_models_and_goals_run(version, key):
    """The queue is M/M/1 at a load of 0.2: a sojourn lasts 1/4, and a cycle has 5/4 customers."""
    x = loaded(version, key)
    if hasattr(x, "goal"):
        fresh = dsim.Chain(release.empty, release.customer, 2).horizon(3, release.idle)
        truth = dsim.expectation(fresh, 0.2, seed=1, n=10**6).value
    else:
        truth = {None: 1.64, "until": 5 / 16 + 1}.get(getattr(x, "kind", None), 1 / 4)
    assert_value(dsim.expectation(x, 0.2, n=10_000), truth)


@each("states", "SPSA", "KieferWolfowitz")
def test_searches_take_their_options(version, key):
    method = loaded(version, key)
    found = dsim.optim.minimize(lambda x, key: (x - 1) ** 2, 0.0, method=method, steps=400)
    assert found.theta == pytest.approx(1, abs=0.01)
