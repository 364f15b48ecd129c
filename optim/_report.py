"""Gathers what every kind of result holds."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ._safeguards import checked
from ._search import Search
from ._uncertainty import Verdict, guess, judge

_LEAST_ANSWERS = 256  # that error bars and checks may take
_LEAST_VALUES = 8
_REASONS = {
    "steps": "It took all its {:,} steps.",
    "tolerance": "It met the tolerance after {:,} steps.",
    "interrupt": "It was interrupted after {:,} steps. Pass the result as `resume` to go on.",
}


def report(
    search: Search, stopped: str, refine: Callable[[Any], Any] | None = None
) -> list[tuple[Verdict, dict[str, Any]]]:
    """For each run, the fields of a `Solution` but for its value and its time.

    `refine` takes the optimum of a smoothed objective to a better point nearby.
    """
    if not search.step:
        raise ValueError(next(filter(None, search.ends)).reason)
    record, tree = search.record(), search.loop.layout.tree
    verdicts = guess(search, record, "There was no time for error bars.")
    try:
        if stopped != "interrupt" or search.affords(max(search.step, _LEAST_ANSWERS) // 2):
            verdicts = judge(search, record)
            for run, verdict in enumerate(verdicts):
                if refine and stopped != "interrupt" and not search.ends[run]:
                    verdicts[run] = verdict._replace(x=refine(verdict.x))
            verdicts = checked(search, record, verdicts)
    except KeyboardInterrupt:
        stopped = "interrupt"
    paths = np.concatenate([record.x, np.asarray(search.state.x)[None]])
    reports = []
    for run, (verdict, end) in enumerate(zip(verdicts, search.ends, strict=True)):
        steps = end.step if end else search.step
        reason = end.reason if end else f"{_REASONS[stopped].format(steps)} {verdict.note}".strip()
        if search.returned[run]:
            reason += f" At step {search.returned[run]:,} it went back, and took shorter steps."
        fields = {
            "theta": tree(verdict.x),
            "theta_stderr": tree(np.hypot(verdict.stderr, verdict.smoothing)),
            "path": tree(paths[: steps + 1, run]),
            "multipliers": verdict.multipliers,
            "steps": steps,
            "stopped": end.stopped if end else stopped,
            "reason": reason,
            "warnings": (reason,) * bool(end or stopped == "interrupt") + verdict.doubts,
        }
        reports.append((verdict, fields))
    return reports


def interrupted(reports: Iterable[dict[str, Any]]) -> bool:
    return any(fields["stopped"] == "interrupt" for fields in reports)


def fresh_values(search: Search, points: Any, hurried: bool) -> tuple[Any, Any]:
    """The objective at each run's point and its standard error, on keys that nothing has used.

    If `hurried`, from as many answers as a moment allows. NaN if there was no time.
    """
    count = max(search.step // 4, 32)
    count = min(count, search.loop.pace) if hurried else count
    values = np.full((2, len(points)), np.nan)
    with contextlib.suppress(KeyboardInterrupt):
        if count >= _LEAST_VALUES:
            points = np.broadcast_to(points, (count, *points.shape))
            values = search.ask(points, 2**30 + np.arange(count), valuing=True).value[..., 0]
    values = np.where(np.isfinite(values), values, np.nan)
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))
