"""Picks a case's method from the prior and from that case's readings alone, and says why."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from pgd.commands.sampler import BASELINES, OPTIONS, SETTING_NAMES, Settings, check_option
from pgd.data.sites import task_shown
from pgd.errors import require, warn
from pgd.geostat.images import Images
from pgd.geostat.kriging import Kriging
from pgd.geostat.residual.method import with_residual
from pgd.geostat.series import Series
from pgd.geostat.time.dated import calendar_reason
from pgd.inference.cases import Case
from pgd.inference.direct import Direct, DirectThroughSolver
from pgd.inference.file import Prior
from pgd.inference.method import Method
from pgd.inference.options import flags_of, make_method
from pgd.inference.presets import preset_for, weight_scale
from pgd.observation import Readings
from pgd.pdes import Problem

__all__ = ["BASELINES", "SETTING_NAMES", "Choice", "Settings", "auto", "choose_settings", "weight_scale"]
SOLVER_JITTER = 1e-3
"""The share of `--nugget` that a draw through the solver takes: it forms `K` from its root, in float64."""


@dataclass(frozen=True)
class Choice:
    """The name of a case's `method`, its `settings` under the flags' names, and the `reason`. `sampler` runs it."""

    method: str
    settings: Settings
    reason: str
    sampler: Method = field(compare=False)

    def describe(self) -> str:
        return f"sampler: {self.settings.describe()} (method {self.method}: {self.reason})"


def auto(prior: Prior, problem: Problem, case: Case, **options: Any) -> Choice:
    """The presets say whether to take steps, and which. If none are taken, the case says which Gaussian to draw from.

    The user's `options` override what would be chosen.
    """
    readings, task = case.used, task_shown(case.used, problem)
    direct, uses_time = _direct_in_time(prior, case, options.get("history") or "both")
    if uses_time:
        prior = replace(prior, training=prior.training | {"kept": "gaussian"})  # no network knows the time
    if uses_time and not len(readings):  # only the other times can make this map, whatever sampler was named
        options = {name: options.get(name) for name in ("draws", "history", "forecast")}
    settings, reason = _choose(problem, task, prior, readings, options)
    if settings.drawing_directly and uses_time:
        reason = uses_time
    if settings.drawing_directly and settings.sampler == "auto" and _reads_through_solver(prior, problem, case):
        direct, reason = _through_solver, f"{reason}, and the linear solver ties the readings to the inputs"
    method, reason = with_residual(prior, case, settings, make_method(settings, direct), reason)
    return Choice(method.name, settings, reason, method)


def _direct_in_time(prior: Prior, case: Case, history: str) -> tuple[Callable[..., Method], str]:
    """The method that would draw this case without steps, and how it uses the case's time, if it does."""
    for kind in (Images, Series):
        if reason := kind.reason(prior, case, history):
            return partial(kind, history=history), reason
    return Kriging if prior.archive else Direct, calendar_reason(prior, case)


def _reads_through_solver(prior: Prior, problem: Problem, case: Case) -> bool:
    """Whether some readings are of the outputs of a linear PDE that can be solved."""
    solvable = problem.has_solver and set(problem.parameter_shapes) <= set(case.parameters)
    return problem.linear and solvable and not prior.archive and case.used.field.max(initial=-1) >= len(problem.inputs)


def choose_settings(
    problem: Problem, task: str, prior: Prior | None = None, readings: Readings | None = None, **options: Any
) -> Settings:
    """The flags' values for a task, and for these readings if there are any."""
    return _choose(problem, task, prior, readings, options)[0]


def _through_solver(jitter: float, **options: Any) -> Method:
    return DirectThroughSolver(jitter=SOLVER_JITTER * jitter, **options)


def _choose(
    problem: Problem, task: str, prior: Prior | None, readings: Readings | None, options: dict[str, Any]
) -> tuple[Settings, str]:
    options = {key: value for key, value in options.items() if value is not None}
    for key, value in options.items():
        check_option(key, value)
    # An option at the value that it would have had anyway asks for nothing.
    unasked, _ = preset_for(problem, task, prior, readings, {}, set())
    asked = {key for key, value in options.items() if value != unasked.get(key, OPTIONS[key].default)}
    preset, reason = preset_for(problem, task, prior, readings, options, asked)
    chosen = preset | flags_of(options.get("method")) | options
    if chosen["sampler"] in BASELINES:
        chosen |= {"particles": 1, "guidance": "none", **({"draws": 1} if chosen["sampler"] == "interpolate" else {})}
    if not problem.has_solver:
        for flag, given in (
            ("final_solve", options.get("final_solve")),
            ("guidance solver", options.get("guidance") == "solver"),
        ):
            require(not given, f"--{flag} needs a problem with a solver. Name one with --problem.")
        chosen["final_solve"] = False
    settings = Settings(**chosen)
    if settings.searching:
        _check_search(settings, problem, prior)
    # A stored config names every option, and one that repeats its preset is no mistake either.
    for key in sorted(asked) if len(options) <= len(OPTIONS) / 2 else ():
        if options[key] != preset.get(key, OPTIONS[key].default) and (needed := settings.unmet(key)):
            warn(f"--{key} has no effect here. It needs {needed}.")
    return settings, reason


def _check_search(settings: Settings, problem: Problem, prior: Prior | None) -> None:
    require(problem.has_windows, "--guidance window needs a flow that can be run back, as ns and kolmogorov can.")
    require(
        not (settings.network and prior and prior.denoiser.learner is prior.denoiser),
        "--guidance window needs a network of the inputs alone. Train with --model.denoises inputs, or pass "
        "--network false.",
    )
    if settings.temperature < 1 < settings.draws:
        warn("Below --temperature 1 the draws are too alike, so their scatter is no error bar.")
