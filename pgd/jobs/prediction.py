"""Sample every case, then gather the results."""

import json
import shutil
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from pgd.errors import counted, require
from pgd.jobs.cluster import on_a_cluster
from pgd.jobs.folder import RunFolder
from pgd.jobs.inputs import Inputs, gather_inputs
from pgd.methods.auto import SETTING_NAMES, choose_settings
from pgd.methods.engine import Engine
from pgd.metrics.scoreboard import Scoreboard
from pgd.outputs.predictions import CaseWriter, write_predictions
from pgd.reporting.fields import field_panels
from pgd.reporting.figures import to_bytes
from pgd.reporting.prediction import log_prediction, write_report
from pgd.reporting.summary import Summary
from pgd.reporting.tracking import Tracker, flatten
from pgd.storage.files import write_whole

METRICS_VERSION = 1
TABLES = [f"{name}.{kind}" for name in ("errors", "checks", "cases") for kind in ("csv", "md")]
RESULTS = ("metrics.json", "predictions.h5", "report.html", "parts/*.npz")
MAY_CHANGE = ("trainer", "batch_size", "chunk")
BATCH_BYTES, MOST_CASES_A_BATCH, MOST_PICTURED_FIELDS = 1e9, 10, 12


class OneProcess:
    """Samples on one device. Importing Lightning takes longer than a solve, so a run that sets none of its options
    does without it.
    """

    first = True

    def __init__(self, writer: CaseWriter, device: torch.device | None = None) -> None:
        self.writer, self.device = writer, device or torch.device("cuda" if torch.cuda.is_available() else "cpu")

    def sample(
        self, engine: Engine, task: str, cases: Any, batch_size: int, pending: Callable[[range], list[int]]
    ) -> None:
        indices, engine = pending(range(len(cases))), engine.moved(self.device)
        for start in range(0, len(indices), batch_size):
            self.writer.write(engine.beside_truth([cases[index] for index in indices[start : start + batch_size]]))

    def log(self, metrics: dict[str, float]) -> None:
        """There is no logger of the user's."""


