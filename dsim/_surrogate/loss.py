"""A simulation as a loss function, for the user's own `jax.grad`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._checks.diagnostics import Diagnostic, Severity, shared_noise
from .._means.baselines import mean_of_others
from .._model import Model
from .._select.selector import Plan
from .._trace.arguments import check_count, check_method, check_model
from .._trace.problem import Problem
from ..estimators import IPA, SF
from ..estimators._analysis.edges import edge_prone
from ..estimators._analysis.run import Branches, substitute
from ..estimators.errors import NotApplicableError
from ..estimators.rule import TUNING_SIZE, Estimator, Rule, Tuning, weighted
from ..optim._defaults import standard_settings
from ..samplers.settings import under
from ..samplers.streams import to_uniform
from .checks import first_checks, watch, watch_shapes
from .choice import SurrogateSelector

_STILL = 100  # in units of rounding: the slope of a probability that has rounded to 0 or 1
_UNBOUNDED = ("log", "log1p", "fast_log", "fast_log1p", "div")


def surrogate(
    model: Model, *, method: str | Estimator = "auto", n: int = 1024, args: tuple = ()
) -> Callable[..., Any]:
    """Returns a function `loss(theta, key, *args)`: the mean output of `n` replications.

    Its derivative under `jax.grad`, `jax.jacobian` or `jax.jvp` is the estimator's, in whatever
    is differentiated. It can be jitted and mapped, and computes in the caller's precision.
    A second derivative raises. A replication that fails makes the result NaN, with a warning.

    When it is first differentiated, it looks for hidden jumps and staircases as `gradient` does.

    Args:
        method: As in `gradient`, but "auto" chooses from the model's structure, without a pilot.
        args: The data to use when the call gives none.
    """
    check_model(model)
    estimator, count = check_method(method), check_count(n, least=1)
    checked: set[tuple] = set()

    def is_new(problem: Problem, wrt: tuple[int, ...]) -> bool:
        # A program that holds outer tracers has no key, and is known by its operations.
        key = problem.program_key or tuple(node.name for node in problem.simulation.around), wrt
        new = key not in checked
        checked.add(key)
        return new

    def planned(problem: Problem, wrt: tuple[int, ...]) -> Plan:
        plan = SurrogateSelector(problem.narrowed(wrt)).plan(estimator)
        biases = (Diagnostic(Severity.BIASED, job.rule.bias) for job in plan.jobs if job.rule.bias)
        for diagnostic in plan.with_cures(biases):
            diagnostic.warn()
        return plan

    @under(standard_settings)
    def loss(theta: Any, key: Array, *data: Any) -> Any:
        problem = Problem(model, theta, data or args)
        dtype = getattr(key, "dtype", float)
        if not (jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
            raise TypeError(f"key must be a JAX key, such as jax.random.key(0), but is {key!r}.")
        for diagnostic in shared_noise(problem) if is_new(problem, ()) else ():
            diagnostic.warn()

        @jax.custom_jvp
        @under(standard_settings)
        def mean(inputs: list[Array], key: Array) -> Array:
            watch_shapes(problem, inputs, (), count)
            importance = isinstance(estimator, SF) and estimator.proposal is not None
            rule = (
                planned(problem, problem.wrt).jobs[0].rule
                if importance
                else problem.rule(IPA(), ())
            )
            return _batch_mean(rule, inputs, jax.random.split(key)[0], count)

        @functools.partial(mean.defjvp, symbolic_zeros=True)
        @under(standard_settings)
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            (inputs, key), (speeds, _) = primals, tangents
            wrt = tuple(i for i, speed in enumerate(speeds) if not isinstance(speed, SymbolicZero))
            plan = planned(problem, wrt)
            if is_new(problem, wrt):
                pairs = zip(problem.inputs, inputs, strict=True)
                given = [x if isinstance(own, jax.core.Tracer) else own for own, x in pairs]
                for diagnostic in first_checks(problem, plan, given):
                    diagnostic.warn()
            inputs = [_only_once(x) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in inputs]
            watch_shapes(problem, inputs, wrt, count)
            results = []
            for job in plan.jobs:
                own = {i: speeds[i] * (plan.owners[i] is job) for i in job.rule.wrt}
                results.append(_differentiate(job.rule, inputs, own, key, count))
            return results[0][0], sum(tangent for _, tangent in results)  # type: ignore[return-value]

        return problem.as_output(mean(list(map(jnp.asarray, problem.inputs)), key))

    return loss


@jax.custom_jvp
def _only_once(x: Array) -> Array:
    """The identity, which raises if it is differentiated. It stops second derivatives."""
    return x


@_only_once.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    raise NotApplicableError(
        "A surrogate has a first derivative only: differentiating it twice would be biased. Use "
        "dsim.hessian, or differences of its gradient with one key."
    )


def _differentiate(
    rule: Rule, inputs: list[Array], speeds: dict[int, Array], key: Array, n: int
) -> tuple[Array, Array]:
    """The mean of a batch, and its derivative along the tangents `speeds`."""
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
    """The mean of n replications. Its ordinary derivative is the rule's estimate."""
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
            others = lax.stop_gradient(mean_of_others(values, axis=0))
            values -= others * (weights - lax.stop_gradient(weights))
    watch(rule, aux)
    return values.mean(axis=0) * jnp.where(aux.fault.any(), jnp.nan, 1)
