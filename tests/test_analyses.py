"""The program rewrites and analyses below the estimators, on models small enough to do by hand."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from dsim.estimators._analysis.divisors import find_divisors, hides_a_sign
from dsim.estimators._analysis.simulation import Simulation
from dsim.estimators._analysis.sites import Role, Sites
from dsim.estimators._ir.flow import Flow, prune
from dsim.estimators._ir.fusion import fuse
from dsim.estimators._ir.interpreter import Interpreter
from dsim.estimators._ir.loops import bound_loops, schedule
from dsim.estimators._ir.program import replace_nodes, trace
from dsim.estimators._ir.simplify import simplify
from dsim.estimators._ir.taps import can_tap, tap
from dsim.samplers import Bernoulli, Exponential, Uniform

X, ROWS = np.float32(2), np.array([1, 2, 3], np.float32)


def traced(function, *operands):
    return trace(function, *operands).program


def names(nodes):
    return [node.name for node in nodes]


def find(program, name):
    (node,) = (node for node, _ in program.walk() if node.name == name)
    return node


def evaluate(program, *operands):
    outputs = jax.jit(lambda *xs: Interpreter()(program, xs)[0])(*operands)
    return [x.tolist() for x in outputs]


def analysed(model):
    """A model of a scalar theta and three uniforms."""
    program = traced(lambda t, u: jnp.ravel(model(t, u)), np.zeros(()), np.zeros(3))
    return Simulation(program, ["theta"], analysed)


def two_carries(a, b, rows):
    """Returns (a + 6, 6 b) for the rows 1, 2, 3."""
    return lax.scan(lambda c, x: ((c[0] + x, c[1] * x), None), (a, b), rows)[0]


def doubling(x):
    return lax.while_loop(lambda y: y < 10, lambda y: 2 * y, x)


def test_flow_keeps_the_carries_of_a_scan_apart():
    program = traced(two_carries, X, X, ROWS)
    flow, (a, b, rows), (total, product) = Flow(program), program.inputs, program.outputs
    assert flow.downstream([a]) & {total, product} == {total}
    assert flow.upstream([product]) & {a, b, rows} == {b, rows}


def test_a_loop_depends_on_its_bound_but_passes_no_tangent_from_it():
    program = traced(lambda x, end: lax.while_loop(lambda y: y < end, jnp.exp, x), X, X)
    flow, (x, end), (result,) = Flow(program), program.inputs, program.outputs
    assert result in flow.downstream([end])
    assert result not in flow.along_reals([end], ())
    assert result in flow.along_reals([x], ())


def test_prune_drops_an_unused_carry():
    program = prune(traced(lambda *xs: two_carries(*xs)[0], X, X, ROWS))
    scan = find(program, "scan")
    assert (scan.params["carries"], names(scan.bodies[0].nodes)) == (1, ["add"])
    assert evaluate(program, X, X, ROWS) == [8]


def test_a_rewrite_reaches_inside_a_scan():
    def subtracting(node):
        return [replace(node, primitive=lax.sub_p) if node.name == "add" else node]

    program = replace_nodes(traced(two_carries, X, X, ROWS), subtracting)
    assert evaluate(program, X, X, ROWS) == [-4, 12]


def test_fusion_leaves_no_array_as_long_as_the_scan():
    def total(rows):
        return lax.scan(lambda c, x: (c + x, c + x), X, rows * rows)[1].sum()

    program = fuse(traced(total, ROWS))
    assert names(program.nodes) == ["scan"]
    assert all(var.shape == () for var in program.nodes[0].outputs)
    assert evaluate(program, ROWS) == [3 + 7 + 16]


def test_simplify_hoists_an_invariant_and_merges_it_with_its_twin():
    def model(x, rows):
        return lax.scan(lambda c, row: (c + row * lax.neg(x), None), lax.neg(x), rows)[0]

    program = simplify(traced(model, X, ROWS))
    assert names(program.nodes) == ["neg", "scan"]
    assert names(program.nodes[1].bodies[0].nodes) == ["mul", "add"]
    assert evaluate(program, X, ROWS) == [-14]


def test_simplify_tells_the_two_zeros_apart():
    program = simplify(traced(lambda x: (x * 0.0, x * 0.0, x * -0.0), X))
    first, second, negative = program.outputs
    assert first is second and first is not negative


@pytest.mark.parametrize(("turns", "result"), [(2, 8), (6, 16)])
def test_a_bounded_loop_stops_at_its_bound_or_at_its_end(turns, result):
    program = bound_loops(traced(doubling, X), turns, lambda loop: True)
    assert names(program.nodes) == ["scan"]
    assert evaluate(program, X) == [result]


def test_a_reversed_scan_is_scheduled_from_its_last_row():
    program = traced(lambda rows: lax.scan(lambda c, x: (c + x, None), X, rows, reverse=True), ROWS)
    times, length = schedule(program)
    assert (times[find(program, "add")].tolist(), length) == ([3, 2, 1], 4)


def test_a_tap_has_a_row_for_each_step_and_zeros_for_a_branch_not_taken():
    def step(c, x):
        return lax.cond(x > 1, lambda: c * x, lambda: c), None

    program = traced(lambda rows: lax.scan(step, X, rows)[0], ROWS)
    product = find(program, "mul")
    tapped, owners = tap(program, {product: lambda c, x, result: result})
    assert owners == [product]
    assert evaluate(tapped, ROWS) == [12, [0, 4, 12]]


def test_nothing_inside_a_while_loop_can_be_tapped():
    tappable = {node.name: can_tap(around) for node, around in traced(doubling, X).walk()}
    assert tappable == {"while": True, "lt": False, "mul": False}


@pytest.mark.parametrize(
    ("model", "jumps"),
    [
        (lambda t, u: jnp.maximum(t, u), []),
        (lambda t, u: t * (u > 0.5), []),
        (lambda t, u: jnp.sort(t * u), []),
        (lambda t, u: jnp.argmax(t * u), ["argmax"]),
        (lambda t, u: jnp.floor(t * u) > 1, ["floor"]),  # the influence stops at the first jump
        (lambda t, u: Bernoulli(p=t).sample(u), ["draw"]),
    ],
)
def test_the_jumps_that_theta_reaches(model, jumps):
    simulation = analysed(model)
    reach = simulation.jumps.reach(simulation.inputs, {})
    assert names(edge.node for edge in reach.jumps) == jumps


def test_a_held_draw_shields_a_jump_unless_its_parameter_is_blocked():
    simulation = analysed(lambda t, u: Uniform(low=0.0, high=t).sample(u) > 0.5)
    (draw,), theta = simulation.draws, simulation.inputs
    shielded, blocked = (simulation.jumps.reach(theta, {draw: x}) for x in ((), ("high",)))
    assert (shielded.parameters, shielded.jumps) == ({draw: ["high"]}, [])
    assert (blocked.parameters, [edge.node for edge in blocked.jumps]) == ({}, [draw])


@pytest.mark.parametrize(
    ("model", "is_view"),
    [
        (lambda t, u: u[::-1][:2], True),
        (lambda t, u: 1 - u, False),
        (lambda t, u: jnp.append(u, t), False),
        (lambda t, u: u[t.astype(int)], False),
    ],
)
def test_a_view_holds_only_uniforms_at_known_indices(model, is_view):
    simulation = analysed(model)
    assert (simulation.output in simulation.views) == is_view


def test_a_draw_is_fresh_only_if_its_uniform_has_no_other_use():
    def model(t, u):
        return sum(Exponential(mean=t).sample(u[i]) for i in (0, 1, 1, 2)) + u[2]

    simulation = analysed(model)
    assert [draw in simulation.fresh for draw in simulation.draws] == [True, False, False, False]


@pytest.mark.parametrize(
    ("model", "hidden_signs"),
    [
        (lambda t, u: 1 / (u - t), [False]),
        (lambda t, u: (u - t) / abs(u - t), [True]),
        (lambda t, u: u / t, []),  # not random
        (lambda t, u: t / u, []),  # not moved
        (lambda t, u: jnp.sin(u - t) / (u - t), []),  # removable
    ],
)
def test_the_divisors_that_theta_may_move_across_zero(model, hidden_signs):
    simulation = analysed(model)
    divisors = find_divisors(simulation, simulation.flow.downstream(simulation.inputs))
    assert [hides_a_sign(simulation.flow, divisor) for divisor in divisors] == hidden_signs


@pytest.mark.parametrize(
    ("model", "steep"),
    [
        (lambda t, u: jnp.sqrt(jnp.maximum(u - t, 0)), ["sqrt"]),
        (lambda t, u: jnp.sqrt(u + t), []),
        (lambda t, u: jnp.sqrt(jnp.exp(jnp.maximum(u - t, 0))), []),
    ],
)
def test_a_node_is_steep_if_its_argument_can_rest_at_the_infinite_slope(model, steep):
    assert names(analysed(model).steep) == steep


def test_a_risky_side_is_computed_after_its_predicate():
    def model(t, u):
        logarithm = jnp.log(u - t)
        return jnp.where(u > t, logarithm, jnp.sin(u * t))

    simulation = analysed(model)
    (side,), order = simulation.sides, names(simulation.program.nodes)
    assert (side.case, sorted(names(side.nodes))) == (True, ["log", "sub"])
    assert order.index("gt") < order.index("sub")


def test_sites_list_each_step_of_a_jump_with_the_moving_ones_first():
    def model(t, u):
        still = u[0] < 0.5
        return still * lax.scan(lambda c, x: (c + x, c + x > t), jnp.zeros(()), u)[1]

    simulation = analysed(model)
    sites = Sites(simulation, [0])
    assert sites.roles.tolist() == [Role.MOVING] * 3 + [Role.STILL]
    assert sites.places(find(simulation.program, "lt")) == range(3, 4)
    # At z = 0, each uniform is 1/2.
    reading = jax.jit(sites.read_normal)([np.array(1.0)], np.zeros(3))
    assert reading.coordinates.tolist() == [-0.5, 0, 0.5, 0]
    assert reading.states.tolist() == [-1, -1, 1, 1]  # a tie lies on the side of "false"


def test_a_site_comes_after_the_jumps_that_feed_it():
    def model(t, u):
        return lax.scan(lambda c, x: (c + (c + x > t), None), jnp.zeros(()), u)[0]

    sites = Sites(analysed(model), [0])
    before = [sites.before(site, False, np).tolist() for site in range(3)]
    assert before == [[False, False, False], [True, False, False], [True, True, False]]
