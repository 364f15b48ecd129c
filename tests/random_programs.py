"""Random JAX programs, and their results on dsim's two back ends beside those of plain JAX.

A program's operands are small multiples of 1/4, with NaN, infinities and extreme integers among
them. Arithmetic on these is exact in any order, so a comparison comes out the same everywhere.
The result of an operation that rounds is only compared: no later operation reads it.
"""

import contextlib
import os
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from dsim._engine.kernel import Recorder
from dsim.estimators._ir.fusion import fuse
from dsim.estimators._ir.interpreter import Interpreter
from dsim.estimators._ir.program import trace

LANES = 19
SHAPES = [(), (3,), (3,), (12,), (12,), (2, 3), (3, 6)]  # written out, and in loops
FLOATS = ["float64", "float64", "float32"]
INTEGERS = ["int64", "int32", "int32", "int8", "uint8", "uint32"]
TYPES = [*FLOATS, *FLOATS, *INTEGERS, "bool", "bool"]
_SIZE = 40  # of the table of shared numbers, and of the uniforms


def _from(module, names):
    return [getattr(module, name) for name in names.split()]


UNARY = _from(jnp, "abs sign floor ceil rint trunc isnan isfinite isinf logical_not flip ravel")
BINARY = _from(
    jnp, "maximum minimum fmax fmin less less_equal greater equal not_equal logical_xor logical_and"
)
ON_INTEGERS = _from(
    jnp, "add subtract multiply floor_divide remainder fmod bitwise_and bitwise_or bitwise_xor"
) + _from(lax, "div rem shift_left shift_right_logical shift_right_arithmetic")
ROUNDING = [
    *_from(jnp, "exp exp2 expm1 log log2 log10 log1p sqrt cbrt sin cos tan tanh sinh cosh sinc"),
    *_from(jnp, "arcsin arccos arctan arcsinh arccosh arctanh reciprocal square mean var cumprod"),
    *_from(special, "erf erfc expit logit gammaln digamma ndtr entr logsumexp"),
    *_from(jax.nn, "softplus gelu elu silu log_sigmoid"),
    *(lax.rsqrt, jnp.prod, lambda x: x**3, lambda x: x**-2, lambda x: jnp.polyval(np.ones(3), x)),
]
ROUNDING_PAIRS = [*_from(jnp, "divide power arctan2 hypot logaddexp nextafter"), special.xlogy]
ALONG_AN_AXIS = [
    *_from(jnp, "sum max min any all argmax argmin cumsum sort argsort count_nonzero flip"),
    *_from(jnp, "nansum nanmax nanargmin"),
    lambda x, axis: jnp.argsort(x, axis, descending=True),
    lambda x, axis: jnp.roll(x, 2, axis),
    lambda x, axis: jnp.diff(x, axis=axis),
    lambda x, axis: jnp.repeat(x, 2, axis),
    lambda x, axis: jnp.array_split(x, 2, axis)[0],
    lambda x, axis: jnp.unstack(x, axis=axis)[-1],
    lambda x, axis: lax.cummax(x + 0, axis, reverse=True),
    lambda x, axis: lax.cummin(x + 0, axis),
    lambda x, axis: lax.cumsum(x + 0, axis, reverse=True),
]
LEFT_TO_XLA = [
    lambda x: x.at[1].apply(jnp.negative),
    lambda x: x.astype(jnp.float16).astype(float),
    lambda x: lax.reduce_precision(x, 5, 2),
    lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "SAME"),
    lambda x: jnp.convolve(x, np.ones(2)),
    lambda x: lax.population_count(x.astype(int)),
]


def tame(x):
    """Back among the numbers on which arithmetic is exact. The sign of 0 is left to compilers."""
    if x.dtype.kind != "f":
        return x
    return lax.select(lax.abs(x) < 64, lax.floor(x * 4) / 4, x * np.inf)


