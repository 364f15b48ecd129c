"""What a function reads from outside its arguments.

A trace freezes these values. In a notebook they change, and the model must be traced again.
"""

import contextlib
import functools
import pickle
import random
import sysconfig
import types
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .estimators.source import is_library

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_MOST_OBJECTS = 100_000
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_MAKERS = {"default_rng", "RandomState", "SystemRandom", "PCG64", "MT19937", "Philox"}


def fingerprint(function: Any) -> list[Any]:
    """Differs after a change to a global or enclosed value that `function` can reach by name."""
    marks: list[Any] = []
    pending, seen = [function], {}
    while pending and len(marks) < _MOST_OBJECTS:
        value = pending.pop()
        if isinstance(value, int | float | complex | str | bytes | np.generic | None):
            marks.append(repr(value))
        elif isinstance(value, np.ndarray):
            marks.append((value.shape, value.dtype, zlib.crc32(value.tobytes())))
        elif id(value) not in seen:
            seen[id(value)] = value
            marks.append(_Same(value))
            pending += _parts(value)
    return marks


def generator_states(function: Any) -> list[Any]:
    """Those of the global generators of NumPy and Python, and of any that `function` can reach."""
    own = [x for x in _reached(function) if type(x) in _GENERATORS]
    return list(map(pickle.dumps, [np.random.get_state(legacy=False), random.getstate(), *own]))


def makes_a_generator(function: Any) -> bool:
    """Whether the user's code that `function` can reach names a way to make one."""
    own = (x for x in _reached(function) if isinstance(x, types.FunctionType) and _is_users(x))
    return any(_MAKERS.intersection(_names(x.__code__)) for x in own)


def _reached(function: Any) -> Iterator[Any]:
    return (mark.value for mark in fingerprint(function) if isinstance(mark, _Same))


def _is_users(function: types.FunctionType) -> bool:
    file = function.__code__.co_filename
    return not (is_library(file) or file.startswith(_INSTALLED))


class _Same:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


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
