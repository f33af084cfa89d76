"""Trains the denoiser of what kriging leaves, and keeps it where it lowers the CRPS of held-out cases."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.data.cleaning import spread
from pgd.geostat.cases import MOST_CASES
from pgd.geostat.covariance.fitting import with_cases
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.geostat.residual.denoiser import ResidualDenoiser
from pgd.geostat.residual.examples import Fold, Probes
from pgd.geostat.residual.landmarks import Landmarks
from pgd.geostat.residual.module import ResidualModule
from pgd.inference import Case, Prior, Readings
from pgd.inference.contest import contest
from pgd.modules.data import FieldDataModule
from pgd.modules.small_networks import Allowance, fit_on_cpu
from pgd.numerics import generator

BLOCKS = 4  # each is kriged under the covariance of the others
MOST_VALUES = 2**24  # of all the cases that it learns from, 64 MB
MOST_STEPS_A_CASE = 10  # more only learn the cases by heart
TRAINING_SHARE = 0.9  # of the minutes; the rest is for the trial


def fit_residual(
    prior: Prior, data: FieldDataModule, allowance: Allowance
) -> tuple[ResidualDenoiser | None, dict[str, Any], str]:
    """The network if it is kept, the record of its training, and a line on that."""
    print("Training a network on what kriging leaves.", flush=True)
    started, (folds, validation, held_out) = time.monotonic(), _folds(prior, data)
    torch.manual_seed(allowance.seed)
    landmarks, probes = Landmarks(prior.grid, prior.fit.varying), folds[0].probes
    denoiser = ResidualDenoiser(landmarks, probes.all_levels, probes.all_limits)
    module = ResidualModule(denoiser, folds, validation, TRAINING_SHARE * allowance.minutes)
    baseline = module.scores(denoiser, trial := module.trial_of(held_out))
    module.minutes = max(module.minutes - (time.monotonic() - started) / 60, module.minutes / 4)
    record = fit_on_cpu(module, allowance, MOST_STEPS_A_CASE * sum(len(fold.cases) for fold in folds))
    usual = baseline.mean(1, keepdim=True).clamp(min=1e-30)
    scores, baseline = module.scores(module.best, trial) / usual, baseline / usual
    ratios = {
        count: round(contest(*pair).ratio, 3) for count, *pair in zip(module.counts, scores, baseline, strict=True)
    }
    if kept := contest(scores.mean(0), baseline.mean(0)).won:
        last = max(count for count, ratio in ratios.items() if ratio <= 1)
        module.best.most_readings = 2 * (module.most_sensors if last == max(ratios) else last)
    note = (
        f"kept: kriging, {'with' if kept else 'without'} the network on what it leaves. From "
        f"{', '.join(map(str, ratios))} sensors on {scores.shape[1]} held-out cases, the network's CRPS was "
        f"{', '.join(map(str, ratios.values()))} times kriging's."
    )
    return module.best if kept else None, record | {"kept": kept, "crps_ratios": ratios}, note


def _folds(prior: Prior, data: FieldDataModule) -> list[list[Fold]]:
    """Blocks of the training, validation and trial cases. Every second one is kriged as if it had no dates."""
    warps = {at: warp for at, warp in getattr(data.dataset, "warps", {}).items() if not warp.clipped_only}
    fit, probes, none = prior.fit, Probes(prior.fit, warps, generator(0)), Readings(*np.zeros((4, 0)))
    index, order = probes.index.sort()
    channel, node, back = index // prior.grid.nodes, index % prior.grid.nodes, order.argsort()
    sites = Readings(channel.numpy(), prior.grid.positions()[node].numpy(), *np.zeros((2, len(node))))

    def read(part: Any, most: int) -> tuple[Tensor, list[Case]]:
        """`part` is a `Subset` of `CleanCases`."""
        chosen, cases = spread(len(part), most), part.dataset
        times = [cases.dataset.time(int(cases.kept[part.indices[at]])) for at in chosen]
        return fit.normalise(torch.stack([part[at] for at in chosen])).flatten(1), [
            Case(0, "", none, time=t) for t in times
        ]

    most = min(MOST_CASES, MOST_VALUES // fit.mean.numel())
    training, dates = read(data.training, most)

    def fold(cases: Tensor, their_dates: list[Case], others: Tensor, dated: bool) -> Fold:
        def means(some: list[Case]) -> Tensor:
            return torch.stack([prior.gaussian(case if dated else None).mean.flatten() for case in some])

        whole = prior.gaussian(dates[0] if dated else None).covariance
        assert isinstance(whole, TaperedCovariance)
        anomalies = training[others] - means([dates[at] for at in others.tolist()])
        matrix = with_cases(whole, anomalies[:, whole.values]).matrix(fit.observe([sites], prior.grid))
        centres = means(their_dates) + anomalies.mean(0)
        return Fold(probes, matrix[back][:, back], cases[:, probes.index], centres[:, probes.index])

    everyone = torch.arange(len(training))
    folds = [
        fold(training[block], [dates[at] for at in block], everyone[~torch.isin(everyone, block)], number % 2 == 0)
        for number, block in enumerate(everyone.tensor_split(BLOCKS))
    ]
    held_out = [
        [fold(held[side::2], its_dates[side::2], everyone, side == 0) for side in range(min(2, len(held)))]
        for held, its_dates in (read(data.validation, most), read(data.trial, most))
    ]
    return [folds, *held_out]
