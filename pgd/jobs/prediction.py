"""Sample every case under `Trainer.predict`, then gather the results."""

import json
import math
import shutil
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_only
from tqdm import tqdm

from pgd.errors import require
from pgd.inference.module import PosteriorModule, case_loader
from pgd.inference.settings import SETTING_NAMES
from pgd.inference.writer import CaseWriter, write_predictions
from pgd.jobs.folder import RunFolder
from pgd.jobs.inputs import Inputs, gather_inputs
from pgd.jobs.trainer import make_trainer
from pgd.reporting.figures import field_panels, to_bytes
from pgd.reporting.prediction import log_prediction, write_report
from pgd.reporting.scoreboard import Scoreboard
from pgd.reporting.summary import Summary
from pgd.reporting.tracking import Tracker, flatten, sync_hint
from pgd.storage.files import write_whole

METRICS_VERSION = 1
TABLES = [f"{name}.{kind}" for name in ("errors", "checks", "cases") for kind in ("csv", "md")]
RESULTS = ("metrics.json", "predictions.h5", "report.html", "parts/*.npz")
MAY_CHANGE = ("trainer", "batch_size", "chunk")
BATCH_BYTES, MOST_CASES_A_BATCH = 1e9, 10


class Prediction(PosteriorModule):
    """One prediction and its folder. Building it checks the options and does no work."""

    def __init__(self, args: Any, config: dict[str, Any], inputs: Inputs) -> None:
        super().__init__(
            inputs.prior, inputs.task, inputs.problem, args.seed, **{name: args[name] for name in SETTING_NAMES}
        )
        self.args, self.inputs = args, inputs
        self.allow_zero_length_dataloader_with_multiple_devices = True
        self.folder = Path(args.out or f"runs/predict/{inputs.problem.name or 'fields'}")
        self.config = {**config, **inputs.resolved, **asdict(self.engine.settings)}
        self.state = RunFolder(self.folder, RESULTS, work=("parts", "wandb"))
        self.writer = CaseWriter(self.folder / "parts")
        require(args.batch_size is None or args.batch_size > 0, "--batch_size must be positive.")
        fitting = max(1, min(MOST_CASES_A_BATCH, int(BATCH_BYTES // self.engine.bytes_per_case)))
        self.batch_size = min(args.batch_size or fitting, len(inputs.cases))
        self.engine.check_limits(inputs.readings, self.batch_size)

    @property
    def keeps_scores(self) -> bool:
        """The run's own scores are taken later, from the cases on disk."""
        return bool(self.trainer.loggers)

    def predict_dataloader(self) -> Any:
        """Each rank takes one run of the cases, less those already on disk. Nothing is padded or repeated."""
        count, rank, ranks = len(self.inputs.cases), self.trainer.global_rank, self.trainer.world_size
        own = range(math.ceil(count * rank / ranks), math.ceil(count * (rank + 1) / ranks))
        pending = [index for index in own if not self.writer.path(index).exists()]
        self.bar.reset(len(own) + 1e-6)
        self.bar.update(len(own) - len(pending))
        return case_loader(self.inputs.cases, self.batch_size, pending)

    def run(self, label: str = "sampling", panels: int = 3) -> Summary | None:
        """The summary on the first rank, and None on the others. A finished run is only read back."""
        trainer = make_trainer(dict(self.args.trainer), [self.writer], use_distributed_sampler=False)
        finished = self.args.resume and (self.folder / "metrics.json").exists() and not self.state.unfinished.exists()
        if trainer.is_global_zero:
            going_on = self.state.check(self.config, self.args.resume, self.args.overwrite, MAY_CHANGE)
            if going_on:
                self._check_prior(finished)
            if not finished:
                self.state.begin(self.config, going_on)
                write_whole(self.writer.folder / "prior.sha256", str(self.inputs.prior.sha256))
        if not finished:
            layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
            with tqdm(
                desc=label, total=1, bar_format=layout, mininterval=1, disable=not trainer.is_global_zero
            ) as self.bar:
                self.engine.on_progress = self.bar.update
                trainer.predict(self, return_predictions=False)
            trainer.strategy.barrier()
        if not trainer.is_global_zero:
            return None
        if not finished:
            self._gather(panels)
        shutil.rmtree(self.writer.folder, ignore_errors=True)
        return Summary.load(self.folder / "summary.json")

    def panels(self, summary: Summary) -> dict[str, bytes]:
        paths = sorted((self.folder / "panels").glob("*.png"))
        return {f"case {name}": path.read_bytes() for name, path in zip(summary.names, paths, strict=False)}

    def track(self, summary: Summary, **run: Any) -> None:
        tracker = Tracker(run.pop("folder", self.folder), job_type="predict", config=summary.config, **run)
        tracker.log_once(self.folder / "wandb" / "logged", partial(log_prediction, summary, self.panels(summary)))

    def _check_prior(self, finished: bool) -> None:
        """The file under the prior's name may have been trained again since the run began."""
        record = self.writer.folder / "prior.sha256"
        digest = record.read_text() if record.exists() else None
        if finished:
            digest = Summary.load(self.folder / "summary.json").config["prior_sha256"]
        require(
            digest in (None, self.inputs.prior.sha256), f"{self.folder} was begun with another prior. Pass --overwrite."
        )

    def _gather(self, panels: int) -> None:
        inputs, problem, count = self.inputs, self.problem, len(self.inputs.cases)
        scoreboard = Scoreboard(problem.unobserved)
        identity = {"problem": problem.name or "", "task": inputs.task, "prior_sha256": inputs.prior.sha256}
        results = (scoreboard.update(self.writer.read(index)) for index in range(count))
        write_predictions(self.folder / "predictions.h5", results, count, inputs.readings, identity)
        self.state.remove(["panels", "report.html", *TABLES])
        for index in range(min(panels, count)):
            write_whole(self.folder / "panels" / f"{index}.png", to_bytes(field_panels(self.writer.read(index))))
        scored = problem.scored(inputs.task)
        derived = problem.derived({name: torch.zeros(1, *problem.grid.shape) for name in scored})
        config = flatten({key: value for key, value in {**self.config, **identity}.items() if key != "trainer"})
        metrics = scoreboard.compute()
        Summary(
            config,
            metrics,
            list(derived or scored),
            scoreboard.names,
            scoreboard.per_case,
            scoreboard.ess_curve(),
            scoreboard.warnings,
        ).save(self.folder / "summary.json")
        write_whole(self.folder / "metrics.json", json.dumps({**metrics, "format_version": METRICS_VERSION}, indent=1))
        self.state.end()


def predict(args: Any, config: dict[str, Any]) -> None:
    prediction = Prediction(args, config, gather_inputs(args))
    inputs, settings, folder = prediction.inputs, prediction.engine.settings, prediction.folder
    notes = [*inputs.notes, f"task: {inputs.task}, {len(inputs.cases)} cases; sampler: {settings.describe()}"]
    rank_zero_only(print)("\n".join(notes), flush=True)
    summary = prediction.run()
    if summary is None:
        return
    write_report(folder, summary, prediction.panels(summary), notes)
    for table in (summary.error_table(), summary.diagnostic_table()):
        if table.rows:
            print(f"\n{table.title}\n{table.terminal()}")
    print(f"\nresults: {folder / 'report.html'}, with predictions.h5 and metrics.json beside it", flush=True)
    prediction.track(summary, name=f"predict {folder.name}", tags=[inputs.task, settings.sampler])
    print(sync_hint(folder))
