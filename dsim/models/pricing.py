"""Joins a payoff and a process into a model of the discounted payoff."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model import Model, model
from ..samplers import GeometricBrownianMotion
from ..samplers.certain import checked
from ..samplers.levy import LevyProcess
from ..samplers.process import Process
from .payoffs import Lookback, Path, parts_of, require_payoff


def option(
    payoff: Any,
    process: Callable[..., Process] = GeometricBrownianMotion,
    *,
    dates: Any = 1,
    assets: int = 1,
    measure: Literal["mean", "esscher"] = "mean",
    uniforms: int | None = None,
    **settings: Any,
) -> Model:
    """A model of an option's discounted payoff, whose mean is its price.

    theta is a dict of `spot`, `rate`, `maturity` and, if there is one, the yield `dividend`; of
    the payoff's terms; and of the process's parameters, by their names.

    Args:
        payoff: Such as `Vanilla()`; a function of (theta, path); or a dict or list of these.
        process: A class from `dsim.samplers`, or a function of parameters that returns a process.
            A Lévy process describes the logarithm of the price, and is made risk-neutral. An
            `EulerProcess` is taken as it is, and its first coordinates are the prices.
        dates: How many equally spaced dates to observe; or these, as fractions of the maturity.
        assets: How many prices there are.
        measure: Makes a Lévy process risk-neutral by mean correction, or by Esscher's transform.
        uniforms: How many the process takes for each date, if `process` is a function.
        settings: Passed to `process`, such as `bridge=True` or a parameter that is held fixed.
    """
    payoffs = jax.tree.leaves(payoff) or [payoff]
    for each in payoffs:
        require_payoff(each)
    if not callable(process):
        raise TypeError(
            "process must be a class, such as VarianceGamma, or a function that returns a process, "
            f"but is {process!r}. Its parameters come from theta."
        )
    if measure not in ("mean", "esscher"):
        raise ValueError(f'measure must be "mean" or "esscher", but is {measure!r}.')
    if not (isinstance(assets, int) and assets > 0):
        raise ValueError(f"assets must be a positive integer, but is {assets!r}.")
    inspect.signature(process).bind_partial(**settings)
    fractions = _fractions(dates)
    if uniforms is None:
        uniforms = process.uniforms(1, assets)[1] if hasattr(process, "uniforms") else assets
    shapes = {"path": (len(fractions), uniforms)}
    parts = (part for each in payoffs for part in parts_of(each))
    if any(isinstance(part, Lookback) and part.continuous for part in parts):
        shapes["between"] = (len(fractions), assets)

    @model(uniforms=shapes)
    def discounted_payoff(theta: Mapping[str, Array], u: dict[str, Array]) -> Any:
        terms = _Terms(theta)
        maturity = checked(terms["maturity"], "option", "maturity > 0")
        law = _risk_neutral(_filled(process, terms, settings), terms, measure)
        path = _path(law, u, maturity * fractions, assets)
        discount = jnp.exp(-terms["rate"] * maturity)
        amounts = jax.tree.map(lambda each: each(terms, path), payoff)
        terms.require_all_used()
        return jax.tree.map(lambda amount: discount * amount, amounts)

    return discounted_payoff


def _fractions(dates: Any) -> np.ndarray:
    if isinstance(dates, int | np.integer) and dates > 0:
        return np.arange(1, dates + 1) / dates
    fractions = np.asarray(dates, float)
    rising = fractions.ndim == 1 and fractions.size and np.all(np.diff(fractions, prepend=0) > 0)
    if not (rising and np.isclose(fractions[-1], 1)):
        raise ValueError(
            "dates must be a positive integer, or positive fractions of the maturity that rise to "
            f"1, but is {dates!r}."
        )
    return fractions


def _filled(process: Callable[..., Process], terms: "_Terms", settings: dict[str, Any]) -> Process:
    wanted = (
        name
        for name, parameter in inspect.signature(process).parameters.items()
        if name not in settings and (name in terms or parameter.default is parameter.empty)
    )
    law = process(**{name: terms[name] for name in wanted}, **settings)
    if not isinstance(law, Process):
        raise TypeError(f"process must return a process from dsim.samplers, but returned {law!r}.")
    return law


def _risk_neutral(law: Process, terms: "_Terms", measure: str) -> Process:
    if isinstance(law, GeometricBrownianMotion):
        law = law._logarithm()
    if not isinstance(law, LevyProcess):
        return law
    law = replace(law, start=jnp.log(checked(terms["spot"], "option", "spot > 0")))
    growth = terms["rate"] - terms.get("dividend", 0.0)
    return law.mean_corrected(growth) if measure == "mean" else law.esscher(growth)


def _path(law: Any, u: dict[str, Array], times: Array, assets: int) -> Path:
    values, logarithmic = law.sample(u["path"], times), isinstance(law, LevyProcess)
    if values[0].size < assets or (logarithmic and values[0].size > assets):
        raise ValueError(f"assets is {assets}, but the process has {values[0].size} coordinates.")

    def priced(x: Array) -> Array:
        x = jnp.broadcast_to(x, values.shape).reshape(len(times), -1)
        return x[:, :assets] if assets > 1 else x[:, 0]

    def variances() -> Array:
        if (found := law._bridge_variances(values, times)) is None:
            raise ValueError(
                f"A {type(law).__name__} jumps, so it is no Brownian bridge between dates. Leave "
                "out `continuous`, and raise `dates`."
            )
        return priced(found)

    states = priced(values)
    spare = u["between"].reshape(states.shape) if "between" in u else None
    return Path(times, priced(law.start)[0], states, logarithmic, variances, spare)


class _Terms(Mapping[str, Array]):
    """theta, with a record of what was read: a misspelt key must not pass for an absent one."""

    def __init__(self, theta: Mapping[str, Array]) -> None:
        if not isinstance(theta, Mapping):
            raise TypeError('An option takes a dict as theta, such as {"spot": 100.0, ...}.')
        self._theta, self._unused = theta, set(theta)

    def __getitem__(self, name: str) -> Array:
        if name not in self._theta:
            raise _Missing(f"This option needs theta[{name!r}], but theta has {list(self)}.")
        self._unused.discard(name)
        return jnp.asarray(self._theta[name], float)

    def __contains__(self, name: object) -> bool:
        return name in self._theta

    def __iter__(self) -> Iterator[str]:
        return iter(self._theta)

    def __len__(self) -> int:
        return len(self._theta)

    def require_all_used(self) -> None:
        if self._unused:
            raise ValueError(
                f"Neither the payoff nor the process uses {sorted(self._unused)} in theta. Correct "
                "the spelling, or leave it out."
            )


class _Missing(ValueError, KeyError):
    __str__ = ValueError.__str__
