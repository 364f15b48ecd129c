"""Runs code under the promotion rules that it is written for, whatever the user has chosen."""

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


def under(settings: Callable[[], contextlib.AbstractContextManager]) -> Callable[[F], F]:
    """A decorator. With `contextlib`'s own, messages would name its line as the user's."""

    def decorate(function: Any) -> Any:
        @functools.wraps(function)
        def call(*values: Any, **named: Any) -> Any:
            with settings():
                return function(*values, **named)

        return call

    return decorate
