"""A user's request for sites, from its tables to the ranking and its expected errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch

from pgd.data.sites import for_task, read_sites
from pgd.domain import Domain, Grid
from pgd.errors import counted, require, warn
from pgd.inference import Case, CaseResult, Prior, Readings, Recovery, load_prior, task_shown
from pgd.inference.matching import problem_for
from pgd.modules.loop import predict_cases
from pgd.numerics import plain_torch
from pgd.pdes import Problem
from pgd.placement.beliefs import belief_about, scale_at
from pgd.placement.greedy import greedy
from pgd.screening.findings import describe_noise
from pgd.screening.measured import prepare, read_for

CANDIDATES = 3000  # sites that are tried; this and the next two bound the size of the covariance
WANTED = 2000  # values whose variance is summed
MOST_SENSORS = 2000
DRAWS = 32  # of a posterior that is not Gaussian, for its variance within a quarter
RANDOM_LAYOUTS = 5  # that the chosen sites are compared with
RANDOM_REACH = 4  # times as many sensors as those layouts may take to catch up


@dataclass
class Placement:
    """`sites` is a DataFrame of the coordinates (`x` and `y` on a regular grid) and `field`, best first.

    `expected_error[field][n]` is the RMS error to expect with the first `n` sites, in the field's units, and
    `random_error` the same for random ones. `spread` maps each wanted field to its standard deviation
    before any is added, and `present` are the sensors that were there.
    """

    sites: Any
    expected_error: dict[str, np.ndarray]
    random_error: dict[str, np.ndarray]
    spread: dict[str, np.ndarray]
    present: Readings
    grid: Domain
    units: dict[str, str]
    notes: list[str]
    warnings: list[str]


@plain_torch()
def place_sensors(
    prior: Prior | str | Path,
    count: int,
    *,
    task: str | None = None,
    wanted: str | Sequence[str] | None = None,
    noise: float | None = None,
    candidates: Any = None,
    sensors: Any = None,
    case: str | None = None,
    problem: Problem | str | None = None,
    parameters: Mapping[str, Any] | None = None,
    keep_outliers: bool = False,
    seed: int = 0,
    **table_options: Any,
) -> Placement:
    """The `count` sites that most lower the expected error of the `wanted` fields, by default the task's.

    `candidates` and `sensors` are tables, as paths, dicts or DataFrames: the sites that are allowed, and the sensors
    that are there. If those have readings, the sites are chosen for that case. `table_options` are those of `recover`.
    """
    import pandas

    prior = prior if isinstance(prior, Prior) else load_prior(prior)
    problem, rng = problem_for(prior, problem), np.random.default_rng(abs(seed))
    require(prior.fitted, "This prior has no Gaussian fit to choose sites by. Convert it again, with --data.")
    require(isinstance(count, int | np.integer) and count > 0, f"--count must be a positive whole number, not {count}.")
    require(noise is None or 0 <= noise < np.inf, f"--noise must be zero or more, not {noise}.")
    notes, warnings, measured = list[str](), list[str](), None
    present = Readings.empty(len(problem.grid.names))
    if sensors is not None:
        table = read_for(prior, problem, sensors, noise, sites=True, **table_options)
        present, warnings = table.pick(case).readings, list(table.warnings)
        notes.append(f"sensors: {table.describe()}")
        if table.has_values:
            (measured,) = prepare([table.pick(case)], prior, problem, parameters, keep_outliers)
            present, warnings = measured.as_measured().used, warnings + measured.warnings
            notes += filter(None, [describe_noise([measured], prior.units)])
        require(len(present) <= MOST_SENSORS, f"--sensors has {len(present)} sites, and the limit is {MOST_SENSORS}.")
    allowed = None
    if candidates is not None:
        own = {key: value for key, value in table_options.items() if sensors is None or key in ("encoding", "decimal")}
        shown = task or (task_shown(present, problem) if (present.field >= 0).any() else None)
        allowed = read_sites(candidates, problem, task, default_task=shown, **own)
    task = task or task_shown(present if allowed is None else allowed, problem)
    present = _inside(
        for_task(replace(present, sigma=np.nan_to_num(present.sigma)), problem, None, task), prior, problem
    )
    names = [wanted] if isinstance(wanted, str) else list(wanted or problem.scored(task))
    for name in names:
        require(name in prior.fields, f"Unknown field {name!r}. The prior's fields are {', '.join(prior.fields)}.")

    order = rng.permutation(problem.grid.nodes)
    pool = (
        _nodes(prior, problem, problem.observed(task), order) if allowed is None else _inside(allowed, prior, problem)
    )
    if allowed is not None and len(pool) < len(allowed):
        warn(warning := f"Left out {counted(len(allowed) - len(pool), 'candidate')} on masked nodes.")
        warnings.append(warning)
    pool = _free(pool, present)
    require(count <= len(pool), f"--count is {count}, and there are only {counted(len(pool), 'free candidate site')}.")
    require(count <= MOST_SENSORS, f"--count is {count}, and the limit is {MOST_SENSORS}.")
    tried = np.arange(len(pool)) if allowed is None else rng.permutation(len(pool))
    notes.append(
        f"task: {task}, for {', '.join(names)}; tried {min(len(pool), CANDIDATES):,} of {counted(len(pool), 'site')}"
    )
    if prior.models[0] is not prior.background:
        notes.append("The sites and the errors to expect are the covariance's. Modal diffusion should do better.")
    pool = pool.select(tried[:CANDIDATES])
    levels = [
        np.median(present.sigma[own]) if (own := present.field == channel).any() else 0
        for channel in range(len(prior.fields))
    ]
    pool.sigma = np.full(len(pool), noise, float) if noise is not None else np.array(levels, float)[pool.field]
    targets = _nodes(prior, problem, names, order)
    targets = targets.select(np.arange(min(len(targets), WANTED)))

    draws = _draws(prior, problem, measured, seed) if measured else None
    belief = belief_about(prior, problem.grid, pool, targets, present, draws)
    chosen = greedy(belief, count)
    reach = min(len(pool), RANDOM_REACH * count, MOST_SENSORS)
    by_chance = sum(
        belief.variance_after(torch.from_numpy(rng.permutation(len(pool))[:reach])) for _ in range(RANDOM_LAYOUTS)
    )

    def errors(variance: Any) -> dict[str, np.ndarray]:
        channels = {name: prior.fields.index(name) for name in names}
        variance = variance * scale_at(prior, problem.grid, targets) ** 2
        return {name: variance[:, targets.field == own].mean(1).sqrt().numpy() for name, own in channels.items()}

    best = pool.select(chosen.numpy())
    axes = "xy" if isinstance(problem.grid, Grid) else problem.grid.names
    sites = pandas.DataFrame(
        {**dict(zip(axes, best.points.T, strict=True)), "field": np.array(prior.fields)[best.field]}
    )
    spread = {
        name: _spread_map(prior, problem, targets, belief.variance, name) if draws is None else draws.std[name]
        for name in names
    }
    expected = errors(belief.variance_after(chosen))
    return Placement(
        sites, expected, errors(by_chance / RANDOM_LAYOUTS), spread, present, problem.grid, prior.units, notes, warnings
    )


def _nodes(prior: Prior, problem: Problem, names: Sequence[str], order: np.ndarray) -> Readings:
    """The nodes inside these fields' domains, in the given order, so that any first few are a random sample."""
    channels = np.array([prior.fields.index(name) for name in names])
    position, own = prior.fit.inside.flatten(1).numpy()[channels][:, order].T.nonzero()
    points, zeros = problem.grid.positions().numpy()[order[position]], np.zeros(len(own))
    return Readings(channels[own], points, zeros, zeros.copy())


