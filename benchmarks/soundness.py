"""How often `auto` is right, warns or refuses, or is wrong, on random models with jumps.

Takes the first and the last seed, by default 0 and 999, and prints a line for each.
"""

import collections
import gc
import sys
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from random_models import judge, random_case


def main(first=0, last=999):
    verdicts = []
    for seed in range(first, last + 1):
        verdicts.append(verdict := judge(case := random_case(seed)))
        details = "" if verdict.outcome == "right" else (case.expression, *case[2:])
        print(seed, *verdict[:-1], repr(verdict.note), details, flush=True)
        jax.clear_caches()
    print(dict(collections.Counter(verdict.outcome for verdict in verdicts)))
    answered = [verdict for verdict in verdicts if verdict.outcome in ("right", "wrong")]
    print("methods:", dict(collections.Counter(verdict.note for verdict in answered)))
    errors = [np.hypot(verdict.stderr, verdict.truth_error) for verdict in answered]
    print(f"median standard error of the comparison: {np.median(errors):.4f}")
    print(f"median size of the derivative: {np.median([abs(v.truth) for v in answered]):.3f}")


if __name__ == "__main__":
    gc.set_threshold(200_000, 50, 100)  # tracing makes many small objects
    main(*map(int, sys.argv[1:]))
