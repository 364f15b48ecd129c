"""Carries any method's derivative of one step along a chain, in constant memory.

The `Parts` of a step give three terms. The state's tangent is passed on to the next step. The score
multiplies every later gain (reward). A branch starts a pair of phantom states, whose gains are
subtracted until they merge or stop (Pflug and Thoma). Either each pair is followed in turn while
the path waits, or one pair runs beside the path: when another arises, one of the two survives at
random, and is weighted up.

A lane is one element of a vectorised batch. It runs one replication after another, a step in each
`tick`, and keeps only sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...samplers.streams import splitmix64, to_uniform
from ..rule import Parts

EARLY = (1 / 256, 1 / 16, 1 / 2)  # the first parts of a stationary run, which are also summed apart
PHANTOM_FAULTS = 2**20  # added to the code of a fault in a phantom's step

_SPARE = 2**56  # where the spare uniforms begin among those of a replication
_FEATURED = 3  # how many entries of the state the baseline uses


class Failure(IntEnum):
    """Codes of faults. Those of the step itself are smaller."""

    NOT_FINITE = 2 * PHANTOM_FAULTS
    NEGATIVE_DURATION = auto()
    TOO_LONG = auto()
    PHANTOM_TOO_LONG = auto()
    STATE_DIFFERS = auto()
    TANGENT_DIFFERS = auto()


class Limits(NamedTuple):
    """The bounds of a run, in steps."""

    burn_in: Any  # gains count from here
    end: Any  # a path stops here
    most: Any  # no path or phantom may get this far
    memory: Any  # a stationary run credits a score for once to twice this long


class Outcome(NamedTuple):
    """The result of a step. `gain` holds the rewards, and then the duration if time matters."""

    x: Any
    gain: Any
    done: Any


class Pair(NamedTuple):
    """Two phantom states. The difference of their gains, times `weight`, adds to the derivative."""

    x: Array  # (2, state)
    alive: Array  # (2,)
    t: Array
    weight: Array  # (p,)
    age: Array  # how long there has been a pair, without a break
    branch: Array  # which of this step's branches comes next, if each is followed
    scale: Array  # (p,): the sum of all weights so far, by which to compare parameters


class Sums(NamedTuple):
    """The totals over a lane's replications, for g gains and p parameters."""

    gain: Any  # (segments, g): over the whole run, then over each of `EARLY`
    slope: Any  # (segments, g, p)
    late: Any  # (g, p): what a longer memory would add to the slope
    controls: Any  # (features, p): scores times what was known before them, with mean 0
    watched: Any  # the steps, then the signs, edges and checks of the rule
    longest: Any  # the greatest age of a pair


class Lane(NamedTuple):
    """The state of one lane: its current replication, its phantoms and its totals."""

    replication: Array
    left: Array  # replications, this one included
    t: Array
    x: Array
    dx: Array  # (linked, p)
    stopped: Array
    scores: Array  # (blocks, p)
    block_age: Array
    pair: Pair | None
    sums: Sums
    fault: Array


