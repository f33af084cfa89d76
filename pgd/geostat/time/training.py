"""Gives the prior of an archive with times its calendar, and the way in which its anomalies carry over."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pgd.data.cleaning import spread
from pgd.domain.times import calendar_of, to_days
from pgd.errors import counted
from pgd.geostat.covariance.dynamics import fit_dynamics
from pgd.geostat.covariance.fitting import Refit, fit_archive, with_cases
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.geostat.tails import measure_tails
from pgd.geostat.time.calendar import fit_calendar
from pgd.geostat.time.clock import Clock
from pgd.geostat.time.model import TimeModel
from pgd.geostat.training import MOST_CASES, MOST_VALUES, TAIL_CASES, seen_of
from pgd.inference.file import Prior
from pgd.modules.data import FieldDataModule

LEAST_TIMES, RECORD_VALUES = 8, 2**25
"""Fewer times show nothing of time. The record of anomalies that a prior keeps has at most so many values."""
APART = 10_000
"""The steps that are put between two runs over the same times."""


def add_time(prior: Prior, data: FieldDataModule, args: Any = None) -> str:
    times: Any = [data.dataset.time(index) for index in data.cases.kept.tolist()]
    if not prior.archive or None in times or len(set(times)) < LEAST_TIMES:
        return ""
    days = to_days(times)
    if not calendar_of(times[0]) and (np.diff(days) < 0).mean() > 0.25:
        return ""  # numbers in no order may be any parameter
    archive, clock, fit = prior.archive, Clock.of(times), prior.fit
    values, nodes = archive.values, prior.grid.nodes
    order = np.lexsort([days, pd.Series(days).groupby(days).cumcount()])  # run by run
    sample = order[spread(len(order), min(MOST_CASES, MOST_VALUES // len(values)))]
    latest = order[-max(LEAST_TIMES, min(MOST_CASES, RECORD_VALUES // len(values))) :]

    def normalised(indices: np.ndarray) -> Tensor:
        return torch.stack([fit.normalise(data.cases[index]).flatten()[values] for index in indices.tolist()])

    cases = normalised(sample)
    extremes = fit.physical(archive.as_fields(torch.stack(cases.aminmax(dim=0))))
    ranges = torch.stack([torch.stack(extremes[:, index, inside].aminmax()) for index, inside in enumerate(fit.inside)])
    varying = fit.varying.flatten()[values]
    calendar, refit = fit_calendar(cases.mul_(varying), days[sample], clock, values // nodes)
    covariance = archive
    if calendar.names:
        seen, anomalies = seen_of(data.cases, sample, fit.varying), refit(torch.arange(len(cases)))[:, varying]
        covariance = fit_archive(anomalies, fit.varying, prior.grid, seen, lambda some: refit(some)[:, varying])
        covariance = covariance.covering(fit.inside)
        _widen_tails(prior, refit, len(cases), covariance)

    @cache
    def record() -> Tensor:
        return (normalised(latest) - torch.stack([calendar.mean(day) for day in days[latest]])) * varying

    # The calendar of an archive too long to keep hardly depends on one block.
    of_latest = refit if len(latest) == len(order) else lambda _: record()
    gaps = np.diff(clock.steps([times[index] for index in latest]), prepend=np.inf)
    steps = torch.from_numpy(np.where(gaps > 0, gaps.round().clip(1), APART).cumsum()).long()
    dynamics, horizon = fit_dynamics(of_latest, steps, values, prior.grid, partial(with_cases, covariance))
    share, duration = calendar.unmeasured_error(dynamics.memory())
    if share > 0:
        dynamics.add_smooth_term(share, duration)
    prior.parts["time"] = TimeModel(calendar, covariance if calendar.names else None, dynamics, horizon, ranges)
    kept = f"kept the {', the '.join(calendar.names)}" if calendar.names else "no seasons, daily cycle or trend"
    memory = f"a time informs others up to {counted(int(horizon), 'step')} away" if horizon else "times are unrelated"
    return f"time: {kept}; {memory}."


def _widen_tails(prior: Prior, refit: Refit, count: int, covariance: TaperedCovariance) -> None:
    """Screening serves readings with dates and without, so it takes the longer tails of the two models."""
    held = max(2, min(TAIL_CASES, count // 5))
    anomalies = refit(torch.arange(count - held))
    judge = with_cases(covariance, anomalies[:-held])
    found = measure_tails(replace(prior, archive=judge, parts={}), judge.as_fields(anomalies[-held:]))
    for name, undated in prior.training.get("tails", {}).items():
        undated |= {key: np.maximum(undated[key], value).tolist() for key, value in found.get(name, {}).items()}
