"""The LightningModule whose `predict_step` samples."""

from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Subset

from pgd.data.cases import CaseResult
from pgd.data.observing import Item
from pgd.inference.engine import Engine
from pgd.inference.settings import choose_settings
from pgd.pdes import Problem
from pgd.prior.file import Prior
from pgd.reporting.scoreboard import Scoreboard


class Results(list[CaseResult]):
    def to(self, *_: Any, **__: Any) -> "Results":
        """Results are numpy arrays. Having this method keeps Lightning from taking them apart to move them."""
        return self


class PosteriorModule(lightning.LightningModule):
    """Predicts under any `Trainer`. A batch is a list of `(case, truth or None)`, and gives a list of results.

    `options` are sampler settings. `self.log` does not work in prediction, so this process's scores go straight
    to the trainer's loggers at the end, and stay in `scoreboard`.
    """

    def __init__(self, prior: Prior, task: str, problem: Problem | None = None, seed: int = 0, **options: Any) -> None:
        super().__init__()
        self.problem = problem or prior.problem()
        self.problem.observed(task)
        self.engine = Engine(prior, self.problem, choose_settings(self.problem, task, **options), seed)
        self.scoreboard = Scoreboard(self.problem.unobserved)

    @property
    def keeps_scores(self) -> bool:
        return True

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def on_predict_start(self) -> None:
        self.scoreboard = Scoreboard(self.problem.unobserved)

    def predict_step(self, batch: list[Item], batch_idx: int = 0) -> Results:
        results = Results(self.engine([case for case, _ in batch]))
        for result, (_, truth) in zip(results, batch, strict=True):
            if truth is not None:
                derived = self.problem.derived({name: torch.from_numpy(field)[None] for name, field in truth.items()})
                result.truth = {**truth, **{name: field[0].numpy() for name, field in derived.items()}}
            if self.keeps_scores:
                self.scoreboard.update(result)
        return results

    def on_predict_end(self) -> None:
        for logger in self.trainer.loggers:
            logger.log_metrics(self.scoreboard.compute(), step=0)
            logger.save()


def case_loader(cases: Any, batch_size: int = 10, indices: Sequence[int] | None = None) -> DataLoader[Item]:
    """Batches of `ObservedCases`, or of any sequence of `(case, truth or None)`."""
    return DataLoader(cases if indices is None else Subset(cases, indices), batch_size=batch_size, collate_fn=list)