@dataclass(frozen=True)
class Propagation:
    """A chain under one method. States are flat, and each function first takes the shared inputs.

    Attributes:
        step: (x, dx, t, u, spare) -> the parts of an `Outcome`. With a window of several steps,
            the first step's outcome, then that of the last, whose jumps give the branches.
        plain: (x, t, u) -> an `Outcome`, flat, and a fault.
        home: () -> the first state, and its tangent.
        stops: x -> whether a cycle ends there, if `step` leaves that out.
        dtype: That of the uniforms.
        linked: The indices of the state's entries that have a tangent.
        exact: Whether every pair of phantoms is followed, and not one at random.
    """

    step: Callable[..., Parts]
    plain: Callable[..., tuple[Array, Array]]
    home: Callable[..., tuple[Array, Array]]
    stops: Callable[..., Array] | None
    dtype: Any
    kind: str
    size: int
    linked: tuple[int, ...]
    gains: int
    parameters: int
    uniforms: int
    spare: int
    window: int
    scored: bool
    baseline: bool
    exact: bool

    def blank(self, shared: Any) -> Lane:
        """A lane between two replications, in NumPy. Set its `replication` and `left`."""
        p, stationary = self.parameters, self.kind == "stationary"
        x, dx, count = np.zeros(self.size), np.zeros((len(self.linked), p)), np.zeros((), int)
        u, spare = np.zeros(self.window * self.uniforms), np.zeros(self.spare)
        limits = Limits(count, count, count, count)
        parts = jax.eval_shape(self.step, shared, limits, x, dx, count, u, spare)
        features = jax.eval_shape(self._features, limits, x, count).size
        watched = jax.eval_shape(_watched, parts).shape
        gain = np.zeros((1 + len(EARLY) * stationary, self.gains))
        late = np.zeros((self.gains * (stationary and self.scored), p))
        slope, controls = np.zeros((*gain.shape, p)), np.zeros((features, p))
        sums = Sums(gain, slope, late, controls, np.zeros(watched), count)
        pair: Any = (
            np.stack([x, x]),
            np.zeros(2, bool),
            count,
            np.zeros(p),
            count,
            count,
            np.zeros(p),
        )
        scores = np.zeros((self.scored * (3 if stationary else 1), p))
        pair = Pair(*pair) if parts.weight.size else None
        return Lane._make(
            [count, count, count, x, dx, np.ones((), bool), scores, count, pair, sums, count]
        )

    def tick(self, lane: Lane, shared: Any, key: Array, stride: Array, limits: Limits) -> Lane:
        """The lane after one step of its path and of its phantoms."""
        seed = splitmix64(key, lane.replication)
        u = self._uniforms(seed, lane.t * self.uniforms, self.window * self.uniforms)
        spare = self._uniforms(seed, _SPARE + lane.t * (self.spare + 1), self.spare + 1)
        running = (lane.left > 0) & ~lane.stopped
        if lane.pair:
            # Beside the path, the pair is at the window's last step, and can share its uniforms.
            own = self._uniforms(seed, lane.pair.t * self.uniforms, self.uniforms)
            lane = self._follow(shared, limits, lane, own if self.exact else u[u.size - own.size :])
            running &= ~(self.exact & lane.pair.alive.any())  # type: ignore[union-attr]
        # A lane with nothing to do takes a first step, which is valid whatever its state holds.
        t = jnp.where(running, lane.t, 0)
        parts = self.step(shared, limits, lane.x, lane.dx, t, u, spare[:-1])
        lane = _with_fault(lane, running, parts.aux.fault)
        moves = running
        if lane.pair:
            lane, moves = self._branch(shared, limits, lane, parts, running, spare[-1])
        lane = self._advance(shared, limits, lane, parts, moves)
        lane = lane._replace(t=lane.t + (moves if self.exact else 1))
        return self._renew(shared, stride, lane)

    def _advance(self, shared: Any, limits: Limits, lane: Lane, parts: Parts, moves: Array) -> Lane:
        """The lane after the nominal path's step, which is taken only if `moves`."""
        x, gain, done = self._outcome(shared, parts.value)
        dx, slope = parts.path[np.array(self.linked, int)], parts.path[self.size :][: self.gains]
        sums, scores, age = lane.sums, lane.scores, lane.block_age
        if self.scored:
            score = jnp.where(moves, parts.score, 0)
            known = self._features(limits, lane.x, lane.t)
            sums = sums._replace(controls=sums.controls + jnp.outer(known, score))
            if self.kind == "stationary":
                full = moves & (age >= limits.memory)
                scores = jnp.where(full, jnp.stack([0 * score, scores[0], scores[1]]), scores)
                age = jnp.where(full, 0, age) + moves
                sums = sums._replace(
                    late=sums.late + jnp.where(moves, jnp.outer(gain, scores[2]), 0)
                )
            scores += jnp.where(np.arange(len(scores))[:, None] == 0, score, 0)
            slope += jnp.outer(gain, scores[:2].sum(axis=0))
        counted = self._segments(limits, lane.t) & moves
        sums = _credited(sums, counted, slope)._replace(
            gain=sums.gain + jnp.where(counted[:, None], gain, 0),
            watched=sums.watched + jnp.where(moves, _watched(parts), 0),
        )
        lane = self._checked(shared, limits, lane, Outcome(x, gain, done), dx, moves)
        return lane._replace(
            x=jnp.where(moves, x, lane.x),
            dx=jnp.where(moves, dx, lane.dx),
            stopped=lane.stopped | moves & done,
            scores=scores,
            block_age=age,
            sums=sums,
        )

    def _checked(
        self, shared: Any, limits: Limits, lane: Lane, now: Outcome, dx: Array, moves: Array
    ) -> Lane:
        lane = _with_fault(lane, moves & ~_is_valid(now), Failure.NOT_FINITE)
        if self.kind in ("regenerative", "stationary"):
            lane = _with_fault(lane, moves & (now.gain[-1] < 0), Failure.NEGATIVE_DURATION)
        if self.kind in ("until", "regenerative"):
            lane = _with_fault(
                lane, moves & ~now.done & (lane.t + 1 >= limits.most), Failure.TOO_LONG
            )
        if self.kind == "regenerative":
            (home, tangent), ends = self.home(shared), moves & now.done
            lane = _with_fault(lane, ends & ~_same(now.x, home, 1e-9), Failure.STATE_DIFFERS)
            lane = _with_fault(lane, ends & ~_same(dx, tangent, 1e-9), Failure.TANGENT_DIFFERS)
        return lane

    def _follow(self, shared: Any, limits: Limits, lane: Lane, u: Array) -> Lane:
        """The lane after a step of its pair of phantoms."""
        pair: Any = lane.pair
        values, faults = jax.vmap(self.plain, (None, None, 0, 0, None))(
            shared, limits, pair.x, jnp.where(pair.alive, pair.t, 0), u
        )
        sides = jax.vmap(self._split)(values)
        gain = jnp.where(pair.alive[:, None], sides.gain, 0)
        counted = self._segments(limits, pair.t) & pair.alive.any()
        sums = _credited(lane.sums, counted, jnp.outer(gain[0] - gain[1], pair.weight))
        alive = _apart(sides.x, pair.alive & ~sides.done)
        age = jnp.where(alive.any(), pair.age + 1, 0)

        fault = jnp.where(pair.alive, faults, 0).max()
        lane = _with_fault(lane, fault > 0, PHANTOM_FAULTS + fault)
        overdue = pair.t + 1 >= limits.most
        if self.exact and self.kind == "stationary":  # it would take time in the square of the run
            overdue = age > limits.end // 2
        lane = _with_fault(lane, alive.any() & overdue, Failure.PHANTOM_TOO_LONG)
        return lane._replace(
            pair=pair._replace(x=sides.x, alive=alive, t=pair.t + 1, age=age),
            sums=sums._replace(longest=jnp.maximum(sums.longest, age)),
        )

    def _branch(
        self, shared: Any, limits: Limits, lane: Lane, parts: Parts, running: Array, coin: Array
    ) -> tuple[Lane, Array]:
        """Starts phantoms from the step's branches. Returns the lane, and whether it may step."""
        pair: Any = lane.pair
        values = jnp.stack([parts.first, parts.second], axis=1)[
            ..., -(self.size + self.gains + 1) :
        ]
        new = jax.vmap(jax.vmap(lambda value: self._outcome(shared, value)))(values)
        weight = jnp.where(running, parts.weight, 0)
        alive = jax.vmap(_apart)(new.x, ~new.done) & jnp.any(weight != 0, axis=1, keepdims=True)

        x, alive, weights = (
            jnp.concatenate([old[None], others])
            for old, others in zip(
                (pair.x, pair.alive, pair.weight), (new.x, alive, weight), strict=True
            )
        )
        numbers = np.arange(len(weights))
        if self.exact:
            chosen, boost = jnp.where(running, pair.branch + 1, 0), jnp.ones(())
            moves = running & (chosen == numbers[-1])
            pair = pair._replace(branch=jnp.where(moves, 0, pair.branch + running))
        else:
            pair, moves = pair._replace(scale=pair.scale + abs(weight).sum(axis=0)), running
            sizes = jnp.sum(abs(weights) / (pair.scale + 1e-300), axis=1)
            sizes = jnp.where(alive.any(axis=1), sizes, 0)
            ends = jnp.sum(jnp.where(numbers <= numbers[:, None], sizes, 0), axis=1)
            chosen = jnp.sum(ends[:-1] < coin * ends[-1])
            boost = ends[-1] / (_pick(sizes, chosen) + 1e-300)

        t = lane.t + self.window
        pair = pair._replace(
            x=_pick(x, chosen),
            alive=_pick(alive.astype(int), chosen) > 0,
            t=jnp.where(chosen > 0, t, pair.t),
            weight=_pick(weights, chosen) * boost,
        )
        at_once = jnp.sum((new.gain[:, 0] - new.gain[:, 1])[..., None] * weight[:, None], axis=0)
        sums = _credited(lane.sums, self._segments(limits, t - 1) & moves, at_once)
        return lane._replace(pair=pair, sums=sums), moves

    def _renew(self, shared: Any, stride: Array, lane: Lane) -> Lane:
        """Starts the next replication, once the path and its phantoms have stopped."""
        over = (lane.left > 0) & lane.stopped
        if lane.pair:
            over &= ~lane.pair.alive.any()
        fresh: dict[str, Any] = {
            "t": 1 - self.window,
            "x": self.home(shared)[0],
            "dx": 0,
            "scores": 0,
            "block_age": 0,
        }
        fresh = {name: jnp.where(over, new, getattr(lane, name)) for name, new in fresh.items()}
        return lane._replace(
            replication=lane.replication + over * stride,
            left=lane.left - over,
            stopped=lane.stopped & ~over,
            **fresh,
        )

    def _uniforms(self, seed: Array, first: Array, count: int) -> Array:
        return to_uniform(splitmix64(seed, first + np.arange(count)), self.dtype)

    def _split(self, value: Array) -> Outcome:
        end = self.size + self.gains
        return Outcome(value[: self.size], value[self.size : end], value[end] > 0)

    def _outcome(self, shared: Any, value: Array) -> Outcome:
        now = self._split(value)
        return now._replace(done=self.stops(shared, now.x)) if self.stops else now

    def _segments(self, limits: Limits, t: Array) -> Array:
        """Which of the sums take what happens at step t."""
        if self.kind != "stationary":
            return jnp.ones(1, bool)
        return t < limits.burn_in + jnp.ceil((limits.end - limits.burn_in) * np.array([1, *EARLY]))

    def _features(self, limits: Limits, x: Array, t: Array) -> Array:
        """The regressors on which the baseline predicts future gains. The first is a constant."""
        if not self.baseline:
            return jnp.ones(int(self.scored))
        z = jnp.nan_to_num(x[:_FEATURED], posinf=0, neginf=0)
        one, left = jnp.ones(1), jnp.asarray(limits.end - t, float)[None]
        if self.kind == "horizon":
            return jnp.concatenate([one, left, z, z * left, z * z, left * left])
        return jnp.concatenate([one, z, z * z]) * (t >= limits.burn_in - limits.memory)


