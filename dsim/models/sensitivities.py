"""An option's price and its derivatives, under the names that traders use."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax

from .._api import gradient
from .._display.plots import draw_intervals
from .._display.quantities import Quantity
from .._model import Model
from .._results import Gradient
from .._second_order import hessian
from ..estimators.errors import NotApplicableError

_KEYS = {"delta": "spot", "vega": "volatility", "rho": "rate", "theta": "maturity"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Greeks(Gradient):
    """A `Gradient` of a price, with some derivatives named. Each has a twin such as `rho_stderr`.

    They are per unit of their parameter, and `None` if it is absent or was left out.

    Attributes:
        delta, gamma: The first and second derivatives in `spot`.
        vega, rho: The derivatives in `volatility` and `rate`.
        theta: Minus the derivative in `maturity`, with which all the dates shrink.
    """

    delta: Any
    delta_stderr: Any
    gamma: Any
    gamma_stderr: Any
    vega: Any
    vega_stderr: Any
    rho: Any
    rho_stderr: Any
    theta: Any
    theta_stderr: Any

    _plotted = "greeks"

    def _quantities(self) -> list[Quantity]:
        outputs: Any = jax.tree.structure(self.value)
        others = [key for key in outputs.flatten_up_to(self.grad)[0] if key not in _KEYS.values()]
        return [
            self._titled("price", self.value, self.value_stderr),
            *(self._quantity(of) for of in self._estimated() if of not in ("value", "grad")),
            *(self._titled(f"d/d {key}", *_slope(self, key)) for key in others),
        ]

    def _draw(self, ax: Any, of: str) -> tuple[Any, str]:
        if of != "greeks":
            return super()._draw(ax, of)
        slopes = self._quantities()[1:]
        names = [name for each in slopes for name in each.names]
        numbers = [each.estimate for each in slopes], [each.stderr for each in slopes]
        return draw_intervals(ax, Quantity.of(names, *numbers, self.dof), bars=True), ""


def greeks(model: Model, theta: Mapping[str, Any], *, gamma: bool = True, **options: Any) -> Greeks:
    """An option's price, its gamma, and its derivative in each entry of theta, with error bars.

    Args:
        model: From `option`, or any other whose theta is a dict with the key `spot`.
        gamma: Whether to estimate gamma, which takes a run of its own.
        options: The keywords of `dsim.gradient`.
    """
    if not (isinstance(theta, Mapping) and "spot" in theta):
        raise ValueError("greeks needs a dict with the key 'spot' as theta. Use dsim.gradient.")
    named: dict[str, Any] = dict.fromkeys(("gamma", "gamma_stderr"))
    result: Gradient
    if gamma:
        try:
            result = both = hessian(model, theta, second="spot", **options)
        except NotApplicableError as error:
            error.add_note("greeks(..., gamma=False) asks for first derivatives only.")
            raise
        for name, tree in (("gamma", both.hessian), ("gamma_stderr", both.hessian_stderr)):
            named[name] = _pick(result, _pick(result, tree, "spot"), "spot")
        named["reason"] = f"{result.reason.rstrip('.')}. Gamma by {both.hessian_reason}"
    else:
        result = gradient(model, theta, **options)
    for name, key in _KEYS.items():
        named[name], named[f"{name}_stderr"] = _slope(result, key)
    named["theta"] = jax.tree.map(lambda x: -x, named["theta"])
    shared = {field.name: getattr(result, field.name) for field in dataclasses.fields(Gradient)}
    return Greeks(**shared | named)


def _slope(result: Gradient, key: str) -> tuple[Any, Any]:
    return _pick(result, result.grad, key), _pick(result, result.grad_stderr, key)


def _pick(result: Gradient, derivatives: Any, key: str) -> Any:
    """For each output, the derivative in one entry of theta."""
    return jax.tree.map(lambda _, each: each.get(key), result.value, derivatives)
