"""Goes through a program, decides what to store, and writes its loops and branches."""

import contextlib
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import partial

from ..estimators._ir.cost import most_turns, program_work
from ..estimators._ir.endless import has_loop, watched
from ..estimators._ir.program import Const, Node, Program, Var
from .arrays import Array, Buffer, Memory, derived
from .code import BOOL, Unsupported, Value, literal
from .indices import affine, as_value
from .loops import LOOPS, UPDATES
from .rewriting import Demand
from .scalars import compare
from .views import VIEWS, inserted, row

Scope = dict[Var, Array]

# Instructions that are as quickly done again as loaded; and the same for an array that is read a
# few times, and so large that it would push others out of the nearest cache.
_CHEAP, _CHEAP_IF_LARGE, _LARGE, _FEW = 3, 8, 512, 32
_MOST_REPEATED, _MOST_DEPTH = 200, 60  # instructions written twice; calls of Python within one
_WORTH_SKIPPING = 20  # the work of a branch that is run only if some lane takes it
_LONG_SCAN = 2**16  # the work of one that can be halted
_TURNS_ONCE_ENDLESS = 4096  # so that a loop that is endless in every lane is waited for only once


class Compiler:
    """`varying` holds the variables of `program` that may differ among the lanes.

    Attributes:
        loops: The loops that are not watched. If one is endless, the code returns its place here,
            counted from 1.
    """

    def __init__(self, memory: Memory, program: Program, varying: Collection[Var]) -> None:
        self.memory, self.code, self.varying = memory, memory.code, varying
        self.demand = Demand(program)
        self.loops: list[Node] = []
        self._reached = literal(True, bool)  # the lanes that take this branch or turn; never none
        watching = (node for node, _ in program.walk() if node.name == "while" and watched(node))
        self._limits = {node: self._cell(most_turns(node, self.code.width)) for node in watching}

    def run(
        self,
        program: Program,
        outer: Scope,
        operands: Sequence[Array],
        spare: Collection[Buffer] = (),
    ) -> list[Array]:
        """It may overwrite the `spare` buffers, once it no longer needs what they hold."""
        since = len(self.memory.held)
        last_use = {var: i for i, node in enumerate(program.nodes) for var in node.reads}
        last_use |= dict.fromkeys(program.outputs, len(program.nodes))
        own = {
            v: self._kept(v, x)
            for v, x in zip(program.inputs, operands, strict=True)
            if v in last_use
        }

        def read(var: Var) -> Array:
            if isinstance(var, Const):
                return self.memory.constant(var.value)
            return own[var] if var in own else outer[var]

        for i, node in enumerate(program.nodes):
            operands = [read(var) for var in node.inputs]
            scope = {var: read(var) for body in node.bodies for var in body.free}
            for var in (var for var in node.reads if last_use[var] == i):
                own.pop(var, None)
            free: set[Buffer] = set()
            if node.name in (*UPDATES, "scan", "while"):
                free = {*spare, *self.memory.held[since:]}
                free.difference_update(*(x.reads for x in (*own.values(), *scope.values())))
            results = self._apply(node, scope, operands, free)
            pairs = zip(node.outputs, results, strict=True)
            own |= {var: self._kept(var, x) for var, x in pairs if var in last_use}
            self.memory.release(since, own.values())
        return [read(var) for var in program.outputs]

    def _kept(self, var: Var, x: Array) -> Array:
        """Stored, if it would otherwise be computed or written out too often."""
        times = self.demand.times.get(var, 0)
        large = x.lanes and x.size >= _LARGE and times < _FEW
        bulky = x.cost * (self.demand.places[var] - 1) > _MOST_REPEATED
        dear = x.cost > (_CHEAP_IF_LARGE if large else _CHEAP)
        worth = x.size <= 1 or x.depth > _MOST_DEPTH or (dear and (times > 1.2 or bulky))
        return self.memory.stored(x) if worth else x

    def _apply(
        self, node: Node, scope: Scope, operands: list[Array], free: set[Buffer]
    ) -> list[Array]:
        """Nothing but the operands reads the `free` buffers."""
        if not any(var.size for var in node.outputs):
            return [Array.full(var.shape, literal(0, var.dtype)) for var in node.outputs]
        if node.name in VIEWS:
            return VIEWS[node.name](self.code, node, *operands)
        if node.name in LOOPS:
            return LOOPS[node.name](self.memory, node, *operands)
        if node.name in UPDATES:
            (target,) = self._writable(operands, [any(x.lanes for x in operands)], free)
            UPDATES[node.name](self.memory, node, target, *operands[1:])
            return [target.array]
        if node.name == "cond":
            return self._cond(node, scope, operands[0].at(()))
        if node.name not in ("scan", "while"):
            raise Unsupported(f"the primitive {node.name}")
        carried = node.bodies[-1].inputs[: node.params.get("carries")]
        carry = self._writable(operands, [var in self.varying for var in carried], free)
        if node.name == "while":
            return self._while(node, scope, carry)
        return self._scan(node, scope, carry, operands[len(carry) :])

    def _writable(
        self, operands: list[Array], lanes: list[bool], free: set[Buffer]
    ) -> list[Buffer]:
        """For the first operands: their own buffers if nothing else reads those, or else copies."""
        readers = Counter(buffer for x in operands for buffer in x.reads)
        return [
            x.buffer
            if x.buffer in free and readers[x.buffer] == 1 and x.lanes == varies
            else self.memory.copy(x, varies)
            for x, varies in zip(operands, lanes, strict=False)
        ]

    def _assign(
        self, buffers: Sequence[Buffer], values: Sequence[Array], go: Value | None = None
    ) -> None:
        """All at once, in the lanes where `go` holds."""
        pairs = [
            (buffer, x) for buffer, x in zip(buffers, values, strict=True) if x.buffer is not buffer
        ]
        changing = {buffer for buffer, _ in pairs}
        ready = [
            x if changing.isdisjoint(x.askew | (x.reads - {buffer})) else self.memory.stored(x)
            for buffer, x in pairs
        ]
        for (buffer, _), x in zip(pairs, ready, strict=True):
            self.memory.write(buffer, self._where(go, x, buffer.array) if go and go.lanes else x)

    def _where(self, go: Value, new: Array, old: Array) -> Array:
        return derived(old, lambda at: self.code.select(go, new.at(at), old.at(at)), [new, old], 1)

    def _scan(
        self, node: Node, scope: Scope, carry: list[Buffer], sequences: list[Array]
    ) -> list[Array]:
        (body,), carries, length = node.bodies, node.params["carries"], node.params["length"]
        stacks = [
            self.memory.buffer(v.shape, v.dtype, v in self.varying) for v in node.outputs[carries:]
        ]
        if length:
            with self.code.counting(as_value(length)) as turn:
                if length * program_work(body) > _LONG_SCAN:
                    self.code.halt_if_asked()
                step = affine(self.code, turn, -1, length - 1) if node.params["reverse"] else turn
                given = [*(b.array for b in carry), *(row(x, 0, step) for x in sequences)]
                results = self.run(body, scope, given, carry)
                for stack, x in zip(stacks, results[carries:], strict=True):
                    self.memory.write(stack, x, partial(inserted, axis=0, index=step))
                self._assign(carry, results[:carries])
        return [buffer.array for buffer in (*carry, *stacks)]

    def _while(self, node: Node, scope: Scope, carry: list[Buffer]) -> list[Array]:
        """Turns until the last lane stops. Counters run on, shared, so each lane keeps a copy."""
        (test, body), code = node.bodies, self.code
        uneven = test.outputs[0] in self.varying
        counters = [i for i, buffer in enumerate(carry) if uneven and not buffer.lanes]
        copies = {i: self.memory.copy(carry[i].array, lanes=True) for i in counters}
        first = self._reached if uneven else literal(True, bool)
        going, turns = self.memory.copy(Array.full((), first), uneven), self._cell(0)
        with code.loop() as end:
            with self._only(going.load(())):
                (wanted,) = self.run(test, scope, [b.array for b in carry])
            go = code.binary("and", going.load(()), wanted.at(()))
            going.store((), go)
            code.leave_unless(code.any(go), end)
            self._count_turn(node, turns, end)
            with self._only(go):
                results = self.run(body, scope, [b.array for b in carry], () if uneven else carry)
            counts = {i: self.memory.stored(results[i]) for i in counters}
            kept = [copies.get(i, buffer) for i, buffer in enumerate(carry)]
            self._assign(kept, [counts.get(i, x) for i, x in enumerate(results)], go)
            self._assign([carry[i] for i in counters], list(counts.values()))
        return [buffer.array for buffer in kept]

    def _count_turn(self, loop: Node, turns: Buffer, end: str) -> None:
        """Cuts the loop short if it is watched and endless, and else ends the whole call."""
        code, limit = self.code, self._limits.get(loop)
        turns.store((), code.binary("add", turns.load(()), as_value(1)))
        most = limit.load(()) if limit else as_value(most_turns(loop, code.width))
        either = code.binary("or", turns.load(()), code.flag())  # one branch serves for both
        with code.when(code.binary("icmp ugt", either, most, BOOL), seldom=True):
            code.halt_if_asked()
            if limit:
                limit.store((), as_value(_TURNS_ONCE_ENDLESS))
                code.leave_unless(literal(False, bool), end)
            else:
                self.loops.append(loop)
                code.return_if(literal(True, bool), len(self.loops))

    def _cell(self, first: int) -> Buffer:
        return self.memory.copy(Array.full((), as_value(first)))

    @contextlib.contextmanager
    def _only(self, lanes: Value) -> Iterator[None]:
        """In the block, a loop takes turns only for these lanes."""
        before = self._reached
        self._reached = self.code.binary("and", before, lanes) if lanes.lanes else before
        yield
        self._reached = before

    def _cond(self, node: Node, scope: Scope, number: Value) -> list[Array]:
        code = self.code
        blanks = [Array.full(var.shape, literal(0, var.dtype)) for var in node.outputs]
        results = self._writable(blanks, [var in self.varying for var in node.outputs], set())
        for case, body in enumerate(node.bodies):
            taken = compare(code, "eq", number, literal(case, number.dtype))
            always = taken.lanes and program_work(body) < _WORTH_SKIPPING and not has_loop(body)
            with self._only(taken):
                some = code.any(self._reached if taken.lanes else taken)
                with contextlib.nullcontext() if always else code.when(some):
                    self._assign(results, self.run(body, scope, ()), taken)
        return [buffer.array for buffer in results]
