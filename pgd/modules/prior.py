"""The LightningModule that trains the denoiser."""

import copy
import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pgd.commands.model import Architecture, Optimisation, Recipe
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.muon import MuonAdam
from pgd.errors import DivergenceError, PgdError, listed, require
from pgd.inference import Prior, load_prior
from pgd.inference.file import prior_bytes, prior_in_checkpoint
from pgd.inference.matching import mismatch
from pgd.modules.data import FieldDataModule
from pgd.modules.fine_tuning import inherited, warm_start
from pgd.modules.timed import TimedModule
from pgd.modules.untrained import augmentation, settled, sized, untrained_prior
from pgd.numerics import plain_torch

VALIDATION_SIGMAS = (0.05, 0.2, 1.0, 5.0, 20.0, 80.0)  # about even in log, over the levels that samplers use
OPTION_NAMES = [[entry.name for entry in fields(part)] for part in (Architecture, Optimisation)]
WARM_UP_STEPS = 30
LARGEST_LOSS = 100.0  # that one case counts for, so that a stray one cannot ruin a step; the Gaussian scores 1
DIVERGED_LOSS = 1e3  # of the median case
DIVERGED_STEPS = 3  # in a row, as one step may recover


def validation_losses(denoiser: Denoiser, batch: Tensor, seed: int, gaussian: bool = False) -> Tensor:
    """`(case, level)`, of the denoiser or of its `gaussian` part alone."""
    clean = denoiser.fit.normalise(batch)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed)).to(clean)
    losses = [denoiser.loss(clean, clean.new_full((1,), sigma), noise, gaussian) for sigma in VALIDATION_SIGMAS]
    return torch.stack(losses, 1).clamp(max=LARGEST_LOSS)


