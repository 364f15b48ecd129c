"""Chains, on one core: variance for the work, idle lanes, and growth with the horizon."""

import warnings
from functools import partial

from timing import best_of, peak_mib, print_table, use_one_core

use_one_core()

import dsim
from dsim.estimators import MVD, SF
from dsim.models import queue_chain, random_walk

QUEUE = queue_chain()
gradient = partial(dsim.gradient, progress=False)


def empty(theta, wait):
    return wait == 0


def growth():
    """First, since the peak of the memory cannot fall."""
    for steps in (10**4, 10**5, 10**6):
        run = partial(gradient, QUEUE.horizon(steps), {"arrival": 1.0, "service": 0.8}, n=256)
        seconds = best_of([run], rounds=1 + 2 * (steps == 10**4))[0]
        peak = peak_mib()
        yield f"{steps:,}", f"{seconds:.2f}", f"{seconds / 256 / steps * 1e9:.1f}", f"{peak:.0f}"


def walk():
    model = random_walk()
    methods = {"SF, no baseline": SF(baseline=False), "SF": "sf", "MVD": "mvd", "auto": "auto"}
    runs = {
        name: partial(gradient, model, 200.0, n=200_000, method=m) for name, m in methods.items()
    }
    runs["MVD, every step"] = partial(gradient, model, 200.0, n=10_000, method=MVD(draws=None))
    # The same walk as one model has one score for the whole path, and a constant baseline.
    whole = dsim.Model(model.function, model.uniforms)
    runs["SF, constant baseline"] = partial(gradient, whole, 200.0, n=200_000, method="sf")
    results = [run() for run in runs.values()]
    for name, r, seconds in zip(runs, results, best_of(list(runs.values()), 2), strict=True):
        spread, each = r.grad_stderr * r.n**0.5, seconds / r.n * 1e6
        yield name, f"{r.grad:.2f}", f"{spread:.1f}", f"{each:.1f}", f"{spread**2 * each:.0f}"


def lanes():
    theta = {"arrival": 1.0, "service": 0.95}  # a cycle has 20 steps on average
    for cycles in (10**5, 10**6, 10**7):
        fixed = partial(gradient, QUEUE.horizon(1000), theta, n=cycles // 50, method="ipa")
        cyclic = partial(gradient, QUEUE.regenerative(empty), theta, n=cycles, method="ipa")
        times = [t / (20 * cycles) * 1e9 for t in best_of([fixed, cyclic], 1 + 2 * (cycles < 1e7))]
        yield f"{cycles:,}", f"{times[0]:.1f}", f"{times[1]:.1f}", f"{times[1] / times[0]:.2f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(["steps", "seconds", "ns per step", "peak MiB"], growth())
    print_table(["method", "derivative", "sd", "us per replication", "variance x us"], walk())
    print_table(["cycles", "horizon, ns per step", "regenerative", "ratio"], lanes())
