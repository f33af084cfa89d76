"""Trains the denoiser of what kriging leaves, and keeps it where it lowers the CRPS of held-out cases."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Subset

from pgd.data.cases import Case, Readings
from pgd.data.cleaning import spread
from pgd.gaussian.tapered import TaperedCovariance
from pgd.jobs.small_networks import fit_on_cpu
from pgd.modules.data import FieldDataModule
from pgd.modules.residual import ResidualModule
from pgd.prior.archive import with_cases
from pgd.prior.examples import Examples, Fold, warped_limits
from pgd.prior.file import Prior
from pgd.prior.parts.residual import ResidualDenoiser

BLOCKS, MOST_CASES, MOST_VALUES, HELD_VALUES = 4, 2000, 2**24, 2**17
MOST_STEPS_A_CASE, TRAINING_SHARE = 10, 0.9
"""More steps only learn the cases by heart. The rest of the budget is for the trial."""
MARGIN = 0.005
"""The share of the CRPS that the network must save, beyond one standard error."""


def add_residual(prior: Prior, data: FieldDataModule, args: Any) -> str:
    if not (args.budget["residual"] and prior.archive and prior.fit.varying.any()) or prior.network_kept:
        return ""
    print("Training a network on what kriging leaves.", flush=True)
    started, fit, (folds, held_out) = time.monotonic(), prior.fit, _folds(prior, data)
    centre = fit.mean.flatten(1).sum(1) / fit.inside.flatten(1).sum(1)
    limits = (warped_limits(folds[0].warps, len(centre)) - centre[:, None]) / fit.scale[:, None]
    torch.manual_seed(args.seed)
    denoiser = ResidualDenoiser(prior.grid, (fit.mean - centre[:, None, None]) / fit.scale[:, None, None], limits)
    module = ResidualModule(denoiser, folds, held_out, TRAINING_SHARE * args.budget["residual"])
    module.minutes = max(module.minutes - (time.monotonic() - started) / 60, module.minutes / 4)
    steps = fit_on_cpu(module, args, MOST_STEPS_A_CASE * sum(len(fold.cases) for fold in folds))

    # (count of sensors, without or with the network, case)
    scores = torch.stack([torch.cat([_crps(module, some) for some in trial], 1) for trial in module.trials.values()])
    scores = scores / scores[:, :1].mean(2, keepdim=True).clamp(min=1e-30)
    ratios, changes = scores[:, 1].mean(1), (scores[:, 1] - scores[:, 0]).mean(0)
    kept = bool(changes.mean() + changes.std() / len(changes) ** 0.5 < -MARGIN)
    if kept:
        last = max(count for count, ratio in zip(module.trials, ratios, strict=True) if ratio < 1)
        module.best.most_readings = 2 * (module.most_sensors if last == max(module.trials) else last)
        prior.parts["residual"] = module.best.eval()
    found = dict(
        zip(map(str, module.trials), (round(ratio, 3) for ratio in ratios.nan_to_num(99).tolist()), strict=True)
    )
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
    size, none = prior.fit.mean.numel(), Readings(*np.zeros((4, 0)))

    def read(part: Subset, most: int) -> tuple[Tensor, list[Case]]:
        chosen, cases = spread(len(part), most), part.dataset
        times = [cases.dataset.time(int(cases.kept[part.indices[index]])) for index in chosen]  # type: ignore[attr-defined]
        fields = prior.fit.normalise(torch.stack([part[index] for index in chosen]))
        return fields, [Case(0, "", none, time=when) for when in times]

    training, dates = read(data.training, min(MOST_CASES, MOST_VALUES // size))
    held, held_dates = read(data.validation, max(8, HELD_VALUES // size))

    def fold(cases: Tensor, their_dates: list[Case], others: Tensor, dated: bool) -> Fold:
        def means(some: list[Case]) -> Tensor:
            return torch.stack([prior.gaussian(case if dated else None).mean for case in some])

        whole = prior.gaussian(dates[0] if dated else None).covariance
        assert isinstance(whole, TaperedCovariance)
        anomalies = (training[others] - means([dates[index] for index in others.tolist()])).flatten(1)
        covariance = with_cases(whole, anomalies[:, whole.values])
        return Fold(prior, warps, covariance, cases, means(their_dates) + covariance.as_fields(covariance.offset[None]))

    everyone = torch.arange(len(training))
    folds = [
        fold(training[block], [dates[at] for at in block], everyone[~torch.isin(everyone, block)], number % 2 == 0)
        for number, block in enumerate(everyone.tensor_split(BLOCKS))
    ]
    return folds, [fold(held[side::2], held_dates[side::2], everyone, side == 0) for side in range(min(2, len(held)))]


@torch.no_grad()
def _crps(module: ResidualModule, examples: Examples) -> Tensor:
    """The fair CRPS of each case without and with the network, `(2, B)`, in each field's standard deviations."""
    fold, (count, draws), (mean, std, _) = module.folds[0], examples.noise.shape[:2], examples.kriged
    moved = module.best.transport(
        examples.noise.flatten(0, 1), examples.kriged.rows(torch.arange(count * draws) // draws)
    )
    fields = fold.in_units(mean[:, None] + std[:, None] * torch.stack([examples.noise, moved.view_as(examples.noise)]))
    ranks = (2 * torch.arange(draws) - draws + 1).view(-1, 1, 1, 1) / (draws * (draws - 1))
    errors = (fields - fold.in_units(mean + std * examples.residual)[:, None]).abs().mean(2)
    return ((errors - (ranks * fields.sort(2).values).sum(2)) / fold.units).mean((2, 3, 4))
