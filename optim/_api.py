"""The search over an oracle of the user's own."""

import numbers
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ._defaults import standard_settings
from ._differences import Differences
from ._layout import Layout
from ._loop import Loop
from ._oracle import Oracle, Query, Sample
from ._region import Space
from ._report import fresh_values, interrupted, report
from ._safeguards import reviewed
from ._search import Search, run
from ._settings import aimed, first_thetas, resumed, tolerance
from ._solution import ConvergenceWarning, Solution, Solutions


class _Kept(NamedTuple):
    search: Search
    settings: dict[str, Any]


def minimize(
    oracle: Callable[..., Any],
    theta0: Any = None,
    *,
    steps: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    bounds: tuple[Any, Any] | None = None,
    projection: Callable[[Any], Any] | None = None,
    constraints: Sequence[Callable[..., Any]] | None = None,
    method: Differences | None = None,
    args: tuple | None = None,
    seed: Any = None,
    starts: Any = None,
    resume: Solution | Solutions | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    progress: bool | None = None,
) -> Any:
    """Minimises the mean of a noisy function, in float64. It returns a `Solution`, or `Solutions`.

    Each call compiles the oracle again, unless it resumes. The other keywords are those of
    `dsim.minimize`.

    Args:
        oracle: A JAX function `(theta, key, *args) -> (value, gradient)`, both unbiased, as
            `jax.value_and_grad` makes of a loss. With `method`, it returns the value alone.
        constraints: More such functions. The mean of each must be at most 0.
        method: `KieferWolfowitz()` or `SPSA()`, to take the gradient from differences.
    """
    began, precise = time.perf_counter(), tolerance(rtol, atol)
    settings = {
        "oracle": oracle,
        "theta0": theta0,
        "optimizer": optimizer,
        "bounds": bounds,
        "projection": projection,
        "constraints": constraints,
        "method": method,
        "args": args,
        "seed": seed,
        "starts": starts,
    }
    with jax.enable_x64(True), standard_settings():
        kept = _Kept(_begin(**settings), settings) if resume is None else resumed(resume, settings)
        search, stopped = run(aimed(kept.search, steps, bool(precise)), progress, reviewed, precise)
        verdicts, reports = zip(*report(search, stopped), strict=True)
        x = np.array([verdict.x for verdict in verdicts])
        values = fresh_values(search, x, hurried=interrupted(reports))
    results = Solutions(
        Solution(
            **fields,
            value=value,
            value_stderr=stderr,
            seconds=time.perf_counter() - began,
            _resume=kept._replace(search=search),
        )
        for fields, value, stderr in zip(reports, *values, strict=True)
    )
    for text in dict.fromkeys(text for result in results for text in result.warnings):
        warnings.warn(text, ConvergenceWarning, stacklevel=2)
    return results[0] if kept.settings["starts"] is None else results


def _begin(
    oracle: Callable[..., Any],
    theta0: Any,
    optimizer: Any,
    bounds: Any,
    projection: Any,
    constraints: Any,
    method: Any,
    args: Any,
    seed: Any,
    starts: Any,
) -> Search:
    functions = [oracle, *([constraints] if callable(constraints) else constraints or ())]
    if not all(map(callable, functions)):
        raise TypeError("The oracle and each constraint must be a function of (theta, key).")
    if not (method is None or isinstance(method, Differences)):
        raise TypeError(f"method must be None, KieferWolfowitz() or SPSA(), but is {method!r}.")
    thetas = [
        jax.tree.map(np.asarray, theta, is_leaf=_is_vector)
        for theta in first_thetas(theta0, starts)
    ]
    layout = Layout.of(thetas[0])
    space, (low, high) = Space(layout, projection, bounds is not None), layout.bounds(bounds)
    x = space.entered(np.array([layout.flat(x, "Each start", np) for x in thetas]), low, high)
    flat = _flat_oracle(functions, layout, method)
    loop = Loop(flat, space, optimizer, constraints=len(functions) - 1, runs=len(x))
    key = seed if hasattr(seed, "dtype") and not isinstance(seed, numbers.Real) else None
    key = jax.random.key(seed or 0) if key is None else key
    keys = jax.random.bits(key, (len(x), 2), jnp.uint32)
    none = np.zeros((len(x), 0))
    return Search.at(loop, tuple(args or ()), (low, high), x, keys, none, none)


def _is_vector(x: Any) -> bool:
    return isinstance(x, list) and all(isinstance(y, numbers.Real) for y in x)


def _flat_oracle(functions: list[Callable], layout: Layout, method: Differences | None) -> Oracle:
    def one(answer: Any) -> tuple[Array, Array]:
        pair = isinstance(answer, tuple | list) and len(answer) == 2
        value, gradient = answer if pair else (answer, None)
        if pair == bool(method) or np.shape(value) != ():
            wanted = "one number" if method else "(value, gradient), as jax.value_and_grad does"
            raise TypeError(f"An oracle must return {wanted}, but one returns {answer!r}.")
        flat = jnp.zeros(0) if method else layout.flat(gradient, "An oracle's gradient")
        return jnp.asarray(value, float), flat

    def oracle(args: tuple, query: Query) -> Sample:
        def evaluate(x: Array, key: Array) -> Sample:
            answers = (one(function(layout.tree(x), key, *args)) for function in functions)
            values, gradients = map(jnp.stack, zip(*answers, strict=True))
            return Sample(values, gradients, jnp.zeros(0), jnp.array(0))

        return method.sample(evaluate, query, True) if method else evaluate(query.x, query.key)

    return oracle
