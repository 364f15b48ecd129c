"""The text, HTML, dict and picture of every result. The results are built by hand."""

import dataclasses
import json
import pickle
import subprocess
import sys
from collections import OrderedDict, namedtuple
from pathlib import Path
from xml.etree import ElementTree

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

import dsim
from dsim._comparison import Row
from dsim._curves import Cdf, Density

# One result of each kind, pickled by dsim 0.1.0.
RELEASED = pickle.loads((Path(__file__).parent / "data" / "results-0.1.0.pickle").read_bytes())
RUN = {"n": 1000, "dof": 999, "seconds": 0.5, "stopped": "n", "warnings": ()}
T95 = stats.t.ppf(0.975, 999)
NAMES = ["$\\nonsense$", "<b>&", "_hidden"]
Pair = namedtuple("Pair", "low high")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Shop:
    price: float
    stock: Pair


def built(kind, **fields):
    """Standard errors are 0.1 unless they are given."""
    errors = {
        f"{name}_stderr": jax.tree.map(lambda x: np.full(np.shape(x), 0.1)[()], fields[name])
        for name in ("value", "grad", "hessian")
        if name in fields
    }
    return kind(**RUN | errors | fields)


def gradient(grad, **fields):
    return built(dsim.Gradient, **{"value": 1.0, "grad": grad} | fields)


def hessian(function, theta):
    with jax.enable_x64(True):
        value, grad, second = jax.jit(
            lambda x: (function(x), jax.jacobian(function)(x), jax.hessian(function)(x))
        )(theta)
    words = {"hessian_method": "ipa/ipa", "hessian_reason": "IPA."}
    return built(dsim.Hessian, value=value, grad=grad, hessian=second, _second=theta, **words)


def row(grad, stderr, note=""):
    result = gradient(grad, grad_stderr=jax.tree.map(lambda _: stderr, grad), method="ipa")
    costs = jax.tree.map(np.square, result.grad_stderr)
    fields = {"variance": costs, "work_normalised_variance": costs, "disagreement": costs}
    return Row(note=note, result=result, **fields)


def awkward():
    """One result of each kind, with names that HTML, mathtext and legends would mangle."""
    theta, at = dict(zip(NAMES, (1.0, 2.0, 3.0), strict=True)), np.array([0.0, 1.0])
    curves = dict.fromkeys(NAMES, at)
    return {
        "estimate": built(dsim.Estimate, value=theta),
        "gradient": gradient(theta, warnings=("<script>",)),
        "hessian": hessian(lambda x: sum(x.values()) ** 2, theta),
        "density": built(Density, value=curves, at=at),
        "cdf": built(Cdf, value=curves, grad=dict.fromkeys(NAMES, at), at=at),
        "comparison": dsim.Comparison({name: row(theta, 0.1, name) for name in NAMES}),
        "optimum": dataclasses.replace(
            RELEASED["optimum"], theta=theta, theta_stderr=theta, path=curves
        ),
    }


AWKWARD = awkward()
ODD = gradient(
    np.array([1, 2, 3, np.nan, np.inf]), grad_stderr=np.array([0, np.nan, *[np.inf] * 3])
)
NO_METHOD = dsim.Comparison({"sf": Row(note="not applicable. It moves the support.")})
EVERY_KIND = RELEASED | {
    "row": RELEASED["comparison"]["sf"],
    "odd errors": ODD,
    "odd comparison": dsim.Comparison(
        {"a": row([1.0, 0.0], 0.0), "b": row([np.nan, 0.0], np.inf, "biased"), **NO_METHOD}
    ),
    "odd curve": built(Density, value=ODD.grad, value_stderr=ODD.grad_stderr, at=np.arange(5.0)),
    "no method": NO_METHOD,
    "no row": NO_METHOD["sf"],
}


def drawn(result, **options):
    ax = Figure(dpi=40).subplots()
    assert result.plot(ax, **options) is ax
    return ax


