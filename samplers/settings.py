"""The JAX settings that dsim's own code is written for, whatever the user has chosen."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Ranks and types are promoted as in NumPy."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Also, loops stay loops, arrays may move, and a NaN is left for dsim to report.

    Like all of JAX's contexts, it holds in this thread only.
    """
    with (
        standard_promotion(),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.check_tracer_leaks(False),
        jax.transfer_guard("allow"),
    ):
        yield


def under(settings: Callable[[], contextlib.AbstractContextManager]) -> Callable[[F], F]:
    """A decorator. With `contextlib`'s own, messages would name its line as the user's."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def call(*values: Any, **named: Any) -> Any:
            with settings():
                return function(*values, **named)

        return call

    return decorate
