"""Greeks on one core: the cost of them all, and the time in which a delta gets accurate."""

import math
import sys
from functools import partial

import numpy as np
from jumps import ACCURACY, KNOWN
from timing import best_of, print_table, use_one_core

import dsim
from dsim.estimators import FD
from dsim.models import Barrier, Basket, Digital, barrier_call, digital_call, option

MARKET = {"spot": 100.0, "strike": 100.0, "rate": 0.03, "maturity": 1.0, "volatility": 0.2}
QUIET = {"progress": False}


def basket():
    d, rng = 50, np.random.default_rng(0)
    loadings = rng.uniform(0.3, 0.8, d)
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    theta = MARKET | {"spot": rng.uniform(80, 120, d), "volatility": rng.uniform(0.1, 0.4, d)}
    theta["weights"] = np.full(d, 1 / d)
    model, rows = option(Basket(), assets=d), []
    for label, correlation, wrt, n in (
        ("one for all pairs", 0.3, None, 2**19),
        ("a matrix, held fixed", matrix, list(theta), 2**19),
        ("a matrix, differentiated", matrix, None, 2**16),
    ):
        given = theta | {"correlation": correlation}
        price = partial(dsim.expectation, model, given, n=n, **QUIET)
        slopes = partial(dsim.gradient, model, given, wrt=wrt, n=n, **QUIET)
        count = sum(map(np.size, slopes().grad.values()))
        alone, together = (t / n * 1e6 for t in best_of([price, slopes], 3))
        rows.append((label, count, f"{alone:.2f}", f"{together:.2f}", f"{together / alone:.1f}"))
    print_table(("correlation", "derivatives", "price, us", "all, us", "ratio"), rows)


def deltas(label, theta, truth, ours, theirs, n=2**21):
    """As in `jumps`: differences get their best step, and are charged for two runs of three.

    `ours` and `theirs` map a name to a model and keywords. Errors are scaled as 1 / sqrt(n).
    """
    allowed, wide = (ACCURACY * truth) ** 2, 5.0
    delta = partial(dsim.gradient, theta=theta, wrt="spot", n=n, **QUIET)
    coarse = delta(theirs["differences"][0], method=FD(step=wide), sampling="sobol")
    bias = abs(coarse.grad["spot"] - truth)
    step = wide * math.sqrt(math.sqrt(allowed / 5) / bias)
    runs = {name: partial(delta, m, method=FD(step=step), **k) for name, (m, k) in theirs.items()}
    runs |= {name: partial(delta, m, **k) for name, (m, k) in ours.items()}
    results = [run() for run in runs.values()]
    rows, needed = [], {}
    for name, result, time in zip(runs, results, best_of(list(runs.values()), 2), strict=True):
        error, cost = result.grad_stderr["spot"], time * (2 / 3 if name in theirs else 1)
        assert name in theirs or abs(result.grad["spot"] - truth) < 4.5 * error + 1e-9
        needed[name] = cost * error**2 / allowed / (4 / 5 if name in theirs else 1)
        cells = f"{error * n**0.5:.2g}", f"{cost / n * 1e6:.3f}", f"{needed[name]:.2g}"
        rows.append((name, result.method, *cells, f"{needed['differences'] / needed[name]:.3g}"))
    print_table((f"{label}, step {step:.2f}", "method", "sd", "us", "seconds", "ratio"), rows)


def digital():
    model = option(Digital())
    ours = {"default": (model, {}), "MVD": (model, {"method": "mvd"})}
    theirs = {"differences": (digital_call, {})}
    deltas("digital", MARKET, KNOWN["black_scholes_digital"].grad["S0"], ours, theirs)


def barrier():
    model, bridge = (option(Barrier(), dates=12, bridge=bridge) for bridge in (False, True))
    sobol, antithetic = {"sampling": "sobol"}, {"sampling": "antithetic"}
    ours = {
        "default": (model, {}),
        "SF": (model, {"method": "sf"}),
        "SPA": (model, {"method": "spa"}),
        "antithetic": (model, antithetic),
        "bridge, Sobol": (bridge, sobol),
    }
    # The differences run on the leanest model of this option, whose bumps share one path.
    theirs = {"differences": (barrier_call(), {}), "differences, bridge, Sobol": (bridge, sobol)}
    deltas(
        "barrier", MARKET | {"barrier": 130.0}, KNOWN["up_and_out_call"].grad["S0"], ours, theirs
    )


if __name__ == "__main__":
    use_one_core()
    for part in sys.argv[1:] or ("basket", "digital", "barrier"):
        globals()[part]()
