"""The compiled part of a search: a block of steps, for many runs at once."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ._checks import check_optimizer
from ._layout import Layout
from ._multipliers import Duals, lagrangian, restraint
from ._oracle import Oracle, Query, Sample
from ._region import Region, Space
from ._steps import FIRST_SCALE, SCALE_OF_ZERO, memory, self_tuning

GROWTH_LIMIT = 1e12
_MOST_STEPS, _MOST_NUMBERS = 256, 2**20  # of a block


class Failure(IntEnum):
    """The loop's own codes. Those of the oracle are positive."""

    VALUE = -1
    GRADIENT = -2
    UPDATE = -3
    GROWTH = -4


class State(NamedTuple):
    """Of one run."""

    x: Array
    levels: Array
    key: Array  # the data of a threefry key
    size: Array  # the largest that each entry of x has been
    limit: Array  # beyond this size, the run has diverged
    origin: Array  # the first levels
    pull: Array  # the running mean of minus the gradient
    optimizer: Any
    tracker: Any  # the optimiser of the levels
    duals: Duals


class Record(NamedTuple):
    """Of one step: where the oracle was asked, and its answer."""

    x: Any
    levels: Any
    multipliers: Any
    value: Any
    gradient: Any
    residual: Any


class Block(NamedTuple):
    """What to do next. With `probing`, the oracle is asked at `points` and the state is kept."""

    step: Any
    length: Any
    alive: Any  # (runs,)
    numbers: Any  # (capacity,): each step's place in the run's stream of keys
    probing: Any
    valuing: Any
    points: Any  # (capacity, runs, p + r)


def _each_run(function: Callable[..., Any], runs: int) -> Callable[..., Any]:
    """`vmap`; but one run compiles sooner, and runs faster, without it."""

    def single(*arguments: Any) -> Any:
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], arguments)))

    return single if runs == 1 else jax.vmap(function)


def _interruptible(jitted: Any) -> Callable[..., Any]:
    """The same function, first compiled on another thread so that this one hears Ctrl-C."""
    compiled = False

    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if not compiled:
            pool = ThreadPoolExecutor(1)
            done = pool.submit(jax.enable_x64(True)(jitted.lower(*arguments).compile))
            pool.shutdown(wait=False)
            compiled = bool(done.result())
        return jitted(*arguments)

    return call


