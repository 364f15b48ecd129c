"""Arithmetic on indices, which is done at once where they are known."""

from .code import BOOL, INDEX, Code, Value, literal
from .scalars import convert

Index = int | Value


def as_value(index: Index) -> Value:
    return index if isinstance(index, Value) else literal(index, INDEX)


def affine(code: Code, index: Index, factor: int, offset: Index) -> Index:
    """index * factor + offset."""
    if not isinstance(index, Value):
        index *= factor
    elif factor != 1:
        index = code.binary("mul nsw", index, as_value(factor))
    if not (isinstance(index, Value) or isinstance(offset, Value)):
        return index + offset
    if 0 in (index, offset):
        return offset if index == 0 else index
    return code.binary("add nsw", as_value(index), as_value(offset))


def divided(code: Code, index: Index, by: int) -> tuple[Index, Index]:
    """The quotient and the remainder of an index that is not negative."""
    if not isinstance(index, Value):
        return divmod(index, by)
    if by == 1:
        return index, 0
    return code.binary("udiv", index, as_value(by)), code.binary("urem", index, as_value(by))


def clamped(code: Code, index: Index, last: int) -> tuple[Index, Value]:
    """The nearest index from 0 to `last`, and whether it is the same."""
    if not isinstance(index, Value):
        return min(max(index, 0), last), literal(0 <= index <= last, BOOL)
    index = convert(code, index, INDEX)
    inside = code.binary("icmp ule", index, as_value(last), BOOL)
    nearest = code.intrinsic("smin", code.intrinsic("smax", index, as_value(0)), as_value(last))
    return nearest if last else 0, inside