class Prediction:
    """One prediction and its folder. Building it checks the options and does no work.

    A comparison's cell runs `alone`, whatever else the cluster has started, and on its rank's `device` if it has one.
    """

    def __init__(
        self, args: Any, config: dict[str, Any], inputs: Inputs, alone: bool = False, device: torch.device | None = None
    ) -> None:
        self.args, self.inputs, self.problem = args, inputs, inputs.problem
        options = {name: args[name] for name in SETTING_NAMES}
        settings = choose_settings(self.problem, inputs.task, inputs.prior, inputs.typical, **options)
        self.engine = Engine(inputs.prior, self.problem, settings, args.seed)
        self.folder = Path(args.out or f"runs/predict/{self.problem.name or 'fields'}")
        self.config = {**config, **inputs.resolved, **asdict(settings)}
        self.state = RunFolder(self.folder, RESULTS, work=("parts", "wandb"))
        self.writer = CaseWriter(self.folder / "parts")
        require(args.batch_size is None or args.batch_size > 0, "--batch_size must be positive.")
        fitting = max(1, min(MOST_CASES_A_BATCH, int(BATCH_BYTES // self.engine.bytes_per_case)))
        self.batch_size = min(args.batch_size or fitting, len(inputs.cases))
        self.engine.check_limits(inputs.readings, self.batch_size)
        self.runner: Any = OneProcess(self.writer, device)
        if args.trainer or (on_a_cluster() and not alone):
            from pgd.jobs.ranks import Ranks

            self.runner = Ranks(dict(args.trainer), self.writer, self.folder, alone)

    @property
    def finished(self) -> bool:
        return self.args.resume and (self.folder / "metrics.json").exists() and not self.state.unfinished.exists()

    def run(self, label: str = "sampling", panels: int = 3) -> Summary | None:
        """The summary on the first rank, and None on the others. A finished run is only read back."""
        finished, first = self.finished, self.runner.first
        # Every rank checks, or the others would wait for one that has refused.
        going_on = self.state.check(self.config, self.args.resume, self.args.overwrite, MAY_CHANGE)
        if going_on:
            self._check_prior(finished)
        if finished:
            shutil.rmtree(self.writer.folder, ignore_errors=True)  # which a kill may have left
            return Summary.load(self.folder / "summary.json") if first else None
        with self.state.running(self.config, going_on, first, spent=["parts"]):
            if first:
                write_whole(self.writer.folder / "prior.sha256", str(self.inputs.prior.sha256))
            self._sample(label)
            if not first:
                return None
            self._gather(panels)
        summary = Summary.load(self.folder / "summary.json")
        self.runner.log(summary.metrics)
        return summary

    def panels(self, summary: Summary) -> dict[str, bytes]:
        paths = sorted((self.folder / "panels").glob("*.png"))
        return {f"case {name}": path.read_bytes() for name, path in zip(summary.names, paths, strict=False)}

    def track(self, summary: Summary, **run: Any) -> Tracker:
        tracker = Tracker(run.pop("folder", self.folder), job_type="predict", config=summary.config, **run)
        tracker.log_once(self.folder / "wandb" / "logged", partial(log_prediction, summary, self.panels(summary)))
        return tracker

    def _sample(self, label: str) -> None:
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        with tqdm(desc=label, total=1, bar_format=layout, mininterval=1, disable=not self.runner.first) as bar:

            def pending(own: range) -> list[int]:
                """Of a rank's cases, those that are not on disk yet."""
                indices = [index for index in own if not self.writer.path(index).exists()]
                bar.reset(len(own) + 1e-6)
                bar.update(len(own) - len(indices))
                return indices

            self.engine.on_progress = bar.update
            self.runner.sample(self.engine, self.inputs.task, self.inputs.cases, self.batch_size, pending)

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
        scoreboard = Scoreboard((), inputs.prior.mean_fields())
        identity = {"problem": problem.name or "", "task": inputs.task, "prior_sha256": inputs.prior.sha256}
        results = (scoreboard.update(self.writer.read(index)) for index in range(count))
        write_predictions(self.folder / "predictions.h5", results, count, inputs.readings, identity)
        self.state.remove(["panels", "report.html", *TABLES])
        scored = problem.scored(inputs.task)
        shown = [*scored, *(name for name in problem.fields if name not in scored)]
        for index in range(min(panels, count, max(1, MOST_PICTURED_FIELDS // len(shown)))):
            write_whole(self.folder / "panels" / f"{index}.png", to_bytes(field_panels(self.writer.read(index), shown)))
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
            inputs.warnings + scoreboard.warnings,
            inputs.prior.units,
        ).save(self.folder / "summary.json")
        write_whole(self.folder / "metrics.json", json.dumps({**metrics, "format_version": METRICS_VERSION}, indent=1))


def predict(args: Any, config: dict[str, Any]) -> None:
    prediction = Prediction(args, config, gather_inputs(args))
    inputs, settings, folder = prediction.inputs, prediction.engine.settings, prediction.folder
    task = f"task: {inputs.task}, {counted(len(inputs.cases), 'case')}; sampler: {settings.describe()}"
    notes = [*inputs.notes, task]
    if prediction.runner.first:
        print("\n".join(notes), flush=True)
    summary = prediction.run()
    if summary is None:
        return
    write_report(folder, summary, prediction.panels(summary), notes)
    for table in (summary.error_table(), summary.sensor_table(), summary.diagnostic_table()):
        if table.rows:
            print(f"\n{table.title}\n{table.terminal()}")
    print(
        f"\n{summary.trust()}\nresults: {folder / 'report.html'}, with predictions.h5 and metrics.json beside it",
        flush=True,
    )
    prediction.track(summary, name=f"predict {folder.name}", tags=[inputs.task, settings.sampler]).print_sync_hint()
