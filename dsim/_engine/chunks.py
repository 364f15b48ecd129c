"""Shares spans of replications among threads. The spans, and so the answer, depend on no clock."""

import collections
import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol, TypeVar

from .._display.progress import progress_bar
from ..estimators._ir.cost import memory_limit, power_of_two_below
from .backends import Devices, on_cpu
from .halting import workers

S = TypeVar("S")
T = TypeVar("T")
Span = tuple[int, int]  # the first of some replications, and how many they are

_LEAST_WORK, _MOST_WORK = 2**25, 2**31  # of a chunk: from milliseconds to a fraction of a second
_LEAST_TILES = 128  # merging the moments of a chunk takes as long as running a few
_ACCELERATED = 64  # how many times more work a chunk gets on a GPU


class Sized(Protocol):
    """What the engine needs to know of a kernel to share out its work."""

    work: int
    width: int
    bytes: int
    devices: Devices


@contextlib.contextmanager
def chunks(
    task: Callable[[Span], T],
    kernels: Sequence[Sized],
    total: int,
    streams: int,
    progress: bool | None,
    spans: Iterable[Span] | None = None,
) -> Iterator[Iterator[tuple[Span, T]]]:
    """A context that gives (span, `task(span)`) for consecutive spans, in order."""
    threads = _threads(kernels)
    bar = progress_bar(progress, total=total * streams, unit=" replications", unit_scale=True)

    def results(spans: Iterable[Span]) -> Iterator[tuple[Span, T]]:
        coming = iter(spans)
        first = list(itertools.islice(coming, 2))
        # Hosts must make the same calls in the same order, so there no thread may run ahead.
        schedule = in_turn if kernels[0].devices or len(first) == 1 else in_threads
        for span, result in schedule(itertools.chain(first, coming)):
            yield span, result
            bar.update(span[1] * streams)

    def in_turn(spans: Iterable[Span]) -> Iterator[tuple[Span, T]]:
        return ((span, task(span)) for span in spans)

    def in_threads(spans: Iterable[Span]) -> Iterator[tuple[Span, T]]:
        submitted = ((span, pool.submit(task, span)) for span in spans)
        ahead = collections.deque(itertools.islice(submitted, 2 * threads))
        while ahead:
            span, future = ahead.popleft()
            yield span, future.result()
            ahead.extend(itertools.islice(submitted, 1))

    with workers(threads) as pool, contextlib.closing(bar):
        yield results(spans or spans_for(kernels, total, streams))


def accumulate(
    parts: contextlib.AbstractContextManager[Iterator[tuple[Span, T]]],
    merge: Callable[[S | None, Span, T], S | None],
    enough: Callable[[S], bool] = lambda so_far: False,
    salvage: Callable[[], S | None] = lambda: None,
) -> tuple[S, str]:
    """The run loop: merges the `chunks` in order. Returns their total, and why the run ended.

    `merge` gets and gives `None` until there is a result worth keeping. If Ctrl-C comes before
    that, `salvage` may give one from the unfinished work.
    """
    so_far: S | None = None
    try:
        with parts as results:
            for span, result in results:
                so_far = merge(so_far, span, result)
                if so_far is not None and enough(so_far):
                    return so_far, "tolerance"
    except KeyboardInterrupt:
        if (kept := salvage() if so_far is None else so_far) is None:
            raise
        return kept, "interrupt"
    assert so_far is not None
    return so_far, "n"


def spans_for(
    kernels: Sequence[Sized], total: int, streams: int, tolerant: bool = False
) -> Iterator[Span]:
    """Yields spans that cover `total` replications.

    With a tolerance they grow with what is done, so that a long run overshoots by an eighth.
    """
    width, devices, start = max(kernel.width for kernel in kernels), kernels[0].devices, 0
    each = (
        streams
        * sum(kernel.work + 1 for kernel in kernels)
        / (1 if on_cpu(devices) else _ACCELERATED)
    )
    tiles = _LEAST_TILES / (4 if tolerant else 1) / streams
    least = max(_LEAST_WORK / each, min(tiles * width, total / 8))
    while start < total:
        most = _MOST_WORK * max(len(devices), 1) / each
        count = power_of_two_below(
            max(width, min(max(least, start / 8 if tolerant else total / 32), most))
        )
        yield start, min(count, total - start)
        start += count


def _threads(kernels: Sequence[Sized]) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, int(memory_limit() / max(kernel.bytes for kernel in kernels))))
