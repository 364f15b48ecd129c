"""Runs kernels in chunks, on all cores. The chunks, and so the answer, depend on no clock."""

import collections
import contextlib
import functools
import itertools
import math
import numbers
import operator
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from .._arguments import check_count, check_devices, check_dtype, check_seed
from .._cost import memory_limit, power_of_two_below
from ..optim._display.progress import progress_bar
from ..samplers.streams import SOBOL_BITS, subkey
from .backends import Devices, on_cpu
from .kernel import Kernel
from .moments import Floats, Moments

T = TypeVar("T")

SAMPLINGS = ("mc", "antithetic", "sobol")
DEFAULT_N, DEFAULT_CAP = 100_000, 100_000_000
SECTIONS, _SCRAMBLES = 128, 32
_LEAST_WORK, _MOST_WORK = 2**25, 2**30  # of a chunk: from milliseconds to a fraction of a second
_LEAST_TILES = 128  # merging the moments of a chunk takes as long as running a few
_COARSE, _COARSE_JUMPS = 2e-7, 1e-4  # relative errors in float32; where jumps must be located
_ACCELERATED = 64  # how many times more work a chunk gets on a GPU


@dataclass(frozen=True)
class Budget:
    """How many replications to run, on which uniforms, and where."""

    n: int
    key: int
    sampling: str = "mc"
    rtol: float | None = None
    atol: float | None = None
    progress: bool | None = False
    devices: Devices = ()
    dtype: Any = np.float64

    @classmethod
    def checked(
        cls,
        n: Any,
        seed: Any,
        sampling: Any,
        rtol: Any,
        atol: Any,
        progress: Any,
        devices: Any,
        dtype: Any,
        least: int = 2,
    ) -> "Budget":
        if sampling not in SAMPLINGS:
            raise ValueError(f"sampling must be one of {SAMPLINGS}, but is {sampling!r}.")
        for name, value in (("rtol", rtol), ("atol", atol)):
            if value is not None and not (
                isinstance(value, numbers.Real) and 0 <= float(value) < math.inf
            ):
                raise ValueError(f"{name} must be a positive number or None, but is {value!r}.")
        tolerant = rtol is not None or atol is not None
        if tolerant and not (rtol or atol):
            raise ValueError("No interval has a width of 0. Make rtol or atol positive.")
        if n is None:
            n = DEFAULT_CAP if tolerant else DEFAULT_N
        least *= 2 if sampling == "antithetic" and least > 1 else 1
        place = check_devices(devices), check_dtype(dtype)
        return cls(check_count(n, least), check_seed(seed), sampling, rtol, atol, progress, *place)

    def precision(self) -> contextlib.AbstractContextManager:
        """In it, models are traced in `dtype`, whatever the user's JAX settings."""
        return jax.enable_x64(self.dtype == np.float64)  # type: ignore[no-any-return]

    def with_rounding(self, estimate: Any, stderr: Any, method: str = "") -> Any:
        """In float32, a standard error also allows for the rounding that no n averages away."""
        if self.dtype == np.float64:
            return stderr
        return np.hypot(
            stderr, estimate * (_COARSE_JUMPS if "spa" in method or "glr" in method else _COARSE)
        )

    def aside(self, n: int, purpose: int) -> "Budget":
        """For a quiet run of its own, on uniforms that no estimate uses."""
        key = subkey(self.key ^ 2**63, purpose)
        return Budget(n, key, devices=self.devices, dtype=self.dtype)

    @property
    def tolerant(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def allowed(self, estimate: Floats) -> Floats:
        """Half of the widest interval that meets the tolerance."""
        return (self.atol or 0) + (self.rtol or 0) * abs(estimate)

    @property
    def streams(self) -> tuple[list[int], int]:
        """The key of each independent stream, and the replications to take from each."""
        if self.sampling != "sobol":
            return [self.key], self.n - self.n % 2 * (self.sampling == "antithetic")
        points = min(power_of_two_below(self.n / _SCRAMBLES), 2**SOBOL_BITS)
        return [subkey(self.key, i) for i in range(self.n // points)], points


@dataclass(frozen=True)
class Tally:
    """The moments of a kernel's columns so far, and each independent stream's mean."""

    pooled: Moments
    means: Floats

    @classmethod
    def of(cls, streams: Sequence[Moments]) -> "Tally":
        return cls(functools.reduce(operator.add, streams), np.array([s.mean for s in streams]))

    def __getitem__(self, columns: Any) -> "Tally":
        return Tally(self.pooled[columns], self.means[:, columns])

    def __add__(self, other: "Tally") -> "Tally":
        pooled = self.pooled + other.pooled
        share = other.pooled.count / pooled.count
        return Tally(pooled, self.means + (other.means - self.means) * share)

    @property
    def dof(self) -> int:
        return (len(self.means) if len(self.means) > 1 else self.pooled.count) - 1

    @property
    def stderr(self) -> Floats:
        if len(self.means) > 1:
            return (self.means - self.means[0]).std(axis=0, ddof=1) / math.sqrt(len(self.means))
        return np.sqrt(self.pooled.variance / self.pooled.count)

    @property
    def most_sections(self) -> int:
        lanes = power_of_two_below(min(self.pooled.count, len(self.pooled.counts), SECTIONS))
        return len(self.means) if len(self.means) > 1 else lanes

    def errors(self, sections: int) -> Floats:
        """What each of some independent sections adds to the error of the means, as a last axis.

        They are the streams if there are several, and else take turns to get replications.
        """
        if len(self.means) > 1:
            return (self.means - self.pooled.mean).T / sections
        deviations = self.pooled.deviations
        return deviations.reshape(len(deviations), -1, sections).sum(axis=1) / self.pooled.count


def stderr_of(errors: Floats) -> Floats:
    """From what independent sections add to an estimate's error."""
    return np.sqrt(errors.var(axis=-1, ddof=1) * errors.shape[-1])


class Sized(Protocol):
    """What the engine needs to know of a kernel to share out its work."""

    work: int
    width: int
    bytes: int
    devices: Devices


class Job(Protocol):
    kernel: Kernel
    inputs: list[Any]

    def failure(self, key: int, start: int, count: int, total: int) -> Exception:
        """Why these replications, of `total` in their stream, gave no finite moments."""

    def verify(self, moments: Moments) -> None:
        """Raises if there is no point in going on."""


@dataclass(frozen=True)
class Outcome:
    tallies: list[Tally]
    n: int
    stopped: str  # "n", "tolerance" or "interrupt"
    seconds: float


def run(
    jobs: Sequence[Job], budget: Budget, precise: Callable[[list[Tally]], bool] | None = None
) -> Outcome:
    """Runs all the jobs on the same replications, until they are spent or `precise` holds."""
    keys, total = budget.streams

    def chunk(span: tuple[int, int]) -> list[list[Moments]]:
        return [[job.kernel.moments(job.inputs, key, *span) for key in keys] for job in jobs]

    began, so_far = time.perf_counter(), Outcome([], 0, "n", 0)
    kernels = [job.kernel for job in jobs]
    spans = _spans(kernels, total, len(keys), tolerant=bool(precise))
    try:
        with chunks(chunk, kernels, total, len(keys), budget.progress, spans) as results:
            for (start, count), result in results:
                for job, streams in zip(jobs, result, strict=True):
                    for key, moments in zip(keys, streams, strict=True):
                        if not moments.finite:
                            raise job.failure(key, start, count, total)
                new, done = list(map(Tally.of, result)), start + count
                tallies = list(map(operator.add, so_far.tallies, new)) if start else new
                for job, tally in zip(jobs, tallies, strict=True):
                    job.verify(tally.pooled)
                so_far = Outcome(tallies, done * len(keys), "n", time.perf_counter() - began)
                balanced = len(keys) == 1 or done.bit_count() == 1
                if precise and balanced and precise(tallies):
                    return replace(so_far, stopped="tolerance")
    except KeyboardInterrupt:
        if not so_far.n:
            raise
        return replace(so_far, stopped="interrupt")
    return so_far


@contextlib.contextmanager
def chunks(
    task: Callable[[tuple[int, int]], T],
    kernels: Sequence[Sized],
    total: int,
    streams: int,
    progress: bool | None,
    spans: Iterable[tuple[int, int]] | None = None,
) -> Iterator[Iterator[tuple[tuple[int, int], T]]]:
    """`task((start, count))` for consecutive spans of replications, in order."""
    workers = _workers(kernels)
    pool = ThreadPoolExecutor(workers, thread_name_prefix="dsim")
    bar = progress_bar(progress, total=total * streams, unit=" replications", unit_scale=True)

    def results(spans: Iterable[tuple[int, int]]) -> Iterator[tuple[tuple[int, int], T]]:
        coming = iter(spans)
        first = list(itertools.islice(coming, 2))
        # Hosts must make the same calls in the same order, so there no thread may run ahead.
        schedule = in_turn if kernels[0].devices or len(first) == 1 else in_threads
        for span, result in schedule(itertools.chain(first, coming)):
            yield span, result
            bar.update(span[1] * streams)

    def in_turn(spans: Iterable[tuple[int, int]]) -> Iterator[tuple[tuple[int, int], T]]:
        return ((span, task(span)) for span in spans)

    def in_threads(spans: Iterable[tuple[int, int]]) -> Iterator[tuple[tuple[int, int], T]]:
        submitted = ((span, pool.submit(task, span)) for span in spans)
        ahead = collections.deque(itertools.islice(submitted, 2 * workers))
        while ahead:
            span, future = ahead.popleft()
            yield span, future.result()
            ahead.extend(itertools.islice(submitted, 1))

    try:
        yield results(spans or _spans(kernels, total, streams))
    finally:
        bar.close()
        pool.shutdown(cancel_futures=True)


def _spans(
    kernels: Sequence[Sized], total: int, streams: int, tolerant: bool = False
) -> Iterator[tuple[int, int]]:
    """With a tolerance they grow with what is done, so a long run overshoots by an eighth."""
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


def _workers(kernels: Sequence[Sized]) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(cores or 1, int(memory_limit() / max(kernel.bytes for kernel in kernels))))