def by_name(result):
    return {record["name"]: record["estimate"] for record in result.to_dict()["table"]}


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_every_kind_prints_converts_and_plots(kind):
    result = EVERY_KIND[kind]
    page = ElementTree.fromstring(result._repr_html_())
    assert " ".join(page.itertext()).split() == str(result).split()
    plain = result.to_dict()
    assert json.loads(json.dumps(plain, allow_nan=False)) == plain
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    ax = drawn(result)
    FigureCanvasAgg(ax.figure).draw()
    assert ax.has_data() != kind.startswith("no ")


def test_released_results_keep_their_numbers():
    assert by_name(RELEASED["quantile"])["density"] == RELEASED["quantile"].density
    assert list(by_name(RELEASED["greeks"])) == ["price", "delta", "gamma", "vega"]
    assert list(by_name(RELEASED["optimum"])) == ["value", "constraint 0", "spot", "volatility"]
    comparison, runs = RELEASED["comparison"], RELEASED["solutions"]
    assert comparison.to_dict()["methods"]["sf"]["result"]["grad"] == comparison["sf"].result.grad
    plain = runs.to_dict()
    assert plain["runs"][plain["best"]]["path"] == runs.best.path.tolist()


def test_the_table():
    result = gradient({"a": 12.3456, "b": -1e-4}, method="ipa", reason="Why.", warnings=("Odd.",))
    assert str(result).splitlines() == [
        "       estimate  std. error    95% interval",
        "value      1.00        0.10    [0.80, 1.20]",
        "d/d a     12.35        0.10  [12.15, 12.54]",
        "d/d b      0.00        0.10   [-0.20, 0.20]",
        "IPA: Why.",
        "1,000 replications in 0.50 s.",
        "Warning: Odd.",
    ]
    cells = [line.split()[2:] for line in str(ODD).splitlines()[2:5]]
    assert cells == [["1", "0", "[1,", "1]"], ["2", "unknown"], ["3", "inf"]]


@pytest.mark.parametrize(
    ("grad", "plain"),
    [
        (Shop(1.0, Pair(2.0, [3.0])), {"price": 1, "stock": {"low": 2, "high": [3]}}),
        ((np.eye(2), None, {}, 1.0), [[[1, 0], [0, 1]], None, {}, 1]),
        ({(0, 1): 1.0, (1, 0): 2.0}, {"(0, 1)": 1, "(1, 0)": 2}),
        ({np.int64(3): 1.0}, {"3": 1}),
        (OrderedDict([(1, 1.0), ("1", 2.0)]), {"1": 1, "'1'": 2}),
        ({"a.b": 1.0, "a": {"b": 2.0}, "": 3.0}, {"a.b": 1, "a": {"b": 2}, "": 3}),
        ({"a[0]": 1.0, "a": np.ones(1), "b": np.ones(0)}, {"a[0]": 1, "a": [1], "b": []}),
        (np.array([np.nan, np.inf, -np.inf]), ["NaN", "Infinity", "-Infinity"]),
    ],
)
def test_no_number_is_lost_or_merged(grad, plain):
    result = gradient(grad)
    assert result.to_dict()["grad"] == plain
    assert len(by_name(result)) == 1 + sum(map(np.size, jax.tree.leaves(grad)))


def test_each_derivative_has_its_own_name():
    def function(x):
        return {"v": x["w"] ** 3 * x["a"], "s": x["a"] ** 2}

    result = hessian(function, {"a": 5.0, "w": np.array([2.0, 3.0])})
    assert {name: x for name, x in by_name(result).items() if x} == {
        "s": 25,
        "v[0]": 40,
        "v[1]": 135,
        "d s/d a": 10,
        "d v[0]/d a": 8,
        "d v[1]/d a": 27,
        "d v[0]/d w[0]": 60,
        "d v[1]/d w[1]": 135,
        "d2 s/d a d a": 2,
        "d2 v[0]/d a d w[0]": 12,
        "d2 v[0]/d w[0] d w[0]": 60,
        "d2 v[1]/d a d w[1]": 27,
        "d2 v[1]/d w[1] d w[1]": 90,
    }
    shades = drawn(result).images[0].get_array()
    np.testing.assert_allclose(shades[6:], np.array([[0, 0, 27], [0, 0, 0], [27, 0, 90]]) / 90)


