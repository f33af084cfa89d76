"""The LightningModule whose `predict_step` samples."""

from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader, Subset

from pgd.inference import CaseResult, Item, Prior, Recovery, load_prior
from pgd.inference.matching import problem_for
from pgd.inference.results import add_truth
from pgd.metrics.scoreboard import Scoreboard
from pgd.numerics import with_float64
from pgd.pdes import Problem

LONGEST_WAIT = timedelta(days=30)
"""One rank may finish its cases long before another, and torch gives up after 30 minutes."""


class Results(list[CaseResult]):
    def to(self, *_: Any, **__: Any) -> "Results":
        """Results are numpy arrays. Having this method keeps Lightning from taking them apart to move them."""
        return self


class PosteriorModule(lightning.LightningModule):
    """Predicts under any `Trainer`. A batch is a list of `(case, truth or None)`, and gives a list of results.

    `options` are sampler settings; a ready `Recovery` may stand for all the arguments. `self.log` does not work in
    prediction, so the scores of all ranks go straight to the trainer's loggers at the end, and stay in `scoreboard`.
    """

    recovery: Recovery

    def __init__(
        self,
        prior: Prior | Recovery | str | Path,
        task: str = "",
        problem: Problem | str | None = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        super().__init__()
        prior = load_prior(prior) if isinstance(prior, str | Path) else prior
        if isinstance(prior, Prior):
            problem = problem_for(prior, problem)
            problem.observed(task)  # refuses a task that the problem does not have
            prior = Recovery(prior, problem, task, seed, **options)
        # Not a submodule, so that no Trainer casts the prior to half precision or loads a checkpoint over it.
        vars(self)["recovery"] = prior
        self.problem, self.task, self.strict_loading = prior.problem, prior.task, False
        self.scoreboard = Scoreboard(prior.prior.mean_fields())

    def setup(self, stage: str) -> None:
        self.scoreboard.reset()
        several = self.trainer.world_size > 1
        self._ranks = torch.distributed.new_group(timeout=LONGEST_WAIT, backend="gloo") if several else None

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch

    def predict_step(self, batch: list[Item], batch_idx: int = 0) -> Results:
        """Samples the cases, and only then gives each result its truth and scores it."""
        results = Results(self.recovery.to(with_float64(self.device))([case for case, _ in batch]))
        for result, (case, truth) in zip(results, batch, strict=True):
            add_truth(result, truth, self.problem, case)
            self.scoreboard.update(result)
        return results

    def teardown(self, stage: str) -> None:
        """Unlike `on_predict_end`, this is also called on a rank that had no case."""
        self.scoreboard.sync(vars(self).pop("_ranks"))
        for logger in self.trainer.loggers:
            logger.log_metrics(self.scoreboard.compute(), step=0)


def case_loader(cases: Any, batch_size: int = 10, indices: Sequence[int] | None = None) -> DataLoader[Item]:
    """Batches of `ObservedCases`, or of any sequence of `(case, truth or None)`."""
    return DataLoader(cases if indices is None else Subset(cases, indices), batch_size=batch_size, collate_fn=list)
