"""Checks of single numbers."""

import math
import numbers
from typing import Any


def check_positive(name: str, value: Any, zero: bool = False) -> None:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) < math.inf and (value or zero)):
        kind = "a number, 0 or more" if zero else "a positive number"
        raise ValueError(f"{name} must be {kind}, but is {value!r}.")


def whole(name: str, value: Any) -> int:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 1 <= float(value) < 2**62 and float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number, at least 1, but is {value!r}.")
    return int(value)