def _inside(sites: Readings, prior: Prior, problem: Problem) -> Readings:
    return sites.select(~prior.fit.observe([sites], problem.grid).blind.numpy()) if len(sites) else sites


def _free(pool: Readings, present: Readings) -> Readings:
    joined = Readings.join([present, pool])
    first = np.unique(np.column_stack([joined.field, joined.points.round(9)]), return_index=True, axis=0)[1]
    return joined.select(np.sort(first[first >= len(present)]))


def _draws(prior: Prior, problem: Problem, case: Case, seed: int) -> CaseResult | None:
    """None where the posterior is Gaussian: its covariance does not depend on the values, and is known exactly."""
    recovery = Recovery(prior, problem, task_shown(case.used, problem), seed, draws=DRAWS, antithetic=False)
    if not (recovery.choose(case).settings.stepping or case.measured is not None):
        for message in case.warnings:
            warn(message)
        return None
    return predict_cases(recovery, [case])[0]


def _spread_map(prior: Prior, problem: Problem, targets: Readings, variance: torch.Tensor, name: str) -> np.ndarray:
    """Each node takes the standard deviation of the nearest one at which it was worked out."""
    channel, domain = prior.fields.index(name), problem.grid
    known, places = targets.field == channel, torch.cat(domain.places(), 1).numpy()
    nodes, weights = domain.stencil(torch.from_numpy(targets.points[known]))
    nearest = scipy.spatial.KDTree(places[nodes.gather(1, weights.argmax(1, keepdim=True))[:, 0]]).query(places)[1]
    std = (variance.sqrt() * scale_at(prior, domain, targets))[known].numpy()[nearest]
    return np.where(prior.fit.inside[channel], std.reshape(domain.shape), np.nan)
