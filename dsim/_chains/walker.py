"""Compiles a walk into a loop over ticks of many lanes, and runs tiles of replications on it."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.cost import peak_bytes, power_of_two_below, program_work, require_memory
from .._engine.kernel import compiled
from .._engine.lanes import Lanes
from ..estimators.program import Program, trace
from ..estimators.simplify import simplify
from ..estimators.walks import Lane, Limits, Walk

_WIDTH, _ACCELERATOR_WIDTH, _TILE_BYTES = 256, 2**14, 2**26
_TICKS_AT_ONCE = 4  # between two looks at whether any lane has work left
_SLICE_WORK = 2**30  # between two looks at Ctrl-C


def over_lanes(
    function: Callable[[Any, Any], Any], shared: Any, own: Any
) -> tuple[Program, Callable]:
    """`function(shared, own)`, for an `own` whose leaves have a last axis of lanes."""
    traced = trace(function, shared, own)
    program, count = simplify(traced.program), len(jax.tree.leaves(own))
    structure: Any = jax.tree.structure(traced.result)

    def mapped(shared: Any, own: Any) -> Any:
        leaves = jax.tree.leaves(own)
        lanes = Lanes(program, leaves[0].shape[-1], own=count)
        return structure.unflatten(lanes.on(jax.tree.leaves(shared), leaves))

    return program, mapped


class Walker:
    """Lane i runs replications i, i + width, and so on, so that none waits for another's path.

    Attributes:
        work: Of one tick of one lane, in additions.
    """

    def __init__(self, walk: Walk, shared: Any) -> None:
        self.walk, self.blank = walk, walk.blank(shared)
        count = np.int64(0)
        self._example = shared, np.uint64(0), count, Limits(count, count, count, count)
        program, self._tick = over_lanes(
            lambda given, lane: walk.tick(lane, *given), self._example, self.blank
        )
        each = 2 * peak_bytes(program, lambda var: True)
        cure = "Make the state smaller, or differentiate fewer parameters (`wrt`)."
        require_memory(2 * each, "One step of this chain and method", cure)
        most = _WIDTH if jax.default_backend() == "cpu" else _ACCELERATOR_WIDTH
        if walk.kind in ("until", "regenerative"):  # fewer lanes wait less for the last one
            most //= 2
        self.width = max(2, power_of_two_below(min(most, _TILE_BYTES / each)))
        self.work, self.bytes = program_work(program), each * self.width
        self._example = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self._example
        )
        self._compiled: Any = None

    def start(self, first: int, counts: Sequence[int] | Any) -> Lane:
        """Lanes that are to run so many replications each, from number `first`."""
        width = len(counts)
        lanes = jax.tree.map(lambda x: np.repeat(x[..., None], width, axis=-1), self.blank)
        # The first tick only starts a replication, and takes one off each count.
        return lanes._replace(  # type: ignore[no-any-return]
            replication=first + np.arange(width) - width, left=np.asarray(counts) + 1
        )

    def loop(
        self, shared: Any, key: Array, limits: Limits, lanes: Lane, ticks: Array
    ) -> tuple[Lane, Array]:
        """Until the lanes are done, one fails, or `ticks` have passed; and how many did pass."""
        given = shared, key, jnp.asarray(lanes.left.shape[0], int), limits

        def busy(state: tuple[Lane, Array]) -> Array:
            return jnp.any(state[0].left > 0) & ~jnp.any(state[0].fault) & (state[1] < ticks)

        def some(state: tuple[Lane, Array]) -> tuple[Lane, Array]:
            lanes = lax.fori_loop(0, _TICKS_AT_ONCE, lambda _, x: self._tick(given, x), state[0])
            return lanes, state[1] + _TICKS_AT_ONCE

        return lax.while_loop(busy, some, (lanes, jnp.zeros((), int)))

    def compile(self) -> "Walker":
        if not self._compiled:
            shared, key, ticks, limits = self._example
            lanes = self.start(0, np.zeros(self.width, int))
            self._compiled = compiled(jax.jit(self.loop).lower(shared, key, limits, lanes, ticks))
        return self

    def advance(
        self, shared: Any, key: int, limits: Limits, lanes: Lane, ticks: int
    ) -> tuple[Lane, int]:
        with jax.enable_x64(True):  # the setting belongs to one thread
            lanes, passed = self._compiled(shared, np.uint64(key), limits, lanes, np.int64(ticks))
        return jax.tree.map(np.asarray, lanes), int(passed)

    def tile(
        self, shared: Any, key: int, limits: Limits, span: tuple[int, int], halt: threading.Event
    ) -> tuple[Lane, Any, int]:
        """The lanes after a span of replications, how many each ran, and the ticks that it took."""
        counts = span[1] // self.width + (np.arange(self.width) < span[1] % self.width)
        lanes, total = self.start(span[0], counts), 0
        ticks = max(_SLICE_WORK // (self.width * (self.work + 1)), 1)
        while lanes.left.any() and not (lanes.fault.any() or halt.is_set()):
            lanes, passed = self.advance(shared, key, limits, lanes, ticks)
            total += passed
        return lanes, counts, total
