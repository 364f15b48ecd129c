"""Derivatives through jumps, on one core: time to an accuracy, scaling, and published ratios."""

import math
import statistics
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import integrate, stats
from timing import print_table, use_one_core

import dsim
from dsim import models
from dsim.estimators import FD, GLR, SPA

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from reference import KNOWN, inventory_cost

ACCURACY = 1e-3


def measured(model, theta, name, method, seconds=0.5):
    """The result of a run of about that length, the variance and the time of one replication."""

    def run(n):
        table = dsim.compare(model, theta, methods={"it": method}, wrt=name, n=n, progress=False)
        return table["it"].result

    run(2048)
    n = max(2048, int(2048 * seconds / run(2048).seconds))
    result = min((run(n) for _ in range(2)), key=lambda result: result.seconds)
    return result, result.grad_stderr[name] ** 2 * n, result.seconds / n


def against_differences(label, model, theta, name, truth, wide):
    """Bias grows as the step squared. It is measured at `wide`, and is best at 1/5 of the error."""
    allowed = (ACCURACY * truth) ** 2
    result, variance, cost = measured(model, theta, name, "auto")
    assert abs(result.grad[name] - truth) < 4.5 * result.grad_stderr[name]
    coarse = dsim.gradient(
        model, theta, wrt=name, method=FD(step=wide), n=2**22, sampling="sobol", progress=False
    )
    bias = abs(coarse.grad[name] - truth)
    step = wide * min(1, math.sqrt(math.sqrt(allowed / 5) / bias))
    _, fd_variance, fd_cost = measured(model, theta, name, FD(step=step))
    fd_cost *= 2 / 3  # ours also runs the model at theta itself, which the derivative does not need
    ours = cost * variance / allowed
    theirs = fd_cost * fd_variance / (allowed - (bias * (step / wide) ** 2) ** 2)
    cells = f"{variance**0.5:.2f}", f"{cost * 1e6:.2f}", f"{ours:.2g}", f"{step:.2g}"
    cells += f"{fd_variance**0.5:.2f}", f"{fd_cost * 1e6:.2f}", f"{theirs:.2g}"
    return label, result.method, *cells, round(theirs / ours, 2)


def time_to_accuracy():
    @dsim.model(uniforms=6)
    def on_time(theta, u):
        rates = np.array([2 / 3, 1 / 2, 1 / 2, 0, 2 / 3, 1]) + theta["rate"] * np.eye(6)[3]
        return models.pert({"rates": rates}, u) <= KNOWN["pert_on_time"].theta["deadline"]

    stock = models.EXAMPLES["inventory"][1]
    by_s = (
        np.diff([inventory_cost(**stock | {"s": stock["s"] + h}) for h in (-1e-3, 1e-3)])[0] / 2e-3
    )
    cases = [
        (
            "PERT, fourth rate",
            on_time,
            {"rate": 0.25},
            "rate",
            KNOWN["pert_on_time"].grad["lambda4"],
            0.05,
        ),
        (
            "barrier, spot",
            *models.EXAMPLES["barrier"],
            "spot",
            KNOWN["up_and_out_call"].grad["S0"],
            5.0,
        ),
        ("(s, S), s", *models.EXAMPLES["inventory"], "s", by_s, 1.0),
        (
            "CDO, dependence",
            *models.EXAMPLES["cdo"],
            "dependence",
            KNOWN["cdo_survival"].grad["theta"],
            0.3,
        ),
    ]
    rows = [against_differences(*case) for case in cases]
    header = "model", "auto", "sd", "us", "seconds", "FD step", "sd", "us", "seconds", "ratio"
    print_table(header, rows)
    print(f"\nMedian ratio: {statistics.median(row[-1] for row in rows):.1f}")


def scaling():
    rows = []
    for dates in (12, 52, 252):
        theta = models.EXAMPLES["barrier"][1]
        _, variance, cost = measured(models.barrier_call(dates), theta, "spot", "spa")
        per_date = variance * cost / dates * 1e9
        rows.append((dates, f"{variance**0.5:.2f}", f"{cost * 1e6:.1f}", f"{per_date:.0f}"))
    print_table(("dates", "sd", "us", "variance x ns per date"), rows)


def large_basket():
    """Given the frailty, equal names default independently: a binomial under one integral."""
    counts = np.arange(126)

    def mean(theta):
        def given(v):
            survives = np.exp(-stats.gamma.ppf(v, 1 / theta) * np.expm1(theta * 0.3))
            return np.minimum(counts, 37.5) @ stats.binom.pmf(counts, 125, 1 - survives)

        return integrate.fixed_quad(np.vectorize(given), 0, 1, n=300)[0]

    theta, rows = {"dependence": 0.5, "hazards": 0.3}, []
    truth = (mean(0.501) - mean(0.499)) / 0.002
    for label, model, method in (
        ("CDO", models.cdo([1.0] * 125), SPA(sites=1)),
        ("10th to default, default leg", default_leg, "glr"),
    ):
        result, variance, cost = measured(model, theta, "dependence", method, seconds=2)
        estimate = f"{result.grad['dependence']:.4f} +- {result.grad_stderr['dependence']:.4f}"
        rows.append((label, result.method, estimate, f"{variance**0.5:.2f}", f"{cost * 1e6:.0f}"))
    print_table(("125 names", "method", "derivative", "sd", "us"), rows)
    print(f"\nThe CDO's derivative by quadrature: {truth:.4f}")


@dsim.model(uniforms=126)
def default_leg(theta, u):
    return models.basket_default_swap(10, [1.0] * 125)(theta, u)["default"]


def published():
    points = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5])

    def peak(method, n=2**17, sampling="mc"):
        options = {"method": method, "n": n, "sampling": sampling, "progress": False}
        result = dsim.density(models.exponential_sum, 1.0, at=points, **options)
        return result.value_stderr.max() ** 2 * result.n

    def on_cdo(method):
        options = {"method": method, "wrt": "dependence", "progress": False}
        return dsim.gradient(*models.EXAMPLES["cdo"], **options).grad_stderr["dependence"] ** 2

    glr, conditional = peak("glr"), peak(GLR(conditional=True), n=2**14)
    sobol = peak(GLR(conditional=True), n=32 * 2**13, sampling="sobol")
    forward = FD(step=0.01, scheme="forward")
    rows = [
        ("density: FD (0.01) over GLR", 200, peak(forward) / glr),
        ("density: GLR over conditional GLR", 4, glr / conditional),
        ("density: conditional GLR over the same on 2^13 Sobol points", 40, conditional / sobol),
        ("CDO: FD (0.01) over GLR", "10 to 50", on_cdo(forward) / on_cdo("glr")),
    ]
    print_table(("variance", "paper", "dsim"), [(*row[:2], f"{row[2]:,.1f}") for row in rows])


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore", dsim.VarianceWarning)
    for part in sys.argv[1:] or ("time_to_accuracy", "scaling", "large_basket", "published"):
        globals()[part]()
