"""The LightningModule whose `predict_step` samples."""

import warnings
from collections.abc import Sequence
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Subset

from pgd.data.cases import CaseResult, Item
from pgd.methods.auto import choose_settings
from pgd.methods.engine import Engine
from pgd.metrics.scoreboard import Scoreboard
from pgd.numerics.precision import with_float64
from pgd.pdes import Problem
from pgd.prior.file import Prior


class Results(list[CaseResult]):
    def to(self, *_: Any, **__: Any) -> "Results":
        """Results are numpy arrays. Having this method keeps Lightning from taking them apart to move them."""
        return self


class PosteriorModule(lightning.LightningModule):
    """Predicts under any `Trainer`. A batch is a list of `(case, truth or None)`, and gives a list of results.

    `options` are sampler settings. `self.log` does not work in prediction, so the scores of all ranks go straight
    to the trainer's loggers at the end, and stay in `scoreboard`.
    """

    engine: Engine

    def __init__(self, prior: Prior, task: str, problem: Problem | None = None, seed: int = 0, **options: Any) -> None:
        super().__init__()
        self.problem, self.task, self.options = problem or prior.problem(), task, options
        self.problem.observed(task)
        # Not a submodule, so that no Trainer casts the prior to half precision or loads a checkpoint over it.
        vars(self)["engine"] = Engine(prior, self.problem, choose_settings(self.problem, task, prior, **options), seed)
        self.strict_loading, self.keeps_scores = False, True
        self.scoreboard = Scoreboard((), prior.mean_fields())

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def on_predict_start(self) -> None:
        self.scoreboard = Scoreboard((), self.scoreboard.baseline)

    def predict_step(self, batch: list[Item], batch_idx: int = 0) -> Results:
        engine = self.engine.moved(with_float64(self.device))
        with warnings.catch_warnings(action="ignore"):  # they were given at construction
            engine.settings = choose_settings(self.problem, self.task, engine.prior, batch[0][0].used, **self.options)
        results = Results(engine.beside_truth(batch))
        for result in results if self.keeps_scores else ():
            self.scoreboard.update(result)
        return results

    def on_predict_end(self) -> None:
        if not self.keeps_scores:
            return
        if self.trainer.world_size > 1:
            gathered: list[Any] = [None] * self.trainer.world_size
            torch.distributed.all_gather_object(gathered, self.scoreboard.entries)
            self.scoreboard.entries = sorted(
                (entry for own in gathered for entry in own), key=lambda entry: entry.index
            )
        for logger in self.trainer.loggers:
            logger.log_metrics(self.scoreboard.compute(), step=0)
            logger.save()


def case_loader(cases: Any, batch_size: int = 10, indices: Sequence[int] | None = None) -> DataLoader[Item]:
    """Batches of `ObservedCases`, or of any sequence of `(case, truth or None)`."""
    return DataLoader(cases if indices is None else Subset(cases, indices), batch_size=batch_size, collate_fn=list)
