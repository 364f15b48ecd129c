"""A search over a model: sets it up for `dsim.optim`, runs it, and evaluates its result.

If a method fails on the way, the search goes on with another.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from .._checks.diagnostics import Diagnostic, Severity
from .._engine.backends import compiler_options
from .._engine.budget import DEFAULT_N, Budget
from .._objectives import Constraint, Objective, require_one_number
from .._optimum import Optimum
from .._results import Estimate
from .._trace.arguments import check_method, check_seed
from .._trace.problem import remember
from .._trace.program_key import ProgramKey, forget_bodies
from ..estimators import FD
from ..estimators._ir.cost import require_memory
from ..estimators.rule import Estimator
from ..optim import SPSA, KieferWolfowitz, Solutions
from ..optim._checks import check_optimizer, first_update, whole
from ..optim._differences import Differences
from ..optim._loop import Loop
from ..optim._region import Space
from ..optim._report import fresh_values, interrupted, report
from ..optim._safeguards import reviewed
from ..optim._search import Search, keys_of, run
from ..optim._settings import aimed, first_thetas
from ..optim._uncertainty import Verdict
from ..samplers.streams import subkey
from .appraisal import appraise, first_levels
from .goal_source import cache_of, check_objective, pose, source_for, thinning
from .oracle import Data, needs_centre, oracle
from .sources import Parameters, Recipe, Source
from .staircases import Stairs, best_step, find_stairs, ranking

_BATCH, _IN_TAIL = 64, 3  # a batch should have a few replications beyond a quantile
_FRESH = (1024, 2**20)  # the least and the most replications for the value
_STEP_SHARE = 8  # of those, one in so many compares the steps of a staircase
_STEPS, _PILOTS, _VALUES, _STAIRS = range(4)  # what a stream of uniforms is for


@dataclass(frozen=True)
class Study:
    """The state of a call of `minimize`, which `resume` takes up. Continuing returns a new one.

    Attributes:
        settings: The keywords that define it, as they were given.
        sources: The objective's, then each constraint's.
        cost: The replications of one step.
        stairs: The staircases of all the sources together.
    """

    settings: dict[str, Any]
    objective: Objective
    constraints: Sequence[Constraint]
    differences: Differences | None
    recipe: Recipe
    cost: int
    key: int
    sources: Sequence[Source]
    stairs: Stairs
    search: Search

    @classmethod
    def begin(cls, settings: dict[str, Any], n: Any, steps: Any) -> "Study":
        """Checks the settings, chooses the methods, and returns a study that has taken no step."""
        given = settings.__getitem__
        objective = Objective.checked(*map(given, ("objective", "alpha", "tail", "the direction")))
        check_objective(given("model"), objective.kind)
        constraints = _check_constraints(given("constraints"))
        estimator, differences = _check_method(given("method"), objective)
        parameters, starts = _check_starts(
            first_thetas(given("theta0"), given("starts")), given("wrt")
        )
        low, high = parameters.layout.bounds(given("bounds"))

        points = 1
        if differences:
            points = 2 * differences.pairs(len(low)) + needs_centre(objective, len(constraints))
        sampling = given("sampling") or "mc"
        usual = _BATCH // thinning(given("model"))
        batch = _batch(n, steps, given("batch"), usual, points, objective, sampling)
        key = check_seed(0 if given("seed") is None else given("seed"))
        budget = Budget.checked(
            None, 0, sampling, None, None, False, *map(given, ("devices", "dtype"))
        )
        budget = replace(
            budget, n=whole("n", n or DEFAULT_N), key=subkey(key, _PILOTS), sampling="mc"
        )
        args = () if given("args") is None else given("args")
        recipe = Recipe(parameters, args, estimator, not differences, batch, sampling, budget)

        new = Space(parameters.layout, given("projection"), given("bounds") is not None)
        projection = new.projection and _program(new.projection, new.layout.tree(starts[0]))
        cache = cache_of(given("model"))
        space = remember(cache, (new.layout, new.bounded, projection), lambda: new)
        x = space.entered(starts, low, high)
        levels, spread = first_levels(given("model"), objective, recipe, x)
        models = [(given("model"), objective.view), *((each.model, None) for each in constraints)]
        posed = [(model, pose(model, view, recipe, x[0], levels[0])) for model, view in models]
        each = [find_stairs(*pair, recipe, x[0]) for pair in posed]
        stairs = Stairs.joined(each)
        if not differences:
            points += 2 * int(stairs.differenced.sum())
            batch = _batch(n, steps, given("batch"), usual, points, objective, sampling)
            recipe = replace(recipe, batch=batch)
        sources = [
            source_for(*pair, recipe, x[0], own) for pair, own in zip(posed, each, strict=True)
        ]
        require_one_number(sources[0].outputs)

        unready: Any = None
        parts = objective, constraints, differences, recipe, batch * points, key, sources, stairs
        study = cls(settings, *parts, unready)
        keys = keys_of([subkey(subkey(key, _STEPS), i) for i in range(len(x))])
        search = Search.at(*study._compiled(space, len(x)), (low, high), x, keys, levels, spread)
        return replace(study, search=replace(search, blur=stairs.widths))

    def _compiled(self, space: Space, runs: int) -> tuple[Loop, Data]:
        pairs = zip(self.constraints, self.sources[1:], strict=True)
        limits = [constraint._limits(source.outputs) for constraint, source in pairs]
        sides = tuple(tuple(sign for sign, _ in each) for each in limits)
        data = Data(
            [source.data for source in self.sources],
            [[limit for _, limit in each] for each in limits],
            np.float64(self.objective.alpha),
            np.float64(self.objective.sign),
            self.stairs.widths,
        )

        def loop() -> Loop:
            return Loop(
                oracle(self.objective, self.sources, sides, self.differences),
                space,
                self.settings["optimizer"],
                constraints=sum(len(limit) for each in data.limits for limit in each),
                runs=runs,
                compiler_options=compiler_options(self.recipe.budget.devices),
            )

        key: tuple = space, runs, sides, self.differences, self.objective.kind, self.objective.tail
        key += self.recipe.batch, self.recipe.sampling, *(source.key for source in self.sources)
        if (optimizer := self.settings["optimizer"]) is not None:
            theta = space.layout.tree(np.ones(space.layout.size))
            step = partial(first_update, check_optimizer(optimizer, theta))
            key += (_program(step, theta, 1.0),)
        return remember(cache_of(self.settings["model"]), key, loop), data

    def require_unedited(self) -> None:
        with self.recipe.budget.precision():
            if any(source.problem.edited() for source in self.sources):
                raise ValueError(
                    "The model, or something that it reads, has changed since this search began. "
                    "Start a new one from its end, with theta0=result.theta."
                )

    def continued(
        self, n: Any, steps: Any, precise: Callable[[Search], bool] | None, progress: bool | None
    ) -> tuple["Study", str]:
        """Takes more steps. Returns the new study, and why it stopped."""
        if n is not None and steps is None:
            steps = whole("n", n) // self.cost
            if not steps:
                raise ValueError(f"n is {n}, but one step takes {self.cost:,} replications.")
        elif n is not None and (self.search.step or precise):
            raise ValueError("With `resume` or a tolerance, give n or steps, but not both.")
        search = aimed(self.search, steps, bool(precise))
        loop = search.loop
        require_memory(
            0
            if precise
            else 24 * search.target * loop.runs * loop.layout.size * (2 + loop.constraints),
            f"The paths of {loop.runs:,} runs of {search.target:,} steps",
            "Take fewer steps with a larger batch; or write your own loop with dsim.surrogate.",
        )
        # Which sources go with a search is read from its data, so that Ctrl-C cannot part them.
        studies = {id(search.data): self}

        def on_failure(search: Search, run: int, code: int) -> Search:
            study = studies[id(search.data)]
            own, i = divmod(code, len(study.sources))
            x, levels = (np.asarray(y)[run] for y in (search.state.x, search.state.levels))
            if not (mended := code > 0 and study.sources[i].mended(x, levels, own)):
                return search.ended(run, code, lambda _: study.sources[i].explain(own))
            study = replace(study, sources=[*study.sources[:i], mended, *study.sources[i + 1 :]])
            new, data = study._compiled(loop.space, loop.runs)
            studies[id(data)] = replace(study, search=replace(search, loop=new, data=data))
            return studies[id(data)].search

        search, stopped = run(search, progress, reviewed, precise, on_failure)
        return replace(studies[id(search.data)], search=search), stopped

    def results(self, stopped: str, began: float) -> tuple[Solutions[Optimum], list[Diagnostic]]:
        """An `Optimum` for each run, and the warnings that are not about convergence."""
        shared: dict[str, Any] = {"search_seconds": time.perf_counter() - began}
        refine = self._best_step if self.stairs.causes else None
        reports, diagnostics = report(self.search, stopped, refine), []
        methods = (name for source in self.sources for name in source.method.split("+"))
        method = self.differences.name if self.differences else "+".join(dict.fromkeys(methods))
        for _, fields in reports:
            fields |= {"value": np.nan, "value_stderr": np.nan}
            fields |= {
                "constraints": (None,) * len(self.constraints),
                "n": fields["steps"] * self.cost,
            }
            if refine and fields["reason"] not in fields["warnings"]:
                fields["reason"] += " " + self.stairs.account(self.recipe.parameters.layout.names())
            if self.objective.kind == "quantile" or any(source.ratio for source in self.sources):
                fields["multipliers"] = fields["multipliers"] * np.nan
        if interrupted(fields for _, fields in reports):
            self._appraise_in_haste(reports)
        else:
            diagnostics = self._appraise_all(reports)
        shared |= {
            "batch": self.recipe.batch,
            "method": method,
            "seconds": time.perf_counter() - began,
        }
        private: dict[str, Any] = {"_sign": self.objective.sign, "_resume": self}
        return Solutions(
            Optimum(**fields, **shared, **private) for _, fields in reports
        ), diagnostics

    def _estimates(self, x: Any, share: int, key: int) -> list[Estimate]:
        """The objective, then each constraint, from 1 / `share` of the search's replications."""
        models = [(self.settings["model"], self.objective)]
        models += [(each.model, self.objective._replace(kind="mean")) for each in self.constraints]
        n = int(np.clip(self.search.step * self.cost // share, *_FRESH)) // thinning(models[0][0])
        budget, theta = replace(self.recipe.budget, n=n, key=key), self.recipe.parameters.at(x)
        found = []
        for model, objective in models:
            found.append(appraise(model, objective, theta, self.recipe.args, budget))
            if found[-1].stopped == "interrupt":
                raise KeyboardInterrupt
        return found

    def _best_step(self, start: Any) -> Any:
        """Of the steps near `start`, the best that meets the constraints, on common uniforms."""

        def estimates(x: Any) -> list[Estimate]:
            return self._estimates(x, _STEP_SHARE, subkey(self.key, _STAIRS))

        rank = ranking(estimates, self.objective.sign, self.constraints, start)
        return best_step(start, self.stairs.widths, self.search.nearest, rank)

    def _appraise_in_haste(self, reports: list[tuple[Verdict, dict[str, Any]]]) -> None:
        """Fills in the value of a plain mean, with the code that is compiled already."""
        if self.objective.kind == "mean" and not self.sources[0].ratio:
            x = np.array([verdict.x for verdict, _ in reports])
            values = fresh_values(self.search, x, hurried=True)
            for (_, fields), value, stderr in zip(reports, *values, strict=True):
                fields |= {"value": self.objective.sign * value, "value_stderr": stderr}

    def _appraise_all(self, reports: list[tuple[Verdict, dict[str, Any]]]) -> list[Diagnostic]:
        diagnostics: list[Diagnostic] = []
        done = 0
        try:
            for verdict, fields in reports:
                found = self._appraise(done, verdict.x, fields)
                fields["warnings"] += tuple(dict.fromkeys(diagnostic.text for diagnostic in found))
                diagnostics, done = diagnostics + found, done + 1
        except KeyboardInterrupt:  # the search is not lost for want of a value
            for _, fields in reports[done:]:
                fields["warnings"] += ("It was interrupted before its value and checks were done.",)
        return diagnostics

    def _appraise(self, run: int, x: Any, fields: dict[str, Any]) -> list[Diagnostic]:
        """Fills in the value and the constraints, and looks again at the method."""
        failed = self.search.ends[run]
        try:
            value, *limited = self._estimates(x, 1, subkey(subkey(self.key, _VALUES), run))
        except ValueError as error:
            text = "The result has no value. " + str(error).partition("\n")[0]
            return [] if failed else [Diagnostic(Severity.WILD, text)]
        (mean,), (stderr,) = map(jax.tree.leaves, (value.value, value.value_stderr))
        fields |= {
            "value": mean.item(),
            "value_stderr": stderr.item(),
            "constraints": tuple(limited),
        }
        if failed:
            return []
        levels = np.asarray(self.search.state.levels)[run]
        found = [Diagnostic(Severity.WILD, text) for text in value.warnings if stderr]
        return found + [each for source in self.sources for each in source.diagnostics(x, levels)]


def _program(function: Callable[..., Any], *arguments: Any) -> ProgramKey:
    """A key for what a user's function computes now, under which compiled code is cached."""
    forget_bodies()
    return ProgramKey(jax.make_jaxpr(lambda *given: function(*given))(*arguments))


def _check_constraints(given: Any) -> list[Constraint]:
    found = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    if not all(isinstance(each, Constraint) for each in found):
        raise TypeError(
            f"constraints must be a list of dsim.Constraint(model, at_most=...), but is {given!r}."
        )
    return found


def _check_method(method: Any, objective: Objective) -> tuple[Estimator | None, Differences | None]:
    named = {kind.name: kind for kind in (KieferWolfowitz, SPSA)}
    if isinstance(method, str):
        method = named.get(method.lower(), method)
    method = method() if method in named.values() else method
    if isinstance(method, Differences):
        return None, method
    try:
        estimator = check_method("auto" if method is None else method)
    except (TypeError, ValueError) as error:
        raise type(error)(f'{error} A search also takes "kw" and "spsa".') from None
    if isinstance(estimator, FD):  # whose own steps would not respect the bounds
        fixed = {"width": estimator.step, "decay": 0.0} if estimator.step else {}
        return None, KieferWolfowitz(common=estimator.common, **fixed)
    if estimator and objective.kind != "mean" and not estimator.composes:
        raise ValueError("That method's options are made for the output's mean. Leave them out.")
    return estimator, None


def _check_starts(thetas: list[Any], wrt: Any) -> tuple[Parameters, Any]:
    first = Parameters(thetas[0], wrt)
    each = [first if theta is thetas[0] else Parameters(theta, wrt) for theta in thetas]
    starts = np.array([first.layout.flat(own.part, "Each start", np) for own in each])
    fixed = [i for i in range(len(first.leaves)) if i not in first.places]
    if not all(np.array_equal(own.leaves[i], first.leaves[i]) for own in each for i in fixed):
        raise ValueError("The starts may differ only in the keys that `wrt` names.")
    return first, starts


def _batch(
    n: Any, steps: Any, batch: Any, usual: float, points: int, objective: Objective, sampling: str
) -> int:
    if not (n is None or steps is None or batch is None):
        raise ValueError("n is steps times batch: give at most two of them.")
    if batch is not None:
        batch = whole("batch", batch)
    elif not (n is None or steps is None):
        batch = max(whole("n", n) // (whole("steps", steps) * points), 1)
    else:
        usual = usual if n is None else np.clip(math.sqrt(whole("n", n) / points) / 5, 2, 4096)
        rare = (
            0 if objective.kind == "mean" else _IN_TAIL / min(objective.alpha, 1 - objective.alpha)
        )
        batch = 2 ** round(math.log2(max(usual, min(rare, 16 * usual))))
    if sampling != "mc" and (batch < 2 or batch.bit_count() > 1):
        raise ValueError(f'With sampling="{sampling}", batch must be a power of 2, but is {batch}.')
    return int(batch)
