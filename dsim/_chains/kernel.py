"""Compiles a chain's `Propagation` into a loop over many lanes, and runs replications on it.

A lane runs one path at a time. A tick advances every lane by one step.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.backends import Devices, Executable, Function, Runner, on_cpu
from .._engine.chunks import Span
from .._engine.moments import shares
from ..estimators._ir.cost import peak_bytes, power_of_two_below, program_work, require_memory
from ..estimators._ir.program import Program, trace
from ..estimators._ir.simplify import simplify
from ..estimators._steps.propagation import Lane, Limits, Propagation

_WIDTH, _ACCELERATOR_WIDTH, _TILE_BYTES = 256, 2**16, 2**26
_TICKS_AT_ONCE = 4  # between two looks at whether any lane has work left
_SLICE_WORK = 2**30  # of one call


def over_lanes(
    function: Callable[[Any, Any], Any], shared: Any, own: Any
) -> tuple[Program, Function]:
    """`function(shared, own)` as a traced program, and as a function for an `Executable`."""
    traced = trace(function, shared, own)
    program, structure = simplify(traced.program), jax.tree.structure(traced.result)

    def mapped(runner: Runner, shared: Any, own: Any) -> Any:
        results = runner.apply(program, jax.tree.leaves(shared), jax.tree.leaves(own))
        return jax.tree.unflatten(structure, results)

    return program, mapped


class ChainKernel:
    """The compiled loop of a chain.

    Lane i runs replications i, i + width, and so on, so that none waits for another's path.

    Attributes:
        work: The cost of one tick of one lane, in additions.
    """

    def __init__(self, propagation: Propagation, shared: Any, devices: Devices) -> None:
        self.propagation, self.blank, self.devices = propagation, propagation.blank(shared), devices
        count = np.int64(0)
        self._example = shared, np.uint64(0), count, Limits(count, count, count, count)
        program, self._tick = over_lanes(
            lambda given, lane: propagation.tick(lane, *given), self._example, self.blank
        )
        each = 2 * peak_bytes(program, lambda var: True)
        cure = "Make the state smaller, or differentiate fewer parameters (`wrt`)."
        require_memory(2 * each, "One step of this chain and method", cure)
        most = _WIDTH if on_cpu(devices) else _ACCELERATOR_WIDTH
        if propagation.kind in ("until", "regenerative"):  # fewer lanes wait less for the last one
            most //= 2
        self.width = max(
            2, power_of_two_below(min(most, _TILE_BYTES * (1 if on_cpu(devices) else 16) / each))
        )
        self.work, self.bytes = program_work(program), each * self.width
        self._example = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self._example
        )
        self._executable: Any = None

    def start(self, first: int, counts: Sequence[int] | Any) -> Lane:
        """New lanes, of which lane i is to run `counts[i]` replications, from `first` + i."""
        width = len(counts)
        lanes = jax.tree.map(lambda x: np.repeat(x[..., None], width, axis=-1), self.blank)
        # The first tick only starts a replication, and takes one off each count.
        return lanes._replace(  # type: ignore[no-any-return]
            replication=first + np.arange(width) - width, left=np.asarray(counts) + 1
        )

    def loop(self, runner: Runner, given: tuple, lanes: Lane) -> tuple[Lane, Array]:
        """Ticks until the lanes are done, one fails, or the allowed ticks are spent.

        Returns the lanes and the number of ticks taken. `given` holds the shared inputs, the key,
        the number of lanes, the limits and the number of ticks allowed.
        """

        def busy(state: tuple[Lane, Array]) -> Array:
            return jnp.any(state[0].left > 0) & ~jnp.any(state[0].fault) & (state[1] < given[-1])

        def tick(_: Array, lanes: Lane) -> Any:
            return self._tick(runner, given[:-1], lanes)

        def some(state: tuple[Lane, Array]) -> tuple[Lane, Array]:
            return lax.fori_loop(0, _TICKS_AT_ONCE, tick, state[0]), state[1] + _TICKS_AT_ONCE

        lanes, passed = lax.while_loop(busy, some, (lanes, jnp.zeros((), int)))
        return lanes, jnp.broadcast_to(passed, lanes.left.shape)

    def compile(self) -> "ChainKernel":
        if not self._executable:
            given, lanes = (*self._example, np.int64(0)), self.start(0, np.zeros(self.width, int))
            self._executable = Executable(self.loop, given, lanes, self.devices)
        return self

    def advance(
        self, shared: Any, key: int, limits: Limits, lanes: Lane, ticks: int
    ) -> tuple[Lane, int]:
        """Calls the compiled `loop`. Returns the lanes and the number of ticks taken."""
        given = shared, np.uint64(key), np.int64(self.width), limits, np.int64(ticks)
        lanes, passed = self._executable(given, lanes)
        return lanes, int(passed.max())

    def slices(
        self, shared: Any, key: int, limits: Limits, span: Span, log: list[Lane] | None = None
    ) -> Iterator[tuple[Lane, Any, int]]:
        """Runs a span of replications in short calls, between which Ctrl-C can act.

        After each call it yields the lanes, the replications assigned to each, and the ticks so
        far.

        `log` gets the lanes after 1, 2, 4, 8... calls, and ends with the latest.
        """
        counts = shares(span[1], self.width)
        lanes, total, calls = self.start(span[0], counts), 0, 0
        ticks = max(_SLICE_WORK // (self.width * (self.work + 1)), 1)
        while lanes.left.any() and not lanes.fault.any():
            lanes, passed = self.advance(shared, key, limits, lanes, ticks)
            if log is not None:
                log[calls.bit_length() :] = [lanes]
            total, calls = total + passed, calls + 1
            yield lanes, counts, total
