"""Runs a program for one replication on many at once, with the replications on the last axis.

Unlike `jax.vmap` it keeps that axis last, so that every operation is a contiguous vector
operation, and it makes each uniform only where it is used.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._native.parameters import unknown_parameter
from ..estimators._ir.cost import most_turns, operation_cost, program_work
from ..estimators._ir.endless import has_loop, watched
from ..estimators._ir.flow import Flow
from ..estimators._ir.indexing import bind_on_integers, handles_overrun
from ..estimators._ir.primitives import ELEMENTWISE, INDEXING, REARRANGING
from ..estimators._ir.program import CUSTOM, Const, Node, Program, Var

# XLA recomputes a value in each of its consumers. Above this cost, storing it is faster.
_WORTH_STORING = 6
_WORTH_SKIPPING = 50  # the work of a branch that is run only if some lane takes it
_FUSED = ELEMENTWISE | REARRANGING
_FEW_UNIFORMS = 16  # these are made at once, which compiles faster
# Older versions of XLA skip a NaN in these, once the array is as large as a tile makes it.
_LOSING_NAN = ("reduce_max", "reduce_min") if jax.__version_info__ < (0, 12) else ()
_UNCHECKED_TURNS = 256  # between two looks at whether a loop is endless, or is to halt
_SMALL_STATE = 16  # numbers; a loop is checked for having come to rest if its test needs no more


class _Value(NamedTuple):
    array: Any
    lanes: bool  # whether it has the replications' axis
    deferred: bool = False  # whether it holds the indices of uniforms, not the uniforms
    cost: int = 0  # of the elementwise work since the last stored array


class _Turning(NamedTuple):
    """The state of a `while` loop."""

    go: Array  # the lanes that take the next turn
    carry: list[Array]
    kept: list[Array]  # the carry after each lane's last turn
    turns: Array


Scope = dict[Var, _Value]


def _defers(node: Node, operands: Sequence[_Value]) -> bool:
    """Whether a node only moves uniforms that are not made yet."""
    data = operands[:1] if node.name in INDEXING else operands
    moves = node.name in REARRANGING or node.name == "stop_gradient"
    fills = handles_overrun(node) and node.params["mode"] != lax.GatherScatterMode.CLIP
    return moves and not fills and all(value.deferred for value in data)


def _places_one_row(node: Node) -> bool:
    """Whether a `pad` is the transpose of x[i], which vectorises better as a selection."""
    sizes = zip(node.inputs[0].shape, node.params["padding_config"], strict=True)
    return all(size == 1 or not any(padding) for size, padding in sizes)


def unhalted(flag: Any, turn: Array) -> Any:
    """Whether the flag of `halting.py`, if any, is unset.

    The index alternates, since XLA would read a fixed place only once.
    """
    return True if flag is None else lax.dynamic_index_in_dim(flag, turn & 1, keepdims=False) == 0


def _defined(node: Node) -> tuple[Var, ...]:
    return (*node.outputs, *(var for body in node.bodies for var in body.inputs))


def _differ(old: Array, new: Array, var: Var) -> Array:
    """For each lane, whether two values of `var` differ in any bit."""
    if jnp.issubdtype(old.dtype, jnp.floating):
        old, new = (lax.bitcast_convert_type(x, f"uint{8 * x.dtype.itemsize}") for x in (old, new))
    return jnp.any(old != new, axis=tuple(range(len(var.shape))))


class Lanes:
    """Interprets `program` on `width` lanes at once.

    The program's last `own` inputs differ among the lanes, and the others are shared. Call the
    instance if that last input is a vector of uniforms, which `uniforms` then makes; or pass the
    lanes' inputs to `on`. All `while` loops end once `flag` is set.
    """

    def __init__(
        self, program: Program, width: int, uniforms: Any = None, own: int = 1, flag: Any = None
    ) -> None:
        self.program, self.width, self.uniforms, self.flag = program, width, uniforms, flag
        self.flow = Flow(program)
        self.varying = self.flow.downstream(program.inputs[-own:])
        self.reached: Any = np.True_  # the lanes that take this branch or turn; never none
        self.uses: Counter[Var] = Counter(program.outputs)
        for node, _ in program.walk():
            self.uses.update(set(node.inputs))
            self.uses.update(var for body in node.bodies for var in (*body.outputs, *body.free))
            if node.name == "broadcast_in_dim" and node.outputs[0].size > node.inputs[0].size:
                self.uses.update(node.inputs)

    def __call__(self, inputs: Sequence[Array]) -> list[Array]:
        indices = _Value(lax.iota(int, self.program.inputs[-1].size), False, deferred=True)
        if indices.array.size <= _FEW_UNIFORMS:
            indices = self.force(indices)
        results = self.run(self.program, {}, [*(_Value(x, False) for x in inputs), indices])
        return [self.array(value, lanes=True) for value in results]

    def on(self, shared: Sequence[Array], own: Sequence[Array]) -> list[Array]:
        values = [*(_Value(x, False) for x in shared), *(_Value(x, True) for x in own)]
        return [self.array(value, lanes=True) for value in self.run(self.program, {}, values)]

    def array(self, value: _Value, lanes: bool = False) -> Array:
        """The numbers themselves, with the replications' axis if they have it or must."""
        value = self.force(value)
        if value.lanes or not lanes:
            return value.array  # type: ignore[no-any-return]
        return jnp.broadcast_to(jnp.expand_dims(value.array, -1), (*value.array.shape, self.width))

    def force(self, value: _Value) -> _Value:
        """The value, with any deferred uniforms now made."""
        if not value.deferred:
            return value
        index = value.array if value.lanes else value.array[..., None]
        return _Value(lax.optimization_barrier(self.uniforms(index)), True)

    def run(self, program: Program, outer: Scope, operands: Sequence[_Value]) -> list[_Value]:
        scope = outer | dict(zip(program.inputs, operands, strict=True))
        control = {"scan": self.scan, "while": self.loop, "cond": self.branch}

        made: Scope = {}

        def read(var: Var) -> _Value:
            return _Value(var.value, False) if isinstance(var, Const) else scope[var]

        for node in program.nodes:
            operands = [read(var) for var in node.inputs]
            if node.name in control:
                results = control[node.name](node, scope, operands)
            elif node.name in CUSTOM:  # derivatives have been taken
                results = self.run(node.bodies[0], scope, operands)
            elif _defers(node, operands):
                results = self.apply(node, operands, deferred=True)
            else:
                for var, value in zip(node.inputs, operands, strict=True):
                    if value.deferred and var not in made:
                        made[var] = self.force(value)
                results = self.apply(node, list(map(made.get, node.inputs, operands)))
            for var, value in zip(node.outputs, results, strict=True):
                if value.cost >= _WORTH_STORING and self.uses[var] > 1:
                    value = value._replace(array=lax.optimization_barrier(value.array), cost=0)
                scope[var] = value
        return [read(var) for var in program.outputs]

    def apply(self, node: Node, operands: list[_Value], deferred: bool = False) -> list[_Value]:
        lanes = any(value.lanes for value in operands)
        cost = sum(value.cost for value in operands) if node.name in _FUSED else 0
        cost += operation_cost(node) if lanes and node.name in ELEMENTWISE else 0

        def bind(*arrays: Array) -> list[Array]:
            if node.name in _LOSING_NAN and node.outputs[0].dtype.kind == "f":
                lost = jnp.isnan(arrays[0]).any(node.params["axes"])
                return [jnp.where(lost, jnp.nan, node.bind(*arrays)[0])]
            return bind_on_integers(node, arrays, 0) if deferred else node.bind(*arrays)

        arrays = [value.array for value in operands]
        shape = (*node.outputs[0].shape, self.width)
        short_cut = "" if unknown_parameter(node) else node.name  # else JAX's own rule maps it
        if not lanes:
            results = bind(*arrays)
        elif node.name in ELEMENTWISE:
            results = bind(*(jnp.broadcast_to(self.aligned(v), shape) for v in operands))
        elif short_cut == "pad" and _places_one_row(node):
            row, padding = map(self.aligned, operands)
            inside = node.bind(jnp.ones(node.inputs[0].shape, bool), False)[0]
            results = [jnp.broadcast_to(jnp.where(inside[..., None], row, padding), shape)]
        elif short_cut == "broadcast_in_dim":
            axes = (*node.params["broadcast_dimensions"], len(shape) - 1)
            results = [lax.broadcast_in_dim(arrays[0], shape, axes)]
        elif short_cut == "reshape" and node.params["dimensions"] is None:
            results = [arrays[0].reshape(shape)]
        elif short_cut in ("concatenate", "stack"):
            results = bind(*(self.array(v._replace(deferred=False), lanes=True) for v in operands))
        else:
            results = jax.vmap(bind, [-1 if v.lanes else None for v in operands], -1)(*arrays)
        return [_Value(x, lanes, deferred, cost) for x in results]

    @staticmethod
    def aligned(value: _Value) -> Array:
        return value.array if value.lanes else jnp.expand_dims(value.array, -1)  # type: ignore[no-any-return]

    def pack(self, variables: Sequence[Var], values: Sequence[_Value]) -> list[Array]:
        """Arrays in the one form that these variables have, whichever way control goes."""
        pairs = zip(variables, values, strict=True)
        return [self.array(value, lanes=var in self.varying) for var, value in pairs]

    def unpack(self, variables: Sequence[Var], arrays: Sequence[Array]) -> list[_Value]:
        return [_Value(x, var in self.varying) for var, x in zip(variables, arrays, strict=True)]

    def scan(self, node: Node, scope: Scope, operands: list[_Value]) -> list[_Value]:
        (body,), carries = node.bodies, node.params["carries"]
        carried, sequences = body.inputs[:carries], operands[carries:]

        def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            given = (v._replace(array=x, cost=0) for v, x in zip(sequences, rows, strict=True))
            results = self.run(body, scope, [*self.unpack(carried, carry), *given])
            return self.pack(carried, results[:carries]), self.pack(
                node.outputs[carries:], results[carries:]
            )

        carry, rows = lax.scan(
            step,
            self.pack(carried, operands[:carries]),
            [value.array for value in sequences],
            length=node.params["length"],
            reverse=node.params["reverse"],
            unroll=node.params["unroll"],
        )
        return self.unpack(node.outputs, [*carry, *rows])

    def loop(self, node: Node, scope: Scope, operands: list[_Value]) -> list[_Value]:
        """Runs a `while` loop until its last lane stops.

        Shared counters run on after a lane has stopped, so each lane keeps its last carry.
        """
        test, body = node.bodies
        own, most = test.outputs[0] in self.varying, most_turns(node, self.width)
        deciding = self.deciding(node) if watched(node) else []

        def goes_on(go: Any, carry: list[Array]) -> Array:
            with self.only(go):
                results = self.run(test, scope, self.unpack(body.inputs, carry))
            return go & self.pack(test.outputs, results)[0]  # type: ignore[no-any-return]

        def turn(now: _Turning) -> _Turning:
            with self.only(now.go):
                results = self.run(body, scope, self.unpack(body.inputs, now.carry))
            pairs = zip(self.pack(node.outputs, results), now.kept, strict=True)
            kept = [jnp.where(now.go, *pair) for pair in pairs]
            shared = zip(body.inputs, kept, self.pack(body.inputs, results), strict=True)
            carry = [x if var in self.varying or not own else y for var, x, y in shared]
            return _Turning(goes_on(now.go, carry), carry, kept, now.turns + 1)

        def some_turns(old: _Turning) -> _Turning:
            end = old.turns + _UNCHECKED_TURNS
            new = lax.while_loop(lambda now: now.go.any() & (now.turns < end), turn, old)
            moved = [_differ(old.carry[i], new.carry[i], body.inputs[i]) for i in deciding]
            return (
                new._replace(go=new.go & functools.reduce(jnp.logical_or, moved)) if moved else new
            )

        def unfinished(now: _Turning) -> Any:
            going = now.go.any() & unhalted(self.flag, now.turns // _UNCHECKED_TURNS)
            return going & (now.turns < most) if watched(node) else going

        carry = self.pack(body.inputs, operands)
        # Some lane is here. Unless it reads that, XLA moves a loop out of one that never begins.
        go = goes_on(self.reached if own else self.reached.any(), carry)
        start = _Turning(go, carry, self.pack(node.outputs, operands), jnp.zeros((), int))
        return self.unpack(node.outputs, lax.while_loop(unfinished, some_turns, start).kept)

    def deciding(self, loop: Node) -> list[int]:
        """The places in the carry that the test depends on, if they are few and plain numbers.

        Turns that leave them all as they were will be repeated for ever.
        """
        test, body = loop.bodies
        inside = {*test.inputs, *body.inputs}
        inside.update(v for part in loop.bodies for node, _ in part.walk() for v in _defined(node))
        needed = self.flow.upstream(test.outputs, lambda edge: edge.source in inside)
        state = {i: var for i, var in enumerate(body.inputs) if var in needed}
        plain = all(
            getattr(var.dtype, "kind", "") in ("b", "i", "u", "f") for var in state.values()
        )
        return list(state) if plain and sum(v.size for v in state.values()) <= _SMALL_STATE else []

    @contextlib.contextmanager
    def only(self, lanes: Any) -> Iterator[None]:
        """In the block, a loop takes turns only for these lanes."""
        before = self.reached
        self.reached = before & lanes
        yield
        self.reached = before

    def branch(self, node: Node, scope: Scope, operands: list[_Value]) -> list[_Value]:
        def outputs_of(body: Program) -> Callable[[], list[Array]]:
            return lambda: self.pack(node.outputs, self.run(body, scope, ()))

        (number,), branches = operands, [outputs_of(body) for body in node.bodies]
        if not number.lanes:
            return self.unpack(node.outputs, lax.switch(number.array, branches))

        def if_taken(case: int) -> list[Array]:
            body = node.bodies[case]
            if program_work(body) < _WORTH_SKIPPING and not has_loop(body):
                return branches[case]()
            blank = [_Value(jnp.zeros(var.shape, var.dtype), False) for var in node.outputs]
            with self.only(number.array == case):
                taken = self.reached.any()
                return lax.cond(taken, branches[case], lambda: self.pack(node.outputs, blank))

        cases = zip(*map(if_taken, range(len(branches))), strict=True)
        chosen = [lax.select_n(jnp.broadcast_to(number.array, x[0].shape), *x) for x in cases]
        return self.unpack(node.outputs, chosen)
