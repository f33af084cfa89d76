"""Sample every case under a Trainer, then gather the results."""

import json
import time
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from pgd.commands.common import NO_SENSORS
from pgd.commands.sampler import SETTING_NAMES
from pgd.errors import DivergenceError, counted, require, warn
from pgd.inference import CaseResult, Recovery
from pgd.jobs.folder import RunFolder, named_files
from pgd.jobs.grid import beside_samplers
from pgd.jobs.inputs import Inputs, gather_inputs
from pgd.jobs.plan import Plan
from pgd.jobs.ranks import PendingCases
from pgd.jobs.trainer import make_trainer
from pgd.modules.loop import PROGRESS, WriteBatches, quietly
from pgd.modules.posterior import PosteriorModule
from pgd.modules.signals import StopOnSignal
from pgd.outputs.files import file_names, write_files
from pgd.outputs.predictions import CaseWriter, write_predictions
from pgd.outputs.sequence import CaseSequence
from pgd.outputs.statistics import Request, Statistics
from pgd.reporting.constants import prior_beside_posterior
from pgd.reporting.fields import field_panels, sample_panels
from pgd.reporting.figures import to_bytes
from pgd.reporting.prediction import log_prediction, print_results, write_report
from pgd.reporting.series import Slider
from pgd.reporting.summary import Summary
from pgd.reporting.tracking import Tracker, flatten
from pgd.reporting.views import views_of
from pgd.storage.files import together, write_whole
from pgd.storage.presets import read_yaml

METRICS_VERSION = 1
TABLES = [f"{name}.{kind}" for name in ("errors", "checks", "cases") for kind in ("csv", "md")]
FILES = ["metrics.json", "summary.json", "predictions.h5", "report.html", *TABLES]
PANELS = [f"panels/{index}.png" for index in range(3)]
CONSTANTS = "panels/constants.png"
SERIES = "panels/series.json"
OPTIONAL = ["panels", "report.html", "points.csv", "vtu", "predictions.pvd", *TABLES]
"""What an earlier run may have left, and this one may not write."""
RESULTS = ("metrics.json", "predictions.h5", "report.html", f"parts/{'[0-9]' * 7}.npz")
MAY_CHANGE = ("trainer", "batch_size", "chunk", "workers")
MOST_PICTURED_ROWS = 12


