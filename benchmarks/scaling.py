"""How time and memory grow, and what a first call costs. Part of `speed`."""

import json
import os
import subprocess
import sys
import warnings
from functools import partial

from timing import best_of, cores, peak_mib, report, seconds, use_one_core

if os.environ.get("ONE_CORE"):
    use_one_core()

import jax.numpy as jnp
import numpy as np

import dsim
from dsim import models
from dsim.samplers import Exponential

SMALL = [
    "pert",
    "reliability",
    "queue",
    "call",
    "digital",
    "mining",
    "deadline",
    "mission",
    "sojourn",
    "barrier",
]
PATIENCE = 60  # seconds
QUEUE = {"arrival": 1.0, "service": 0.8}


def longest(size):
    """A static model with so many parameters."""

    def time(means, u):
        times = Exponential(mean=means).sample(u)
        return times.max() + jnp.sqrt(1 + (times**2).sum())

    return dsim.Model(time, size), np.linspace(1, 2, size)


def problem(name, size):
    if name == "parameters":
        return longest(size)
    if name == "scan":
        return models.gg1_queue(size), QUEUE
    if name == "chain":
        return models.queue_chain().horizon(size), QUEUE
    return models.EXAMPLES[name]


def measure(name, size, n, repeats):
    """In this process: the first call, the best later one, and the peak memory in MiB."""
    method = "ipa" if name == "parameters" else "auto"  # the same at both sizes
    run = partial(dsim.gradient, *problem(name, size), n=n, method=method, progress=False)
    first = seconds(run)
    (later,) = best_of([run], repeats) if repeats else [0]
    return first, later, peak_mib()


def afresh(name, size=0, n=100_000, repeats=3, **environment):
    command = [sys.executable, "-W", "ignore", __file__, json.dumps([name, size, n, repeats])]
    return json.loads(
        subprocess.check_output(command, env=os.environ | environment, timeout=PATIENCE)
    )


def compiling(name, size):
    """On so few replications that the noise in a run's time does not hide it."""
    first, later, _ = afresh(name, size, 16, repeats=2)
    return first - later


def gradient_over_simulation():
    for size, n in ((2, 2**25), (1000, 2**17)):
        model, theta = longest(size)
        runs = [partial(dsim.gradient, method=method) for method in ("ipa", "sf")]
        runs = [
            partial(run, model, theta, n=n, progress=False) for run in (dsim.expectation, *runs)
        ]
        plain, ipa, sf = best_of(runs)
        found = f"IPA **{ipa / plain:.1f}x**, SF **{sf / plain:.1f}x**"
        report("Gradient over plain simulation", f"{size:,} parameters", found)


def all_cores():
    for name, size, n in (
        ("pert", 0, 2**25),
        ("scan", 500, 2**18),
        ("barrier", 0, 2**21),
        ("chain", 1000, 2**16),
    ):
        one, every = afresh(name, size, n, ONE_CORE="1")[1], afresh(name, size, n)[1]
        report(f"{cores()} cores over one", name, f"**{one / every:.2f}x**")


def tenfold():
    cases = {
        "n, from 1e7": (("pert", 0, 10**7), ("pert", 0, 10**8)),
        "a scan, from 1,000": (("scan", 1000, 2**15), ("scan", 10_000, 2**15)),
        "a chain's horizon, from 1,000": (("chain", 1000, 2**14), ("chain", 10_000, 2**14)),
        "parameters, from 100": (("parameters", 100, 2**18), ("parameters", 1000, 2**18)),
    }
    for label, pair in cases.items():
        (_, time, peak), (_, later_time, later_peak) = (afresh(*x) for x in pair)
        both = " and ".join(f"{compiling(*x[:2]):.1f}" for x in pair)
        found = f"time {later_time / time:.1f}x, memory {later_peak / peak:.2f}x; {both} s"
        report("Ten times", label, found)
    _, time, peak = afresh("scan", 500_000, 256, repeats=1)
    found = f"{time / 256 / 500_000 * 1e9:.1f} ns a customer, {peak:.0f} MiB"
    report("A million uniforms", "the queue", f"{found}; {compiling('scan', 500_000):.1f} s")


def first_calls():
    label, small = "First call, `auto`, n = 1e5", [afresh(name, repeats=0)[0] for name in SMALL]
    report(label, f"{len(small)} small models", f"{min(small):.1f} to {max(small):.1f} s")
    for name in (name for name in models.EXAMPLES if name not in SMALL):
        try:
            first, later, _ = afresh(name, repeats=1)
            report(label, f"`{name}`", f"{first:.1f} s, of which {later:.1f} s is the run")
        except subprocess.TimeoutExpired:
            report(label, f"`{name}`", f"over {PATIENCE} s for two calls")


def sweeping():
    model, thetas = models.gg1_queue(50), [QUEUE | {"service": x} for x in np.linspace(0.5, 1, 64)]
    together, apart = best_of(
        [
            partial(dsim.sweep, model, thetas, progress=False),
            lambda: [dsim.gradient(model, theta, progress=False) for theta in thetas],
        ],
        rounds=3,
    )
    report("A loop of calls over `sweep`", "64 queues", f"**{apart / together:.1f}x**")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(*json.loads(sys.argv[1]))))
    else:
        warnings.simplefilter("ignore", dsim.VarianceWarning)  # only the times matter here
        for part in (gradient_over_simulation, all_cores, tenfold, first_calls, sweeping):
            part()
