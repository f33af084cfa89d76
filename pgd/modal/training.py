"""Trains modal diffusion, and keeps it where it beats the prior so far on held-out cases."""

import time
from typing import Any

import torch
from torch import Tensor

from pgd.data.cleaning import batches_of
from pgd.errors import counted
from pgd.gaussian.low_rank import LowRankCovariance
from pgd.gaussian.modes import fit_modes, most_cases
from pgd.inference.file import Prior
from pgd.modal.denoiser import ModalDenoiser
from pgd.modal.model import ModalPrior
from pgd.modal.module import ModalModule
from pgd.modal.trial import run_trial
from pgd.modules.data import FieldDataModule
from pgd.modules.small_networks import fit_on_cpu
from pgd.numerics.batches import gathered

MOST_MODES, LEFT_OUT, ALL_MODES = 64, 1e-5, 256
"""The network takes the modes that leave out that share of the variance. Up to `ALL_MODES` are in the remainder."""
MOST_CASES, STEPS_A_CASE, STEPS = 20_000, 20, (3_000, 60_000)
"""More steps than that only learn the cases by heart."""
TRAINING_SHARE = 0.75
"""The rest of the budget is for the modes and the trial."""
USEFUL_LOSS = 0.95
"""A network whose loss is above that share of the Gaussian's has learned too little to be tried."""
ERROR_SIGMA = 0.03
"""The noise level at which its error on new cases is taken: about a sensor's."""


def add_modal(prior: Prior, data: FieldDataModule, args: Any) -> str:
    if not (args.budget["modal"] and prior.fit.varying.any()):
        expected = args.model.modes is None and not (prior.denoiser.has_network or data.cases.gap_share)
        return "Modal diffusion is not tried: the cases are too few, or a Gaussian describes them well." * expected
    started, modes = time.monotonic(), _modes(prior, data)
    left_out = modes.variance.flip(0).cumsum(0).flip(0) / modes.variance.sum()
    count = min(args.model.modes or min(MOST_MODES, int((left_out > LEFT_OUT).sum())), len(left_out))
    training, held_out = (_coefficients(prior, modes, cases)[:, :count] for cases in (data.training, data.validation))
    print(f"Training modal diffusion on {counted(count, 'mode')}.", flush=True)
    torch.manual_seed(args.seed)
    denoiser = ModalDenoiser(modes.variance[:count] / modes.variance[0])
    minutes = max(TRAINING_SHARE * args.budget["modal"] - (time.monotonic() - started) / 60, args.budget["modal"] / 4)
    module = ModalModule(denoiser, training, held_out, minutes)
    steps = fit_on_cpu(module, args, min(max(STEPS[0], STEPS_A_CASE * len(training)), STEPS[1]))
    record: dict[str, Any] = {"modes": count, "steps": steps, "seconds": module.seconds, "loss": module.best_loss}
    prior.training["modal"] = record
    if module.best_loss > USEFUL_LOSS and not args.model.modes:
        return f"Modal diffusion is not kept: its loss on held-out cases was {module.best_loss:.2f} times a Gaussian's."
    modal = ModalPrior(modes, module.best, _error(module.best, training, held_out), module.low_sigma / 4)
    modal.shared = modes is prior.fit.covariance
    trial = run_trial(prior, modal, data)
    record["error_ratios"], modal.most_readings = trial.ratios, trial.most_readings
    if not modal.most_readings:
        prior.parts |= {"modal": modal} if args.model.modes else {}
        return f"Modal diffusion is not kept{', but --guidance modal runs it' * bool(args.model.modes)}. {trial}"
    prior.parts["modal"] = modal
    return f"kept: modal diffusion, for up to {modal.most_readings} readings. {trial}"


def _modes(prior: Prior, data: FieldDataModule) -> LowRankCovariance:
    fit = prior.fit.cpu()
    if isinstance(fit.covariance, LowRankCovariance):
        return fit.covariance
    count = min(len(data.training), most_cases(fit.mean.numel()))
    return fit_modes(gathered(map(fit.normalise, batches_of(data.training, count)), count), ALL_MODES)


def _coefficients(prior: Prior, modes: LowRankCovariance, cases: Any) -> Tensor:
    """In standard deviations of the first mode."""
    batches = map(prior.fit.normalise, batches_of(cases, MOST_CASES))
    return torch.cat([modes.coefficients(batch) for batch in batches]) / modes.variance[0].sqrt()


def _error(denoiser: ModalDenoiser, training: Tensor, held_out: Tensor) -> Tensor:
    """How much further the network moves a new case than one that it knows, as a variance `(K,)`."""
    new, known = ((denoiser(z, ERROR_SIGMA) - z).square().mean(0) for z in (held_out, training))
    return (new - known).clamp(min=0)
