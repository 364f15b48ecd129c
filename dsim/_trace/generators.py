"""Detects a model that draws from a generator of NumPy or Python instead of from `u`."""

import contextlib
import functools
import pickle
import random
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..estimators._ir.source import is_library

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_MOST_OBJECTS = 100_000
_SCALARS = (int, float, complex, str, bytes, np.generic, type(None))
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MAKERS = {"default_rng", "RandomState", "SystemRandom", "PCG64", "MT19937", "Philox"}


class Generators:
    """Watches the global generators of NumPy and Python, and any that `function` can reach."""

    def __init__(self, function: Any) -> None:
        self._reached = list(_reached(function))
        self._own = [x for x in self._reached if type(x) in _GENERATORS]
        self._before = self._states()

    def used(self) -> bool:
        """Whether one was drawn from since this was made, or the user's code creates one."""
        own = (x for x in self._reached if isinstance(x, types.FunctionType) and _is_users(x))
        makes_one = any(_MAKERS.intersection(_names(x.__code__)) for x in own)
        return makes_one or self._states() != self._before

    def _states(self) -> list[bytes]:
        states = np.random.get_state(legacy=False), random.getstate(), *self._own
        return list(map(pickle.dumps, states))


def _reached(function: Any) -> Iterator[Any]:
    """Yields what a function can reach through its globals, closures and defaults."""
    pending, seen = [function], {}
    for _ in range(_MOST_OBJECTS):
        if not pending:
            return
        value = pending.pop()
        if isinstance(value, _SCALARS):
            yield value
        elif id(value) not in seen:
            seen[id(value)] = value
            yield value
            pending += _parts(value)


def _is_users(function: types.FunctionType) -> bool:
    file = function.__code__.co_filename
    return not (is_library(file) or file.startswith(_INSTALLED))


class Same:
    """Wraps an object to compare by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def _parts(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.FunctionType):
        if not _is_users(value):  # it may wrap one that is
            return [x for x in _enclosed(value) if callable(x)]
        return list(_read_by(value))
    if isinstance(value, type | types.ModuleType) or type(value).__module__.startswith("jax"):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    names = list(dict.fromkeys(_names(function.__code__)))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in (*found, *_enclosed(function), *(function.__defaults__ or ())):
        yield value
        if isinstance(value, type | types.ModuleType):  # as in `config.STRIKE`
            yield from (x for x in map(vars(value).get, names) if not callable(x))


def _enclosed(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            yield cell.cell_contents


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
