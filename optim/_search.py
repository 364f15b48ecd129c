"""A search as the host sees it: its state, its history, and how to take it further."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._display.progress import progress_bar
from ._loop import GROWTH_LIMIT, Block, Failure, Loop, Record, State

MOST_STEPS = 2**31  # later places in a run's stream of keys are for fresh samples
_BLOCK_SECONDS = 0.2
_FIRST_CHECK, _CLUSTER_PACE = 256, 64
_FIRST_REVIEW = 4

_NOT_FINITE = "NaN or infinite. If the model is undefined there, keep theta away with `bounds`."
_CAUSES = {
    Failure.VALUE: f"The objective or a constraint is {_NOT_FINITE}",
    Failure.GRADIENT: f"The objective is finite, but its gradient is {_NOT_FINITE}",
    Failure.UPDATE: "The gradient is finite, but the optimizer or the projection returned NaN.",
    Failure.GROWTH: (
        f"A parameter grew over {GROWTH_LIMIT:.0e} times. The objective has no optimum in that "
        "direction (give `bounds`), or the optimizer's steps are too large."
    ),
}


class End(NamedTuple):
    """How a run failed."""

    step: int  # of its last good iterate
    stopped: str
    reason: str


@dataclass(frozen=True)
class Search:
    """Some runs, all after the same number of steps. Going on makes a new one.

    Attributes:
        data: For the oracle.
        target: The number of steps that was asked for.
        history: The rows of each block.
        best: For each run, the best x and levels that a review has seen.
        returned: For each run, the step at which it last went back there, or 0.
        blur: Over how far to each side the oracle smooths the objective, in each parameter.
        reviewed: The step of the last review.
    """

    loop: Loop
    data: Any
    low: Any
    high: Any
    state: State
    ends: tuple[End | None, ...]
    best: Any
    returned: Any
    blur: Any = 0.0
    reviewed: int = 0
    step: int = 0
    target: int = 0
    history: tuple[Any, ...] = ()

    @classmethod
    def at(
        cls, loop: Loop, data: Any, bounds: tuple, x: Any, keys: Any, levels: Any, spread: Any
    ) -> "Search":
        """Each array has a row for each run. `spread` says how far the levels may be off."""
        width = np.broadcast_to(bounds[1] - bounds[0], x.shape)
        state = loop.start(x, levels, spread, keys, width)
        ends, best, returned = (None,) * loop.runs, np.hstack([x, levels]), np.zeros(len(x), int)
        return cls(loop, data, bounds[0], bounds[1], state, ends, best, returned)

    @property
    def windows(self) -> list[slice]:
        """The steps that each run averages: the later half of those since it last went back."""
        firsts = np.minimum((self.returned + self.step) // 2, self.step - 1)
        return [slice(first, None) for first in firsts]

    def averages(self, record: Record) -> Any:
        """Of x and the levels over each run's window. Exact where one is constant."""
        places = np.concatenate([record.x, record.levels], axis=-1)
        parts = (places[window, run] for run, window in enumerate(self.windows))
        return np.array([x[-1] + (x - x[-1]).mean(axis=0) for x in parts])

    def affords(self, answers: int) -> bool:
        """Whether so many answers of the oracle would take a moment only."""
        return answers <= self.loop.pace

    def nearest(self, points: Any) -> Any:
        return self.loop.space.nearest(points, self.low, self.high)

    def record(self) -> Record:
        """With axes for the steps and the runs."""
        return self.loop.record(np.concatenate(self.history), self.state.levels.shape[1])

    def ask(self, points: Any, numbers: Any, valuing: bool = False) -> Record:
        """The oracle's answers at (count, runs, p + r) points, NaN where it fails.

        Equal `numbers` give common random numbers. No step ever uses them. With `valuing`, the
        gradients are not to be used.
        """
        rows, done = [], 0
        while done < len(points):
            part = slice(done, done + min(self.loop.pace, self.loop.capacity))
            rows.append(self._block(len(points[part]), points[part], numbers[part], valuing)[1])
            done = part.stop
        return self.loop.record(np.concatenate(rows), self.state.levels.shape[1])

    def advanced(self, steps: int) -> tuple["Search", Any]:
        """After at most one block; and the code of each run that could not take its next step."""
        state, rows, codes = self._block(min(steps, self.loop.capacity))
        history = (*self.history, rows)
        return replace(self, state=state, step=self.step + len(rows), history=history), codes

    def ended(self, run: int, code: int, explain: Callable[[int], str]) -> "Search":
        cause = explain(code) if code > 0 else _CAUSES[Failure(code)]
        x = np.array2string(np.asarray(self.state.x)[run], precision=6, threshold=8)
        stopped = "diverged" if code == Failure.GROWTH else "failed"
        last = self.step if code in (Failure.UPDATE, Failure.GROWTH) else max(self.step - 1, 0)
        end = End(last, stopped, f"The run {stopped} after {self.step:,} steps, at {x}. {cause}")
        return replace(self, ends=(*self.ends[:run], end, *self.ends[run + 1 :]))

    def _block(
        self, length: int, points: Any = None, numbers: Any = None, valuing: bool = False
    ) -> tuple[State, Any, Any]:
        capacity, probing = self.loop.capacity, points is not None
        shape = capacity, self.loop.runs, self.loop.layout.size + self.state.levels.shape[1]
        places = MOST_STEPS + numbers if probing else self.step + np.arange(capacity)
        block = Block(
            np.int64(self.step),
            np.int64(length),
            np.array([end is None for end in self.ends]),
            np.resize(places, capacity).astype(np.uint32),
            np.bool_(probing),
            np.bool_(valuing),
            np.resize(points, shape) if probing else np.zeros(shape),
        )
        began = time.perf_counter()
        state, rows, done, codes = self.loop.advance(
            self.data, self.low, self.high, self.state, block
        )
        rate = int(done.block_until_ready()) / (time.perf_counter() - began)
        # All hosts must take the same blocks, whatever their clocks.
        alone = jax.process_count() == 1
        self.loop.pace = max(1, int(rate * _BLOCK_SECONDS)) if alone else _CLUSTER_PACE
        if len(rows.devices()) > 1:  # placed otherwise than the first state, it would compile anew
            state = jax.device_get(state)
        return state, np.asarray(rows)[: int(done)].copy(), np.asarray(codes)


