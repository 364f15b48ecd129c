"""The average of a run's later iterates, and how far the optimum may be from it.

The optimum is a root of one field F in all the unknowns: the Lagrangian's gradient, the levels'
residuals, and minus the constraints. With its Jacobian J, the mean of F over the averaged steps
locates that root with the covariance J^-1 Cov(F) J^-T / n of Polyak and Juditsky (1992), whatever
the optimiser. Bounds enter through the normal map of Robinson (1992), F(P z) + k (z - P z), whose
root z lies as far outside them as they are firm.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ._loop import Record
from ._search import Search

Z95 = 1.959964
_LEAST_STEPS, _MOST_UNKNOWNS = 16, 256
SIGNIFICANT = 4.5
_STILL = 1e-7  # of its size: an unknown that varies less is taken not to vary
_FAILS_NEARBY = "The gradient fails at or near the result, so theta has no error bar."
_JUST_RETURNED = "The run has only just gone back from steps that did harm. Resume it."


class Verdict(NamedTuple):
    x: Any
    stderr: Any
    multipliers: Any
    doubts: tuple[str, ...] = ()
    note: str = ""  # why there is no error bar, if that is no cause for doubt
    smoothing: Any = 0.0  # a further error, from `Search.blur`, that more steps do not lessen


def _of_run(record: Record, run: int, steps: slice = slice(None)) -> Record:
    return Record._make(x[steps, run] for x in record)


def guess(search: Search, record: Record, why: str = "") -> list[Verdict]:
    """Without asking the oracle: each run's average, or its last good iterate."""
    last = np.asarray(search.state.x)
    mean = np.clip(search.averages(record)[:, : last.shape[1]], search.low, search.high)
    x = search.nearest(mean)
    x = np.where(abs(x - mean) < 1e-13 * abs(x).max(axis=1, keepdims=True), mean, x)
    multipliers = record.multipliers[search.step // 2 :].mean(axis=0)
    verdicts = []
    for run, end in enumerate(search.ends):
        good = end and (record.x[end.step, run] if end.step < search.step else last[run])
        own = multipliers[run] * (np.nan if end else 1)
        unknown = np.full(len(last[run]), np.nan)
        verdicts.append(Verdict(good if end else x[run], unknown, own, note=why))
    return verdicts


def judge(search: Search, record: Record) -> list[Verdict]:
    """This asks the oracle about three quarters as often as the search did."""
    verdicts, p = guess(search, record), search.loop.layout.size
    windows, levels = search.windows, search.averages(record)[:, p:]
    centres = np.hstack([[verdict.x for verdict in verdicts], levels])
    if search.step < _LEAST_STEPS or centres.shape[1] > _MOST_UNKNOWNS:
        note = f"Error bars need {_LEAST_STEPS} steps, and at most {_MOST_UNKNOWNS} parameters."
        return [verdict._replace(note=note) for verdict in verdicts]

    count = max(search.step // 4, 32, 8 * centres.shape[1])
    fresh = search.ask(np.broadcast_to(centres, (count, *centres.shape)), np.arange(count))
    places = np.concatenate([record.x, record.levels], axis=-1) - centres
    swings = [places[window, run] for run, window in enumerate(windows)]
    spread = np.array([own.std(axis=0) for own in swings])
    # Far from 0, as a date is, a parameter's size says less of its scale than its travel does.
    travel, size = abs(centres[:, :p] - record.x[0]) + spread[:, :p], np.asarray(search.state.size)
    size = np.where(travel > 1e-12 * size, np.clip(10 * travel, 1e-7 * size, size), size)
    size = np.hstack([size, abs(levels) + record.levels.std(axis=0) + 1e-100])
    spread = np.where(spread > _STILL * size, spread, 0)
    widths = np.where(spread > 0, 3 * spread, 0.02 * size)
    widths[:, :p] = np.maximum(widths[:, :p], search.blur)
    units = np.where(spread > 0, spread, np.inf)
    directions = _directions([x / unit for x, unit in zip(swings, units, strict=True)], count)
    # A model that was run on one side of 0 only may fail on the other.
    one_sided = (record.x > 0).all(axis=0) | (record.x < 0).all(axis=0)
    near = np.minimum(0.3 * abs(centres[:, :p]), size[:, :p])
    widest = np.hstack([np.where(one_sided, near, size[:, :p]), size[:, p:]])
    widest[:, :p] = np.maximum(widest[:, :p], search.blur / 2)
    pending = [run for run, end in enumerate(search.ends) if not end]
    for run in [run for run in pending if len(swings[run]) < _LEAST_STEPS // 2]:
        pending.remove(run)
        verdicts[run] = verdicts[run]._replace(doubts=(_JUST_RETURNED,))
    for _ in range(2):
        if not pending:
            break
        widths = np.minimum(widths, widest)
        probes = _probes(search, centres, widths * directions)
        for run in list(pending):
            parts = (_of_run(record, run, windows[run]), _of_run(probes, run), _of_run(fresh, run))
            verdict = verdicts[run]._replace(stderr=np.full(p, np.nan), doubts=(_FAILS_NEARBY,))
            if all(np.isfinite(x).all() for part in parts for x in part):
                local = _Neighbourhood(*parts, centres[run], widths[run], size[run], search)
                verdict = local.verdict(verdict)
            verdicts[run] = verdict
            if np.isfinite(verdict.stderr).all():
                pending.remove(run)
            else:  # the probes may have been too far apart, or too close to show the curvature
                wider = np.maximum(8 * widths[run], 0.05 * np.minimum(abs(centres[run]), size[run]))
                widths[run] = widths[run] / 5 if np.isnan(verdict.stderr).any() else wider
    return verdicts


def _directions(swings: list[Any], count: int) -> Any:
    """Of shape (count, runs, unknowns), and about as correlated as the standardised swings."""
    unknowns = swings[0].shape[-1]
    correlation = np.array([0.9 * own.T @ own / len(own) for own in swings])
    correlation[:, range(unknowns), range(unknowns)] = 1
    values, vectors = np.linalg.eigh(correlation)
    root = vectors * np.sqrt(abs(values))[:, None] @ vectors.mT
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, unknowns))
    return np.clip(np.moveaxis(signs @ root, 0, 1), -2, 2)


def _probes(search: Search, centres: Any, offsets: Any) -> Record:
    """At pairs of feasible points on opposite sides of the centres, with common random numbers."""
    points = centres + offsets[:, None] * np.array([1, -1])[:, None, None]
    p = search.loop.layout.size
    points[..., :p] = search.nearest(points[..., :p])
    return search.ask(points.reshape(-1, *centres.shape), np.arange(2 * len(offsets)) // 2)


@dataclass
class _Neighbourhood:
    """The problem of one run, linearised at its average. The unknowns are x, the levels, and the
    multipliers of the constraints that may bind.
    """

    window: Record
    probes: Record
    fresh: Record
    centre: Any  # of x and the levels, as are the next two
    widths: Any
    size: Any
    search: Search

    def __post_init__(self) -> None:
        self.p, self.n = self.window.x.shape[1], len(self.centre)
        values, normals = self.window.value[:, 1:], self.window.gradient[:, 1:].mean(axis=0)
        margin = SIGNIFICANT * values.std(axis=0) / np.sqrt(len(values))
        margin += 1e-3 * abs(normals) @ self.size[: self.p]
        self.binds = values.mean(axis=0) > -margin
        self.normals = np.pad(normals[self.binds], ((0, 0), (0, self.n - self.p)))
        self.multipliers = self.window.multipliers.mean(axis=0)[self.binds]
        self.point = np.concatenate([self.centre, self.multipliers])

        places, fields = np.hstack([self.probes.x, self.probes.levels]), self.field(self.probes)
        self.moves, self.rises = (
            places[::2] - places[1::2],
            (fields[::2] - fields[1::2])[:, : self.n],
        )
        self.regression = (
            np.linalg.pinv(self.moves / self.widths, rcond=1e-6) / self.widths[:, None]
        )
        self.curvature = (self.regression @ self.rises).T
        corner = np.zeros((len(self.normals),) * 2)
        self.jacobian = np.block([[self.curvature, self.normals.T], [-self.normals, corner]])

    def field(self, record: Record) -> Any:
        gradient = record.gradient[:, 0] + self.multipliers @ record.gradient[:, 1:][:, self.binds]
        return np.hstack([gradient, record.residual, -record.value[:, 1:][:, self.binds]])

    def nearest(self, z: Any) -> Any:
        x, levels, multipliers = np.split(z, [self.p, self.n], axis=-1)
        return np.concatenate([self.search.nearest(x), levels, np.maximum(multipliers, 0)], -1)

    @cached_property
    def stiffness(self) -> Any:
        """The k of the normal map: the curvature, so that z has one scale on both sides."""
        p, own = self.p, abs(np.diag(self.curvature)).copy()
        force = np.hstack([self.window.gradient[:, 0], self.window.residual])
        least = 0.05 * np.sqrt((force**2).mean(axis=0)) / self.size
        if self.search.loop.space.projection:  # it is Euclidean, and needs one k for all of x
            moves = self.moves[:, :p]
            own[:p] = abs(np.sum(moves * self.rises[:, :p])) / (np.sum(moves**2) or 1)
            least[:p] = np.mean(least[:p] * self.size[:p]) / self.size[:p].max()
        own = _or_one(np.maximum(own, least))
        return np.concatenate([own, _or_one(self.normals**2 @ (1 / own))])

    @cached_property
    def units(self) -> Any:
        effect = abs(self.normals) / (self.stiffness[: self.n] * self.widths)
        return np.concatenate([self.widths, 1 / _or_one(effect.max(axis=1))])

    def verdict(self, blank: Verdict) -> Verdict:
        p, fields = self.p, self.field(self.window)
        z = self.point - fields.mean(axis=0) / self.stiffness
        inside, face = self.nearest(z), self._face(z)
        inverse, flat = self._inverse(face)

        def root(field: Any) -> Any:
            normal_map = field + self.jacobian @ (inside - self.point)
            return z - inverse @ (normal_map + self.stiffness * (z - inside))

        places = np.hstack([self.window.x, self.window.levels])
        noise = fields - (places - self.centre) @ self.jacobian[:, : self.n].T
        noise = (noise - noise.mean(axis=0)) @ inverse.T / np.sqrt(len(noise) * (len(noise) - 1))
        found = root(fields.mean(axis=0) - self._bend())
        best, error = self._reach(found, noise.T @ noise, face)

        # The root is free of the average's lag, and of its bias from bends and from bouncing off a
        # bound. But J is to be trusted only among the iterates, and only to about a fifth.
        x, slack = (
            self.centre[:p],
            1e-3 * np.clip(abs(self.centre), 0.01 * self.size, self.size)[:p],
        )
        among = abs(best - x) <= 3 * self.window.x.std(axis=0) + slack
        if among.all() and not flat.any():
            x, error = (
                np.where(abs(best - x) > 1e-10 * slack, best, x),
                np.hypot(error, (best - x) / 5),
            )

        # F at the average itself shows if the iterates swung too widely for all this.
        fresh = self.field(self.fresh)
        bias = abs(self.nearest(root(fresh.mean(axis=0)))[:p] - x)
        doubt = np.hypot(error, (fresh @ inverse.T).std(axis=0)[:p] / np.sqrt(len(fresh)))
        drift = np.where(bias > SIGNIFICANT * doubt, bias, 0).clip(min=abs(best - x))
        stderr = np.hypot(drift, error)
        # Smoothing may move a parameter's optimum, and the optima of the others with it.
        own = np.diag(inverse)[:p]
        response = (face @ inverse)[:p, :p] / np.where(own == 0, np.inf, own)
        smoothing = np.linalg.norm(response * self.search.blur / 2, axis=1)
        return blank._replace(
            x=x,
            stderr=np.where(flat, np.inf, stderr * (stderr > 1e-13 * self.size[:p])),
            doubts=self._doubts(flat, (drift > 3 * error + slack + smoothing) & ~flat),
            smoothing=smoothing,
        )

    def _bend(self) -> Any:
        """By how much F, averaged over the swinging iterates, exceeds F at their average."""
        spread = np.hstack([self.window.x, self.window.levels]).std(axis=0)
        if not (swinging := spread > _STILL * self.size).any():
            return 0.0
        offset = np.hstack([self.probes.x, self.probes.levels]).mean(axis=0) - self.centre
        rise = self.field(self.probes).mean(axis=0) - self.field(self.fresh).mean(axis=0)
        shrink = np.median((spread / self.widths)[swinging])
        return (rise - self.jacobian[:, : self.n] @ offset) * shrink**2

    def _face(self, z: Any) -> Any:
        """The Jacobian of the projection."""
        h = 1e-9 * np.maximum(abs(z), self.units)
        if self.search.loop.space.projection:
            h[: self.p] = 1e-7 * abs(z[: self.p]).max() or 1e-9
        above, below = self.nearest(z + np.diag(h) * np.array([1, -1])[:, None, None])
        return ((above - below) / (2 * h[:, None])).T

    def _inverse(self, face: Any) -> tuple[Any, Any]:
        """Of the normal map's Jacobian; and the parameters along which that may be singular."""
        slope = self.jacobian @ face + self.stiffness[:, None] * (np.eye(len(face)) - face)
        rows = np.maximum(abs(slope * self.units).max(axis=1), self.stiffness * self.units)
        left, singular, right = np.linalg.svd(slope * self.units / rows[:, None])
        left, right = left / rows[:, None], right.T * self.units[:, None]
        misfit = (self.rises - self.moves @ self.curvature.T) @ left[: self.n]
        leverage = np.linalg.norm(self.regression.T @ (face @ right)[: self.n], axis=0)
        sound = singular > 3 * misfit.std(axis=0) * leverage + 1e-6
        loose = abs(face @ right / self.units[:, None])[: self.p, ~sound] > 0.1
        return right[:, sound] / singular[sound] @ left[:, sound].T, loose.any(axis=1)

    def _reach(self, root: Any, covariance: Any, face: Any) -> tuple[Any, Any]:
        """The projected root, and the standard error that spans its projected 95% range.

        So a bound that barely holds still leaves an error bar.
        """
        p = self.p
        movable = np.linalg.pinv(self.moves[:, :p], rcond=1e-9) @ self.moves[:, :p]
        aims = np.vstack([face[:p], np.pad(movable, ((0, 0), (0, len(root) - p)))])
        aims = np.where(abs(aims) > 1e-6, aims, 0)
        towards = aims @ covariance
        towards *= Z95 / np.sqrt(_or_one(np.sum(towards * aims, axis=1)))[:, None]
        best, *ends = self.nearest(np.vstack([root, root + towards, root - towards]))[:, :p]
        return best, abs(ends - best).max(axis=0) / Z95

    def _doubts(self, flat: Any, drifting: Any) -> tuple[str, ...]:
        def listed(chosen: Any) -> str:
            found = list(compress(self.search.loop.layout.names(), chosen))
            return ", ".join(found[:4]) + ", ..." * (len(found) > 4)

        doubts = []
        if flat.any():
            doubts += [
                f"The objective shows no curvature in {listed(flat)}, so the optimum may be "
                "anywhere. The run is on a plateau or a slope, or many thetas are as good, or the "
                "gradient is too noisy: start elsewhere, give bounds, or raise the batch."
            ]
        if drifting.any():
            doubts += [
                f"The run has not settled in {listed(drifting)}, and the error bar is a rough "
                "guess. Resume it, or change the optimizer's step size."
            ]
        return tuple(doubts)


def _or_one(x: Any) -> Any:
    return np.where(x > 0, x, 1.0)