class Prediction:
    """One prediction and its folder. Building it checks the options and does no work.

    A comparison's cell runs `alone`, whatever else the cluster has started.
    """

    def __init__(self, args: Any, config: dict[str, Any], inputs: Inputs, alone: bool = False) -> None:
        self.args, self.inputs, self.problem = args, inputs, inputs.problem
        options = {name: args[name] for name in (*SETTING_NAMES, "times", "unknown")}
        self.module = PosteriorModule(Recovery(inputs.prior, self.problem, inputs.task, args.seed, **options))
        self.plan = Plan(self.module.recovery, inputs.cases, args.batch_size)
        # Where the cases differ, only the user's own options repeat the run.
        self.config = {**config, **inputs.resolved, **(self.plan.settings if self.plan.uniform else {})}
        self.folder = Path(args.out or f"runs/predict/{self.problem.name or 'fields'}")
        self.writer = CaseWriter(self.folder / "parts", self.problem.grid)
        dataset = getattr(inputs.cases, "dataset", None)  # a prior with no layout takes that of --data
        layout = None if dataset is None else dataset.file_layout
        self.request = Request.of(inputs.prior, self.problem, args.at, args.exceed, args, layout)
        self.request = self.request.along(self.module.recovery.pose(inputs.cases[0][0]).times, self.problem.outputs)
        parts = [f"parts/{self.writer.path(index).name}" for index in range(len(inputs.cases))]
        writes = [*FILES, *PANELS, CONSTANTS, SERIES, *file_names(self.request, len(parts)), *parts]
        self.state = RunFolder(
            self.folder, RESULTS, ("parts", "wandb"), writes, named_files(self.config), args.get("config") or ()
        )
        callbacks = [WriteBatches(self.writer.write), StopOnSignal()]
        self.trainer = make_trainer(dict(args.trainer), callbacks, self.folder, alone)
        require(
            repr(self.trainer.limit_predict_batches) == "1.0",
            "--trainer.limit_predict_batches and fast_dev_run would leave cases without a result. Use --cases.",
        )

    def beside(self, sampler: str) -> "Prediction":
        """Another sampler with its own presets, on the same readings, in a subfolder."""
        args, changes = self.args.clone(), dict.fromkeys(SETTING_NAMES) | {"sampler": sampler, "beside": "none"}
        changes |= {key: args[key] for key in ("history", "forecast")}  # these say which readings and times there are
        # The user's logger would get two sets of scores under the same names.
        trainer = {key: value for key, value in args.trainer.items() if key != "logger"}
        vars(args).update(changes, out=str(self.folder / sampler), trainer=trainer)
        if args.resume and not self.finished and sampler in self._earlier_beside():
            args.resume, args.overwrite = False, True  # that folder belongs to the results that this run replaces
        return Prediction(args, self.config | changes, self.inputs)

    @property
    def finished(self) -> bool:
        done = self.args.resume and (self.folder / "metrics.json").exists() and self.state.finished
        return done and (not self.args.overwrite or self.check())

    def check(self) -> bool:
        """Whether the run goes on from earlier work. All ranks check, or some would wait for one that refused."""
        going_on = self.state.check(self.config, self.args.resume, self.args.overwrite, MAY_CHANGE)
        if going_on and self.state.record.inputs is None:  # Earlier releases kept only the prior's digest.
            path = self.folder / ("summary.json" if self.state.finished else "parts/prior.sha256")
            same = not path.exists() or str(self.inputs.prior.sha256) in path.read_text()
            require(same, f"{self.folder} was begun with another prior. Pass --overwrite.")
        return going_on

    def run(self, label: str = "sampling", panels: int = 3, notes: list[str] | None = None) -> Summary | None:
        """The summary on the first rank, and None on the others. A finished run is only read back.

        Given its `notes`, the results include a report.
        """
        going_on, first = self.check(), self.trainer.is_global_zero
        if self.finished:
            self.state.remove(["parts"] if first else [])  # which a kill may have left
        else:
            with self.state.running(self.config, going_on, first, spent=["parts"]):
                self._sample(label)
                if first:
                    with together(self._remove_outdated):
                        self._gather(panels, notes)
        return Summary.load(self.folder / "summary.json") if first else None

    def panels(self, summary: Summary) -> dict[str, bytes]:
        paths = [self.folder / name for name in PANELS if self.state.record.owns(name)]
        pictures = {f"case {name}": path.read_bytes() for name, path in zip(summary.names, paths, strict=False)}
        return ({"constants": (self.folder / CONSTANTS).read_bytes()} if self.args.unknown else {}) | pictures

    def series(self) -> dict[str, Any] | None:
        """What the page shows of the times, if there are any."""
        path = self.folder / SERIES
        return json.loads(path.read_text()) if path.exists() and self.state.record.owns(SERIES) else None

    def track(self, summary: Summary, folder: Path, beside: list[Summary] | None = None, **run: Any) -> Tracker:
        """Logs one W&B run, whose files lie in `folder`."""
        tracker = Tracker(folder, job_type="predict", config=summary.acting_config(), **run)
        log = partial(log_prediction, summary, self.panels(summary), beside=beside or [])
        with self.state.writing():
            tracker.log_once(self.folder / "wandb" / "logged", log)
        return tracker

    def _sample(self, label: str) -> None:
        silent = not self.trainer.is_global_zero
        with tqdm(desc=label, total=1, bar_format=PROGRESS, mininterval=1, disable=silent) as bar, quietly():
            self.module.recovery.on_progress = bar.update
            cases = PendingCases(self.inputs.cases, self.plan.batch_size, self.writer, bar)
            self.trainer.predict(self.module, datamodule=cases, return_predictions=False)

    def _earlier_beside(self) -> list[str]:
        """The samplers that ran beside the results that the folder holds."""
        known = self.state.record.owns(self.state.config.name) and (self.folder / "metrics.json").exists()
        return beside_samplers(read_yaml(self.state.config).get("beside")) if known else []

    def _remove_outdated(self, written: Collection[Path]) -> None:
        for sampler in self._earlier_beside():
            RunFolder(self.folder / sampler, (), (), inputs=self.state.inputs).clear()
        self.state.remove(OPTIONAL, but=written)

    def _gather(self, panels: int, notes: list[str] | None) -> None:
        inputs, problem, board = self.inputs, self.problem, self.module.scoreboard
        identity = {"problem": problem.name or "", "task": inputs.task, "prior_sha256": inputs.prior.sha256}
        sizes = {"draw": max(entry.draws for entry in board.entries), "step": max(len(e.ess) for e in board.entries)}
        given = [entry.index for entry in board.entries]
        count, results = len(given), map(self.writer.read, given)
        write_predictions(self.folder / "predictions.h5", results, count, self.plan.readings, identity, **sizes)
        scored = problem.scored(inputs.task)
        shown = [*scored, *(name for name in problem.fields if name not in scored)]
        rows = len(shown) * max(1, len(views_of(problem.grid)))
        pictures = {}
        if self.args.unknown:
            pictures["constants"] = to_bytes(prior_beside_posterior(self.writer.read(given[0])))
            write_whole(self.folder / CONSTANTS, pictures["constants"])
        for name, entry in zip(PANELS[:panels], board.entries[: max(1, MOST_PICTURED_ROWS // rows)], strict=False):
            result, unread = self.writer.read(entry.index), self.args.sensors == NO_SENSORS
            figure = sample_panels(result, inputs.examples) if unread else field_panels(result, shown)
            pictures[f"case {entry.name}"] = picture = to_bytes(figure)
            write_whole(self.folder / name, picture)
        series = self._write_files(shown if panels > 1 else [])
        derived = problem.derived({name: torch.zeros(1, *problem.grid.shape) for name in scored})
        config = {key: value for key, value in self.config.items() if key != "trainer"} | self.plan.settings | identity
        config["method"] = ", ".join(dict.fromkeys(method["method"] for method in self.plan.methods))
        config["sampler"] = config["sampler"] or self.args.sampler or "auto"  # times without readings go to `auto`
        metrics = board.compute()
        warnings = inputs.warnings + (self.request.points.warnings if self.request.points else []) + board.warnings
        scores = metrics, list(derived or scored), board.names, board.per_case, board.ess_curve()
        summary = Summary(flatten(config), *scores, warnings, inputs.prior.units, self.plan.methods)
        summary.save(self.folder / "summary.json")
        write_whole(self.folder / "metrics.json", json.dumps({**metrics, "format_version": METRICS_VERSION}, indent=1))
        if notes is not None:
            write_report(self.folder, summary, pictures, notes + self.plan.notes, series=series)

    def _write_files(self, shown: list[str]) -> dict[str, Any] | None:
        """`predictions.nc` and the tables; and for a series, the page's maps and curves of the fields `shown`."""
        sequence = CaseSequence(self.module.scoreboard.every_case)
        write = partial(write_files, self.folder, self.request, sequence, map(self.writer.read, sequence.indices))
        if not (shown and sequence.times and len(sequence) > 1):
            write()
            return self._first_run(sequence.indices[0]) if shown and len(self.request.times) > 1 else None
        series = Slider(self.writer.read(sequence.indices[0]), shown, sequence.times)

        def follow(result: CaseResult, case: dict[str, Statistics]) -> None:
            maps = {name: case[name].maps for name in shown}
            series.add(len(result.readings), maps, self.request.curves({name: case[name] for name in shown}))

        write(follow)
        write_whole(self.folder / SERIES, json.dumps(content := series.content()))
        return content

    def _first_run(self, index: int) -> dict[str, Any]:
        """The page's maps and curves of one case's trajectory."""
        result, indirect = self.writer.read(index), self.inputs.cases[index][0].indirect
        case, read = self.request.statistics(result), indirect.time if indirect else np.zeros(0)
        series = Slider(result.at_time(0), self.problem.outputs, result.times)
        for position, moment in enumerate(result.times):
            state = {name: case[name].over_time[position] for name in self.problem.outputs}
            series.add(
                int((read == moment).sum()), {name: one.maps for name, one in state.items()}, self.request.curves(state)
            )
        content = series.content(max(int(np.searchsorted(result.times, np.nanmax([0, *read]), "right")) - 1, 0))
        write_whole(self.folder / SERIES, json.dumps(content))
        return content


def predict(args: Any, config: dict[str, Any]) -> None:
    main = Prediction(args, config, gather_inputs(args))
    others = [main.beside(sampler) for sampler in beside_samplers(args.beside)]
    for prediction in (main, *others):
        prediction.check()
    inputs, folder = main.inputs, main.folder
    notes = [*inputs.notes, f"task: {inputs.task}, {counted(len(inputs.cases), 'case')}"]
    if main.trainer.is_global_zero:
        print(*notes, *(note for run in (main, *others) for note in run.plan.notes), sep="\n", flush=True)
    summary = main.run(notes=notes)
    finished = {other: own for other in others if (own := _run_beside(other, notes))}
    if summary is None:
        return
    beside = list(finished.values())
    runs = {main: summary, **finished}
    for run, own in runs.items():
        compared = beside if run is main else []
        if _report_is_due(run.folder, [other.folder for other in finished] if compared else []):
            with run.state.writing():
                write_report(run.folder, own, run.panels(own), notes + run.plan.notes, compared, run.series())
    print_results(folder, summary, beside)
    finished_at = time.strftime("%Y-%m-%d %H:%M:%S", time.gmtime(main.state.config.stat().st_mtime))
    group = f"{folder.name} {finished_at}" if others else None
    with main.state.writing():
        for run, own in runs.items():
            tags, part = [inputs.task, own.config["sampler"]], "" if run is main else run.args.sampler
            name = f"predict {folder.name} {part}".strip()
            tracker = run.track(own, folder, [] if part else beside, part=part, tags=tags, name=name, group=group)
    tracker.print_sync_hint()


def _report_is_due(folder: Path, beside: list[Path]) -> bool:
    """Whether there is none, or it was written before one of the samplers `beside` it had finished."""
    report = folder / "report.html"
    return not report.exists() or any(
        (one / "metrics.json").stat().st_mtime >= report.stat().st_mtime for one in beside
    )


def _run_beside(prediction: Prediction, notes: list[str]) -> Summary | None:
    """A sampler that diverges must not cost the others their report."""
    try:
        return prediction.run(prediction.args.sampler, notes=notes)
    except DivergenceError as error:
        if prediction.trainer.world_size > 1:  # the other ranks are waiting for this one
            raise
        warn(f"{prediction.args.sampler} is left out. {error}")
        return None