def _give_up(search: Search, run: int, code: int) -> Search:
    return search.ended(run, code, str)


def run(
    search: Search,
    progress: bool | None,
    review: Callable[[Search], Search],
    precise: Callable[[Search], bool] | None = None,
    on_failure: Callable[[Search, int, int], Search] = _give_up,
) -> tuple[Search, str]:
    """Goes on to the target, and says why it stopped.

    Args:
        review: Asked whenever the number of steps has doubled, for the search to go on with.
        precise: Asked likewise, whether to stop.
        on_failure: Gets a run and its code, and ends that run or mends the oracle.
    """
    bar = progress_bar(progress, initial=search.step, total=search.target, unit=" steps")
    search.loop.pace = 2  # with other data, a step may take far longer than it last did
    try:
        while search.step < search.target and not all(search.ends):
            before = search.step
            if before >= max(_FIRST_REVIEW, 2 * search.reviewed):
                search = replace(review(search), reviewed=before)
            check = max(_FIRST_REVIEW, 2 * search.reviewed)
            search, codes = search.advanced(
                min(search.loop.pace, min(search.target, check) - before)
            )
            for failed in np.flatnonzero(codes):
                search = on_failure(search, int(failed), int(codes[failed]))
                if not search.ends[failed]:
                    break  # the others get a try with the new oracle
            bar.update(search.step - before)
            if precise and search.step == check >= _FIRST_CHECK and precise(search):
                return search, "tolerance"
    except KeyboardInterrupt:
        if not search.step:
            raise
        return search, "interrupt"
    finally:
        bar.close()
    return search, "steps"


def keys_of(keys: Sequence[int]) -> Any:
    """64-bit integers as the data of threefry keys."""
    return np.array([divmod(key, 2**32) for key in keys], np.uint32)


def integer_of(key: jax.Array) -> jax.Array:
    high, low = jax.random.key_data(key).astype(np.uint64)
    return high << np.uint64(32) | low  # type: ignore[no-any-return]
