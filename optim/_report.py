"""Gathers what every kind of result holds."""

from typing import Any

import numpy as np

from ._search import Search
from ._uncertainty import Verdict, guess, judge

_REASONS = {
    "steps": "It took all its {:,} steps.",
    "tolerance": "It met the tolerance after {:,} steps.",
    "interrupt": "It was interrupted after {:,} steps. Pass the result as `resume` to go on.",
}


def report(search: Search, stopped: str) -> list[tuple[Verdict, dict[str, Any]]]:
    """For each run, the fields of a `Solution` but for its value and its time."""
    if not search.step:
        raise ValueError(next(filter(None, search.ends)).reason)
    record, tree = search.record(), search.loop.layout.tree
    try:
        verdicts = judge(search, record)
    except KeyboardInterrupt:
        verdicts, stopped = guess(search, record, "Its error bars were interrupted."), "interrupt"
    paths = np.concatenate([record.x, np.asarray(search.state.x)[None]])
    reports = []
    for run, (verdict, end) in enumerate(zip(verdicts, search.ends, strict=True)):
        steps = end.step if end else search.step
        reason = end.reason if end else f"{_REASONS[stopped].format(steps)} {verdict.note}".strip()
        fields = {
            "theta": tree(verdict.x),
            "theta_stderr": tree(verdict.stderr),
            "path": tree(paths[: steps + 1, run]),
            "multipliers": verdict.multipliers,
            "steps": steps,
            "stopped": end.stopped if end else stopped,
            "reason": reason,
            "warnings": (reason,) * bool(end or stopped == "interrupt") + verdict.doubts,
        }
        reports.append((verdict, fields))
    return reports
