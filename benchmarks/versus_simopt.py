"""dsim.minimize against the solvers of SimOpt, on four of its problems.

    python3 bootstrap.py bench versus_simopt RUNS.jsonl [PYTHON]

If RUNS.jsonl does not exist, PYTHON makes it: an interpreter that has `simoptlib` (12 minutes).
Every solver gets the problem's own budget, start and bounds, 10 times. All solutions are judged on
the same fresh replications. A side has reached the goal, which is the best solver's mean objective
at its end, at the first tenth of the budget where its own mean over the runs is as good. Times
are CPU seconds on one core.
"""

import json
import subprocess
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path

from timing import print_table, use_one_core

use_one_core()

import jax
import jax.numpy as jnp
import numpy as np

import dsim
from dsim.samplers import Exponential, Poisson

SOLVERS = ("ADAM", "ALOE", "ASTRODF", "NELDMD", "RNDSRCH", "SPSA", "STRONG")
RUNS, SHARES = 10, np.arange(1, 11) / 10
ARCS = ("12", "13", "23", "24", "26", "36", "45", "47", "56", "58", "69", "78", "89")


@dsim.model(uniforms=(250, 2))
def queue(rate, u):
    """The mean sojourn of 200 customers after the first 50, plus a cost of speed."""

    def customer(sojourn, times):
        sojourn = jnp.maximum(sojourn - times[0], 0) + times[1]
        return sojourn, sojourn

    gaps = Exponential(rate=1.5).sample(u[:, 0])
    services = Exponential(rate=jnp.maximum(rate[0], 1e-3)).sample(u[:, 1])
    return jax.lax.scan(customer, 0.0, (gaps, services))[1][50:].mean() + 0.1 * rate[0] ** 2


@dsim.model(uniforms=13)
def network(means, u):
    """The longest path through nine nodes, plus a cost of short activities."""
    reached = {"1": 0.0}
    for (start, end), length in zip(ARCS, Exponential(mean=means).sample(u), strict=True):
        reached[end] = jnp.maximum(reached.get(end, 0.0), reached[start] + length)
    return reached["9"] + jnp.sum(1 / means)


@dsim.model(uniforms=1)
def newsvendor(order, u):
    """The loss under Burr XII demand: bought at 5, sold at 9, salvaged at 1."""
    demand = jnp.sqrt((1 - u[0]) ** (-1 / 20) - 1)
    return 4 * order[0] - 8 * jnp.minimum(demand, order[0])


@dsim.model(uniforms=(120, 2))
def stock(theta, u):
    """The cost of a day, after 20, under an (s, S) policy with lead times. theta is (s, S - s)."""

    def day(now, given):
        (on_hand, position, due), (demand, lead) = now, given
        short = jnp.clip(demand - on_hand, 0, demand)
        on_hand, position = on_hand - demand, position - demand
        orders = position < theta[0]
        amount = jnp.where(orders, theta.sum() - position, 0)
        cost = 36 * orders + 2 * amount + jnp.maximum(on_hand, 0) + 4 * short
        due += amount * (jnp.arange(len(due)) == jnp.minimum(lead, len(due) - 1))
        return (on_hand + due[0], position + amount, jnp.append(due[1:], 0)), cost

    days = Exponential(mean=100.0).sample(u[:, 0]), Poisson(rate=6.0).sample(u[:, 1])
    return jax.lax.scan(day, (theta[0], theta[0], jnp.zeros(24)), days)[1][20:].mean()


# The model, the start, the lower bound, the budget, the replications that judge, and our methods.
PROBLEMS = {
    "MM1-1": (queue, [5.0], 0.0, 1000, 20_000, ["auto"]),
    "SAN-1": (network, [8.0] * 13, 0.01, 10_000, 200_000, ["auto"]),
    "CNTNEWS-1": (newsvendor, [0.0], 0.0, 1000, 1_000_000, ["auto"]),
    "SSCONT-1": (stock, [600.0, 600.0], 0.0, 1000, 4000, ["auto", "spsa"]),
}


def their_runs(file, python):
    if not file.exists():
        script = Path(__file__).with_name("simopt_runs.py")
        jobs = [("start", 4000), *((solver, RUNS) for solver in SOLVERS)]
        calls = ([python, script, name, job, str(k)] for name in PROBLEMS for job, k in jobs)
        file.write_bytes(b"".join(map(subprocess.check_output, calls)))
    return [json.loads(line) for line in file.read_text().splitlines()]


def compare(name, records):
    model, start, low, budget, judges, methods = PROBLEMS[name]

    def judged(thetas):
        return np.array([dsim.expectation(model, x, n=judges, seed=12345).value for x in thetas])

    def shown(values):
        return f"{values.mean():.6g} +- {values.std(ddof=1) / RUNS**0.5:.2g}"

    def by(solver):
        return [x for x in records if (x["problem"], x["solver"]) == (name, solver)]

    def theirs(solver, share):
        places = (np.searchsorted(x["spent"], share * budget, "right") - 1 for x in by(solver))
        return judged(x["path"][max(i, 0)] for x, i in zip(by(solver), places, strict=True))

    (own,), here = by("start"), dsim.expectation(model, start, n=judges)
    assert abs(own["mean"] - here.value) <= 4.5 * np.hypot(own["stderr"], here.value_stderr)

    ends = {solver: theirs(solver, 1) for solver in SOLVERS}
    best = min(ends, key=lambda solver: ends[solver].mean())
    goal, whole = ends[best].mean(), np.mean([x["seconds"] for x in by(best)])
    needed = whole * next(share for share in SHARES if theirs(best, share).mean() <= goal)

    for method in methods:
        ours = partial(
            dsim.minimize, model, start, bounds=(low, None), method=method, progress=False
        )
        runs = [ours(n=budget, seed=seed) for seed in range(RUNS)]
        counts = [round(share * runs[0].steps) for share in SHARES]
        # The plain averages are judged, since `theta` may gain from the runs for its error bar.
        after = cache(lambda k, runs=runs: judged(x.path[k // 2 : k].mean(axis=0) for x in runs))
        row = [name, f"{best}: {shown(ends[best])}", f"{method}: {shown(after(counts[-1]))}"]
        row += [f"{needed:.3f}"]
        if steps := next((k for k in counts if after(k).mean() <= goal), None):
            timed = [ours(steps=steps, batch=runs[0].batch, seed=seed) for seed in range(3)]
            for seconds in np.mean([(x.search_seconds, x.seconds) for x in timed], axis=0):
                row += [f"{seconds:.4f} ({needed / seconds:.3g}x)"]
        yield [*row, *["never"] * (6 - len(row)), f"{runs[0].seconds - runs[1].seconds:.1f}"]


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")  # the smallest budgets are too small, and say so
    time.perf_counter = time.process_time  # as on SimOpt's side
    records = their_runs(Path(sys.argv[1]), sys.argv[2:3] and sys.argv[2])
    header = ["Problem", "SimOpt's best", "dsim", "Its seconds", "Ours", "With errors", "Compiling"]
    print_table(header, (row for name in PROBLEMS for row in compare(name, records)))
