"""Where training starts if it goes on from another prior."""

import copy
from dataclasses import asdict, replace

import torch

from pgd.commands.model import Architecture
from pgd.commands.sampler import is_users
from pgd.data.cleaning import batches_of
from pgd.diffusion.inputs import on_scale
from pgd.errors import require
from pgd.gaussian.fit import GaussianFit
from pgd.inference import Prior
from pgd.inference.matching import mismatch
from pgd.modules.data import FieldDataModule
from pgd.numerics import generator
from pgd.pdes import Problem

OF_THE_WEIGHTS = ("network", "preconditioning", "widths", "denoises")  # options that a trained network has fixed
COMPARED_SIGMAS = (0.2, 1.0, 5.0)  # the middle of the validation levels, where fields take shape


def inherited(model: Architecture, start: Prior, problem: Problem) -> Architecture:
    """The user's `model`, with the network of the prior that it starts from."""
    reason = mismatch(start, problem) or ("its fields are in another order" * (start.fields != problem.fields))
    require(not reason, f"The prior to fine-tune does not match the data: {reason}. Map --fields, or drop --prior.")
    require(
        start.denoiser.has_network and not start.diffusion.published,
        "Only a network that pgd trained can be fine-tuned, and this prior has none. Drop --prior.",
    )
    fixed = {name: asdict(start.architecture)[name] for name in OF_THE_WEIGHTS}
    for name, value in fixed.items():
        # pgd imports a user's network only if the user names it.
        allowed = [value] if name == "network" and is_users(value) else [value, getattr(Architecture, name)]
        require(getattr(model, name) in allowed, f"The prior to fine-tune needs --model.{name} {value}.")
    return replace(model, **fixed)


def warm_start(fresh: Prior, start: Prior, data: FieldDataModule) -> Prior:
    """The `fresh` prior with the weights of `start`. It takes that one's Gaussian fit too, if the held-out cases
    prefer it, as they do when the new cases are few and like the old.
    """
    old, new = start.fit, fresh.fit
    same_values = old.two_valued == new.two_valued and torch.equal(old.inside, new.inside)
    keeps_fit = same_values and _error(old, data) < _error(on_scale(new, old.scale), data)
    if keeps_fit:
        fresh.denoiser, fresh.diffusion.cases = copy.deepcopy(start.denoiser), start.diffusion.cases
    else:
        fresh.denoiser.learner.network.load_state_dict(start.denoiser.learner.network.state_dict())
    fresh.record |= {"fine_tuned_from": start.sha256, "kept_gaussian_fit": keeps_fit}
    return fresh


def _error(fit: GaussianFit, data: FieldDataModule) -> float:
    """How badly the Gaussian alone denoises the held-out cases: the log of its squared error, summed over levels."""
    clean = fit.normalise(torch.cat(list(batches_of(data.validation, len(data.validation)))))
    noise, total = torch.randn(clean.shape, generator=generator(0)), 0.0
    for sigma in COMPARED_SIGMAS:
        denoised = fit.covariance.filter(clean + sigma * noise, lambda variance, s=sigma: variance / (variance + s**2))  # type: ignore[misc]
        total += (denoised - clean).square().mean().log().item()
    return total
