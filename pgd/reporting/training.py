"""What a user sees of training: a progress bar over the time budget, and samples of the prior in W&B."""

from typing import Any

import lightning
from tqdm import tqdm

from pgd.reporting.figures import sample_sheet, to_image
from pgd.reporting.tracking import Tracker
from pgd.sampling.guidance import Guidance, GuidedModel
from pgd.sampling.proposals import GuidedEuler
from pgd.sampling.randomness import CaseNoise, generator
from pgd.sampling.schedule import noise_levels
from pgd.sampling.smc import SMC


class BudgetBar(lightning.Callback):
    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        layout = "training {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        self.bar = tqdm(
            total=1.0, initial=module.progress, bar_format=layout, mininterval=2, disable=not trainer.is_global_zero
        )

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        losses: dict[str, object] = {
            name: f"{trainer.callback_metrics[name]:.3f}"
            for name in ("train/loss", "val/loss")
            if name in trainer.callback_metrics
        }
        self.bar.set_postfix({"step": trainer.global_step, **losses}, refresh=False)
        self.bar.update(module.progress - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()


class SampleImages(lightning.Callback):
    """Unconditional samples at each quarter of the budget."""

    def __init__(self, tracker: Tracker) -> None:
        self.tracker, self.quarters = tracker, 0

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if 4 > int(4 * module.progress) > self.quarters:
            self.quarters = int(4 * module.progress)
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        def log(wandb: Any, run: Any) -> None:
            fit, levels, noise = module.best.fit, noise_levels(30, 300, 0.02), CaseNoise([generator(0)], draws=4)
            start = fit.covariance.colour(noise.normal(fit.mean[None]), levels[0])
            model = GuidedModel(module.averaged, Guidance(), noise.cases)
            samples = fit.physical(SMC(GuidedEuler(0.5)).run(model, start, levels, noise).draw(noise))
            figure = sample_sheet(samples.cpu().numpy(), module.best.fields)
            run.log({"samples": wandb.Image(to_image(figure)), "step": trainer.global_step})

        self.tracker.send(log)
