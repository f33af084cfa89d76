"""Trains the denoiser of what kriging leaves, and keeps it where it lowers the CRPS of held-out cases."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.data.cleaning import spread
from pgd.geostat.covariance.fitting import with_cases
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.geostat.residual.denoiser import ResidualDenoiser
from pgd.geostat.residual.examples import Fold, Probes
from pgd.geostat.residual.landmarks import Landmarks
from pgd.geostat.residual.module import ResidualModule
from pgd.inference.cases import Case, Readings
from pgd.inference.file import Prior
from pgd.modules.data import FieldDataModule
from pgd.modules.small_networks import fit_on_cpu
from pgd.numerics.randomness import generator

BLOCKS, MOST_CASES, MOST_VALUES = 4, 2000, 2**24
MOST_STEPS_A_CASE, TRAINING_SHARE = 10, 0.9
"""More steps only learn the cases by heart. The rest of the budget is for the trial."""
MARGIN = 0.005
"""The share of the CRPS that the network must save, beyond one standard error."""


def add_residual(prior: Prior, data: FieldDataModule, args: Any) -> str:
    if not (args.budget["residual"] and prior.archive and prior.fit.varying.any()) or prior.network_kept:
        return ""
    print("Training a network on what kriging leaves.", flush=True)
    started, (folds, held_out) = time.monotonic(), _folds(prior, data)
    torch.manual_seed(args.seed)
    landmarks, probes = Landmarks(prior.grid, prior.fit.varying), folds[0].probes
    denoiser = ResidualDenoiser(landmarks, probes.all_levels, probes.all_limits)
    module = ResidualModule(denoiser, folds, held_out, TRAINING_SHARE * args.budget["residual"])
    module.minutes = max(module.minutes - (time.monotonic() - started) / 60, module.minutes / 4)
    steps = fit_on_cpu(module, args, MOST_STEPS_A_CASE * sum(len(fold.cases) for fold in folds))

    ratios, changes = module.scores.mean(1).clamp(max=99), (module.scores - module.baseline).mean(0)
    kept = bool(changes.mean() + changes.std() / len(changes) ** 0.5 < -MARGIN)
    if kept:
        last = max(count for count, ratio in zip(module.counts, ratios, strict=True) if ratio < 1)
        module.best.most_readings = 2 * (module.most_sensors if last == max(module.counts) else last)
        prior.parts["residual"] = module.best
    found = dict(zip(map(str, module.counts), (round(ratio, 3) for ratio in ratios.tolist()), strict=True))
    prior.training["residual"] = {
        "kept": kept,
        "steps": steps,
        "seconds": round(module.seconds, 1),
        "crps_ratios": found,
    }
    return (
        f"kept: kriging, {'with' if kept else 'without'} the network on what it leaves. From {', '.join(found)} "
        f"sensors on {len(changes)} held-out cases, the network's CRPS was "
        f"{', '.join(map(str, found.values()))} times kriging's."
    )


def _folds(prior: Prior, data: FieldDataModule) -> tuple[list[Fold], list[Fold]]:
    """Blocks of the training cases, and of the held-out ones. Every second block is kriged as if it had no dates."""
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
    (training, dates), (held, held_dates) = read(data.training, most), read(data.validation, most)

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
    return folds, [fold(held[side::2], held_dates[side::2], everyone, side == 0) for side in range(min(2, len(held)))]