class Writer:
    """Adds operations to a pool of arrays. The same seed gives the same operations."""

    def __init__(self, seed, sources, pool=(), depth=0, exotic=False):
        self.rng, self.sources, self.pool = np.random.default_rng(seed), sources, list(pool)
        self.depth, self.exotic, self.rounded = depth, exotic, []

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def fresh(self, shape, dtype):
        """Of a lane's own numbers, or of those that all lanes share."""
        source, size = self.pick(self.sources), int(np.prod(shape))
        start = int(self.rng.integers(_SIZE - size))
        x = lax.slice(source, (start,), (start + size,)).reshape(shape)
        return x > 0 if dtype == "bool" else x.astype(dtype)

    def array(self, shape=None, types=TYPES, rank=0):
        """Most often one that earlier operations made."""
        fit = [
            x for x in self.pool if x.dtype.name in types and x.ndim >= rank and x.size > rank - 1
        ]
        fit = [x for x in fit if shape in (None, x.shape)][-3:]
        if fit and self.rng.random() < 0.85:
            return self.pick(fit)
        shapes = [shape] if shape is not None else [s for s in SHAPES if len(s) >= rank]
        return self.fresh(self.pick(shapes), self.pick(types))

    def like(self, x):
        return self.array(x.shape, [x.dtype.name])

    def index(self, shape=()):
        return self.array(shape, ["int64", "int32", "int32", "uint8", "int8"])

    def write(self, count):
        plain = [self.elementwise, self.elementwise, self.along, self.arranged, self.products]
        plain += [self.gather, self.scatter, self.scatter, self.window, self.ordered]
        plain += [self.rounding] * 2 * (self.depth == 0)
        control = [self.cond, self.switch, self.scan, self.scan, self.loop, self.mapped]
        for _ in range(count):
            nests = self.rng.random() < (0.25, 0.3, 0.2, 0)[self.depth]
            self.pool += [x for x in self.pick(control if nests else plain)() if 0 < x.size < _SIZE]
        if self.exotic:
            self.pool.append(self.pick(LEFT_TO_XLA)(self.array((12,), ["float64"])))

    def elementwise(self):
        x = self.array()
        y, z = self.like(x), self.array(self.pick([(), x.shape]), [x.dtype.name])
        whole, kind = self.array(x.shape, INTEGERS), self.pick(TYPES)
        return self.pick(
            [
                lambda: [self.pick(UNARY)(x + 0)],
                lambda: [self.pick(BINARY)(x, z)],
                lambda: [self.pick(ON_INTEGERS)(whole, self.like(whole))],
                lambda: [tame(x * y + z), tame(z + 0 - x * y)],
                lambda: [tame(x.astype(kind))],
                lambda: [jnp.where(self.array(x.shape, ["bool"]), x, z), jnp.clip(x + 0, z, y)],
                lambda: [lax.select_n((whole % 3).astype("int32"), x, y, self.like(x))],
                lambda: [lax.clamp(z, x, y) if x.dtype != bool else ~x, ~whole, -whole],
                lambda: [tame(f(self.array(x.shape, FLOATS), 0.75)) for f in (jnp.mod, jnp.fmod)],
                lambda: [lax.round(self.array(None, FLOATS)), lax.stop_gradient(x), jnp.copy(y)],
            ]
        )()

    def rounding(self):
        x = self.array(None, FLOATS)
        x = jnp.where(x == 0, 0, x)
        if self.rng.random() < 0.75:
            self.rounded.append(self.pick(ROUNDING)(x))
        else:
            y = self.like(x)
            self.rounded.append(self.pick(ROUNDING_PAIRS)(x, jnp.where(y == 0, 0, y)))
        return []

    def along(self):
        x = self.array(rank=1)
        return [tame(self.pick(ALONG_AN_AXIS)(x, axis=int(self.rng.integers(x.ndim))))]

    def arranged(self):
        x = self.array(rank=1)
        padding = [(*map(int, self.rng.integers((-1, 0, 0), 3)),) for _ in x.shape]
        return self.pick(
            [
                lambda: [x.T, x[::-2], x[..., 1:]],
                lambda: [lax.reshape(x, (x.size,), tuple(range(x.ndim))[::-1]), x[None]],
                lambda: [jnp.concatenate([x, self.like(x)], -1), jnp.stack([self.like(x), x], -1)],
                lambda: [lax.pad(x, self.array((), [x.dtype.name]), padding)],
                lambda: [jnp.pad(x, 1, self.pick(["edge", "wrap", "reflect"])), jnp.tile(x, 2)],
                lambda: [jnp.tril(jnp.atleast_2d(x)), jnp.diagonal(jnp.atleast_2d(x))],
                lambda: [jnp.broadcast_to(x, (2, *x.shape)), jax.nn.one_hot(self.index((3,)), 4)],
            ]
        )()

    def products(self):
        x = self.array(rank=1)
        y = self.like(x)
        formula = self.pick(["...i,...i->...", "...i,...i->i", "...i,...j->ij"])
        return [tame(jnp.einsum(formula, x, y))]

    def place(self, x):
        index = self.index(self.pick([(), (), (3,)]))
        forms = [index, (..., index), (index, self.index(index.shape))[: x.ndim]]
        return self.pick(forms)

    def gather(self):
        x, mode = self.array(rank=1), self.pick([None, "clip", "fill"])
        filled = {"fill_value": self.pick([None, 1])} if mode == "fill" else {}
        return self.pick(
            [
                lambda: [tame(x.at[self.place(x)].get(mode=mode, **filled))],
                lambda: [tame(x.at[self.place(x)].get(mode=mode, wrap_negative_indices=False))],
                lambda: [jnp.take(x, self.index((3,)), -1, mode=self.pick(["wrap", "clip"]))],
                lambda: [jnp.take_along_axis(x, self.index(x.shape), 0, mode=mode)],
            ]
        )()

    def scatter(self):
        x, mode = self.array(None, FLOATS + INTEGERS, 1), self.pick([None, "clip", "drop"])
        place, how = self.place(x), self.pick(["set", "add", "subtract", "multiply", "min", "max"])
        shape = jax.eval_shape(lambda x: x[place], x).shape
        # Which of two writes to one place wins is not defined.
        update = self.array(
            () if how == "set" or np.prod(shape) >= _SIZE else shape, [x.dtype.name]
        )
        return [tame(getattr(x.at[place], how)(update, mode=mode)), x]

    def window(self):
        x = self.array(rank=1)
        starts = [self.array((), ["int32"]) for _ in x.shape]
        sizes = [int(self.rng.integers(1, size + 1)) for size in x.shape]
        if self.rng.random() < 0.5:
            return [lax.dynamic_slice(x, starts, sizes)]
        return [lax.dynamic_update_slice(x, self.array(tuple(sizes), [x.dtype.name]), starts)]

    def ordered(self):
        x = self.array(self.pick([(3,), (12,)]), FLOATS + INTEGERS)
        y, side = self.array(None, [x.dtype.name]), self.pick(["left", "right"])
        method = self.pick(["scan", "scan", "sort", "compare_all"])
        return self.pick(
            [
                lambda: [jnp.searchsorted(jnp.sort(x), y, side, method=method)],
                lambda: list(lax.sort((x, self.array(x.shape), self.like(x)), num_keys=2)),
                lambda: list(lax.top_k(jnp.where((x == 0) | (x != x), 0, x), 2)),
                lambda: [jnp.isin(y, x), jnp.bincount(self.array((12,), ["int32"]), length=4)],
                lambda: [jnp.nonzero(x, size=2)[0], lax.associative_scan(jnp.maximum, x)],
            ]
        )()

    def body(self, likes):
        """A function of any arrays, which returns some of the shapes and types of `likes`."""
        seed, outer = self.rng.integers(2**62), list(self.pool)

        def function(*arrays):
            inner = Writer(seed, self.sources, [*outer, *arrays], self.depth + 1)
            inner.write(inner.pick([1, 2]))
            return [inner.blended(x) for x in likes]

        return function

    def blended(self, like):
        """An array of that form which depends on the latest."""
        latest = self.pool[-1] if self.pool else self.array()
        if self.rng.random() < 0.3:
            return self.like(like)
        return tame(jnp.resize(latest, like.shape).astype(like.dtype))

    def carry(self):
        return [self.array() for _ in range(self.pick([1, 2]))]

    def cond(self):
        carry = self.carry()
        return lax.cond(self.array((), ["bool"]), self.body(carry), self.body(carry), *carry)

    def switch(self):
        carry = self.carry()
        return lax.switch(self.index(), [self.body(carry) for _ in range(3)], *carry)

    def scan(self):
        """With the work before and after it that `fuse` moves inside."""
        carry, rows = self.carry(), self.array(rank=1)
        body = self.body([*carry, self.array(self.pick([(), (3,)]))])
        rows = self.pick(BINARY)(rows, self.array(self.pick([(), rows.shape]), [rows.dtype.name]))

        def step(carry, row):
            *carry, result = body(*carry, row)
            return carry, result

        options = {"reverse": self.pick([False, True]), "unroll": self.pick([1, 1, 2])}
        carry, stack = lax.scan(step, carry, rows, **options)
        other = self.array(self.pick([(), stack.shape[1:]]), [stack.dtype.name])
        fold = self.pick([jnp.sum, jnp.max, jnp.min, jnp.flip])
        return [*carry, tame(fold(jnp.maximum(stack, other), self.pick([0, None])))]

    def loop(self):
        carry, turns = self.carry(), self.index() % 4
        body, test = self.body(carry), self.body([self.array((), ["bool"])])
        early = self.rng.random() < 0.3

        def goes_on(now):
            return (now[0] < turns) & (test(*now[1])[0] if early else True)

        count, carry = lax.while_loop(goes_on, lambda s: (s[0] + 1, body(*s[1])), (0, carry))
        return [count, *carry]

    def mapped(self):
        rows = self.array(rank=1)
        body = self.body([self.array(self.pick([(), (3,)]))])
        return self.pick([jax.vmap, lambda f: jax.vmap(jax.checkpoint(f)), jax.jit])(body)(rows)


