"""Gives the prior of an archive with times its calendar, and the way in which its anomalies carry over."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from pgd.data.cleaning import spread
from pgd.domain import calendar_of, to_days
from pgd.geostat.cases import MOST_CASES, MOST_VALUES, TAIL_CASES, seen_of
from pgd.geostat.covariance.dynamics import fit_dynamics
from pgd.geostat.covariance.fitting import Refit, fit_archive, with_cases
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.geostat.tails import measure_tails
from pgd.geostat.time.calendar import fit_calendar
from pgd.geostat.time.clock import Clock
from pgd.geostat.time.model import TimeModel
from pgd.inference import Prior
from pgd.modules.data import FieldDataModule

LEAST_TIMES = 8  # fewer show nothing of time
RECORD_VALUES = 2**25  # of the anomalies that a prior keeps, 128 MB
APART = 10_000  # steps that are put between two runs over the same times, which is beyond any horizon

Tails = dict[str, Any]


def fit_time(
    prior: Prior, archive: TaperedCovariance, tails: Tails, data: FieldDataModule
) -> tuple[TimeModel, Tails] | None:
    """None for cases without times. Screening serves readings with dates and without, so the `tails` may widen."""
    times: Any = [data.dataset.time(index) for index in data.cases.kept.tolist()]
    if None in times or len(set(times)) < LEAST_TIMES:
        return None
    days = to_days(times)
    if not calendar_of(times[0]) and (np.diff(days) < 0).mean() > 0.25:
        return None  # numbers in no order may be any parameter
    clock, fit = Clock.of(times), prior.fit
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
        tails = _wider_tails(prior, tails, refit, len(cases), covariance)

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
    return TimeModel(calendar, covariance if calendar.names else None, dynamics, horizon, ranges), tails


def _wider_tails(prior: Prior, tails: Tails, refit: Refit, count: int, covariance: TaperedCovariance) -> Tails:
    held = max(2, min(TAIL_CASES, count // 5))
    anomalies = refit(torch.arange(count - held))
    judge = with_cases(covariance, anomalies[:-held])
    dated = measure_tails(prior, judge.gaussian(), judge.as_fields(anomalies[-held:]))
    return {
        name: {key: np.maximum(value, (dated.get(name) or undated)[key]).tolist() for key, value in undated.items()}
        for name, undated in tails.items()
    }
