"""A simulation as a loss function, for the user's own `jax.grad`."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ._checks.diagnostics import no_variance, warn
from ._checks.tiny_shapes import TinyShapes
from ._means.choice import LADDER, advice, refusal
from ._model import Model
from ._trace.arguments import check_count, check_method, check_model
from ._trace.problem import Problem
from .estimators import IPA, SF
from .estimators._analysis.divisors import hides_a_sign
from .estimators._analysis.edges import edge_prone
from .estimators._analysis.run import Aux, Branches, substitute
from .estimators._distributional import Distributional
from .estimators._ir.loops import bound_loops
from .estimators.errors import BiasWarning, NotApplicableError, VarianceWarning
from .estimators.rule import TUNING_SIZE, Estimator, Rule, Tuning, weighted
from .optim._defaults import standard_settings
from .samplers.settings import under
from .samplers.streams import to_uniform

_LEAST_LEVEL = 0.01
_MANY_PARAMETERS = 64
_STILL = 100  # in units of rounding: the slope of a probability that has rounded to 0 or 1
_UNBOUNDED = ("log", "log1p", "fast_log", "fast_log1p", "div")


def surrogate(
    model: Model, *, method: str | Estimator = "auto", n: int = 1024, args: tuple = ()
) -> Callable[..., Any]:
    """A function `loss(theta, key, *args)`: the mean output of `n` replications.

    Its derivative under `jax.grad`, `jax.jacobian` or `jax.jvp` is the estimator's, in whatever
    is differentiated. It can be jitted and mapped, and computes in the caller's precision.
    A second derivative raises. A replication that fails makes the result NaN, with a warning.

    Args:
        method: As in `gradient`, but "auto" chooses from the model's structure, without a pilot.
        args: The data to use when the call gives none.
    """
    check_model(model)
    estimator, count = check_method(method), check_count(n, least=1)

    @under(standard_settings)
    def loss(theta: Any, key: Array, *data: Any) -> Any:
        problem = Problem(model, theta, data or args)
        dtype = getattr(key, "dtype", float)
        if not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
            raise TypeError(f"key must be a JAX key, such as jax.random.key(0), but is {key!r}.")

        @jax.custom_jvp
        @under(standard_settings)
        def mean(inputs: list[Array], key: Array) -> Array:
            _watch_shapes(problem, inputs, (), count)
            importance = isinstance(estimator, SF) and estimator.proposal is not None
            rule = _rule(problem, estimator, problem.wrt) if importance else problem.rule(IPA(), ())
            return _batch_mean(rule, inputs, jax.random.split(key)[0], count)

        @functools.partial(mean.defjvp, symbolic_zeros=True)
        @under(standard_settings)
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            (inputs, key), (speeds, _) = primals, tangents
            wrt = tuple(i for i, speed in enumerate(speeds) if not isinstance(speed, SymbolicZero))
            inputs = [_only_once(x) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in inputs]
            _watch_shapes(problem, inputs, wrt, count)
            rules = [_rule(problem, estimator, wrt)] if estimator else _choose(problem, wrt)
            results = [_differentiate(rule, inputs, speeds, key, count) for rule in rules]
            return results[0][0], sum(tangent for _, tangent in results)  # type: ignore[return-value]

        return problem.as_output(mean(list(map(jnp.asarray, problem.inputs)), key))

    return loss


@jax.custom_jvp
def _only_once(x: Array) -> Array:
    return x


@_only_once.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    raise NotApplicableError(
        "A surrogate has a first derivative only: differentiating it twice would be biased. Use "
        "dsim.hessian, or differences of its gradient with one key."
    )


def _rule(problem: Problem, estimator: Any, wrt: tuple[int, ...]) -> Rule:
    problem.differentiate(wrt)
    try:
        rule = problem.rule(estimator, wrt)
    except NotApplicableError as error:
        raise NotApplicableError(f"{error} {advice(problem, [estimator.name])}") from None
    if rule.bias:
        warn(f"{rule.bias} {advice(problem, [estimator.name])}", BiasWarning)
    return _reversible(estimator, rule)


def _reversible(estimator: Estimator, rule: Rule) -> Rule:
    """JAX goes only forwards through a `while` loop, once for each parameter.

    A loop that draws afresh cannot outlast the uniforms, so for many parameters it becomes a scan.
    """
    simulation = rule.simulation
    if rule.shape[1] <= _MANY_PARAMETERS or rule.mode or rule.possible_modes() != ["forward"]:
        return rule
    loops = {node for draw in simulation.fresh for node in simulation.around[draw]}
    program = bound_loops(simulation.program, simulation.u.size + 2, loops.__contains__)
    bounded = simulation.rewritten(program)
    bounded.fresh = simulation.fresh  # the same draws, but their counter is now hidden in a branch
    with contextlib.suppress(NotApplicableError):
        other = estimator.rule(bounded, rule.wrt)
        if "reverse" in other.possible_modes():
            return other
    return rule


def _choose(problem: Problem, wrt: tuple[int, ...]) -> list[Rule]:
    """The first method on the ladder that nothing speaks against; one for all, if possible."""
    doubtful: list[Rule] = []
    for estimator in (each for rung in LADDER for each in rung):
        # SPA and GLR cure no doubt: they are for the jumps that nothing else can handle.
        needless = doubtful and not isinstance(estimator, Distributional)
        if needless or any(problem.obstacle(estimator, leaf) for leaf in wrt):
            continue
        with contextlib.suppress(NotApplicableError):
            if not any(_doubt(rule := _reversible(estimator, problem.rule(estimator, wrt)))):
                return [rule]
            doubtful.append(rule)
    if doubtful:
        return [min(doubtful, key=_doubt)]
    if len(wrt) == 1:
        problem.differentiate(wrt)
        raise refusal(problem, wrt[0])
    half = len(wrt) // 2
    return [*_choose(problem, wrt[:half]), *_choose(problem, wrt[half:])]


def _doubt(rule: Rule) -> tuple[bool, bool]:
    """Whether a division may hide a jump, and whether a score may meet an edge."""
    hidden = any(hides_a_sign(rule.simulation.flow, divisor) for divisor in rule.divisors)
    return hidden, rule.scored and any(edge_prone(*item) for item in rule.held)


def _differentiate(
    rule: Rule, inputs: list[Array], speeds: Sequence[Any], key: Array, n: int
) -> tuple[Array, Array]:
    key, for_tuning = jax.random.split(key)
    constants = _tuned(rule, rule.tuning, inputs, for_tuning) if rule.tuning else []
    constants += [jnp.array(0)] * bool(rule.choices)

    still = _still_weights(rule, [*inputs, *constants], key, n)

    def mean(theta: list[Array]) -> tuple[Array, Array]:
        given = substitute([*inputs, *constants], rule.wrt, theta)
        value = _batch_mean(rule, given, key, n, still)
        return value, value

    theta, direction = [inputs[i] for i in rule.wrt], [speeds[i] for i in rule.wrt]
    modes = rule.possible_modes()
    if len(modes) == 2:
        value, tangent, _ = jax.jvp(mean, [theta], [direction], has_aux=True)
    else:  # the caller may go either way, so the derivative is taken here, in the way that works
        differentiate = jax.jacfwd if modes == ["forward"] else jax.jacrev
        jacobian, value = differentiate(mean, has_aux=True)(theta)
        products = (jnp.tensordot(j, x, x.ndim) for j, x in zip(jacobian, direction, strict=True))
        tangent = functools.reduce(jnp.add, products)
    # Going backwards, a `where` would drop the NaN of a failure on its way to theta.
    failed = jnp.isnan(value + sum(0 * x.sum() for x in constants))
    nan = jnp.where(failed, jnp.nan, 0).astype(value.dtype)
    return value + nan, tangent + nan * sum(x.sum() for x in direction)


def _uniforms(key: Array, shape: tuple[int, int]) -> Array:
    bits = jnp.uint64 if jnp.result_type(float) == jnp.float64 else jnp.uint32
    return to_uniform(jax.random.bits(key, shape, bits))


def _tuned(rule: Rule, tuning: Tuning, inputs: list[Array], key: Array) -> list[Array]:
    """The rule's constants. They are NaN, with a warning, if the tuning refuses."""
    u = _uniforms(key, (TUNING_SIZE // 4, rule.simulation.u.size))
    means = [x.mean(axis=0) for x in jax.vmap(tuning.measure, (None, 0))(inputs, u)]
    shapes = [jax.ShapeDtypeStruct(shape, u.dtype) for shape in tuning.shapes]

    def fit(*means: Any) -> list[Any]:
        try:
            with np.errstate(all="ignore"):  # a jump that no path came near has means of 0
                return [np.asarray(x, shapes[0].dtype) for x in tuning.fit(*map(np.asarray, means))]
        except NotApplicableError as error:
            warnings.warn(f"The surrogate is NaN. {error}", RuntimeWarning, stacklevel=1)
            return [np.full(x.shape, np.nan, x.dtype) for x in shapes]

    return list(jax.pure_callback(fit, shapes, *means, vmap_method="sequential"))


def _batch(rule: Rule, inputs: list[Array], key: Array, n: int) -> tuple[Array, Any]:
    own, other = jax.random.split(key)
    u, spare = _uniforms(own, (n, rule.simulation.u.size)), _uniforms(other, (n, rule.spare))
    return jax.vmap(rule.replicate, (None, 0, 0))(inputs, u, spare)


def _still_weights(rule: Rule, inputs: list[Array], key: Array, n: int) -> Array | None:
    """Which of MVD's pairs have a weight that theta does not move, if that can matter.

    Where a probability has rounded to 0 or 1, as a sigmoid's does, a phantom is an impossible
    outcome, with a `log_prob` of -inf. Its term is 0 times that, and its limit is 0.
    """
    at_risk = rule.method == "mvd" and any(edge_prone(*item) for item in rule.held)
    unbounded = any(node.name in _UNBOUNDED for node in rule.simulation.around)
    if not (at_risk and unbounded and "forward" in rule.possible_modes()):
        return None

    def weights(theta: list[Array]) -> Array:
        return _batch(rule, substitute(inputs, rule.wrt, theta), key, n)[1].branches.weight  # type: ignore[no-any-return]

    theta, generator = [inputs[i] for i in rule.wrt], np.random.default_rng(0)
    direction = [generator.uniform(1, 2, x.shape).astype(x.dtype) for x in theta]
    speeds = jax.jvp(weights, [theta], [direction])[1]
    return abs(speeds) < _STILL * jnp.finfo(speeds.dtype).eps  # type: ignore[no-any-return]


def _batch_mean(
    rule: Rule, inputs: list[Array], key: Array, n: int, still: Array | None = None
) -> Array:
    values, aux = _batch(rule, inputs, key, n)
    if still is not None:
        pairs = aux.branches
        void = still[..., None] & ~jnp.isfinite(pairs.first - pairs.second)
        first, second = (jnp.where(void, 0, side) for side in (pairs.first, pairs.second))
        values = jax.vmap(Branches.joined)(pairs._replace(first=first, second=second))
    if rule.scored:
        weights = jnp.exp(aux.log_weight)[:, None]
        values = weighted(weights, values)
        if rule.baseline and n > 1:  # each replication's baseline is the mean of the others
            others = lax.stop_gradient(values.sum(axis=0) - values) / (n - 1)
            values -= others * (weights - lax.stop_gradient(weights))
    _watch(rule, aux)
    return values.mean(axis=0) * jnp.where(aux.fault.any(), jnp.nan, 1)


def _watch(rule: Rule, aux: Aux) -> None:
    """Warns, even from compiled code, of what `gradient` would raise or warn of."""
    if not (rule.simulation.faults or rule.divisors or aux.edges or aux.checks):
        return
    varies = jnp.array([count.min() < count.max() for count in aux.signs], bool).reshape(-1, 2)
    varies &= np.array([d.heavy or not d.steep for d in rule.divisors], bool)[:, None]
    # One batch is small, and float32 is coarse: a rare slip must not raise a check.
    limits = (max(_LEAST_LEVEL, 5 * check.tolerance) for check in rule.checks)
    rings = jnp.array([x.mean() > most for x, most in zip(aux.checks, limits, strict=True)], bool)
    found = abs(aux.fault).max(), varies.all(axis=1), jnp.any(jnp.array(aux.edges[-1:])), rings

    def report(code: Any, crossings: Any, at_edge: Any, rings: Any) -> None:
        for check in (check for check, on in zip(rule.checks, rings, strict=True) if on):
            warnings.warn(f"{rule.method.upper()} may be biased: {check.text}", BiasWarning, 1)
        if code:
            fault = rule.simulation.faults[int(code) - 1]
            warnings.warn(f"The surrogate is NaN. {fault}", RuntimeWarning, stacklevel=1)
        crossed = [d for d, crosses in zip(rule.divisors, crossings, strict=True) if crosses]
        for divisor in (divisor for divisor in crossed if divisor.steep):
            warnings.warn(no_variance(rule.method, "theta", divisor), VarianceWarning, stacklevel=1)
        lines = [divisor.line for divisor in crossed if not divisor.steep]
        causes = [f"a divisor, or the argument of a logarithm, crosses zero at {x}" for x in lines]
        causes += ["a probability or a rate is at the edge of its range"] * bool(at_edge)
        for cause in causes:
            text = f'{rule.method.upper()} may be biased: {cause}. Try method="mvd".'
            warnings.warn(text, BiasWarning, stacklevel=1)

    troubled = (found[0] > 0) | found[1].any() | found[2] | rings.any()
    lax.cond(troubled, lambda: jax.debug.callback(report, *found), lambda: None)


def _watch_shapes(problem: Problem, inputs: list[Array], wrt: tuple[int, ...], n: int) -> None:
    """As `_watch`, for gamma and beta draws. Other keys add to this batch, so n is no limit."""
    tiny = TinyShapes(problem.simulation)
    if not tiny.shapes:
        return
    inputs = lax.stop_gradient(inputs)
    least = tiny.least(inputs)
    unseen = tiny.unseen(least, wrt, 1 / jnp.finfo(least.dtype).eps)
    matters = lax.cond(tiny.rounds(least).any(), lambda: tiny.matters(inputs, n), lambda: False)
    rounded = tiny.rounds(least) & matters

    def report(least: Any, unseen: Any, rounded: Any) -> None:
        for text in (*tiny.of_derivative(least, unseen), *tiny.of_rounding(least, rounded)):
            warnings.warn(text, BiasWarning, stacklevel=1)

    found = least, unseen, rounded
    lax.cond(jnp.any(unseen | rounded), lambda: jax.debug.callback(report, *found), lambda: None)
