"""Elementwise primitives on one element, with XLA's results at the edges of their domains."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ..estimators._ir.program import Node, Program
from .code import BOOL, DOUBLE, Code, Unsupported, Value, literal, scalar_type
from .formulas import FORMULAS, formula

# The instruction for floats, for signed integers, and for unsigned ones and booleans.
_ARITHMETIC = {
    "add": ("fadd", "add", "add"),
    "add_any": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
}
_COMPARISONS = {
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt"),
    "ge": ("fcmp oge", "icmp sge", "icmp uge"),
}
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "fma": "fmuladd"}
_FROM_C = {
    *("pow", "exp2", "log2", "cbrt", "erf", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "asinh", "acosh", "atanh"),
}


def _for(dtype: Any, choices: tuple[str, str, str]) -> str:
    return choices[{"f": 0, "i": 1}.get(dtype.kind, 2)]


def compare(code: Code, name: str, a: Value, b: Value) -> Value:
    return code.binary(_for(a.dtype, _COMPARISONS[name]), a, b, BOOL)


def combine(code: Code, name: str, a: Value, b: Value) -> Value:
    """By an operation of `_ARITHMETIC`, or "max" or "min"."""
    if name in _ARITHMETIC:
        return code.binary(_for(a.dtype, _ARITHMETIC[name]), a, b)
    if a.dtype.kind != "f":
        return code.intrinsic(("s" if a.dtype.kind == "i" else "u") + name, a, b)
    a, b = (b, a) if b.literal else (a, b)  # a constant needs no test for NaN
    winner = code.select(compare(code, "gt" if name == "max" else "lt", a, b), a, b)
    return code.select(is_nan(code, a), a, winner)


def is_nan(code: Code, x: Value) -> Value:
    return compare(code, "ne", x, x)


def convert(code: Code, x: Value, dtype: Any) -> Value:
    source, target = x.dtype, np.dtype(dtype)
    if target == BOOL:
        return x if source == BOOL else compare(code, "ne", x, literal(0, source))
    if scalar_type(source) == scalar_type(target):
        return x._replace(dtype=target)
    wider = source == BOOL or target.itemsize > source.itemsize
    if target.kind == "f":
        floats = "fpext" if wider else "fptrunc"
        return code.cast(_for(source, (floats, "sitofp", "uitofp")), x, target)
    if source.kind == "f":
        types = ".".join(code.suffix(each, x.lanes) for each in (target, source))
        name = f"llvm.fpto{'s' if target.kind == 'i' else 'u'}i.sat.{types}"
        return code.call(name, target, x.lanes, x)
    return code.cast(_for(source, ("", "sext", "zext")) if wider else "trunc", x, target)


def in_total_order(code: Code, x: Value) -> Value:
    """An integer that is ordered as x is, with -0 before 0 and with NaN at the ends."""
    if x.dtype.kind != "f":
        return x
    bits = code.cast("bitcast", x, np.dtype(f"i{x.dtype.itemsize}"))
    flipped = code.binary("xor", bits, literal(np.iinfo(bits.dtype).max, bits.dtype))
    return code.select(compare(code, "lt", bits, literal(0, bits.dtype)), flipped, bits)


def _divide(code: Code, name: str, a: Value, b: Value) -> Value:
    """An integer division by 0, or one that overflows, would stop the process."""
    if a.dtype.kind == "f":
        return code.binary("f" + name, a, b)
    signed, one, minus_one = a.dtype.kind == "i", literal(1, a.dtype), literal(-1, a.dtype)
    unsafe = by_zero = compare(code, "eq", b, literal(0, b.dtype))
    if signed:
        least = compare(code, "eq", a, literal(np.iinfo(a.dtype).min, a.dtype))
        overflows = code.binary("and", least, compare(code, "eq", b, minus_one))
        unsafe = code.binary("or", by_zero, overflows)
    result = code.binary(("s" if signed else "u") + name, a, code.select(unsafe, one, b))
    return code.select(by_zero, minus_one if name == "div" else a, result)


def _shift(code: Code, operation: str, x: Value, by: Value) -> Value:
    most = literal(8 * x.dtype.itemsize - 1, x.dtype)
    shifted = code.binary(operation, x, code.intrinsic("umin", by, most))
    if operation == "ashr":
        return shifted
    return code.select(code.binary("icmp ule", by, most, BOOL), shifted, literal(0, x.dtype))


def _negate(code: Code, x: Value) -> Value:
    if x.dtype.kind == "f":
        return code.value(f"fneg {code.typed(x)}", x.dtype, x.lanes)
    return code.binary("sub", literal(0, x.dtype), x)


def _abs(code: Code, x: Value) -> Value:
    floats = x.dtype.kind == "f"
    return code.intrinsic("fabs", x) if floats else combine(code, "max", x, _negate(code, x))


def _sign(code: Code, x: Value) -> Value:
    zero, one, minus_one = (literal(k, x.dtype) for k in (0, 1, -1))
    otherwise = code.select(compare(code, "lt", x, zero), minus_one, x)
    return code.select(compare(code, "gt", x, zero), one, otherwise)


def _power(code: Code, x: Value, y: int) -> Value:
    if y < 0:
        return _divide(code, "div", literal(1, x.dtype), _power(code, x, -y))
    if y < 2:
        return x if y else literal(1, x.dtype)
    half = _power(code, x, y // 2)
    square = combine(code, "mul", half, half)
    return combine(code, "mul", square, x) if y % 2 else square


def _select_n(code: Code, which: Value, chosen: Value, *others: Value) -> Value:
    for number, case in enumerate(others, 1):
        chosen = code.select(compare(code, "ge", which, literal(number, which.dtype)), case, chosen)
    return chosen


def _polynomial(code: Code, x: Value, *coefficients: Value) -> Value:
    return functools.reduce(
        lambda total, c: code.intrinsic("fmuladd", total, x, c), reversed(coefficients)
    )


def _bitcast(code: Code, x: Value, dtype: Any) -> Value:
    if x.dtype.itemsize != dtype.itemsize:
        raise Unsupported("a bitcast that changes the size")
    return code.cast("bitcast", x, dtype)


def _from_c(code: Code, name: str, *operands: Value) -> Value:
    """A function of the C library, for each lane in turn."""
    dtype, alike = operands[0].dtype, code.alike(*operands)
    if not alike[0].lanes:
        return code.call(name, dtype, False, *alike)
    result = Value("poison", dtype, True)
    for lane in range(code.width):
        own = (
            code.value(f"extractelement {code.typed(x)}, i32 {lane}", dtype, False) for x in alike
        )
        one = code.typed(code.call(name, dtype, False, *own))
        result = code.value(f"insertelement {code.typed(result)}, {one}, i32 {lane}", dtype, True)
    return result


def _transcendental(code: Code, name: str, *operands: Value) -> Value:
    """In float64, whatever the type of the operands."""
    doubles = [convert(code, x, DOUBLE) for x in operands]

    def slowly() -> Value:
        if name in _FROM_C:
            return _from_c(code, name, *doubles)
        return _evaluate(code, formula(name, True), *doubles)[0]

    result, *unusual = _evaluate(code, formula(name), *doubles) if name in FORMULAS else [slowly()]
    if unusual:
        result = code.unless(unusual[0], result, slowly)
    return convert(code, result, operands[0].dtype)


def _evaluate(code: Code, program: Program, *operands: Value) -> list[Value]:
    """A program of elementwise operations."""
    values = dict(zip(program.inputs, operands, strict=True))
    for node in program.nodes:
        given = (values.get(v) or literal(v.value, v.dtype) for v in node.inputs)  # type: ignore[attr-defined]
        values[node.outputs[0]] = apply(code, node, *given)
    return [values[var] for var in program.outputs]


def _with_name(function: Callable[..., Value], name: str) -> Callable[..., Value]:
    return lambda code, node, *operands: function(code, name, *operands)


def _plain(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda code, node, *operands: function(code, *operands)


def _arithmetic(code: Code, node: Node, a: Value, b: Value) -> Value:
    a, b = (convert(code, x, node.outputs[0].dtype) for x in (a, b))  # a product may be wider
    return combine(code, node.name, a, b)


OPERATIONS: dict[str, Callable[..., Value]] = {
    **dict.fromkeys((*_ARITHMETIC, "max", "min"), _arithmetic),
    **{name: _with_name(compare, name) for name in _COMPARISONS},
    **{name: _with_name(_divide, name) for name in ("div", "rem")},
    **{name: _with_name(_shift, operation) for name, operation in _SHIFTS.items()},
    **{name: _with_name(Code.intrinsic, llvm) for name, llvm in _INTRINSICS.items()},
    **{name: _with_name(_transcendental, name) for name in (*FORMULAS, *_FROM_C)},
    **dict.fromkeys(
        ("eq_to", "lt_to", "le_to"),
        lambda code, node, a, b: compare(
            code, node.name[:2], in_total_order(code, a), in_total_order(code, b)
        ),
    ),
    "fused": lambda code, node, *operands: _evaluate(code, node.params["steps"], *operands)[0],
    "neg": _plain(_negate),
    "abs": _plain(_abs),
    "sign": _plain(_sign),
    "select_n": _plain(_select_n),
    "polynomial": _plain(_polynomial),
    "not": lambda code, node, x: code.binary("xor", x, literal(-1, x.dtype)),
    "square": lambda code, node, x: _power(code, x, 2),
    "integer_pow": lambda code, node, x: _power(code, x, node.params["y"]),
    "clamp": lambda code, node, low, x, high: combine(
        code, "min", combine(code, "max", x, low), high
    ),
    "round": lambda code, node, x: code.intrinsic(
        "roundeven" if node.params["rounding_method"] else "round", x
    ),
    "is_finite": lambda code, node, x: compare(code, "lt", _abs(code, x), literal(np.inf, x.dtype)),
    "nextafter": lambda code, node, a, b: _from_c(
        code, "nextafter" if a.dtype == DOUBLE else "nextafterf", a, b
    ),
    "convert_element_type": lambda code, node, x: convert(code, x, node.outputs[0].dtype),
    "bitcast_convert_type": lambda code, node, x: _bitcast(code, x, node.outputs[0].dtype),
}


def apply(code: Code, node: Node, *operands: Value) -> Value:
    return OPERATIONS[node.name](code, node, *operands)


def cost(node: Node) -> int:
    """Of one element, in instructions."""
    if node.name == "fused":
        return sum(map(cost, node.params["steps"].nodes))
    if node.name in FORMULAS:
        return sum(map(cost, formula(node.name).nodes))
    if node.name in ("div", "rem", "sqrt"):
        return 4
    return 40 if node.name in _FROM_C else max(1, len(node.inputs) - 2)
