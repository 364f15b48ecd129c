"""Random programs on both back ends, against plain JAX.

    python3 bootstrap.py bench differential [--first 0] [--count 10000] [--steps 2]

Programs share compilations, in groups. In one group of 50, each also holds an operation that the
native compiler must leave to XLA. `--first` and `--count` of one group repeat that group.
The time grows with `--steps`, of about 20 primitives each.
"""

import argparse
import gc
import os
import sys
import time
from importlib.metadata import version
from pathlib import Path

# Most of the time goes on XLA's code generation. These cut it short, but keep its passes on HLO.
QUICK = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000",
    "--xla_cpu_use_fusion_emitters=false"
    if version("jaxlib").startswith("0.10.")
    else "--xla_cpu_opt_preset=FAST_COMPILE",
]
os.environ.setdefault("XLA_FLAGS", " ".join(QUICK))
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import jax
from random_programs import Verdict, compare

from dsim._engine import backends


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"first": 0, "count": 10_000, "together": 10, "steps": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    gc.set_threshold(200_000, 50, 100)  # tracing makes many small objects
    backends._CPU_OPTIONS.clear()  # a loop that XLA compiles whole can hold no barrier
    end, native, wrong = given.first + given.count, 0, set()
    for start in range(given.first, end, given.together):
        seeds, group = range(start, min(start + given.together, end)), start // given.together
        try:
            verdict = compare(seeds, given.steps, exotic=group % 50 == 49)
        except Exception as error:
            verdict = Verdict(False, {(seed, "its group"): repr(error)[:200] for seed in seeds})
        native += len(seeds) * verdict.native
        for (seed, backend), text in verdict.wrong.items():
            wrong.add(seed)
            print(f"program {seed}, {backend}: {text}", flush=True)
        if group % 10 == 9 or seeds.stop == end:
            jax.clear_caches()  # else the process runs out of memory maps
            print(
                f"{seeds.stop - given.first:,} programs, {native:,} of them compiled natively, "
                f"{len(wrong)} wrong, in {time.process_time():,.0f} s of CPU",
                flush=True,
            )
    return bool(wrong)


if __name__ == "__main__":
    sys.exit(main())
