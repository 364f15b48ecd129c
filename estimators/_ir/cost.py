"""The work and the memory of one replication, estimated from its program and never by timing."""

import functools
import math
import os
from collections.abc import Callable
from pathlib import Path

from .endless import LEAST_TURNS
from .primitives import REARRANGING, TRANSCENDENTAL
from .program import Node, Program, Var

_UNIFORM_COST = 10
_TURNS = 16  # assumed of a `while` loop
_LOOP_WORK = 2**34  # the work of all lanes, after which a loop counts as endless
_TURN_COST = 32  # the overhead of one turn


def operation_cost(node: Node) -> int:
    """The cost of an operation for one element, in additions."""
    return 25 if node.name in TRANSCENDENTAL else 6 if node.name in ("div", "sqrt", "rsqrt") else 1


def turns_of(node: Node) -> int:
    """How often a node runs its bodies."""
    return _TURNS if node.name == "while" else int(node.params.get("length", 1))


def most_turns(loop: Node, lanes: int) -> int:
    """The turns after which a `while` that runs in `lanes` lanes at once counts as endless."""
    each = _TURN_COST + sum(map(program_work, loop.bodies))
    return max(LEAST_TURNS, _LOOP_WORK // (each * max(lanes, 8)))


def work(program: Program) -> int:
    """The cost of a program in additions, with that of making its last input, the uniforms."""
    return program_work(program) + _UNIFORM_COST * program.inputs[-1].size


def program_work(program: Program) -> int:
    total = 0
    for node in program.nodes:
        if node.bodies:
            total += turns_of(node) * sum(map(program_work, node.bodies))
        elif node.name not in REARRANGING:
            total += operation_cost(node) * max(var.size for var in (*node.inputs, *node.outputs))
    return total


def peak_bytes(program: Program, counts: Callable[[Var], bool]) -> int:
    """The peak memory, in bytes, of the variables for which `counts` is true."""

    def size(var: Var) -> int:
        return var.size * var.dtype.itemsize if counts(var) else 0

    last_use = {var: i for i, node in enumerate(program.nodes) for var in node.reads}
    last_use |= dict.fromkeys(program.outputs, len(program.nodes))
    alive = {var: size(var) for var in program.inputs}
    peak = held = sum(alive.values())
    for i, node in enumerate(program.nodes):
        alive |= {var: size(var) for var in node.outputs}
        held += sum(map(size, node.outputs))
        peak = max(peak, held + max((peak_bytes(body, counts) for body in node.bodies), default=0))
        held -= sum(
            alive.pop(v, 0) for v in (*node.reads, *node.outputs) if last_use.get(v, i) == i
        )
    return peak


@functools.cache
def memory_limit() -> float:
    """Half of the memory of this machine or container, in bytes."""
    try:
        total: float = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = 16 * 2**30
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total / 2


def require_memory(needed: float, what: str, cure: str) -> None:
    if needed > (limit := memory_limit()):
        raise ValueError(
            f"{what} would take about {needed / 2**30:,.1f} GiB of memory. The limit is "
            f"{limit / 2**30:,.1f} GiB, half of what this machine has. {cure}"
        )


def power_of_two_below(x: float) -> int:
    return 2 ** int(math.log2(max(x, 1)))
