"""Side effects in a model. Estimators reorder, repeat and drop its operations, so none can run."""

from collections.abc import Iterator
from typing import Any

from jax.extend import core

from ..estimators._ir.program import Node
from ..estimators._ir.source import location

_INSTEAD = "To see a value, return it and use `dsim.simulate`; or call the model itself on one `u`."
_MUTABLE = (
    "The model uses a mutable array (`jax.new_ref`) at {}, and dsim cannot follow what is written "
    "to one. Use an ordinary array, with `x = x.at[i].set(y)`, and carry it through any loop."
)
_REFUSALS = {
    "io_callback": (
        "The model uses the result of an `io_callback` at {}, but must be a pure function: an "
        "estimator may run it many times for one replication. Use `jax.pure_callback`, or pass the "
        "data through `args`."
    ),
    "check": (
        "dsim cannot make the `checkify.check` at {}. Return `jnp.where(condition, x, jnp.nan)`: "
        "a NaN is an error that names the replication. Or use `checkify.debug_check`, which does "
        "nothing here."
    ),
}
_OTHER = "The model has a side effect, `{name}`, at {{}}. Write it as a pure function."
_SKIPPED = {"debug_print": "jax.debug.print", "debug_callback": "jax.debug.callback"}


def skipped_effects(jaxpr: Any) -> list[str]:
    """A warning's text for each effect that can be skipped. Any other raises a `TypeError`."""
    texts = []
    for origin in _effects(jaxpr, ()):
        eqn = origin[-1]
        name, line = eqn.primitive.name, location(Node(eqn.primitive, {}, (), (), origin=origin))
        if name in _SKIPPED or (name == "io_callback" and not eqn.outvars):
            texts.append(
                f"dsim does not run the `{_SKIPPED.get(name, name)}` at {line}. {_INSTEAD}"
            )
        elif any(hasattr(x.aval, "inner_aval") for x in (*eqn.invars, *eqn.outvars)):
            raise TypeError(_MUTABLE.format(line))
        elif not (name == "check" and eqn.params["debug"]):
            raise TypeError(_REFUSALS.get(name, _OTHER.format(name=name)).format(line))
    return list(dict.fromkeys(texts))


def _effects(jaxpr: Any, around: tuple) -> Iterator[tuple]:
    """Yields each equation that has an effect, as the last of a tuple of those that enclose it."""
    for eqn in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        bodies = list(core.jaxprs_in_params(eqn.params))
        if eqn.effects and not bodies:
            yield *around, eqn
        for body in bodies:
            yield from _effects(body, (*around, eqn))
