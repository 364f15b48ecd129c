"""Quantile sensitivities: how often the intervals of `auto` cover, and the tables of the thesis.

Arguments: any of `memory`, `coverage` and `tables` (by default all), and any of the models' names.
"""

import pathlib
import sys
import time
import warnings

import jax
import numpy as np

sys.path.append(str(pathlib.Path(__file__).parent.parent / "tests"))
from timing import peak_mib, print_table

import dsim
from dsim.estimators import SF
from reference import QUANTILES

PARTS = {"memory", "coverage", "tables"}
SEEDS, TABLE_SEEDS = 1000, 200
FORMS = {
    "IPA": ("ipa", "standard"),
    "SF1": (SF(baseline=False), "standard"),
    "SF2": (SF(baseline=False), "symmetric"),
    "MVD1": ("mvd", "standard"),
    "MVD2": ("mvd", "symmetric"),
}

# Volk-Makarewicz (2014), tables 2.1 to 2.5: the model, the parameter, alpha, m, k, the truth if it
# is of an order statistic; and for each of FORMS the printed mean, sd, sd x time and coverage.
TABLES = [
    ("steel", ("sd", 0), 0.95, 10, 10, 1.538752731, [
        (1.5359, 0.1884, 3.8e-7, 0.918), (1.8514, 11.71, 5.0e-3, 0.906),
        (2.6662, 35.94, 9.2e-2, 0.828), (1.5454, 0.7014, 2.0e-4, 0.908),
        (1.5328, 1.5325, 5.8e-4, 0.828)]),
    ("stock_return", ("time", 0), 0.9, 40, 10, 0.7291179279, [
        (0.7286, 0.04815, 3.0e-8, 0.904), (1.3731, 74.66, 0.49, 0.920),
        (-3.3516, 465.5, 17.0, 0.822), (0.7410, 0.3098, 1.3e-4, 0.902),
        (0.6585, 0.7678, 1.8e-4, 0.834)]),
    ("credit_loss", ("rate", 0), 0.95, 100, 100, None, [
        None, None, None, (0.0572, 0.00681, None, None), (0.0592, 0.0469, None, None)]),
    ("pert", ("rates", 3), 0.9, 41, 1598, None, [
        (-17.37, 0.5873, 5.0e-5, 0.872), (-16.46, 18.96, 0.17, 0.942),
        (-13.39, 119.2, 4.4, 0.950), (-17.39, 0.4434, 2.9e-3, 0.866),
        (-17.43, 1.4543, 3.2e-3, 0.940)]),
    ("network_sojourn", ("service", 0), 0.5, 64, 64, None, [
        (-11.02, 0.5809, 1.9e-5, 0.936), (-10.42, 17.34, 8.9e-3, 0.936),
        (-20.97, 134.1, 1.5, 0.936), (-11.15, 1.3855, 1.1e-3, 0.932),
        (-11.20, 3.2881, 2.9e-3, 0.908)]),
    ("network_sojourn", ("service", 0), 0.95, 64, 64, None, [
        (-45.32, 1.3953, 9.6e-5, 0.832), (-44.23, 55.93, 8.8e-2, 0.942),
        (-35.96, 439.5, 15.0, 0.926), (-45.06, 5.1896, 2.6e-2, 0.914),
        (-44.35, 17.83, 8.6e-2, 0.862)]),
]  # fmt: skip


def flat(tree):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def experiment(run, seeds):
    """The estimates (the value, then the gradient), their intervals, warnings and time."""
    run(0)
    began = time.perf_counter()
    results = [run(seed) for seed in range(seeds)]
    seconds = (time.perf_counter() - began) / seeds
    estimates = np.array([flat((r.value, r.grad)) for r in results])
    ends = [[flat(x) for x in zip(r.value_ci(), r.grad_ci(), strict=True)] for r in results]
    return estimates, np.array(ends), np.mean([bool(r.warnings) for r in results]), seconds


def covers(ends, truth):
    return ((ends[:, 0] <= truth) & (truth <= ends[:, 1])).mean(axis=0)


def coverage(name, known, n):
    model, truth = getattr(dsim.models, name), flat((known.value, known.grad))
    estimates, ends, warned, _ = experiment(
        lambda seed: dsim.quantile(
            model, known.theta, alpha=known.alpha, n=n, seed=seed, progress=False
        ),
        SEEDS,
    )
    varies = estimates.std(axis=0) > 1e-9 * abs(truth)
    value, *rates = covers(ends, truth)[varies]
    errors = " ".join(f"{x:.3g}" for x in np.sqrt(((estimates - truth) ** 2).mean(axis=0))[1:])
    derivatives = f"{min(rates):.1%} to {max(rates):.1%}"
    return name, known.alpha, n, f"{value:.1%}", derivatives, f"{warned:.1%}", errors


def table(name, parameter, alpha, size, count, truth, printed):
    model, (key, index) = getattr(dsim.models, name), parameter
    known = next(k for k in QUANTILES[name] if k.alpha == alpha)
    rank = int(np.ceil(alpha * size))

    def run(method, form, seed):
        common = {"n": size * count, "seed": seed, "method": method, "wrt": key}
        if truth:
            return dsim.order_statistic(model, known.theta, rank=rank, of=size, form=form, **common)
        batch = size if form else None
        return dsim.quantile(model, known.theta, alpha=alpha, form=form, batch=batch, **common)

    target = truth or np.ravel(known.grad[key])[index]
    forms = FORMS | {"auto": ("auto", "standard" if truth else None)}
    for (label, form), theirs in zip(forms.items(), [*printed, None], strict=True):
        if theirs or label == "auto":
            found, ends, _, seconds = experiment(lambda s, form=form: run(*form, s), TABLE_SEEDS)
            x, covered = found[:, 1 + index], covers(ends[..., 1 + index], target)
            ours = x.mean() - target, x.std(), x.std() * seconds, covered
            theirs = (theirs[0] - target, *theirs[1:]) if theirs else [None] * 4
            cells = (
                f"{a:.3g}" + (f" ({b:.3g})" if b else "") for a, b in zip(ours, theirs, strict=True)
            )
            yield f"{name}, {alpha}, {size} x {count}", label, *cells


def memory():
    """First, since the peak of the memory cannot fall."""
    for n in (10**6, 10**8):
        for function, method in (
            (dsim.cvar, "auto"),
            (dsim.quantile, "ipa"),
            (dsim.quantile, "auto"),
        ):
            result = function(*dsim.models.EXAMPLES["pert"], alpha=0.9, n=n, method=method)
            peak = peak_mib()
            yield f"{n:,}", function.__name__, method, f"{result.seconds:.1f}", f"{peak:.0f}"


def main(arguments):
    warnings.simplefilter("ignore")
    parts = PARTS.intersection(arguments) or PARTS
    names = [name for name in QUANTILES if name in arguments] or list(QUANTILES)
    if "memory" in parts:
        print_table(["n", "call", "method", "seconds", "peak MiB so far"], memory())
    if "coverage" in parts:
        cases = [(name, known) for name in names for known in QUANTILES[name]]
        print_table(
            ["model", "alpha", "n", "quantile", "derivatives", "runs that warn", "RMS errors"],
            (coverage(*case, n) for n in (2**12, 2**16) for case in cases),
        )
    if "tables" in parts:
        print_table(
            ["case", "method", "bias (printed)", "sd", "sd x seconds", "coverage"],
            (row for case in TABLES if case[0] in names for row in table(*case)),
        )


if __name__ == "__main__":
    main(sys.argv[1:])
