"""Finds divisors that might cross zero, as in `x / abs(x)`, which jumps without a comparison.

A root of a divisor is a factor of it: a variable at whose zero the divisor vanishes. Only values
show whether a root crosses zero, so each run counts its signs (see `run.Divisor`).
"""

from collections.abc import Iterator

from .._ir.flow import Flow
from .._ir.primitives import REARRANGING
from .._ir.program import CUSTOM, Node, Var
from .._ir.source import inside_continuous_function, library_calls, location
from .poles import divisor_of, formula, poles
from .run import Divisor
from .simulation import Simulation
from .singularities import has_no_variance

# These vanish where their first operand does.
_KEEP_ZEROS = REARRANGING | {
    *("abs", "neg", "sqrt", "cbrt", "square", "integer_pow", "pow", "div", "tanh", "sinh", "atan"),
    *("erf", "expm1", "log1p", "convert_element_type"),
}
_SUMS = ("add", "add_any", "sub")


def find_divisors(simulation: Simulation, smooth: set[Var]) -> list[Divisor]:
    """The divisors with a root that is both random and differentiated along the path."""
    by_line: dict[str, dict[Node, list[Var]]] = {}
    for node, around in simulation.around.items():
        if any(outer.name in CUSTOM for outer in around):
            continue
        roots = [var for var in _roots(simulation.flow, node, smooth) if var in simulation.random]
        if roots:
            by_line.setdefault(location(node), {})[node] = roots
    found = [Divisor(line, roots, _movers(simulation, roots)) for line, roots in by_line.items()]
    return [*found, *_steep_slopes(simulation, smooth)]


def _steep_slopes(simulation: Simulation, smooth: set[Var]) -> Iterator[Divisor]:
    """A `Divisor` for each steep node whose argument is differentiated."""
    for node in simulation.around:
        if node in simulation.steep and node.inputs[0] in smooth:
            roots = {node: [node.inputs[0]]}
            movers = frozenset(
                i for i in _movers(simulation, roots) if simulation.inputs[i] in smooth
            )
            continuous = simulation.jumps.reach([simulation.u], {}).smooth & smooth
            heavy = has_no_variance(node, simulation.flow, continuous)
            yield Divisor(location(node), roots, movers, steep=True, heavy=heavy)


def _roots(flow: Flow, node: Node, smooth: set[Var]) -> list[Var]:
    """The real, differentiated variables at whose zeros `node` is singular."""
    if _leaves_entropy(node):
        return [var for var in node.inputs if var in smooth]
    if divisor_of(node) not in smooth or inside_continuous_function(node):
        return []
    factors = (found for pole in poles(flow, node) for found in _factors(flow, pole))
    roots = dict.fromkeys(var for var, is_root in factors if is_root)
    return [var for var in roots if var in smooth and var.dtype.kind != "c"]


def _leaves_entropy(node: Node) -> bool:
    """Whether `node` makes an entropy infinite where its operands are negative."""
    if node.name not in (*CUSTOM, "lt", "gt", "ge"):
        return False
    names = [name for name, _ in library_calls(node)][: 1 if node.name in CUSTOM else None]
    return not {"entr", "rel_entr", "kl_div"}.isdisjoint(names)


def _movers(simulation: Simulation, roots: dict[Node, list[Var]]) -> frozenset[int]:
    """The indices of the inputs on which the roots depend."""
    used = simulation.flow.upstream(var for variables in roots.values() for var in variables)
    return frozenset(i for i, var in enumerate(simulation.inputs) if var in used)


def hides_a_sign(flow: Flow, divisor: Divisor) -> bool:
    """Whether a division involves an absolute value, as a sign written without `sign` does."""
    factors = (var for node in divisor.roots for x in node.inputs for var, _ in _factors(flow, x))
    return any(_absolute(flow, node) for node in map(flow.producer, factors) if node)


def _factors(flow: Flow, var: Var, sums: bool = True) -> Iterator[tuple[Var, bool]]:
    """The variables whose zeros are zeros of `var`, and whether each has no factors of its own."""
    pending, seen = [var], {var}
    while pending:
        var = pending.pop()
        node = flow.producer(var)
        parts: tuple[Var, ...] = ()
        if node and node.name in ("mul", "concatenate", "stack"):
            parts = node.inputs
        elif node and (node.name in _KEEP_ZEROS or _absolute(flow, node)):
            parts = node.inputs[:1]
        elif node and node.name == "reduce_sum":
            yield from ((x, True) for x in _common_factors(flow, node))
        elif node and node.name in _SUMS and sums:
            yield from ((x, True) for x in _shared_roots(flow, var))
        yield var, not parts
        pending += [part for part in dict.fromkeys(parts) if part not in seen]
        seen.update(parts)


def _common_factors(flow: Flow, total: Node) -> Iterator[Var]:
    """The roots that all the terms of a sum share, as x in the norm of x times a vector."""
    pending = list(total.inputs)
    while pending:
        var = pending.pop()
        node = flow.producer(var)
        if var.size == 1 or var.shape == total.outputs[0].shape:
            yield from (x for x, is_root in _factors(flow, var) if is_root)
        elif node and node.name == "mul":
            pending += dict.fromkeys(node.inputs)
        elif node and node.name in ("broadcast_in_dim", "abs", "square", "integer_pow"):
            pending += node.inputs[:1]


def _shared_roots(flow: Flow, total: Var) -> list[Var]:
    """The roots that all terms share in a sum written with + and -, as in x * x + 4 * x * x."""
    parts = flow.upstream([total], lambda edge: edge.node.name in _SUMS)
    terms = (x for x in parts if not ((node := flow.producer(x)) and node.name in _SUMS))
    first, *others = (
        {formula(flow, x): x for x, is_root in _factors(flow, term, sums=False) if is_root}
        for term in terms
    )
    return [x for form, x in first.items() if all(form in roots for roots in others)]


def _absolute(flow: Flow, node: Node) -> bool:
    """Whether `node` is abs(x), max(x, -x) or the root of a power."""
    inner = [producer for producer in map(flow.producer, node.inputs) if producer]
    if node.name in ("max", "min"):
        return any(p.name == "neg" and p.inputs[0] in node.inputs for p in inner)
    if node.name in ("sqrt", "rsqrt", "pow"):
        return any(
            p.name in ("square", "integer_pow") or p.inputs == p.inputs[::-1] != p.inputs[:1]
            for p in inner
        )
    return node.name == "abs"
