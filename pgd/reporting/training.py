"""What a user sees of training: a progress bar over the time budget, and samples of the prior in W&B."""

from collections.abc import Mapping
from typing import Any

import lightning
import torch
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only
from tqdm import tqdm

from pgd.diffusion import SMC, Guidance, GuidedModel, noise_levels
from pgd.diffusion.proposals import GuidedEuler
from pgd.numerics import CaseNoise, generator
from pgd.reporting.figures import sample_sheet, to_image
from pgd.reporting.tracking import Tracker


class TrackerLogger(Logger):
    """Rows carry the optimiser's step, both as the curves' axis and as W&B's own step, which a resumed offline run
    would otherwise count from zero again.
    """

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker, self._defined, self._step = tracker, set[str](), 0

    @property
    def name(self) -> str:
        return "pgd"

    @property
    def version(self) -> str:
        return str(self.tracker.options.get("id", ""))

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        def log(wandb: Any, run: Any) -> None:
            for name in {"step", *metrics} - self._defined:
                run.define_metric(name, **({"hidden": True} if name == "step" else {"step_metric": "step"}))
            self._defined |= {"step", *metrics}
            self._step = max(self._step, step or 0)
            run.log({**metrics, "step": self._step}, step=self._step)

        self.tracker.send(log)

    @rank_zero_only
    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run's config has the command's options already."""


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
    """Unconditional samples at each quarter of the budget, beside training cases."""

    def __init__(self, logger: TrackerLogger) -> None:
        self.logger, self.quarters = logger, 0

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if 4 > int(4 * module.progress) > self.quarters:
            self.quarters = int(4 * module.progress)
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        def log(wandb: Any, run: Any) -> None:
            fit, levels, noise = module.averaged.fit, noise_levels(30, 300, 0.02), CaseNoise([generator(0)], draws=4)
            start = fit.covariance.colour(noise.normal(fit.mean[None]), levels[0])
            model = GuidedModel(module.averaged, Guidance(), noise.cases)
            samples = fit.physical(SMC(GuidedEuler(0.5)).run(model, start, levels, noise).draw(noise))
            names = module.best.fields[: len(fit.scale)]
            data = module.trainer.datamodule
            shown = data.shown(data.training)
            cases = torch.stack([shown[index] for index in range(min(3, len(shown)))]).to(samples)
            drawn, given = (x.where(fit.inside, torch.nan).cpu().numpy() for x in (samples, cases))
            figure = sample_sheet(drawn, given, names)
            self.logger.log_metrics({"samples": wandb.Image(to_image(figure))}, trainer.global_step - 1)

        if trainer.is_global_zero:
            self.logger.tracker.send(log)
