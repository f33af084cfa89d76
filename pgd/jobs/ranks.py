"""A prediction's share of the work on each rank: the cases that are not on disk yet."""

import math
from typing import Any

import lightning
from tqdm import tqdm

from pgd.modules.posterior import case_loader
from pgd.outputs.predictions import CaseWriter


class PendingCases(lightning.LightningDataModule):
    """Asked once the ranks are up, by when the first has cleared the folder. Nothing is padded or repeated."""

    def __init__(self, cases: Any, batch_size: int, writer: CaseWriter, bar: tqdm) -> None:
        super().__init__()
        self.cases, self.batch_size, self.writer, self.bar = cases, batch_size, writer, bar
        self.allow_zero_length_dataloader_with_multiple_devices = True

    def predict_dataloader(self) -> Any:
        trainer: Any = self.trainer
        count, rank, ranks = len(self.cases), trainer.global_rank, trainer.world_size
        share, pending = range(math.ceil(count * rank / ranks), math.ceil(count * (rank + 1) / ranks)), []
        self.bar.reset(len(share) + 1e-6)
        for index in share:
            if result := self.writer.finished(index):
                trainer.lightning_module.scoreboard.update(result)
                self.bar.update(1)
            else:
                pending.append(index)
        return case_loader(self.cases, self.batch_size, pending)
