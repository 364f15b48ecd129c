"""The native compiler against XLA, NumPy and mpmath, on each lane's own numbers."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import dsim
from dsim._engine.inlining import flattened
from dsim._native import machine
from dsim._native.code import Unsupported
from dsim._native.expansions import EXPANSIONS
from dsim.estimators._ir.program import trace
from dsim.samplers.gaussian import ndtri
from helpers import assert_value

pytestmark = pytest.mark.skipif(not machine.available(), reason="XLA runs everything here")

LANES = 19
EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, 2.5, -2.5, 3.0, 1e300, -1e300, np.inf, -np.inf, np.nan]
INTEGERS = [0, 1, -1, 2, 7, -7, 31, 32, 64, 2**31 - 1, -(2**31)]


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def natively(function, shared, own):
    """`own` and the results have the lanes first."""
    program = flattened(trace(function, *shared, *(x[0] for x in own)).program, EXPANSIONS)
    results = machine.Native(program, len(own), LANES)(shared, [np.moveaxis(x, 0, -1) for x in own])
    return [np.moveaxis(x, -1, 0) for x in results]


def assert_as_xla(function, shared, own, rtol=1e-12, atol=1e-12):
    mapped = jax.jit(jax.vmap(function, [None] * len(shared) + [0] * len(own)))
    wanted = jax.tree.leaves_with_path(mapped(*shared, *own))
    for found, (path, x) in zip(natively(function, shared, own), wanted, strict=True):
        assert found.dtype == x.dtype, path
        if x.dtype.kind == "f":
            np.testing.assert_allclose(found, x, rtol, atol, err_msg=str(path))
        else:
            np.testing.assert_array_equal(found, x, err_msg=str(path))


def normals(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(LANES, *shape))


def integers(low, high, *shape):
    return np.random.default_rng(1).integers(low, high, (LANES, *shape))


def pairs(values, dtype):
    with np.errstate(all="ignore"):
        return [x.ravel() for x in np.meshgrid(*[np.array(values).astype(dtype)] * 2)]


def named(names, *operands):
    return {name: getattr(lax, name)(*operands) for name in names.split()}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_floats_at_the_edges(dtype):
    def function(a, b):
        return (
            named("add sub mul div rem max min pow atan2 nextafter eq ne lt le gt ge", a, b),
            named("neg abs sign floor ceil round sqrt rsqrt square is_finite logistic", a),
            named("exp exp2 expm1 log log1p tanh erf erfc cbrt sin cos atan asin acos atanh", a),
            [a**k for k in (0, 1, 3, -2)],
            [a.astype(kind) for kind in (bool, "int32", "int64", "uint8", "float32", "float64")],
            (jnp.round(a), lax.clamp(a, b, a + 1), jnp.maximum(a, 1), jnp.minimum(1, a), a // b),
        )

    assert_as_xla(function, [], pairs(EDGES, dtype), rtol=100 * np.finfo(dtype).eps, atol=0)


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint32])
def test_integers_at_the_edges(dtype):
    def function(a, b):
        p, q = a > 0, b > 1
        return (
            named("add sub mul div rem max min lt ge bitwise_and bitwise_or bitwise_xor", a, b),
            named("shift_left shift_right_logical shift_right_arithmetic", a, b),
            named("max min eq lt bitwise_xor", p, q),
            (~a, ~p, -a, abs(a), jnp.sign(a), a**3, a // b, a % b),
            [x.astype(kind) for x in (a, p) for kind in (bool, "int8", "uint64", "float64")],
            lax.select_n((a % 3).astype("int32"), a, b, a + b),
        )

    assert_as_xla(function, [], pairs(INTEGERS, dtype))


@pytest.mark.parametrize(
    ("function", "exact", "low", "high", "ulps"),
    [
        (jnp.exp, mpmath.exp, -707, 709.7, 2),
        (jnp.expm1, mpmath.expm1, -50, 709.7, 4),
        (jnp.log, mpmath.log, 0, 1e6, 3),
        (jnp.log1p, mpmath.log1p, -1, 100, 4),
        (jnp.tanh, mpmath.tanh, -25, 25, 6),
        (jnp.sin, mpmath.sin, -2e6, 2e6, 2),
        (jnp.cos, mpmath.cos, -2e6, 2e6, 2),
        (jnp.sin, mpmath.sin, 0, 200 * np.pi * 199, 2),  # at its zeros
        (jnp.cos, mpmath.cos, np.pi / 2, np.pi * 199.5, 2),
        (special.erfc, mpmath.erfc, -6, 26, 12),
        (ndtri, lambda u: mpmath.sqrt(2) * mpmath.erfinv(2 * mpmath.mpf(u) - 1), 1e-10, 0.9999, 6),
        (lambda x: special.digamma(x) + 20, lambda x: mpmath.digamma(x) + 20, 0.1, 1e3, 4),
        (special.digamma, mpmath.digamma, -2.5, -2.01, 100),
    ],
)
def test_formulas_are_accurate(function, exact, low, high, ulps):
    tiny = 10.0 ** np.linspace(-300, 3, 400)
    x = np.concatenate(
        [np.linspace(low, high, 200), np.linspace(-3, 3, 200), tiny, -tiny, 1 + tiny]
    )
    x = x[(low < x) & (x <= high)]
    with mpmath.workdps(30):
        wanted = [float(exact(each)) for each in x]
    np.testing.assert_allclose(natively(function, [], [x])[0], wanted, rtol=ulps * 2.0**-52)


@pytest.mark.parametrize("rows", [2, 9])  # written out, and in loops
def test_arrangements_and_reductions(rows):
    def function(w, x):
        y, flags, counts = jnp.exp(x), x > 0, jnp.floor(x).astype(int)
        return (
            (y.T, y[::-1, 1::2], y.reshape(3, 2, rows), y.reshape(1, -1, 2, 1), y.T.ravel()),
            (lax.reshape(y, (6, rows), (1, 0)), jnp.split(y, [1, 1, 4], axis=1), jnp.unstack(y)),
            (jnp.tile(y, (2, 2)), jnp.stack([x, w], axis=1), jnp.hstack([x, w, x[:, :0]])),
            (lax.pad(y, w[0, 0], [(1, -1, 0), (-2, 3, 2)]), jnp.pad(x[:0], 1), jnp.tril(y)),
            [f(y, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (None, 0)],
            (flags.any(0), flags.all(1), counts.max(), counts.min(1), x[:0].sum(0), flags.max()),
            [f(y, 1, reverse=back) for f in (lax.cumsum, lax.cummax) for back in (False, True)],
            (jnp.cumprod(y, 0), lax.cummin(counts, 0), counts.argmax(0), flags.argmin(1)),
            (jnp.where(x > 1, jnp.nan, x).argmax(1), x.argmin(), x @ w.T, counts @ counts.T),
            (jnp.einsum("ij,kj->jik", x, w), jnp.einsum("ij,ij->i", y, w), x[:, :1] * w[:1] - x),
            (special.ndtri(jax.nn.sigmoid(x)), special.gammaln(y), jnp.sin(w) + jnp.cos(x)),
        )

    assert_as_xla(function, [normals(rows, 6, seed=2)[0]], [normals(rows, 6)])


@pytest.mark.parametrize("size", [3, 20])
def test_indices_inside_and_outside_the_range(size):
    def function(w, k, x, i, several):
        results = []
        for array, index in ((x, i), (w, i), (jnp.exp(x), k), (x, several), (w, several)):
            place, new = array.at[index], x[0] + 1
            results += [place.get(mode=mode) for mode in ("clip", "fill")]
            results += [place.add(new), place.max(new, mode="clip"), place.multiply(2.0)]
        return (
            results,
            (x.at[i].set(0.5), x.at[k, 1].min(0.0), x[several, several % 2], (x > 0)[i]),
            (lax.dynamic_slice(x, (i, k), (2, 1)), lax.dynamic_update_slice(w, x[:2], (i, k))),
            jnp.take_along_axis(x, several[:, None] % size * jnp.ones(2, int), 0),
            jax.vmap(lambda column, j: column.at[j].add(1.0), 1)(x, several[None, :2]),
            jnp.searchsorted(jnp.sort(w[:, 0]), x[:, 1], side="right"),
        )

    own = [normals(size, 2), integers(-size - 2, size + 2), integers(-size - 2, size + 2, 4)]
    assert_as_xla(function, [normals(size, 2, seed=2)[0], np.int64(1)], own)


def test_the_normal_quantile_has_a_formula_of_its_own():
    assert [node.name for node in flattened(trace(ndtri, 0.5).program, EXPANSIONS).nodes] == [
        "ndtri"
    ]
    assert_as_xla(ndtri, [], [np.array([*EDGES, 1e-300, 1 - 2**-53, 4.8e-4, 4.9e-4])], atol=0)


def test_a_quotient_that_decides_a_jump_is_exact():
    x = np.arange(49.0, 4900, 49)
    whole, other = natively(lambda y, x: (jnp.floor(x / y), (x + 1) / y), [np.float64(49)], [x])
    np.testing.assert_array_equal(whole, np.arange(1, 100))
    np.testing.assert_allclose(other, (x + 1) / 49, rtol=3e-16)


def test_matrices():
    def function(a, b):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        options = (dict(zip(names, on, strict=True)) for on in itertools.product([0, 1], repeat=4))
        return (
            jnp.linalg.cholesky(a @ a.mT - 0.1 * jnp.eye(3)),  # of some it is NaN
            [lax.linalg.triangular_solve(a + 4, b, **each) for each in options],
            jnp.diagonal(a[0]),
        )

    assert_as_xla(function, [], [normals(2, 3, 3), normals(2, 3, 3, seed=1)], rtol=1e-9)


def test_sorting_is_stable_and_puts_nan_last():
    def function(x):
        ties = jnp.where(x > 1.5, jnp.nan, jnp.round(x))
        return (
            [jnp.argsort(ties[0, :size]) for size in (1, 2, 3, 4, 5, 8, 13, 37)],
            (jnp.sort(ties, axis=0), jnp.sort(x), lax.top_k(jnp.round(x) + 0.5, 4), jnp.median(x)),
            lax.sort((x > 0, ties, x), num_keys=2),
        )

    assert_as_xla(function, [], [normals(3, 37)])


def test_loops_and_branches_that_differ_among_lanes():
    def function(w, x):
        def step(carry, value):
            a, b, stock, count = carry
            place = (3 * abs(value)).astype(int)
            before = 2 * stock  # must not see the update, which could be made in place
            stock = stock.at[place].add(value).at[count].multiply(1.5)
            return (b, a[::-1] + value, stock, count + 1), (before[:2], stock[place])

        def turn(state):
            count, total, seen = state
            inner = lax.while_loop(lambda y: y > 0.1, lambda y: y / 2, abs(x[count]))
            return count + 1, total + inner + abs(x[count]), seen.at[count].set(total)

        def in_place(stock, value):
            return stock.at[(9 * abs(value)).astype(int)].add(stock[0] + value), None

        cases = [lambda: (w, 1), lambda: (jnp.cumsum(jnp.exp(x)), 2), lambda: (x * w, 3)]
        return (
            [lax.scan(step, (x, w, w, 0), x, reverse=back) for back in (False, True)],
            lax.scan(in_place, w, x)[0] + w,
            lax.scan(in_place, w, x[:0])[0],
            lax.scan(lambda a, y: (lax.scan(in_place, a, a + y)[0] / 50, a), w, x[:3]),
            lax.fori_loop(0, 3, lambda _, a: lax.fori_loop(0, 2, lambda _, b: b[::-1] - a, a), x),
            lax.fori_loop(0, 3, lambda _, s: (s[0] + s[1], s[1] * s[0][0], s[0]), (x, x, w))[::2],
            lax.while_loop(lambda s: (s[1] < 5) & (s[0] < 19), turn, (0, 0.0, w)),
            lax.while_loop(lambda s: s[0] < 3, turn, (0, 0.0, w)),
            lax.switch(x[0].astype(int) + 1, cases),
            lax.cond(w[0] > 0, *cases[:2]),
            jax.grad(lambda w: lax.scan(step, (x, w, w, 0), x * w)[1][1].max())(w),
        )

    assert_as_xla(function, [normals(20, seed=2)[0]], [normals(20)])


def random_program(seed, size=20):
    """Of three vectors, with nested loops that read, overwrite and swap what they carry."""

    def place(x):
        return (size * jnp.abs(jnp.sin(7 * x[1]))).astype(int)

    def step(rng, pool, depth):
        a, b, c = (pool[i] for i in rng.integers(len(pool), size=3))
        own = rng.integers(2**30)

        def body(carry, *more):
            return block(own, [*carry, *more, *pool[-2:]], depth + 1)

        def counted(state):
            return state[0] + 1, body(state[1])

        def scanned(carry, row):
            return body(carry, carry[0] + row), carry[1][place(carry[0])]

        steps = [
            lambda: [a + b / 2, jnp.tanh(a * c)],
            lambda: [a[::-1], jnp.roll(b, 3) - b / 2],
            lambda: [a.at[place(b)].set(c[0]), a],
            lambda: [a.at[3].add(b.mean())],
            lambda: [lax.dynamic_update_slice(a, b[:4], [place(c)])],
            lambda: [jnp.cumsum(a) / size, jnp.where(b > c[place(a)], a, b)],
            lambda: list(lax.fori_loop(0, 2, lambda _, x: body(x), (a, b))),
            lambda: list(lax.while_loop(lambda s: s[0] < place(c) % 3, counted, (0, (a, b)))[1]),
            lambda: list(lax.cond(c[2] > 0.1, body, lambda x: x[::-1], (a, b))),
            lambda: jax.tree.leaves(lax.scan(scanned, (a, b), c / size)),
        ]
        return steps[rng.integers(len(steps) - 4 * (depth == 2))]()

    def block(seed, pool, depth):
        rng = np.random.default_rng(seed)
        for _ in range(4 - depth):
            pool = pool + step(rng, pool, depth)
        return tuple(jnp.tanh(x) if rng.random() < 0.3 else x for x in pool[-2:])

    return lambda *vectors: block(seed, list(vectors), 0)


@pytest.mark.parametrize("seed", range(4))
def test_random_programs(seed):
    shared, own = [normals(20, seed=2)[0]], [normals(20), normals(20, seed=1)]
    assert_as_xla(random_program(seed), shared, own, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("width", [2, 8])
def test_other_widths_and_long_chains_of_operations(monkeypatch, width):
    def function(x, i):
        for _ in range(300):
            x = -x[::-1]
        return jnp.cumsum(x).at[i].add(1.0)[i + 1], lax.cond(i > 3, jnp.exp, jnp.tanh, x)

    monkeypatch.setattr(machine, "vector_width", lambda *_: width)
    assert_as_xla(function, [], [normals(20), integers(0, 9)])


@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.eigvalsh,
        lambda x: (x * 1j).imag,
        lambda x: x.astype(jnp.bfloat16) > 0,
        lambda x: x.at[0].apply(jnp.exp),
        lambda x: lax.exp(x, accuracy=lax.Tolerance(rtol=1e-3)),
        lambda x: jnp.dot(x, x, precision="F32_F32_F32"),
    ],
)
def test_what_it_does_not_know_is_left_to_xla(function):
    with pytest.raises(Unsupported):
        natively(function, [], [normals(2, 2)])


def test_so_is_any_operation_with_a_new_parameter():
    def function(x):
        return jnp.linalg.cholesky(x @ x.T).at[0].add(jnp.sort(x[1])).sum()

    program = trace(function, normals(2, 2)[0]).program
    machine.Native(flattened(program, EXPANSIONS), 1, LANES)
    for old in (node for node in program.nodes if not node.bodies):
        new = replace(old, params=old.params | {"novelty": True})
        changed = replace(program, nodes=tuple(new if x is old else x for x in program.nodes))
        with pytest.raises(Unsupported, match="novelty"):
            machine.Native(flattened(changed, EXPANSIONS), 1, LANES)


def test_the_caller_keeps_its_subnormal_numbers():
    tiny = np.full(3, 1e-160)
    assert not natively(lambda x: x * x, [], [tiny])[0].any()
    assert (tiny * tiny).all()


def test_the_logarithm_of_a_subnormal_number_is_that_of_zero():
    tiny = np.array([5e-324, 1e-320, 1e-310, -1e-310])
    assert (natively(jnp.log, [], [tiny])[0] == -np.inf).all()


def test_what_depends_on_theta_alone_is_done_once(monkeypatch):
    def mixed(rho, u):
        root = jnp.linalg.cholesky(jnp.full((3, 3), rho) + (1 - rho) * jnp.eye(3))
        power = lax.while_loop(lambda x: x < 10, lambda x: x / rho, 1.0)
        return power * (root @ ndtri(u)).sum() ** 2

    programs, make = [], machine.Native.__init__

    def keep(self, *arguments):
        make(self, *arguments)
        programs.append(self.program)

    monkeypatch.setattr(machine.Native, "__init__", keep)
    assert_value(dsim.expectation(dsim.Model(mixed, 3), 0.5), 16 * 6.0)
    (program,) = programs
    *once, tiles = (node for node in program.nodes if node.bodies)
    assert [node.name for node in once] == ["scan", "while"]
    assert sum(bool(node.bodies) for node, _ in tiles.bodies[1].walk()) == 1  # the kernel's own


def test_a_loop_that_is_never_reached_may_be_endless():
    def nested(x):
        endless = lambda _: lax.while_loop(lambda y: y > 0, jnp.exp, x)  # noqa: E731
        return lax.while_loop(lambda y: y < 0, endless, x)

    program = flattened(trace(nested, 1.0).program)
    assert [len(around) for node, around in program.walk() if node.bodies] == [0, 1]
