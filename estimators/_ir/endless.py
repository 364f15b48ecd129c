"""Reports `while` loops that may never end.

A watched loop is one tagged with the user's source line, and a back end may cut it short. The loop
carries its own condition, which is then still true, so the run reports the fault `Endless`.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import jax

from .program import Node, Program
from .source import OWN_LINE, location

LEAST_TURNS = 10**7  # that any loop is allowed
_WATCHED = "dsim_watched_loop:"


class Endless(NamedTuple):
    """The fault of a loop that was cut short."""

    node: Node
    refusal: bool = False
    turns: int = 0

    def __str__(self) -> str:
        line = _line(self.node)
        return (
            f"The `while_loop` {f'at {line}' if line else 'of a sampler'} does not end: it took "
            f"over {LEAST_TURNS:,} turns, or its state stopped changing. Look for a step of 0, a "
            "NaN or a parameter out of range, or add a limit on the turns to its condition. If it "
            "needs that many, write it as one loop inside another."
        )


def watching(loop: Node) -> AbstractContextManager:
    """A context that tags the loop traced in it with the line of `loop`, if that is the user's."""
    line = _line(loop)
    return jax.named_scope(_WATCHED + line) if line else nullcontext()


def watched(loop: Node) -> str:
    """The user's line that a watched loop stands for. It is empty for any other."""
    scopes = (scope for eqn in loop.origin[-1:] for scope in eqn.source_info.name_stack.stack)
    names = (scope.name for scope in scopes if scope.name.startswith(_WATCHED))
    return next(names, "").removeprefix(_WATCHED)


def has_loop(*programs: Program) -> bool:
    """Whether there is a `while` at any depth."""
    return any(node.name == "while" for program in programs for node, _ in program.walk())


def _line(loop: Node) -> str:
    line = watched(loop) or location(loop)
    return "" if line == OWN_LINE else line
