"""Tells the poles of a division or a logarithm from zeros that do no harm.

A zero is harmless if a `where` keeps its neighbourhood out, or if it is removable, as in
`x * log(x)` and `sin(x) / x`. Both are read from the orders at which quantities vanish with it.
"""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._ir.flow import Flow
from .._ir.primitives import COMPARISONS, ELEMENTWISE, names
from .._ir.program import Const, Node, Var
from .library import tests_finiteness

# These vanish where their operand does, and at the same order; the first ones nowhere else.
_ONE_ZERO = names("neg convert_element_type atan sinh tanh asinh erf expm1 log1p")
_LINEAR = _ONE_ZERO | {"sin", "tan", "asin", "atanh"}
_COPIES = ("broadcast_in_dim", "convert_element_type")
_POWERS = {"abs": 1, "square": 2, "sqrt": 1 / 2, "rsqrt": -1 / 2, "cbrt": 1 / 3}
_LOGARITHM = -1e-3  # the order given to a logarithm, which grows more slowly than any power
_DEPTH = 24


class Order(NamedTuple):
    """Near x = 0, a quantity is of the size |x|^k, for a k from `low` to `high`."""

    low: float = 0
    high: float = 0
    analytic: bool = True  # as x is, and |x| is not

    def power(self, p: float, analytic: bool) -> "Order":
        low, high = sorted((self.low * p, self.high * p)) if p else (0, 0)
        return Order(low, high, self.analytic and (analytic or not (low or high)))

    def times(self, other: "Order") -> "Order":
        return Order(self.low + other.low, self.high + other.high, self.analytic and other.analytic)

    @property
    def regular(self) -> bool:
        """Whether the quantity is continuous, and its slope has a finite variance."""
        return self.low > 0.5 or (self.low >= 0 and self.analytic)


_UNBOUNDED = Order(-math.inf, math.inf, False)


def divisor_of(node: Node) -> Var | None:
    """The operand at whose zero `node` is singular."""
    if node.name == "div":
        return node.inputs[1]
    if node.name == "pow":
        exponent = node.inputs[1]
        singular = not (isinstance(exponent, Const) and np.all(np.asarray(exponent.value) > 0))
    else:
        singular = node.name in ("log", "log2", "rsqrt") or node.params.get("y", 0) < 0
    return node.inputs[0] if singular else None


def poles(flow: Flow, node: Node) -> Iterator[Var]:
    """The factors of a node's divisor, but for those whose zeros can be shown to be harmless."""
    divisor = divisor_of(node)
    for factor in _factors(flow, divisor) if divisor else ():
        producer = flow.producer(factor)
        cases = producer.inputs[1:] if producer and producer.name == "select_n" else [factor]
        roots = (x for case in cases for x in _factors(flow, case) if _number(flow, x) is None)
        if not all(_NearZero(flow, root, node).harmless() for root in roots):
            yield factor


def formula(flow: Flow, var: Var, depth: int = 6) -> Hashable:
    """A key that is equal for variables that are computed in the same way."""
    if isinstance(var, Const) and isinstance(var.value, np.ndarray) and not var.shape:
        return var.value.item()
    if not (depth and (node := flow.producer(var)) and len(node.outputs) == 1):
        return var
    params = [x if isinstance(x, Hashable) else id(x) for x in node.params.values()]
    return node.name, *params, *(formula(flow, x, depth - 1) for x in node.inputs)


def _factors(flow: Flow, var: Var) -> list[Var]:
    """The factors of `var`: element by element, it vanishes only where one of them does."""
    pending, factors = [var], []
    for x in pending:
        node, parts = flow.producer(x), []
        if node and node.name in (*_ONE_ZERO, *_POWERS, "mul", "div", "integer_pow", "pow"):
            parts = list(node.inputs[: 2 if node.name == "mul" else 1])
        elif node and node.name == "sub" and 1 in (_number(flow, y) for y in node.inputs):
            producers = filter(None, map(flow.producer, node.inputs))
            parts = [producer.inputs[0] for producer in producers if producer.name == "exp"]
        pending += [part for part in dict.fromkeys(parts) if part not in pending]
        factors += [] if parts else [x]
    return factors


def _number(flow: Flow, var: Var) -> float | None:
    """The value of a constant whose elements are all the same real number."""
    while (node := flow.producer(var)) and node.name in _COPIES:
        var = node.inputs[0]
    values: Any = np.unique(np.asarray(var.value)) if isinstance(var, Const) else ()
    return float(values[0]) if len(values) == 1 and np.isrealobj(values) else None


