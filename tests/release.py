"""Records a release's public names and pickles in `data/`, which `test_release.py` holds us to.

Run it with the release's own code, on the oldest Python that the release supports:

    PYTHONPATH=path/to/the/release python tests/release.py 0.1.0

The pickles name the functions of this file, so those must keep their names.
"""

import argparse
import contextlib
import dataclasses
import functools
import importlib
import inspect
import json
import pickle
import sys
import types
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import dsim
from dsim import estimators, models, optim, samplers
from dsim.__main__ import main
from dsim.samplers import Exponential, Normal

DATA = Path(__file__).parent / "data"
PACKAGES = ["dsim", "dsim.samplers", "dsim.estimators", "dsim.optim", "dsim.models"]
MARKET = {"spot": 100.0, "strike": 100.0, "volatility": 0.2, "rate": 0.03, "maturity": 1.0}


def normal(theta, u):
    return Normal(loc=theta).sample(u[0])


def square(theta, u):
    return (normal(theta, u) - 1) ** 2


def positive(theta, u):
    return normal(theta, u) > 0


def chance(theta, u):
    return Normal().cdf(theta)


def wider(law):
    return Normal(loc=law.loc, scale=2.0)


def empty(theta, *u):
    return 0.0


def customer(theta, wait, u):
    sojourn = wait + Exponential(mean=theta).sample(u[0])
    return jnp.maximum(sojourn - Exponential(rate=1.0).sample(u[1]), 0), sojourn


def idle(theta, wait):
    return wait == 0


def switch(p):
    return jnp.array([[1 - p, p], [0.5, 0.5]])


def pull(*state):
    return 1 - state[-1]


def oracle(theta, key):
    error = theta - jax.random.normal(key)
    return error**2, 2 * error


class Logistic(samplers.Distribution):
    def cdf(self, x):
        return jax.nn.sigmoid(x - self.loc)


def laws():
    s, matrix = samplers, np.array([[1.0, 0.3], [0.3, 1.0]])
    jumps = {"intensity": 2.0, "jump_mean": 0.1, "jump_sd": 0.2}
    return [
        *(s.Bernoulli(p=0.3), s.Binomial(n=5, p=0.3), s.Geometric(p=0.3), s.Poisson(rate=3.0)),
        *(s.Categorical(probs=[0.2, 0.8]), s.Categorical(logits=[0.0, 1.0]), s.StudentT(df=4.0)),
        *(s.Beta(a=2.0, b=3.0), s.Gamma(shape=2.0, scale=3.0), s.Uniform(low=1.0, high=3.0)),
        *(Exponential(rate=2.0), Exponential(mean=2.0), s.Weibull(shape=2.0, scale=3.0)),
        *(Normal(loc=jnp.ones(2), scale=2.0), s.LogNormal(mu=1.0), s.TruncatedNormal(low=1.0)),
        *(s.Lomax(shape=3.0), s.Pareto(shape=3.0), Logistic(loc=1.0)),
        *(s.AliMikhailHaqCopula(theta=0.5), s.ClaytonCopula(theta=2.0), s.FrankCopula(theta=2.0)),
        *(s.GumbelCopula(theta=2.0), s.GaussianCopula(correlation=0.3)),
        *(s.StudentTCopula(correlation=matrix, df=4.0), s.MultivariateNormal(cov=matrix)),
        *(s.BrownianMotion(volatility=0.2, bridge=True), s.GeometricBrownianMotion(volatility=0.2)),
        *(s.PoissonProcess(intensity=2.0), s.CompoundPoissonProcess(**jumps)),
        *(s.JumpDiffusion(volatility=0.2, **jumps), s.GammaProcess(shape=2.0)),
        s.VarianceGamma(volatility=0.2, nu=0.3, skew=-0.1),
        s.EulerProcess(start=0.5, drift=pull, diffusion=pull),
    ]


def options():
    e, m = estimators, models
    return [
        *(e.FD(step=0.1, scheme="forward", common=False), e.IPA(mode="reverse")),
        *(e.SF(hold="needed", baseline=False), e.SF(proposal=Normal()), e.SF(proposal=wider)),
        *(e.MVD(coupled=False, draws=4), e.SPA(sites=4, search="full"), e.SPA(conditional=chance)),
        *(e.GLR(g=normal, uniforms=[0]), e.GLR(score=samplers.Gamma, conditional=True)),
        *(optim.KieferWolfowitz(width=0.1, decay=0.2), optim.SPSA(common=False)),
        *(m.Vanilla(put=True), m.Asian(geometric=True), m.Lookback(floating=True), m.Basket()),
        *(m.Spread(), m.Digital(m.Asian()), m.Barrier(knock="in", continuous=True)),
        *(m.Parisian(window=2, cumulative=True), m.Step(m.Digital(), direction="down")),
    ]