class Loop:
    """It holds no numbers of a search, so that many can share its compiled code."""

    def __init__(
        self,
        oracle: Oracle,
        space: Space,
        optimizer: optax.GradientTransformation | None,
        *,
        constraints: int,
        runs: int,
        compiler_options: dict[str, Any] | None = None,
    ) -> None:
        if optimizer is not None:
            optimizer = check_optimizer(optimizer, space.layout.tree(np.ones(space.layout.size)))
        self.oracle, self.space, self.layout = oracle, space, space.layout
        self.optimizer, self.constraints, self.runs = optimizer, constraints, runs
        each = runs * self.layout.size * (2 + constraints)
        self.capacity = int(np.clip(_MOST_NUMBERS // each // 2 * 2, 2, _MOST_STEPS))
        self.pace = 2  # steps in a block; it follows the clock, and changes no result
        self.start = jax.jit(_each_run(self._start, runs))
        self.advance = _interruptible(jax.jit(self._advance, compiler_options=compiler_options))

    def _start(self, x: Array, levels: Array, spread: Array, key: Array, width: Array) -> State:
        unknown = abs(x).max() if self.space.projection else 0.0
        unknown = jnp.where(unknown > 0, unknown, jnp.where(width > 0, jnp.minimum(width, 1), 1))
        size = jnp.where(x == 0, SCALE_OF_ZERO * unknown, abs(x))
        scale = jnp.where(x == 0, size, FIRST_SCALE * size)
        optimizer = (self.optimizer or self_tuning(scale)).init(self.layout.tree(x))
        tracker = self_tuning(spread).init(jnp.zeros_like(levels)) if levels.size else None
        rows = 1 + self.constraints
        duals = Duals.of(Sample(jnp.zeros(rows), jnp.zeros((rows, x.size)), None, None))
        limit = GROWTH_LIMIT * jnp.maximum(size, 1)
        return State(x, levels, key, size, limit, levels, 0 * x, optimizer, tracker, duals)

    def _step(
        self, data: Any, region: Region, step: Array, block: Block, state: State, key: Array
    ) -> tuple[State, Record, Array]:
        x, levels, span = state.x, state.levels, memory(step)
        asked = region.low, region.high, block.probing, block.valuing
        query = Query(x, levels, _key(key), step, state.size, *asked)
        sample = self.oracle(data, query)

        gradient, multipliers, duals = sample.gradient[0], jnp.zeros(0), state.duals
        if self.constraints:
            duals = _where(step == 0, Duals.of(sample), duals)
            gradient, multipliers, duals = lagrangian(duals, sample, state.size, span)

        # The optimiser sees only the face that x is on. Else one that scales each entry on its own,
        # as Adam does, would come to rest where its step, not the gradient, is normal to the face.
        pull = jnp.where(step == 0, -gradient, state.pull)
        along = region.tangent(x, pull, state.size)
        tree = self.layout.tree
        update, optimizer = optax.with_extra_args_support(self.optimizer or self_tuning()).update(
            tree(along(gradient)), state.optimizer, tree(x), value=sample.value[0]
        )
        move = along(self.layout.flat(update, "The optimizer's update"))
        if self.constraints:
            move *= restraint(duals, move, state.size)
        moved = region.nearest(x + move)
        shift, tracker = sample.residual, state.tracker
        if levels.size:
            shift, tracker = self_tuning().update(shift, tracker, levels - state.origin)

        failures = (
            (sample.fault != 0, sample.fault),
            (~jnp.isfinite(sample.value).all(), Failure.VALUE.value),
            (~jnp.isfinite(sample.gradient).all(), Failure.GRADIENT.value),
            (jnp.isnan(moved).any(), Failure.UPDATE.value),
            ((abs(moved) > state.limit).any(), Failure.GROWTH.value),
        )
        code = jnp.select([met for met, _ in failures], [code for _, code in failures])
        after = state._replace(
            x=moved,
            levels=levels + shift,
            size=jnp.maximum(state.size, abs(moved)),
            pull=pull - (gradient + pull) / (2 * span),
            optimizer=optimizer,
            tracker=tracker,
            duals=duals,
        )
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
        return after, Record(x, levels, multipliers, *sample[:3]), code

    def _advance(
        self, data: Any, low: Array, high: Array, state: State, block: Block
    ) -> tuple[State, Array, Array, Array]:
        """Stops before a step at which a run fails.

        Returns the state, a row for each step and run, the number of steps, and each run's code.
        """
        region, p = self.space.region(low, high), self.layout.size

        def keys_at(number: Array) -> Array:
            return jax.random.key_data(
                jax.vmap(jax.random.fold_in, (0, None))(_key(state.key), number)
            )

        keys = jax.vmap(keys_at)(block.numbers)

        def turn(now: tuple) -> tuple:
            done, state, rows, _ = now
            # A run that has failed follows another, since it may be slow to fail again.
            point = jnp.hstack([state.x, state.levels])
            if self.runs > 1:
                point = _where(block.alive, point, point[block.alive.argmax()])
            point = jnp.where(block.probing, block.points[done], point)
            asked = state._replace(x=point[:, :p], levels=point[:, p:])
            number = block.step + done * ~block.probing
            step = functools.partial(self._step, data, region, number, block)
            after, record, codes = _each_run(step, self.runs)(asked, keys[done])
            record = record._replace(x=jnp.where(block.probing, record.x, state.x))
            row = jnp.concatenate([x.reshape(self.runs, -1) for x in record], axis=1)
            row = jnp.where(codes[:, None] > 0, jnp.nan, row)
            codes = jnp.where(block.alive & ~block.probing, codes, 0)
            moves = block.alive & ~block.probing & ~codes.any()
            return done + ~codes.any(), _where(moves, after, state), rows.at[done].set(row), codes

        width = sum(map(int, map(np.prod, self._shapes(state.levels.shape[1]))))
        rows = jnp.zeros((self.capacity, self.runs, width))
        done, state, rows, codes = lax.while_loop(
            lambda now: (now[0] < block.length) & ~now[3].any(),
            turn,
            (jnp.array(0), state, rows, jnp.zeros(self.runs, int)),
        )
        return state, rows, done, codes

    def _shapes(self, levels: int) -> tuple[tuple[int, ...], ...]:
        p, k = self.layout.size, self.constraints
        return (p,), (levels,), (k,), (1 + k,), (1 + k, p), (levels,)

    def record(self, rows: Any, levels: int) -> Record:
        """Rows of `advance`, taken apart along their last axis."""
        return Layout(_RECORD, self._shapes(levels)).tree(rows)  # type: ignore[no-any-return]


_RECORD = jax.tree.structure(Record(*range(len(Record._fields))))


def _key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def _where(condition: Array, new: Any, old: Any) -> Any:
    """`condition` lines up with the first axes."""

    def choose(x: Array, y: Array) -> Array:
        extra = range(condition.ndim, x.ndim)
        return x if x is y else jnp.where(jnp.expand_dims(condition, extra), x, y)

    return jax.tree.map(choose, new, old)
