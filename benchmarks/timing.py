"""What the benchmarks share."""

import itertools
import os
import platform
import re
import resource
import sys
import time
from importlib.metadata import version
from pathlib import Path


def use_one_core():
    """Call before JAX starts its threads."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    else:
        print("This system cannot pin a process: dsim will use all cores.", file=sys.stderr)


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def peak_mib():
    """On Linux, `getrusage` would give the peak of the process that started this one, if higher."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def report(case, code, figure):
    """A row for the table of `speed`."""
    print(f"| {case} | {code} | {figure} |", flush=True)


def seconds(function):
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def best_of(functions, rounds=5):
    """The least time of each. They take turns, so that a busy moment hits them alike."""
    times = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def print_table(header, rows):
    print(f"\nJAX {version('jax')}, Python {platform.python_version()}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