def questions():
    chain, model = dsim.Chain(empty, customer, 2), dsim.Model(square, 1)
    return [
        *(model, chain, dsim.Chain(empty, customer, 2, init_uniforms=1), dsim.FiniteChain(switch)),
        *(chain.horizon(3, idle), chain.until(idle, idle, max_steps=1000)),
        *(chain.regenerative(idle), chain.stationary(10, 100), dsim.Constraint(model, at_most=2)),
    ]


def results():
    model, at, n = dsim.Model(normal, 1), [0.0, 1.0], 4096
    bowl, limit = dsim.Model(square, 1), dsim.Constraint(model, at_most=0.5)
    table = dsim.compare(dsim.Model(positive, 1), 0.5, methods=["ipa", "sf"], n=n)
    customers = dsim.Chain(empty, customer, 2).regenerative(idle)
    return [
        *(dsim.expectation(model, 0.5, n=n), dsim.gradient(*models.EXAMPLES["pert"])),
        *(dsim.gradient(customers, 0.5, n=n), dsim.hessian(bowl, 0.5, n=n), table, table["sf"]),
        *(dsim.cdf(model, 0.5, at=at, n=n), dsim.density(model, 0.5, at=at, n=n)),
        *(dsim.quantile(model, 0.5, alpha=0.9), dsim.cvar(model, 0.5, alpha=0.9)),
        dsim.order_statistic(model, 0.5, rank=2, of=3, n=n),
        dsim.sweep(customers.chain.horizon(2), [0.5, 1.0, -1.0], n=n),
        models.greeks(models.european_call, MARKET, n=n),
        dsim.minimize(bowl, 0.0, steps=40, constraints=[limit]),
        dsim.minimize(bowl, starts=[0.0, 2.0], steps=40),
        *(optim.minimize(oracle, 1.0, steps=40), optim.minimize(oracle, starts=[0, 1], steps=40)),
        dsim.FiniteChain(switch).taylor(0.3, 0.4),
    ]


def others():
    kinds = dsim.BiasWarning, dsim.VarianceWarning, dsim.ConvergenceWarning, dsim.NotApplicableError
    found = [kind("Some words.") for kind in kinds]
    try:
        dsim.expectation(dsim.Chain(empty, customer, 2).horizon(2), -1.0)
    except ValueError as error:
        found.append(error)
    states = [make().init(np.ones(2)) for make in (optim.self_tuning, optim.polyak_ruppert)]
    return [*found, *states, samplers.WeakDerivative(2.0, np.ones(2), None)]


def outcome(x):
    """What a law, a chain or an optimiser's state gives in a small job; otherwise `None`."""
    u, times = np.linspace(0.1, 0.9, 16), np.array([0.5, 1.0])
    jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    with jax.enable_x64(True):
        if isinstance(x, samplers.Distribution):
            return jit(lambda: [y := x.sample(u[:2]), x.log_prob(y)])()
        if hasattr(x, "extra_uniforms"):
            return jit(x.sample)(u[: 2 + x.extra_uniforms])
        if hasattr(x, "sample") and hasattr(x, "start") | hasattr(x, "spot"):
            shape = x.uniforms(2) if hasattr(x, "uniforms") else (2, 1)
            return jit(lambda u: x.sample(u, times))(u[: np.prod(shape)].reshape(shape))
        if type(x).__module__ == models.Vanilla.__module__:
            assets = 2 if isinstance(x, models.Spread | models.Basket) else 1
            model, theta = models.option(x, dates=2, assets=assets), dict(MARKET, strike=50.0)
            if assets == 2:
                theta["spot"] = np.array([200.0, 100.0])
            if getattr(x, "floating", False):
                del theta["strike"]
            theta |= {"barrier": 80.0} if hasattr(x, "level") else {}
            theta |= {"decay": 1.0} if isinstance(x, models.Step) else {}
            return jit(model)(theta, {"path": u[: 2 * assets].reshape(2, assets)})
    if isinstance(x, dsim.FiniteChain):
        return x.stationary(0.3)
    if type(x).__name__ in ("SelfTuningState", "PolyakRuppertState"):
        make = optim.self_tuning if "Tuning" in type(x).__name__ else optim.polyak_ruppert
        return jax.eval_shape(make().update, np.ones(2), x, np.ones(2))[0].shape
    return None