def _watched(parts: Parts) -> Array:
    aux = parts.aux
    return jnp.array([jnp.asarray(x, float) for x in (1, *aux.signs, *aux.edges, *aux.checks)])


def _credited(sums: Sums, segments: Array, slope: Array) -> Sums:
    return sums._replace(slope=sums.slope + jnp.where(segments[:, None, None], slope, 0))


def _with_fault(lane: Lane, fails: Array, code: Any) -> Lane:
    code = int(code) if isinstance(code, Failure) else code
    return lane._replace(fault=jnp.where(fails & (lane.fault == 0), code, lane.fault))


def _is_valid(now: Outcome) -> Array:
    """Whether the gain is finite and the state has no NaN. An event time may be infinite."""
    return jnp.isfinite(now.gain).all() & ~jnp.isnan(now.x).any()


def _same(a: Array, b: Array, tolerance: float) -> Array:
    return jnp.all((a == b) | (abs(a - b) < tolerance * (abs(a) + abs(b))))


def _apart(x: Array, alive: Array) -> Array:
    """Which of two phantoms go on: neither, once they have merged."""
    return alive & ~(alive.all() & _same(x[0], x[1], 1e-12))


def _pick(rows: Array, chosen: Array) -> Array:
    """rows[chosen], in a form that vectorises over lanes."""
    wanted = jnp.expand_dims(np.arange(len(rows)) == chosen, range(1, rows.ndim))
    return jnp.sum(jnp.where(wanted, rows, 0), axis=0)
