"""Exact results for a Markov chain on the states 0, ..., S - 1 (Pflug and Thoma).

With A = P - I, or the generator, pi A = 0. Differentiating this n times gives, with the deviation
matrix D,

    pi^(n) = sum over k from 1 to n of C(n, k) pi^(n - k) A^(k) D.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import connected_components

from ._chain import Chain
from ._display.tables import aligned
from ._engine.moments import Floats
from ._trace.arguments import check_parameter, check_whole, lists_as_arrays, select
from .optim._defaults import standard_settings
from .samplers import Categorical

# Every state then has a chance to stay, so that coupled paths can meet.
_UNIFORM_RATE = 1.25


@dataclass(frozen=True, repr=False, eq=False)
class Taylor:
    """The partial sums of a Taylor series, and the exact value. `print` shows them as a table.

    Attributes:
        sums: The approximation of each order, from 0, along the first axis.
        exact: What they approximate.
    """

    sums: Floats
    exact: Any

    @property
    def errors(self) -> Floats:
        """For each order, the largest distance from `exact`."""
        return abs(self.sums - self.exact).reshape(len(self.sums), -1).max(axis=1)  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        def text(x: Any) -> str:
            return np.array2string(np.asarray(x), precision=6, threshold=4, edgeitems=2)

        rows = [
            (str(k), text(x), f"{e:.1e}")
            for k, (x, e) in enumerate(zip(self.sums, self.errors, strict=True))
        ]
        return aligned(
            ("order", "approximation", "error"), [*rows, ("exact", text(self.exact), "")]
        )


class FiniteChain:
    """A chain with few enough states for linear algebra. Give one of the two functions of theta.

    Args:
        transition: The matrix P, whose rows sum to 1, written with `jax.numpy`.
        generator: For continuous time, the matrix Q of rates, whose rows sum to 0.
    """

    def __init__(
        self,
        transition: Callable[[Any], Any] | None = None,
        *,
        generator: Callable[[Any], Any] | None = None,
    ) -> None:
        given = [f for f in (transition, generator) if f is not None]
        if len(given) != 1 or not callable(given[0]):
            raise TypeError(
                "Give either `transition` or `generator`, as a function from theta to a matrix."
            )
        self.transition, self.generator = transition, generator

    def stationary(self, theta: Any) -> Floats:
        """The stationary law."""
        return self.derivatives(theta, order=0)[0]  # type: ignore[no-any-return]

    def deviation(self, theta: Any) -> Floats:
        """The deviation matrix: the sum, or integral, over all t of P^t less its limit."""
        with jax.enable_x64(True), standard_settings():
            return _solve(self._checked(_parameters(theta)))[1]

    def derivatives(self, theta: Any, order: int = 1, *, wrt: Any = None) -> Floats:
        """The stationary law's derivatives: row k holds the k-th, for k up to `order`.

        Args:
            wrt: The key of theta that holds the number to move, if theta holds several.
        """
        order = check_whole("order", order, least=0)
        with jax.enable_x64(True), standard_settings():
            structure: Any
            leaves, structure = jax.tree.flatten(_parameters(theta))
            places = jax.tree.leaves(select(structure.unflatten(range(len(leaves))), wrt))
            if order and sum(leaves[i].size for i in places) != 1:
                raise ValueError(
                    "Derivatives of any order are in one number. Name its key with `wrt`, or use "
                    "`taylor`, which goes along any line."
                )
            along = [np.full(x.shape, float(i in places)) for i, x in enumerate(leaves)]
            return self._along(structure.unflatten(leaves), structure.unflatten(along), order)

    def taylor(self, theta: Any, to: Any, order: int = 5, *, reward: Any = None) -> Taylor:
        """The stationary law at the parameters `to`, from its series about `theta`.

        Args:
            reward: A number for each state. The series is then of its stationary mean.
        """
        order = check_whole("order", order, least=0)
        with jax.enable_x64(True), standard_settings():
            start, end = _parameters(theta), _parameters(to)
            if jax.tree.map(np.shape, start) != jax.tree.map(np.shape, end):
                raise ValueError(f"`to` must have the form of theta, {theta!r}, but is {to!r}.")
            slopes = self._along(start, jax.tree.map(np.subtract, end, start), order)
        terms = np.array([x / math.factorial(k) for k, x in enumerate(slopes)])
        sums, exact = terms.cumsum(axis=0), self.stationary(to)
        if reward is None:
            return Taylor(sums, exact)
        values = np.asarray(_per_state(reward, len(exact), np), float)
        return Taylor(sums @ values, exact @ values)

    def chain(self, reward: Any, start: int = 0) -> Chain:
        """The same chain as a `dsim.Chain`, to simulate.

        With a generator, a step is a tick of a Poisson clock that is faster than any state's
        (uniformisation), and lasts for the mean time between ticks.

        Args:
            reward: A number for each state, or a function `reward(theta, x)`. With a generator it
                is a rate.
            start: The first state.
        """
        first = check_whole("start", start, least=0)

        def step(theta: Any, x: Array, u: Array) -> tuple:
            rates = self._rates(theta)
            size = len(rates)
            if first >= size:
                raise ValueError(f"start must be one of the {size} states, but is {first}.")
            tick = 1 / (_UNIFORM_RATE * jnp.max(-jnp.diag(rates))) if self.generator else 1.0
            moves = (jnp.eye(size) + tick * rates)[x]
            # Categorical would normalise a faulty row. This makes it raise, and adds no jump.
            moves -= 1e30 * jnp.maximum(_imbalance(rates, jnp).max(), 0)
            earned = reward(theta, x) if callable(reward) else _per_state(reward, size, jnp)[x]
            return (
                Categorical(probs=moves).sample(u[0]),
                jax.tree.map(lambda r: r * tick, earned),
                tick,
            )

        return Chain(init=lambda theta: first, step=step, uniforms=1)

    def _rates(self, theta: Any) -> Array:
        matrix = jnp.asarray((self.generator or self.transition)(theta), float)  # type: ignore[misc]
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ValueError(f"The matrix must be square, but its shape is {matrix.shape}.")
        return matrix if self.generator else matrix - jnp.eye(len(matrix))

    def _checked(self, theta: Any) -> Floats:
        rates = np.asarray(self._rates(theta))
        moves = np.where(np.eye(len(rates)), 0, rates)
        sound = (_imbalance(rates, np) <= 0) & (moves >= 0).all(axis=1)
        if not self.generator:
            sound &= np.diag(rates) >= -1 - 1e-12
        if not sound.all():
            row = int(sound.argmin())
            rule = (
                "0, with no negative entry off the diagonal"
                if self.generator
                else "1, with no negative entry"
            )
            shown = rates[row] + (0 if self.generator else np.eye(len(rates))[row])
            raise ValueError(f"Each row must sum to {rule}, but row {row} is {shown}.")
        count, classes = connected_components(moves > 0, connection="strong")
        leaving = {classes[i] for i, j in np.argwhere(moves > 0) if classes[i] != classes[j]}
        if count - len(leaving) > 1:
            raise ValueError(
                f"The chain has {count - len(leaving)} closed classes of states, and so no single "
                "stationary law. Study each on its own, or connect them."
            )
        return rates

    def _along(self, theta: Any, direction: Any, order: int) -> Floats:
        def rates(t: Array) -> list[Array]:
            return [self._rates(jax.tree.map(lambda x, d: x + t * d, theta, direction))]

        def and_next(function: Callable) -> Callable:
            def longer(t: Array) -> list[Array]:
                known, slopes = jax.jvp(function, (t,), (jnp.ones(()),))
                return [*known, slopes[-1]]

            return longer

        law, deviation = _solve(self._checked(theta))
        for _ in range(order):
            rates = and_next(rates)
        slopes, laws = np.array(rates(jnp.zeros(()))), [law]
        if not np.isfinite(slopes).all():
            raise ValueError(f"The matrix has no finite derivative of order {order} at this theta.")
        for n in range(1, order + 1):
            laws.append(
                sum(math.comb(n, k) * laws[n - k] @ slopes[k] for k in range(1, n + 1)) @ deviation
            )
        return np.array(laws)


def _solve(rates: Floats) -> tuple[Floats, Floats]:
    """The stationary law and the deviation matrix. Rates of any size are scaled to about 1."""
    scale = abs(rates).max() or 1.0
    law = np.linalg.solve((1 - rates / scale).T, np.ones(len(rates))).clip(0)
    return law, (np.linalg.inv(law - rates / scale) - law) / scale


def _imbalance(rates: Any, xp: Any) -> Any:
    """How far each row's sum is from 0, beyond rounding."""
    slack = xp.finfo(rates.dtype).eps ** 0.6
    return abs(rates.sum(axis=1)) - slack * abs(rates).sum(axis=1) - slack**1.5


def _parameters(theta: Any) -> Any:
    return jax.tree.map_with_path(
        lambda path, x: np.asarray(check_parameter("theta" + jax.tree_util.keystr(path), x)),
        lists_as_arrays(theta),
    )


def _per_state(reward: Any, size: int, xp: Any) -> Any:
    if np.shape(reward)[:1] != (size,):
        raise ValueError(f"reward needs an entry for each of the {size} states, but is {reward!r}.")
    return xp.asarray(reward, float)
