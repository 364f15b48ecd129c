"""What the benchmarks share."""

import itertools
import os
import platform
import time

import jax


def use_one_core():
    """Call before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    else:
        print("This system cannot pin a process: dsim will use all cores, and numba one.")


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def best_of(functions, rounds=5):
    """The least time of each. They take turns, so that a busy moment hits them alike."""
    times = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def print_table(header, rows):
    print(f"\nJAX {jax.__version__}, Python {platform.python_version()}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
