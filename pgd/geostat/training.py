"""Gives an archive's prior its own covariance, and keeps the network only where it does better."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.data.cleaning import CleanCases, batches_of, spread
from pgd.errors import DivergenceError, counted
from pgd.gaussian.fit import GaussianFit
from pgd.geostat.covariance.fitting import fit_archive, with_cases
from pgd.geostat.covariance.tapered import NEVER_SEEN, TaperedCovariance
from pgd.geostat.gaps.members import Members
from pgd.geostat.gaps.refill import refill, steady_mean
from pgd.geostat.gaps.unseen import with_unknown_mean
from pgd.geostat.tails import measure_tails
from pgd.geostat.time.model import time_model
from pgd.inference.cases import Case, Readings
from pgd.inference.file import Prior
from pgd.inference.recovery import Recovery
from pgd.modules.data import FieldDataModule
from pgd.modules.loop import predict_cases
from pgd.reporting.tables import mean_of

MOST_CASES, MOST_VALUES = 2000, 2**27
TRIAL_SENSORS, TRIAL_CASES, TRIAL_VALUES, TRIAL_STEPS = (20, 200), 24, 2**18, 16
TAIL_CASES = 128
FEW_GAPS = 0.01
"""An archive with a smaller share of gaps counts as complete."""
MARGIN = 0.03
"""The share of the error that the network must save, beyond two standard errors, with few sensors and with many."""


def add_archive(prior: Prior, data: FieldDataModule, args: Any = None) -> str:
    contest = prior.denoiser.has_network
    outdone = args and args.budget["modal"] > args.budget["network"]  # such a U-Net is barely trained
    if not prior.fit.varying.any() or (contest and (prior.fit.two_valued or not (data.is_archive or outdone))):
        return ""
    print("Fitting the archive's covariance" + ", and comparing the network with it" * contest + ".", flush=True)
    fit, most = prior.fit.cpu(), min(MOST_CASES, MOST_VALUES // int(prior.fit.varying.sum()))
    prior.denoiser.cpu()

    def normalised(cases: object) -> Tensor:
        return torch.cat([fit.normalise(batch)[:, fit.varying] for batch in batches_of(cases, most)])

    # The held-out blocks join the covariance, but only after they have judged it.
    seen = seen_of(data.cases, np.array(data.training.indices)[spread(len(data.training), most)], fit.varying)
    judged = replace(prior, archive=fit_archive(normalised(data.training), fit.varying, prior.grid, seen))
    prior.training["tails"] = measure_tails(judged, fit.normalise(_held_out(data, TAIL_CASES, 2**24)))
    assert judged.archive is not None
    cases, indices = normalised(data.cases), np.array(spread(len(data.cases), most))
    if (seen := seen_of(data.cases, indices, fit.varying)) is not None:
        _refill(judged.archive, fit, data.cases, indices, cases, seen)
    prior.archive = with_cases(judged.archive, cases, seen).covering(fit.inside)
    if not contest:
        prior.training["kept"] = "gaussian"
        return ""
    truths = _held_out(data, TRIAL_CASES, TRIAL_VALUES)
    ratios = []
    for count in TRIAL_SENSORS:
        network, gaussian = (_errors(judged, truths, count, sampler) for sampler in ("auto", "gaussian"))
        ratios.append(mean_of((network / gaussian).tolist()))
        kept = ratios[-1].value + 2 * (np.inf if len(truths) < 2 else ratios[-1].standard_error or 0) < 1 - MARGIN
        if not kept:
            break
    prior.training |= {"kept": "network" if kept else "gaussian", "network_error_ratio": min(ratios[-1].value, 99)}
    return (
        f"kept: the {'network' if kept else 'Gaussian fit'}. From {count} sensors on held-out cases, "
        f"the network's error was {min(ratios[-1].value, 99):.2f} times the Gaussian fit's."
    )


def add_gaps(prior: Prior, data: FieldDataModule, args: Any = None) -> str:
    """For an archive with gaps: widens the error bars where it saw nothing, and lets it know its own cases."""
    if not (prior.archive and "scores" in prior.archive.STORED):
        return ""
    mean = _scaled_mean(prior.fit)
    prior.archive = with_unknown_mean(prior.archive, mean)
    if (model := time_model(prior)) and model.anomalies:
        model.anomalies = with_unknown_mean(model.anomalies, mean)
    prior.parts["members"] = Members(prior)
    never = int((prior.archive.unseen >= NEVER_SEEN).sum())
    wide = f" Error bars are wide at the {counted(never, 'node')} that no case shows." if never else ""
    return (
        f"gaps: {data.cases.gap_share:.0%} of the values were missing. To fill them, give the file as --sensors.{wide}"
    )


def seen_of(cases: CleanCases, indices: np.ndarray, among: Tensor) -> Tensor | None:
    """Which values of these cases are the file's, where `among (C, ...)` is true. None if hardly any are missing."""
    if not cases.gap_share:
        return None
    seen = torch.stack([cases.seen(index)[among] for index in indices.tolist()])
    return seen if cases.gap_share > FEW_GAPS or not seen.any(0).all() else None


