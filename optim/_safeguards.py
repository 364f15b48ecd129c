"""Compares points on common random numbers: to go back after harm, and to check the result."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ._loop import Record
from ._search import Search
from ._steps import restarted
from ._uncertainty import SIGNIFICANT, Verdict

_GLANCE, _LEAST_PAIRS = 4, 32
_GROWTH, _SHRINK, _MOST_CUTS = 4, 8, 12
_SLIGHT = 0.1
_TOLERATED = 0.2  # change of the gradient over the radius, as a share of its size
_REVIEWS, _RESULT = 2**29, 2**28  # where their numbers begin, in a run's stream of keys


class _Comparison(NamedTuple):
    """Of a new point with an old one, for each run."""

    loss: Any  # by how much the objective is higher at the new one
    stderr: Any
    noise: Any  # the standard deviation of one value at the old one
    was_feasible: Any  # whether the old one surely meets the constraints
    is_feasible: Any
    change: Any  # (p,): of the gradient, as a share of its size


def _compare(
    search: Search, old: Any, new: Any, count: int, first: int, valuing: bool = True
) -> _Comparison:
    """`old` and `new` hold x and levels. Both are run at the new levels, which are the quantile's:
    there the better point has more of its outputs on the good side, and the lesser mean excess.
    """
    p = search.loop.layout.size
    pair = np.array([np.hstack([old[:, :p], new[:, p:]]), new])
    points, numbers = np.tile(pair, (count, 1, 1)), first + np.arange(2 * count) // 2
    answers = search.ask(points, numbers, valuing)
    values, slopes = (x.reshape(count, 2, *x.shape[1:]) for x in (answers.value, answers.gradient))
    with np.errstate(all="ignore"):  # a NaN decides nothing
        losses = values[:, 1, :, 0] - values[:, 0, :, 0]
        mean, noise = values.mean(axis=0), values.std(axis=0, ddof=1)
        stderr = losses.std(axis=0, ddof=1) / np.sqrt(count) + 1e-14 * abs(mean[0, :, 0])
        was, now = (mean + 3 * noise / np.sqrt(count) <= 0)[..., 1:].all(axis=-1)
        rise, size = (
            np.linalg.norm(x, axis=0) for x in (slopes[:, 1] - slopes[:, 0], slopes[:, 0])
        )
        change = (rise / size).max(axis=1)
    return _Comparison(losses.mean(axis=0), stderr, noise[0, :, 0], was, now, change)


def _alive(search: Search) -> Any:
    return np.array([end is None for end in search.ends])


def _harm(search: Search, old: Any, new: Any, found: _Comparison, first: int) -> Any:
    """Whether `new` is surely worse. A brief comparison, `found`, says if a long one is needed."""
    worse = _alive(search) & found.was_feasible & (found.loss > 0)
    for count in sorted({_LEAST_PAIRS, max(_LEAST_PAIRS, search.step // 4)}):
        if not worse.any():
            break
        found = _compare(search, old, new, count, first)
        worse &= found.was_feasible & (found.loss > found.stderr)
    # A loss within the error of the value itself is what a run that has arrived shows.
    least = np.maximum(SIGNIFICANT * found.stderr, found.noise / np.sqrt(search.step))
    return worse & (found.loss > least)


def reviewed(search: Search) -> Search:
    """The search with what its latest steps have shown of the scale of `self_tuning`.

    Where the gradient hardly changed, steps may be longer. A run that is worse off than at its
    best point goes back there, with shorter steps. An optimiser of the user's is left to itself.
    """
    if search.loop.optimizer is not None:
        return search
    p, first, record = search.loop.layout.size, _REVIEWS + search.step, search.record()
    state, best, new = jax.tree.map(np.asarray, search.state), search.best, search.averages(record)
    new[:, :p] = search.nearest(new[:, :p])

    def rival(point: Any) -> Any:
        """The best point, but for moves so short that the oracle smooths over them."""
        blurred = abs(point - best)[:, :p] < 3 * search.blur
        return np.hstack([np.where(blurred, point[:, :p], best[:, :p]), best[:, p:]])

    found = _compare(search, best, new, _GLANCE, first, valuing=False)
    harmed = _harm(search, rival(new), new, found, first)
    if harmed.any():  # in a curved valley, the average is worse than the iterates
        last = np.hstack([state.x, state.levels])
        harmed &= _harm(search, rival(last), last, found, first)
    stranded = found.was_feasible & _stranded(search, record, abs(new - best)[:, :p])

    with np.errstate(all="ignore"):
        safe = np.where(
            found.change < _SLIGHT, _TOLERATED * abs(new - best)[:, :p] / found.change, 0
        )
    radius = state.optimizer.radius
    radius = np.fmax(radius, np.minimum(safe, _GROWTH * radius))
    onward = state._replace(optimizer=state.optimizer._replace(radius=radius))
    kept = found.was_feasible & ~((found.loss <= 0) & found.is_feasible)
    search = replace(search, state=onward, best=np.where(kept[:, None], best, new))
    if not (returns := harmed | stranded).any():
        return search

    share = _harmless_share(search, best, new, harmed, first)
    if stranded.any():
        best = np.where(stranded[:, None], _last_feasible(search, best, new, first), best)
        share[stranded] = _SHRINK**-2
    back = state._replace(
        x=best[:, :p],
        levels=best[:, p:],
        optimizer=restarted(state.optimizer, best[:, :p], share),
        duals=jax.tree.map(np.zeros_like, state.duals)._replace(steepness=state.duals.steepness),
    )
    return replace(
        search,
        state=jax.tree.map(lambda x, y: np.where(returns, x.T, y.T).T, back, onward),
        best=np.where(returns[:, None], best, search.best),
        returned=np.where(returns, search.step, search.returned),
    )


def _stranded(search: Search, record: Record, distance: Any) -> Any:
    """Whether a run violates a constraint whose gradient has vanished, as that of a probability
    does at 1: over the whole `distance` back, its slope would mend next to nothing.
    """
    latest = slice(-max(2, search.step // 4), None)
    excess, normals = record.value[latest, :, 1:], abs(record.gradient[latest, :, 1:].mean(axis=0))
    mended = np.einsum("rkp,rp->rk", normals, distance)
    return _alive(search) & (_SLIGHT * excess.min(axis=0) > mended).any(axis=1)


def _harmless_share(search: Search, old: Any, new: Any, harmed: Any, first: int) -> Any:
    """How much of the way from `old` to `new` does no clear harm, as a column."""
    share = np.ones((len(old), 1))
    for _ in range(_MOST_CUTS):
        if not harmed.any():
            break
        share[harmed] /= _SHRINK
        nearer = _compare(search, old, old + share * (new - old), _LEAST_PAIRS // 2, first)
        harmed = harmed & (nearer.loss > 2 * nearer.stderr)
    return share


def _last_feasible(search: Search, inside: Any, outside: Any, first: int) -> Any:
    """By bisection."""
    for _ in range(_MOST_CUTS):
        middle = (inside + outside) / 2
        met = _compare(search, inside, middle, _GLANCE, first).is_feasible[:, None]
        inside, outside = np.where(met, middle, inside), np.where(met, outside, middle)
    return inside


def checked(search: Search, record: Record, verdicts: list[Verdict]) -> list[Verdict]:
    """With a doubt for each constraint that a result violates, and if its start is better."""
    ends = search.averages(record)
    ends[:, : search.loop.layout.size] = [verdict.x for verdict in verdicts]
    found = _compare(search, record.x[0], ends, _LEAST_PAIRS // 2, _RESULT)
    worse = _harm(search, record.x[0], ends, found, _RESULT)
    violated = _violated(search, record, verdicts, ends)
    cure = "Start nearer the optimum, give `bounds`, or raise the batch"
    if search.loop.optimizer is not None:
        cure = "Lower the optimizer's step size, or leave `optimizer` out"
    results = []
    for run, verdict in enumerate(verdicts):
        doubts = [
            f"Constraint {i} is violated. Take more steps, or start where it nearly holds; or no "
            "theta meets it."
            for i in np.flatnonzero(violated[run])
        ]
        if worse[run]:
            doubts += [
                "The result is worse than the start, on common random numbers: the steps were too "
                f"long, or the gradient misleads. {cure}."
            ]
        results.append(verdict._replace(doubts=(*doubts, *verdict.doubts)))
    return results


def _violated(search: Search, record: Record, verdicts: list[Verdict], ends: Any) -> Any:
    """For each run and constraint: by more than the errors of theta and of this check explain."""
    if not search.loop.constraints:
        return np.zeros((len(ends), 0), bool)
    count = max(_LEAST_PAIRS, search.step // 4)
    points = np.broadcast_to(ends, (count, *ends.shape))
    values = search.ask(points, _RESULT + np.arange(count), valuing=True).value[..., 1:]
    violated = []
    for run, (verdict, window) in enumerate(zip(verdicts, search.windows, strict=True)):
        normals = abs(record.gradient[window, run, 1:].mean(axis=0))
        size, distance = np.asarray(search.state.size)[run], abs(verdict.x - record.x[0, run])
        error = np.minimum(SIGNIFICANT * np.nan_to_num(verdict.stderr, posinf=0), 1e-3 * size)
        margin = SIGNIFICANT * values[:, run].std(axis=0) * np.sqrt(1.5 / count)
        margin += normals @ (error + 1e-5 * distance + 1e-12 * size)
        violated.append((values[:, run].mean(axis=0) > margin) & (not search.ends[run]))
    return violated
