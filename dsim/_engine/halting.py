"""Keeps Ctrl-C working while compiled code runs.

Python handles a signal only on its main thread, and only between calls. So long calls are made on
worker threads, and their loops read a flag that is set when nobody waits for them any more.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")

_ALIGNMENT = 64  # bytes; XLA on a CPU uses such an array where it lies, and so sees it change
_worker = threading.local()


def new_flag() -> Any:
    """A halting flag: two integers, which are 0 until they are both set to -1."""
    memory = np.zeros(2 + _ALIGNMENT // 8, np.int64)
    return memory[-memory.ctypes.data % _ALIGNMENT // 8 :][:2]


@contextlib.contextmanager
def workers(count: int) -> Iterator[ThreadPoolExecutor]:
    """Threads whose work is halted at the end of the block."""
    flag, wait = new_flag(), True
    pool = ThreadPoolExecutor(count, "dsim", setattr, (_worker, "flag", flag))
    try:
        yield pool
    except KeyboardInterrupt:
        wait = False  # a compiler, for one, reads no flag
        raise
    finally:
        flag[:] = -1
        pool.shutdown(wait, cancel_futures=True)


def interruptibly(call: Callable[[Any], T]) -> T:
    """Returns `call(flag)`, run on a worker thread. Once the flag is set, its result is dropped."""
    flag = getattr(_worker, "flag", None)
    if flag is None:
        with workers(1) as pool:
            return pool.submit(lambda: interruptibly(call)).result()
    result = call(flag)
    if flag[0]:
        raise CancelledError
    return result