def numbers(u):
    """From uniforms: quarters from -4 to 8, and now and then a NaN or an infinity."""
    odd = jnp.where(u < 0.02, jnp.nan, jnp.where(u < 0.03, jnp.inf, -jnp.inf))
    return jnp.where(u < 0.04, odd, jnp.floor(u * 50) / 4 - 4.5)


def program(seed: int, steps: int, exotic: bool = False) -> Callable:
    """A function of shared numbers and of a lane's own, which returns a vector.

    A step is a few calls of `jax.numpy`, or a loop or a branch with steps of its own.
    """

    def function(shared, own):
        writer = Writer(seed, [shared, own, own], exotic=exotic)
        writer.write(steps)
        results = [*writer.pool, *writer.rounded]
        # In float32, a result that rounds is compared with less precision.
        coarse = [False] * len(writer.pool) + [x.dtype == "float32" for x in writer.rounded]
        function.coarse = np.repeat([False, *coarse], [1, *(x.size for x in results)])
        return jnp.concatenate([own[:1], *(x.ravel().astype(float) for x in results)])

    return function


class Verdict(NamedTuple):
    native: bool  # whether the native compiler took the programs
    wrong: dict[tuple[int, str], str]  # for a seed and a back end, the first difference


def compare(seeds, steps=4, exotic=False, backends=("native", "xla")) -> Verdict:
    """Of some programs, which share each compilation."""
    functions = [program(seed, steps, exotic) for seed in seeds]
    with jax.enable_x64(True), np.errstate(all="ignore"):
        shared = np.asarray(numbers(np.random.default_rng(seeds[0]).random(_SIZE)))

        @jax.jit
        def model(shared, u):
            own = lax.optimization_barrier(numbers(u))
            return [function(shared, own) for function in functions]

        fused = fuse(trace(model, shared, shared).program)

        def replication(shared, u):
            return [u, *Interpreter()(fused, [shared, u])[0]], jnp.zeros((), int)

        found, native = {}, False
        for backend in backends:
            off = mock.patch.dict(os.environ, DSIM_NATIVE="0")
            with off if backend == "xla" else contextlib.nullcontext():
                kernel = Recorder(replication, [shared], _SIZE, "mc", ())
            native |= kernel._executable.flexible
            u, *found[backend] = kernel.split(kernel.values([shared], seeds[0], 0, LANES)[0])
            if not kernel._executable.flexible:
                break
        wanted = jax.tree.map(lambda *x: np.stack(x, -1), *(model(shared, x) for x in u.T))
        wrong = {}
        for backend, results in found.items():
            for seed, function, x, y in zip(seeds, functions, results, wanted, strict=True):
                # XLA has faults of its own, so JAX without `jit` has the last word.
                if _difference(function, x, y):
                    with jax.disable_jit():  # else a branch or a loop is still compiled whole
                        eager = np.stack([function(shared, numbers(own)) for own in u.T], -1)
                    if text := _difference(function, x, eager):
                        wrong[seed, backend] = text
    return Verdict(native, wrong)


def _difference(function, found, wanted):
    tolerance = np.where(function.coarse, 1e-4, 1e-10)[:, None]
    places = np.argwhere(~np.isclose(found, wanted, tolerance, tolerance, equal_nan=True)).tolist()
    return places and f"{found[*places[0]]} for {wanted[*places[0]]} at {places[0]}"
