"""The public functions that search for the best theta."""

import inspect
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import optax

from ._checks.diagnostics import warn
from ._objectives import Constraint
from ._optimize.study import Study
from .estimators.rule import Estimator
from .optim import ConvergenceWarning, Solution, Solutions
from .optim._defaults import standard_settings
from .optim._differences import Differences
from .optim._settings import resumed, tolerance

_OF_ONE_CALL = ("n", "steps", "rtol", "atol", "progress", "resume")
_MOST_WARNINGS = 5  # many starts may each fail in their own words


def minimize(
    model: Any,
    theta0: Any = None,
    *,
    n: int | None = None,
    steps: int | None = None,
    batch: int | None = None,
    bounds: tuple[Any, Any] | None = None,
    projection: Callable[[Any], Any] | None = None,
    constraints: Sequence[Constraint] | Constraint | None = None,
    objective: str | None = None,
    alpha: float | None = None,
    tail: str | None = None,
    optimizer: optax.GradientTransformation | None = None,
    method: str | Estimator | Differences | None = None,
    wrt: Any = None,
    args: tuple | None = None,
    seed: Any = None,
    sampling: str | None = None,
    starts: Any = None,
    resume: Solution | Solutions | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    progress: bool | None = None,
    devices: Any = None,
    dtype: Any = None,
) -> Any:
    """Searches for a local minimum by stochastic approximation, and returns an `Optimum`.

    Ctrl-C, a NaN or divergence ends the search with a warning, and returns what it has. A result
    that is worse than the start, or that violates a constraint, comes with a warning too. `method`,
    `args`, `seed`, `sampling`, `progress`, `devices` and `dtype` are as in `gradient`.

    Args:
        model: A model that returns one number, or a goal of a `Chain`.
        theta0: Where to start. If it is not feasible, the nearest feasible point is used.
        n: The replications to spend on steps. Give at most two of `n`, `steps` and `batch`.
        steps: The number of steps, 2,000 by default. With `resume`, the number of further steps.
        batch: The replications of one step: 64 by default, or about sqrt(n) / 5 given only `n`.
        bounds: (low, high), each a number, None, or shaped like theta. No run leaves them.
        projection: The Euclidean projection onto a convex set, as in `optax.projections`.
        constraints: Limits on the means of other models, as `dsim.Constraint`s.
        objective: "mean", the default; or "quantile" or "cvar", with `alpha` and `tail` as in the
            functions of those names.
        optimizer: An optax transformation. By default, `dsim.optim.self_tuning()`.
        method: As in `gradient`; or finite differences: "kw", "spsa", or
            `dsim.optim.KieferWolfowitz` or `SPSA` with options.
        wrt: The keys of theta to move. `bounds`, `projection` and the result are about a dict
            with these keys.
        starts: A number of runs from `theta0`, or a list of thetas in its place. They run as one
            batch, and the result is a tuple of optima with a `best`.
        resume: An earlier result, which goes on with its own settings as if it had never stopped.
        rtol: With `atol`: go on until half of each parameter's 95% interval is at most
            atol + rtol * |theta|. `n` or `steps` is then the cap.
    """
    return _optimize(locals(), 1)


def maximize(model: Any, theta0: Any = None, **options: Any) -> Any:
    """As `minimize`, for a local maximum."""
    given = inspect.signature(minimize).bind(model, theta0, **options)
    given.apply_defaults()
    return _optimize(given.arguments, -1)


maximize.__signature__ = inspect.signature(minimize)  # type: ignore[attr-defined]


def _optimize(given: dict[str, Any], sign: int) -> Any:
    began = time.perf_counter()
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(list(given.values()))):
        raise TypeError(
            "A search cannot be traced by JAX. For many runs use `starts`; inside jax.jit, "
            "jax.grad or jax.vmap, use dsim.surrogate."
        )
    settings = {name: value for name, value in given.items() if name not in _OF_ONE_CALL}
    settings["the direction"] = sign
    n, steps, rtol, atol, progress, resume = (given[name] for name in _OF_ONE_CALL)
    precise = tolerance(rtol, atol)
    with jax.enable_x64(True), standard_settings():
        if resume is None:
            study = Study.begin(settings, None if precise else n, steps)
        else:
            study = resumed(resume, settings)
            study.require_unedited()
        study, stopped = study.continued(n, steps, precise, progress)
        results, diagnostics = study.results(stopped, began)
    for diagnostic in dict.fromkeys(diagnostics):
        diagnostic.warn()
    told = {diagnostic.text for diagnostic in diagnostics}
    doubts = (text for result in results for text in result.warnings if text not in told)
    for text in list(dict.fromkeys(doubts))[:_MOST_WARNINGS]:
        warn(text, ConvergenceWarning)
    return results[0] if study.settings["starts"] is None else results
