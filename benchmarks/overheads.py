"""Peak memory as n grows, and the time of a first and a second call. Each in a new process."""

import json
import resource
import subprocess
import sys
import time

from timing import print_table

import dsim


def measure(name, n):
    model, theta = dsim.models.EXAMPLES[name]
    times = []
    for seed in range(2):
        began = time.perf_counter()
        result = dsim.gradient(model, theta, n=n + seed, seed=seed, progress=False)
        times.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        json.dumps([result.method, *times, peak / (2**20 if sys.platform == "darwin" else 2**10)])
    )


def in_new_process(name, n):
    return json.loads(subprocess.check_output([sys.executable, __file__, name, str(n)]))


def main():
    rows = []
    for name in ("pert", "queue", "call", "digital", "barrier"):
        method, first, second, _ = in_new_process(name, 10**5)
        rows.append((name, method, f"{first:.1f}", f"{second:.3f}"))
    print_table(("model, n = 1e5", "method", "first call (s)", "second call (s)"), rows)
    small, large = (in_new_process("pert", n)[-1] for n in (10**6, 10**8))
    print(
        f"\nPeak memory on PERT: {small:.0f} MiB at n = 1e6, "
        f"{large:.0f} MiB at n = 1e8 ({large / small:.3f})."
    )


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
