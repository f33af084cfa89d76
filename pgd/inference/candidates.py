"""The ways to sample that `auto` chooses among, and the one that is known to be best without a new trial.

The trials of the built-in equations take an hour, so their outcomes are stored in `conf/trials/`.
"""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from pgd.commands.sampler import Candidate
from pgd.inference.cases import Case
from pgd.observation import Readings
from pgd.pdes import Problem, shipped_equation
from pgd.storage.presets import CONF, read_yaml

if TYPE_CHECKING:
    from pgd.inference.diffusion import Diffusion

GAUSSIAN = "the Gaussian fit"
UNTRIED = "the network with ancestral steps (40 steps)"  # the options' own defaults
TRIED_READINGS = {25: 50, 100: 199, 500: np.inf}  # of a field in a stored trial: the most that it stands for
TRIED_NOISE = 0.03  # of the standard deviation of the least varying field that is read
HEAVY_NOISE = 5 * TRIED_NOISE  # on validation cases of rd2, fewer steps then cost twice as much CRPS as in its trial
USUAL_READINGS = "500 exact"  # the paper's
PARTIAL_READINGS = 100  # that many random ones leave a fifth of the cells unread, as clustered ones do
CELLS = 8  # an axis
EVEN_SHARE = 0.85  # of the cells that hold a sensor, from which the readings count as spread over the domain


@cache
def candidates() -> dict[str, Candidate]:
    """By name. A variant's is its family's, and its own in brackets."""
    named = {}
    for name, family in read_yaml(CONF / "candidates.yaml").items():
        for variant, changes in ({"": {}} | family.get("variants", {})).items():
            flags = family["flags"] | changes
            bounds = tuple(flags.pop("readings", Candidate.readings))
            named[f"{name} ({variant})" if variant else name] = Candidate(flags, family.get("needs", ""), bounds)
    return named


def family_of(name: str) -> str:
    return name.partition(" (")[0]


def traits(model: "Diffusion") -> dict[str, bool | None]:
    """What training found of the fields. A stored trial says nothing of a prior that differs in one."""
    return {"gaussian_inputs": model.gaussian_inputs, "two_valued": bool(model.denoiser.fit.two_valued)}


@cache
def _read_trials(equation: str | None) -> dict[str, Any]:
    path = CONF / "trials" / f"{equation}.yaml"
    return read_yaml(path) if path.exists() else {}


def stored_trials(model: "Diffusion | None", problem: Problem) -> dict[str, Any]:
    """Those of this problem's equation, with a prior like this one; empty if there are none."""
    stored = _read_trials(shipped_equation(problem))
    own = traits(model) if model and model.fitted and stored else {}
    return stored if all(value in (None, stored["traits"][name]) for name, value in own.items()) else {}


def known_best(model: "Diffusion | None", problem: Problem, task: str, case: Case | None) -> Candidate | None:
    """The only candidate that can work, the one that is exact, or the winner of a stored trial.

    With no `case` it is the usual winner's family, on which a user may build a sampler of their own.
    """
    if problem.has_windows and problem.stationary:
        reason = "the flow is chaotic, so steps of the diffusion cannot follow it back"
        return Candidate({"guidance": "window"}, reason=reason)
    stored = stored_trials(model, problem)
    gaussian = stored["traits"]["gaussian_inputs"] if stored else model and model.gaussian_inputs
    if gaussian and problem.has_solver and (task == "forward" or (problem.linear and stored)):
        return replace(candidates()[GAUSSIAN], reason="the inputs are Gaussian")
    if not (trials := stored.get(task) or stored.get("inverse")):
        return None
    readings = case.used if case and len(case.used) else None
    trial = trials[kind := _kind_of(readings, problem) if readings else USUAL_READINGS]
    name, evidence = trial["winner"], f"won a stored trial on {trial['cases']} validation cases with {kind} readings"
    name = name if readings and _holds_for(name, readings, model) else family_of(name)
    return replace(candidates()[name], reason=f"{name} {evidence}")


def _holds_for(name: str, readings: Readings, model: "Diffusion | None") -> bool:
    """Whether a variant may stand for its family. No trial has shown that fewer steps will do with heavy noise."""
    own, family = candidates()[name], candidates()[family_of(name)]
    scale = model.denoiser.fit.scale.cpu().numpy()[readings.field] if model else np.inf
    is_hasty = own.flags.get("steps", 0) < family.flags.get("steps", 0)
    too_noisy = is_hasty and np.median(readings.sigma / scale) > HEAVY_NOISE
    return own.takes(np.bincount(readings.field).max()) and not too_noisy


def _kind_of(readings: Readings, problem: Problem) -> str:
    """The readings of a stored trial that are most like these."""
    grid, count = problem.grid, np.bincount(readings.field).max()
    cells = ((readings.points - grid.origin) / grid.size * CELLS).astype(int).clip(0, CELLS - 1)
    if len(np.unique(cells, axis=0)) < EVEN_SHARE * CELLS**2:
        count = min(count, PARTIAL_READINGS)
    tried = next(tried for tried, most in TRIED_READINGS.items() if count <= most)
    return f"{tried} {'noisy' if readings.sigma.any() else 'exact'}"
