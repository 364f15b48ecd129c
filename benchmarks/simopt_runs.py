"""Runs one solver of SimOpt on one of its problems, and prints a line of JSON for each run.

It needs `simoptlib`, and nothing of dsim: `versus_simopt.py` calls it in an environment of its own.

    python simopt_runs.py PROBLEM SOLVER RUNS
    python simopt_runs.py PROBLEM start REPLICATIONS     the objective at the initial solution
"""

import json
import os
import sys
import time

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # its faster generator
os.environ.setdefault("OMP_NUM_THREADS", "1")

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver


def start(name, n):
    problem = problem_directory[name]()
    solution = Solution(problem.factors["initial_solution"], problem)
    streams = [MRG32k3a(s_ss_sss_index=[0, i, 0]) for i in range(problem.model.n_rngs)]
    solution.attach_rngs(streams, copy=False)
    problem.simulate(solution, n)
    yield {"mean": solution.objectives_mean[0], "stderr": solution.objectives_stderr[0]}


def runs(name, solver, count):
    """The solver's clock is replaced by CPU time, so that a busy machine does not slow it."""
    time.perf_counter = time.process_time
    table, seconds = run_solver(solver_directory[solver](), problem_directory[name](), count, 1)
    for run, rows in table.groupby("mrep"):
        path = [[float(x) for x in solution] for solution in rows["solution"]]
        yield {"seconds": seconds[run], "spent": rows["budget"].tolist(), "path": path}


if __name__ == "__main__":
    name, solver, count = sys.argv[1:]
    for record in start(name, int(count)) if solver == "start" else runs(name, solver, int(count)):
        print(json.dumps({"problem": name, "solver": solver, **record}), flush=True)
