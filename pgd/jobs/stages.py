"""What training does once the denoiser is trained. A subject is imported only for data that it applies to."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch.utils.data import DataLoader

from pgd.commands.model import TrainOptions
from pgd.errors import warn
from pgd.inference import Outcome, Prior
from pgd.inference.contest import contest
from pgd.inference.model import Transform
from pgd.jobs.budget import Budget
from pgd.modules.data import FieldDataModule
from pgd.modules.prior import validation_losses
from pgd.modules.small_networks import Allowance
from pgd.modules.untrained import field_space

MARGIN = 0.01  # the share of the loss by which a network must trail to be dropped; a fresh one is level


def run_stages(
    prior: Prior, data: FieldDataModule, options: TrainOptions, budget: Budget, allowance: Callable[[str], Allowance]
) -> Prior:
    """The finished prior. `allowance` gives what a small network of that name may spend."""
    prior = replace(prior.to(torch.device("cpu")), space=field_space(data.dataset), transform=Transform())
    has_network, varies = prior.denoiser.has_network, prior.fit.varying.any()
    if budget.archive and varies and not (has_network and prior.fit.two_valued):
        from pgd.geostat.training import fit_archive_model

        prior = _after(prior, fit_archive_model(prior, data, allowance("residual")))
    elif has_network:
        _check_network(prior, data)
    if budget.minutes["modal"] and varies:
        from pgd.modal.training import fit_modal

        prior = _after(prior, fit_modal(prior, data, allowance("modal"), options.model.modes))
    elif options.model.modes is None and not (has_network or data.cases.gap_share):
        print("Modal diffusion is not tried: the cases are too few, or a Gaussian describes them well.")
    # The transform comes last, since the stages try the prior on cases that are transformed already.
    return replace(prior, transform=getattr(data.dataset, "transform", prior.transform))


def _after(prior: Prior, outcome: Outcome) -> Prior:
    print(outcome.note, flush=True)
    return replace(prior.led_by(outcome.model) if outcome.model else prior, record=prior.record | outcome.record)


@torch.no_grad()
def _check_network(prior: Prior, data: FieldDataModule) -> None:
    """A network is dropped if its own Gaussian part denoises the trial's cases better."""
    batches, denoiser = list(enumerate(DataLoader(data.shown(data.trial), data.batch_size))), prior.denoiser.learner
    gaussian, network = (
        torch.cat([validation_losses(denoiser, batch, seed, alone).mean(1) for seed, batch in batches])
        for alone in (True, False)
    )
    prior.diffusion.network_kept = not contest(gaussian, network, MARGIN).won
    losses = f"The network's held-out loss is {network.mean():.3f}, and the Gaussian fit's {gaussian.mean():.3f}"
    if not prior.network_kept:
        warn(f"{losses}, so auto will not use the network. Train for longer, or on more cases.")
    elif network.mean() > gaussian.mean():
        print(f"{losses}: it has learned nothing yet.")