def state(x):
    """An object's class and public attributes, and theirs in turn, in JSON's types."""
    if isinstance(x, np.ndarray | np.generic | jax.Array):
        return {"dtype": str(x.dtype), "numbers": repr(x.tolist())}
    if isinstance(x, str | int | float | None):
        return repr(x)
    if inspect.isclass(x) or inspect.isfunction(x):
        return x.__qualname__
    if hasattr(x, "_fields"):
        parts = x._asdict()
    elif isinstance(x, dict | list | tuple):
        parts = x if isinstance(x, dict) else dict(enumerate(x))
    else:
        names = [*getattr(x, "__dict__", ()), *["args"] * hasattr(x, "args")]
        parts = {name: getattr(x, name) for name in names if name[0] != "_"}
    return {"class": type(x).__name__} | {str(key): state(part) for key, part in parts.items()}


def arguments(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(x):
        return None if x is inspect.Parameter.empty else getattr(x, "__name__", repr(x))

    return [f"{p.name} {p.kind.name} {default(p.default) or 'required'}" for p in parameters]


def members(name, kind):
    """The arguments of a class, and those of each public method and attribute."""
    found = {name: arguments(kind)}
    fields = [x.name for x in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    # A method's object holds options. Its functions take dsim's private types, and are not public.
    of_options = name.startswith("dsim.estimators") or kind in (optim.SPSA, optim.KieferWolfowitz)
    for key in (*fields, *(["name"] if of_options else dir(kind))):
        if key[0] != "_" or key in ("__call__", "__getitem__", "__iter__", "_repr_html_"):
            member = getattr(kind, key, None)
            own = inspect.isroutine(member) and "dsim" in str(getattr(member, "__module__", ""))
            found[f"{name}.{key}"] = arguments(member) if own else None
    return found


def surface(objects):
    """Each public name with its arguments, and those of the classes that `objects` have."""
    found, public = {}, set()
    for package in map(importlib.import_module, PACKAGES):
        for key in package.__all__:
            name, x = f"{package.__name__}.{key}", getattr(package, key)
            found |= members(name, x) if inspect.isclass(x) else {name: arguments(x)}
            public |= {x} if inspect.isclass(x) else set()
    for kind in {*map(type, objects), models.payoffs.Path} - public - {Logistic}:
        found |= members(kind.__name__, kind) | {kind.__name__: None}  # only dsim makes these
    return found | {f"EXAMPLES[{key}]": None for key in models.EXAMPLES}, public


def command_line():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            main([])
    actions = parse.call_args.args[0]._actions
    return {
        flag: {"default": x.default, "nargs": x.nargs} | dict.fromkeys(x.choices or (), "choice")
        for x in actions
        for flag in x.option_strings or [x.dest]
    }


def record(version):
    warnings.simplefilter("ignore")
    made = [*laws(), *options(), *questions(), *results(), *others()]
    objects = {f"{i} {type(x).__name__}": x for i, x in enumerate(made)}
    names, classes = surface(made)
    missing = [kind for kind in classes if not any(isinstance(x, kind) for x in made)]
    assert not missing, f"Make one of each of {missing}."
    facts = {
        "names": dict(sorted(names.items())),
        "command line": command_line(),
        "states": {key: state(x) for key, x in objects.items()},
        "dicts": {key: x.to_dict() for key, x in objects.items() if hasattr(x, "to_dict")},
        "outcomes": {
            key: [np.asarray(part, float).tolist() for part in jax.tree.leaves(found)]
            for key, x in objects.items()
            if (found := outcome(x)) is not None
        },
    }
    (DATA / f"release-{version}.json").write_text(_with_a_line_for_each(facts))
    pickles = {key: pickle.dumps(x) for key, x in objects.items()}
    (DATA / f"release-{version}.pickle").write_bytes(pickle.dumps(pickles))


def _with_a_line_for_each(facts):
    def section(entries):
        return ",\n".join(f"  {json.dumps(key)}: {json.dumps(x)}" for key, x in entries.items())

    return "{" + ",\n".join(f'"{key}": {{\n{section(x)}\n}}' for key, x in facts.items()) + "}\n"


if __name__ == "__main__":
    # Run as `release`, so that the records name neither `__main__` nor this machine's folders.
    module = sys.modules["release"] = types.ModuleType("release")
    module.__file__ = __file__
    exec(compile(Path(__file__).read_text(), "tests/release.py", "exec"), vars(module))
    module.record(sys.argv[1])
