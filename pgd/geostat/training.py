"""Fits an archive: its covariance, which the network must beat, and then its time, residual network and gaps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.data.cleaning import CleanCases, batches_of, spread
from pgd.errors import counted
from pgd.gaussian.fit import GaussianFit
from pgd.geostat.archive import Archive
from pgd.geostat.cases import MOST_CASES, MOST_VALUES, TAIL_CASES, seen_of
from pgd.geostat.covariance.fitting import fit_archive, with_cases
from pgd.geostat.covariance.tapered import NEVER_SEEN, TaperedCovariance
from pgd.geostat.gaps.members import Members
from pgd.geostat.gaps.refill import refill, steady_mean
from pgd.geostat.gaps.unseen import with_unknown_mean
from pgd.geostat.residual.training import fit_residual
from pgd.geostat.tails import measure_tails
from pgd.geostat.time.training import fit_time
from pgd.inference import Outcome, Prior, Readings
from pgd.inference.contest import Verdict, contest
from pgd.modules.data import FieldDataModule
from pgd.modules.loop import posterior_means
from pgd.modules.small_networks import Allowance

TRIAL_SENSORS = (20, 200)  # the network must win with few sensors and with many
TRIAL_CASES = 24  # this and the next two bound the contest's time
TRIAL_VALUES = 2**18
TRIAL_STEPS = 16
MARGIN = 0.03  # the share of the error that the network must save, for being slower


def fit_archive_model(prior: Prior, data: FieldDataModule, residual: Allowance) -> Outcome:
    """Also settles whether the prior's network is kept. `residual` is for the network on what kriging leaves."""
    has_network, fit = prior.denoiser.has_network, prior.fit
    print(
        f"Fitting the archive's covariance{', and comparing the network with it' if has_network else ''}.", flush=True
    )
    most = min(MOST_CASES, MOST_VALUES // int(fit.varying.sum()))

    def normalised(cases: object) -> Tensor:
        return torch.cat([fit.normalise(batch)[:, fit.varying] for batch in batches_of(cases, most)])

    # The trial's cases join the covariance, but only after they have judged it.
    seen = seen_of(data.cases, np.array(data.fitted.indices)[spread(len(data.fitted), most)], fit.varying)
    judged = Archive(fit_archive(normalised(data.fitted), fit.varying, prior.grid, seen))
    tails = measure_tails(prior, judged.gaussian(None), fit.normalise(_held_out(data, TAIL_CASES, 2**24)))
    cases, indices = normalised(data.cases), np.array(spread(len(data.cases), most))
    if (seen := seen_of(data.cases, indices, fit.varying)) is not None:
        _refill(judged.covariance, fit, data.cases, indices, cases, seen)
    archive = Archive(with_cases(judged.covariance, cases, seen).covering(fit.inside), tails)
    record, notes = dict[str, Any](), []
    if has_network:
        count, verdict = _contest_network(prior.led_by(judged), _held_out(data, TRIAL_CASES, TRIAL_VALUES))
        prior.diffusion.network_kept = verdict.won
        record = {"kept": "network" if verdict.won else "gaussian", "network_error_ratio": verdict.ratio}
        notes.append(
            f"kept: the {'network' if verdict.won else 'Gaussian fit'}. From {count} sensors on held-out cases, "
            f"the network's error was {verdict.ratio:.2f} times the Gaussian fit's."
        )
    if timing := fit_time(prior, archive.covariance, archive.tails, data):
        archive.time, archive.tails = timing
        notes.append(archive.time.describe())
    if residual.minutes and not prior.network_kept:
        archive.residual, record["residual"], note = fit_residual(prior.led_by(archive), data, residual)
        notes.append(note)
    if seen is not None:
        notes.append(_allow_for_gaps(archive, prior, data.cases.gap_share))
    return Outcome(archive, record, "\n".join(notes))


def _contest_network(prior: Prior, truths: Tensor) -> tuple[int, Verdict]:
    """The number of sensors with which it first lost, or else the last, and the verdict there."""
    for count in TRIAL_SENSORS:
        readings = _random_readings(prior, truths, count)
        means = (
            posterior_means(prior, prior.problem().tasks[0], readings, **options)
            for options in ({"steps": TRIAL_STEPS, "network": True, "direct": False}, {"sampler": "gaussian"})
        )
        network, kriging = ((mean - prior.fit.normalise(truths)).flatten(1).norm(dim=1) for mean in means)
        if not (verdict := contest(network, kriging, MARGIN)).won:
            break
    return count, verdict


def _allow_for_gaps(archive: Archive, prior: Prior, share: float) -> str:
    """Widens the error bars where the archive saw nothing, and lets it know its own cases."""
    mean = _scaled_mean(prior.fit)
    archive.covariance = with_unknown_mean(archive.covariance, mean)
    if archive.time and archive.time.anomalies:
        archive.time.anomalies = with_unknown_mean(archive.time.anomalies, mean)
    archive.members = Members(archive.covariance, prior)
    never = int((archive.covariance.unseen >= NEVER_SEEN).sum())
    wide = f" Error bars are wide at the {counted(never, 'node')} that no case shows." if never else ""
    return f"gaps: {share:.0%} of the values were missing. To fill them, give the file as --sensors.{wide}"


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
    return torch.cat(list(batches_of(data.trial, min(most_cases, max(4, most_values // data.dataset.inside.size)))))


def _random_readings(prior: Prior, truths: Tensor, count: int) -> list[Readings]:
    """Of each case, at the same random nodes of the fields that its first task reads."""
    problem, fit, rng = prior.problem(), prior.fit, np.random.default_rng(count)
    read = torch.tensor([name in problem.observed(problem.tasks[0]) for name in prior.fields])
    readable = fit.varying.flatten(1) & read[:, None]
    nodes = (readable if readable.any() else fit.varying.flatten(1)).nonzero()
    channel, node = nodes[np.sort(rng.permutation(len(nodes))[: max(1, min(count, len(nodes) // 4))])].T
    points, values = prior.grid.positions()[node].numpy(), truths.flatten(2)[:, channel, node].double().numpy()
    return [Readings(channel.numpy(), points, row, 0 * row) for row in values]
