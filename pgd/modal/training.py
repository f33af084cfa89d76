"""Trains modal diffusion, and keeps it where it beats the prior so far on held-out cases."""

import time
from typing import Any

import torch
from torch import Tensor

from pgd.data.cleaning import batches_of, spread
from pgd.errors import counted
from pgd.gaussian.low_rank import LowRankCovariance
from pgd.gaussian.modes import fit_modes, most_cases
from pgd.inference import Outcome, Prior
from pgd.modal.denoiser import ModalDenoiser
from pgd.modal.model import ModalPrior
from pgd.modal.module import ModalModule
from pgd.modal.trial import run_trial
from pgd.modules.data import FieldDataModule
from pgd.modules.small_networks import Allowance, fit_on_cpu
from pgd.numerics import gathered

MOST_MODES = 64  # that the network takes
LEFT_OUT = 1e-5  # the share of the variance that it may leave to the Gaussian remainder
ALL_MODES = 256  # with those of the remainder
MOST_CASES = 20_000  # as for the Gaussian fit
STORED_CASES = 8000  # whose coefficients the prior keeps, in at most 8 MB
STEPS_A_CASE = 20  # more only learn the cases by heart
STEPS = (3_000, 60_000)  # the least and the most
TRAINING_SHARE = 0.75  # of the minutes; the rest is for the modes and the trial
USEFUL_LOSS = 0.95  # as a share of the Gaussian's; a network above it has learned too little to be tried
ERROR_SIGMA = 0.03  # the noise level at which its error on new cases is taken: about a sensor's


def fit_modal(prior: Prior, data: FieldDataModule, allowance: Allowance, asked_modes: int | None) -> Outcome:
    """If the user asked for a number of modes, the model is stored even if it loses."""
    started, modes = time.monotonic(), _modes(prior, data)
    left_out = modes.variance.flip(0).cumsum(0).flip(0) / modes.variance.sum()
    count = min(asked_modes or min(MOST_MODES, int((left_out > LEFT_OUT).sum())), len(left_out))
    cases = [_coefficients(prior, modes, part) for part in (data.training, data.validation, data.trial)]
    training, validation, trial = (part[:, :count] for part in cases)
    print(f"Training modal diffusion on {counted(count, 'mode')}.", flush=True)
    torch.manual_seed(allowance.seed)
    minutes = max(TRAINING_SHARE * allowance.minutes - (time.monotonic() - started) / 60, allowance.minutes / 4)
    module = ModalModule(ModalDenoiser(modes.variance[:count] / modes.variance[0]), training, validation, minutes)
    record = fit_on_cpu(module, allowance, min(max(STEPS[0], STEPS_A_CASE * len(training)), STEPS[1]))
    record |= {"modes": count, "loss": module.best_loss}
    if module.best_loss > USEFUL_LOSS and not asked_modes:
        loss = f"its loss on held-out cases was {module.best_loss:.2f} times a Gaussian's"
        return Outcome(None, {"modal": record}, f"Modal diffusion is not kept: {loss}.")
    modal = ModalPrior(modes, module.best, _error(module.best, training, trial), module.low_sigma / 4)
    modal.shared = modes is prior.fit.covariance
    modal.cases = cases[0][spread(len(training), STORED_CASES), :ALL_MODES]
    modal.most_readings, record["error_ratios"], result = run_trial(prior, modal, data)
    if modal.most_readings:
        verdict = f"kept: modal diffusion, for up to {modal.most_readings} readings"
    else:
        verdict = "Modal diffusion is not kept" + (", but --guidance modal runs it" if asked_modes else "")
    return Outcome(modal if modal.most_readings or asked_modes else None, {"modal": record}, f"{verdict}. {result}")


def _modes(prior: Prior, data: FieldDataModule) -> LowRankCovariance:
    fit = prior.fit.cpu()
    if isinstance(fit.covariance, LowRankCovariance):
        return fit.covariance
    count = min(len(data.fitted), most_cases(fit.mean.numel()))
    return fit_modes(gathered(map(fit.normalise, batches_of(data.fitted, count)), count), ALL_MODES)


def _coefficients(prior: Prior, modes: LowRankCovariance, cases: Any) -> Tensor:
    """In standard deviations of the first mode."""
    batches = map(prior.fit.normalise, batches_of(cases, MOST_CASES))
    return torch.cat([modes.coefficients(batch) for batch in batches]) / modes.variance[0].sqrt()


def _error(denoiser: ModalDenoiser, training: Tensor, held_out: Tensor) -> Tensor:
    """How much further the network moves a new case than one that it knows, as a variance `(K,)`."""
    new, known = ((denoiser(z, ERROR_SIGMA) - z).square().mean(0) for z in (held_out, training))
    return (new - known).clamp(min=0)