def _refill(
    mix: TaperedCovariance, fit: GaussianFit, data: CleanCases, indices: np.ndarray, cases: Tensor, seen: Tensor
) -> None:
    """Gives the normalised `cases`, and the `data` that they are of, a better fill."""

    def smoothed(rows: Tensor, blur: int) -> Tensor:
        fields = mix.as_fields(rows).where(fit.varying, torch.nan)
        return torch.from_numpy(data.smoothed(fields.numpy(), blur))[:, fit.varying]

    refill(mix, cases, seen, smoothed)
    steady_mean(cases, seen, _scaled_mean(fit)[fit.varying], smoothed)
    for index, row in zip(indices.tolist(), cases, strict=True):
        data[index] = data[index].where(data.seen(index) | ~fit.varying, fit.physical(mix.as_fields(row[None]))[0])


def _scaled_mean(fit: GaussianFit) -> Tensor:
    """The mean fields' pattern in normalised units, about each field's own level, which would only cost digits."""
    mean = fit.mean.where(fit.inside, torch.nan).flatten(1)
    return ((mean - mean.nanmean(1, keepdim=True)) / fit.scale[:, None]).view_as(fit.mean)


def _held_out(data: FieldDataModule, most_cases: int, most_values: int) -> Tensor:
    return torch.cat(
        list(batches_of(data.validation, min(most_cases, max(4, most_values // data.dataset.inside.size))))
    )


def _errors(prior: Prior, truths: Tensor, count: int, sampler: str) -> np.ndarray:
    """Each case's RMS error of the mean, in standard deviations, from random nodes of the fields that are read."""
    problem, fit, rng = prior.problem(), prior.fit, np.random.default_rng(count)
    task = problem.tasks[0]
    read = torch.tensor([name in problem.observed(task) for name in prior.fields])
    readable = fit.varying.flatten(1) & read[:, None]
    nodes = (readable if readable.any() else fit.varying.flatten(1)).nonzero()
    channel, node = nodes[np.sort(rng.permutation(len(nodes))[: max(1, min(count, len(nodes) // 4))])].T
    points, values = prior.grid.positions()[node].numpy(), truths.flatten(2)[:, channel, node].double().numpy()
    cases = [
        Case(index, str(index), Readings(channel.numpy(), points, row, 0 * row)) for index, row in enumerate(values)
    ]
    steps: dict[str, Any] = {"steps": TRIAL_STEPS} if sampler == "auto" else {}
    recovery = Recovery(prior, problem, task, sampler=sampler, draws=4, **steps)
    try:
        with warnings.catch_warnings(action="ignore"):
            means = [np.stack(list(result.mean.values())) for result in predict_cases(recovery, cases, 1)]
    except DivergenceError:
        return np.full(len(cases), 1e9)
    errors = fit.normalise(torch.from_numpy(np.stack(means))) - fit.normalise(truths)
    return errors.flatten(1).norm(dim=1).numpy() + 1e-9