class PriorModule(TimedModule):
    """Trains a prior under any `Trainer`, on a `FieldDataModule`. Each of its checkpoints also serves as a prior.

    `options` are those of `pgd.train` under `--model` and `--optimiser`, such as `widths` and `learning_rate`. With
    a `prior`, it fine-tunes that one. The learning rate falls to zero over `minutes`, or over the Trainer's steps or
    epochs if those end sooner.
    """

    def __init__(
        self,
        prior: Prior | str | Path | None = None,
        minutes: float = math.inf,
        seed: int = 0,
        network: str = Architecture.network,
        **options: Any,
    ) -> None:
        of_model, of_optimiser = ({key: options[key] for key in options if key in names} for names in OPTION_NAMES)
        unknown = sorted(options.keys() - {*of_model, *of_optimiser})
        require(not unknown, f"PriorModule has no option {listed(unknown)}. It has {', '.join(sum(OPTION_NAMES, []))}.")
        require("batch_size" not in options, "batch_size is an option of pgd.FieldDataModule.")
        require(minutes > 0, f"minutes must be positive, not {minutes}.")
        recipe = Recipe(Architecture(network, **of_model), Optimisation(**of_optimiser), seed)
        super().__init__(minutes, recipe.optimiser.learning_rate, WARM_UP_STEPS)
        self.save_hyperparameters(ignore=["prior", "network"])  # a file must not make pgd import a class
        self.recipe = recipe
        self.start = load_prior(prior, network) if isinstance(prior, str | Path) else prior
        self._median_loss, self._bad_steps = torch.zeros(()), 0
        self.validation_losses: list[Tensor] = []

    @property
    def prior(self) -> Prior:
        """With the averaged weights that had the lowest validation loss, since a small training set soon overfits."""
        require(hasattr(self, "best"), "This module has no prior yet. Fit it, or use load_from_checkpoint.")
        if self.best_step == 0:  # nothing has been validated
            self.best_denoiser.load_state_dict(self.averaged.state_dict())
        return self.best

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, FieldDataModule):
            raise PgdError("PriorModule fits its Gaussian to a pgd.FieldDataModule. Pass one to the Trainer.")
        if not hasattr(self, "best"):
            self._hold(self.untrained(data))
        reason = mismatch(self.best, data.dataset.problem)
        require(not reason, f"The module's prior does not match the data: {reason}. Make a new PriorModule.")
        data.inputs_alone = self.best.architecture.denoises == "inputs"
        self.augment = augmentation(data, self.recipe)

    @plain_torch()
    def untrained(self, data: FieldDataModule) -> Prior:
        """The prior that training starts from."""
        problem, model = data.dataset.problem, self.recipe.model
        model = inherited(model, self.start, problem) if self.start else sized(model, problem)
        model = settled(model, problem, data.batch_size)
        require(model.network != "none", "A network needs a regular grid. For other data, use python -m pgd.train.")
        data.inputs_alone = model.denoises == "inputs"
        torch.manual_seed(self.recipe.seed)
        fresh = untrained_prior(data, replace(self.recipe, model=model))
        return warm_start(fresh, self.start, data) if self.start else fresh

    def _hold(self, prior: Prior) -> None:
        self.best = prior
        self.best_denoiser = self.best.denoiser.learner.eval().requires_grad_(False)
        shared: dict[int, Any] = {id(self.best_denoiser.fit): self.best_denoiser.fit}
        self.averaged = copy.deepcopy(self.best_denoiser, dict(shared))
        self.denoiser = copy.deepcopy(self.best_denoiser, dict(shared)).train().requires_grad_(True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["prior"] = torch.frombuffer(bytearray(prior_bytes(self.prior)), dtype=torch.uint8)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if not hasattr(self, "best"):  # in load_from_checkpoint, which has no data
            self._hold(prior_in_checkpoint(checkpoint, Path("The checkpoint"), self.recipe.model.network))
        super().on_load_checkpoint(checkpoint)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return MuonAdam(self.denoiser.network, self.recipe.optimiser.learning_rate)

    def on_train_start(self) -> None:
        if self.global_step == 0:  # a new fit of a loaded module has its own budget, and perhaps other data
            self.seconds, self.best_loss, self.best_step = 0.0, math.inf, 0
        super().on_train_start()
        # Neither another rank nor a resumed run may repeat the noise.
        torch.manual_seed(hash((self.recipe.seed, self.global_rank, self.global_step)) % 2**32)

    def training_step(self, batch: Tensor, batch_index: int) -> Tensor:
        settings, rate = self.recipe.optimiser, self.trainer.optimizers[0].param_groups[0]["lr"]
        # Stratified levels: every batch spans the range of noise, which steadies the gradient.
        quantiles = (torch.randperm(len(batch)) + torch.rand(len(batch))) / len(batch)
        normal = torch.special.ndtri(quantiles.clamp(1e-4, 1 - 1e-4)).to(batch, non_blocking=True)  # MPS has no ndtri
        sigma = (settings.log_sigma_mean + settings.log_sigma_std * normal).exp()
        clean = self.denoiser.fit.normalise(self.augment(batch))
        losses = self.denoiser.loss(clean, sigma, torch.randn_like(clean))
        self._median_loss = losses.detach().median()
        loss = (losses * (LARGEST_LOSS / losses.detach()).clamp(max=1)).mean()
        self.log_dict({"train/loss": loss.detach(), "train/learning_rate": rate})
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        super().on_train_batch_end()
        loss = float(self.trainer.strategy.reduce(self._median_loss, reduce_op="mean"))  # one verdict for all ranks
        self._bad_steps = 0 if loss < DIVERGED_LOSS else self._bad_steps + 1
        if self._bad_steps >= DIVERGED_STEPS or math.isnan(loss):
            raise DivergenceError(
                f"The training loss became {loss:.3g} at step {self.global_step}. Lower --optimiser.learning_rate "
                f"(now {self.recipe.optimiser.learning_rate:g}) or use --trainer.precision 32."
            )
        weight = 1 - (1 - 1 / max(self.global_step, 1)) ** (self.recipe.optimiser.averaging + 1)
        with torch.no_grad():
            for average, current in zip(self.averaged.parameters(), self.denoiser.parameters(), strict=True):
                average.lerp_(current, weight)

    def validation_step(self, batch: Tensor, batch_index: int) -> None:
        self.validation_losses.append(validation_losses(self.averaged.eval(), batch, batch_index))

    def on_validation_epoch_end(self) -> None:
        losses = self.trainer.strategy.reduce(torch.cat(self.validation_losses).mean(0), reduce_op="mean")
        self.validation_losses.clear()
        self.log_dict(
            {f"val/loss_sigma_{sigma:g}": loss for sigma, loss in zip(VALIDATION_SIGMAS, losses, strict=True)}
        )
        self.log("val/loss", losses.mean())
        if not self.trainer.sanity_checking:
            self.keep_if_best(losses.mean().item(), self.averaged, self.best_denoiser)

    def on_train_end(self) -> None:
        if self.best_step == 0:  # it ended before any validation
            self.best_step = self.global_step
            self.best_denoiser.load_state_dict(self.averaged.state_dict())
