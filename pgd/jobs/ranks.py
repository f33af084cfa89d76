"""A prediction under a Trainer: each rank samples a run of the cases with `PosteriorModule`, and writes them."""

import math
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import BasePredictionWriter

from pgd.errors import require
from pgd.jobs.trainer import StopOnSignal, make_trainer, wait_for_all
from pgd.methods.engine import Engine
from pgd.modules.posterior import PosteriorModule, case_loader
from pgd.outputs.predictions import CaseWriter


class Ranks:
    """`OneProcess` in `prediction` does the same without Lightning."""

    def __init__(self, options: dict[str, Any], writer: CaseWriter, folder: Path, alone: bool) -> None:
        require(
            options.get("limit_predict_batches") in (None, 1.0)
            and type(options.get("limit_predict_batches")) is not int
            and not options.get("fast_dev_run"),
            "--trainer.limit_predict_batches and fast_dev_run would leave cases without a result. Use --cases.",
        )
        self.trainer = make_trainer(options, [_Write(writer), StopOnSignal()], folder, alone)
        self.first = self.trainer.is_global_zero

    def sample(
        self, engine: Engine, task: str, cases: Any, batch_size: int, pending: Callable[[range], list[int]]
    ) -> None:
        module = PosteriorModule(engine.prior, task, engine.problem, engine.seed, **asdict(engine.settings))
        module.engine.on_progress, module.keeps_scores = engine.on_progress, False
        self.trainer.predict(module, datamodule=_Share(cases, batch_size, pending), return_predictions=False)
        wait_for_all(self.trainer.strategy)

    def log(self, metrics: dict[str, float]) -> None:
        for logger in self.trainer.loggers:
            logger.log_metrics(metrics, step=0)
            logger.finalize("success")


class _Share(lightning.LightningDataModule):
    """Asked once the ranks are up, by when the first has cleared the folder. Nothing is padded or repeated."""

    def __init__(self, cases: Any, batch_size: int, pending: Callable[[range], list[int]]) -> None:
        super().__init__()
        self.cases, self.batch_size, self.pending = cases, batch_size, pending
        self.allow_zero_length_dataloader_with_multiple_devices = True

    def predict_dataloader(self) -> Any:
        assert self.trainer is not None
        count, rank, ranks = len(self.cases), self.trainer.global_rank, self.trainer.world_size
        own = range(math.ceil(count * rank / ranks), math.ceil(count * (rank + 1) / ranks))
        return case_loader(self.cases, self.batch_size, self.pending(own))


class _Write(BasePredictionWriter):
    def __init__(self, writer: CaseWriter) -> None:
        super().__init__("batch")
        self.writer = writer

    def write_on_batch_end(self, trainer: Any, module: Any, prediction: Any, *_: Any) -> None:
        self.writer.write(prediction)