class _NearZero:
    """A program near a zero of `root`, at which the operation `singular` may blow up."""

    def __init__(self, flow: Flow, root: Var, singular: Node) -> None:
        self.flow, self.singular, self.root = flow, singular, formula(flow, root)
        self.orders: dict[Var, Order] = {}
        self.limits: dict[Hashable, float] = {}
        if (node := flow.producer(root)) and node.name in ("add", "sub"):
            for var, other in (node.inputs, node.inputs[::-1]):
                if (c := _number(flow, other)) is not None:
                    self.limits[formula(flow, var)] = c if node.name == "sub" else -c

    def harmless(self) -> bool:
        """Whether the singularity is cancelled or masked before anything else uses it."""
        flow, result = self.flow, self.singular.outputs[0]
        if self._one_sided:  # so its NaNs must not be compared
            exposed = flow.downstream([result], lambda edge: edge.node.name != "select_n")
            uses = (edge.node for var in exposed for edge in flow.leaving[var])
            if any(use.name in COMPARISONS and not tests_finiteness(use) for use in uses):
                return False
        pending, seen = [result], {result}
        for var in pending:
            if self.order(var).regular:
                continue
            if not flow.leaving[var] or len(seen) > _DEPTH:
                return False
            for _, target, node, place in flow.leaving[var]:
                if node.name not in ELEMENTWISE - COMPARISONS or place is None:
                    return False
                if target not in seen and not (
                    node.name == "select_n" and self._excludes(node.inputs[0], place - 1)
                ):
                    seen.add(target)
                    pending.append(target)
        return True

    @property
    def _one_sided(self) -> bool:
        """Whether the operation gives NaN on one side of the zero."""
        plain = self.order(self.singular.inputs[0]) == Order(1, 1)
        return plain and self.singular.name not in ("div", "integer_pow")

    def order(self, var: Var, depth: int = _DEPTH) -> Order:
        if var not in self.orders:
            node = self.flow.producer(var)
            if formula(self.flow, var) == self.root:
                self.orders[var] = Order(1, 1)
            elif _number(self.flow, var) == 0:
                self.orders[var] = Order(math.inf, math.inf)
            elif node and node.name in ELEMENTWISE - COMPARISONS and depth:
                self.orders[var] = self._of(node, [self.order(x, depth - 1) for x in node.inputs])
            else:
                self.orders[var] = Order()
        return self.orders[var]

    def _of(self, node: Node, orders: list[Order]) -> Order:
        """The order of a node's result, from those of its operands."""
        name, x = node.name, orders[0]
        analytic = all(order.analytic for order in orders)
        if name == "select_n":
            kept = [o for k, o in enumerate(orders[1:]) if not self._excludes(node.inputs[0], k)]
            lows, highs, _ = zip(*(kept or orders[1:]), strict=True)
            return kept[0] if len(kept) == 1 else Order(min(lows), max(highs), False)
        if name in ("mul", "div"):
            return x.times(orders[1] if name == "mul" else orders[1].power(-1, True))
        if name in ("add", "add_any", "sub"):
            for one, other in (node.inputs, node.inputs[::-1]):
                if name == "sub" and _number(self.flow, one) == 1 and (d := self._from_one(other)):
                    return d
            low = min(x.low, orders[1].low)
            may_cancel = low != 0 and x.high >= orders[1].low and orders[1].high >= x.low
            return Order(low, math.inf if may_cancel else min(x.high, orders[1].high), analytic)
        if name in ("log", "log2") and (x.low or x.high):
            return Order(_LOGARITHM, 0, False) if math.isfinite(x.low + x.high) else _UNBOUNDED
        if name == "log" and (d := self._from_one(node.inputs[0])):
            return d
        if name == "pow" and (x.low or x.high):
            if (p := _number(self.flow, node.inputs[1])) is not None:
                return x.power(p, False)
            # A power that is defined on one side only has no jump but that of its guard.
            return Order(1, math.inf, False) if x == Order(1, 1) and self._guarded else _UNBOUNDED
        if name == "integer_pow":
            return x.power(node.params["y"], True)
        if name in _POWERS:
            return x.power(_POWERS[name], name == "square")
        if name in ("neg", "convert_element_type") or (name in _LINEAR and x.low > 0):
            return x
        return Order(0, 0, analytic) if min(order.low for order in orders) >= 0 else _UNBOUNDED

    @property
    def _guarded(self) -> bool:
        """Whether a `where` after the operation tests an inequality in the vanishing value."""
        after = self.flow.downstream(self.singular.outputs, lambda e: e.node.name in ELEMENTWISE)
        selects = (n for n in map(self.flow.producer, after) if n and n.name == "select_n")
        tests = (self.flow.producer(select.inputs[0]) for select in selects)
        sides = (x for test in tests if test and test.name[0] in "lg" for x in test.inputs)
        return any(self._limit(x) is not None and _number(self.flow, x) is None for x in sides)

    def _from_one(self, var: Var) -> Order | None:
        """The order of var - 1, if that is known to vanish."""
        if self.limits.get(formula(self.flow, var)) == 1:
            return Order(1, 1)
        if not (node := self.flow.producer(var)):
            return None
        rest = [x for x in node.inputs if _number(self.flow, x) != 1]
        power = {"exp": 1, "cos": 2, "cosh": 2, "add": 1}.get(node.name)
        if power and len(rest) == 1 and (order := self.order(rest[0])).low > 0:
            return order.power(power, True)
        return None

    def _limit(self, var: Var) -> float | None:
        """The value that `var` tends to at the zero, if it is known."""
        if (c := _number(self.flow, var)) is not None:
            return c
        return 0.0 if self.order(var).low > 0 else self.limits.get(formula(self.flow, var))

    def _excludes(self, predicate: Var, case: int) -> bool:
        """Whether, all around the zero, a predicate does not have the value `case`."""
        if not (node := self.flow.producer(predicate)) or predicate.dtype != bool:
            return False
        if node.name in ("and", "or"):
            combine = any if (node.name == "and") == bool(case) else all
            return combine(self._excludes(x, case) for x in node.inputs)
        if node.name == "not":
            return self._excludes(node.inputs[0], not case)
        if node.name not in COMPARISONS:
            return False
        limits: list[Any] = [self._limit(x) for x in node.inputs]
        if node.name in ("eq", "ne"):
            moves = any(_number(self.flow, x) is None for x in node.inputs)
            return moves and None not in limits and (node.name == "eq") == bool(case)
        if limits.count(None) == 1:  # the threshold is known only in a run
            side = node.inputs[limits.index(None) - 1]
            if _number(self.flow, side) is not None:
                return False
            if self._one_sided:
                return True  # or else its NaNs would show
            producer = self.flow.producer(side)
            if not (producer and producer.name == "abs"):
                return False
            limits[limits.index(None)] = math.inf
        if None in limits or limits[0] == limits[1]:
            return False
        return ((limits[0] < limits[1]) == (node.name[0] == "l")) != bool(case)