def test_long_results_say_what_they_leave_out():
    at = np.arange(100.0)
    result = built(Cdf, value=at, grad=np.ones((100, 30)), at=at)
    text = str(result)
    assert "... 80 more" in text and "... 2,980 more" in text
    assert "d P(output <= 99)/d theta[29]" in text
    assert len(result.to_dict()["table"]) == 3100
    assert drawn(result, of="grad").get_title("left") == "the first 10 of 30 curves"
    assert len(drawn(gradient(np.arange(1000.0))).lines[-1].get_xdata()) == 1000


def test_a_plot_shows_the_intervals_and_the_warnings():
    result = gradient(np.array([3.0, -1.0]), warnings=("Heavy tails.",))
    ax = drawn(result)
    ends = np.array(ax.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, result.grad_ci())
    assert ax.get_title("left") == "1 warning: print the result"
    assert drawn(result, of="value").lines[0].get_xdata() == [1]
    with pytest.raises(ValueError, match=r"of must be one of \['value', 'grad'\]"):
        result.plot(of="hessian")
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        result.plot("grad")


def test_a_curve_is_drawn_against_its_points():
    at = np.array([[2.0, 0.0], [1.0, 1.0 + 1e-9]])
    result = built(Density, value=np.stack([at + 10, at + 20]), at=at)
    ax = drawn(result)
    np.testing.assert_allclose(ax.lines[1].get_xydata().T, np.add(np.sort(at, None), [[0], [20]]))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((10 - 0.1 * T95, 12 + 0.1 * T95))
    assert by_name(result)["density of output[1] at 1.000000001"] == 21 + 1e-9


def test_cdf_remembers_its_points():
    model = dsim.Model(lambda theta, u: dsim.samplers.Normal(loc=theta).sample(u[0]), 1)
    result = dsim.cdf(model, 0.0, at=(1, -1), method="sf", n=20_000)
    assert result.to_dict()["at"] == [1, -1]
    assert result.value_stderr.max() < 0.003
    assert (
        abs(by_name(result)["P(output <= -1)"] - stats.norm.cdf(-1)) < 4.5 * result.value_stderr[1]
    )


def test_methods_are_drawn_around_the_most_precise_that_has_no_note():
    rows = {"biased": row([0.0, 0.0], 0.0, "Beware."), "sound": row([5.0, 1.0], 0.01), **NO_METHOD}
    ax = drawn(dsim.Comparison(rows))
    np.testing.assert_allclose([line.get_xdata() for line in ax.lines[-2:]], [[-1, -1], [0, 0]])
    assert ax.get_title("left") == "hollow: see its note; not applicable: sf"
    costs = drawn(dsim.Comparison(rows), of="variance")
    np.testing.assert_allclose(costs.lines[-1].get_xdata(), 1e-4)


@pytest.mark.parametrize("kind", AWKWARD)
def test_names_stay_text(kind):
    result = AWKWARD[kind]
    page = ElementTree.fromstring(result._repr_html_())
    assert all(name in "".join(page.itertext()) for name in NAMES)
    FigureCanvasAgg(drawn(result).figure).draw()  # mathtext would fail on the first name
    with matplotlib.rc_context({"text.usetex": True}):
        ax = drawn(result)
    texts = [*ax.texts, *ax.yaxis.get_major_ticks(3), *filter(None, [ax.get_legend()])]
    texts = [text for artist in texts for text in artist.findobj(Text) if text.get_visible()]
    for name in NAMES:
        own = [text for text in texts if name in text.get_text()]
        assert own and not any(text.get_usetex() or text.get_parse_math() for text in own)


def test_matplotlib_is_imported_only_to_plot():
    script = "import sys, dsim; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])
