"""What a prediction works on: the prior, the problem and the cases, found from the options and checked."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pgd.commands.common import NO_SENSORS
from pgd.commands.layouts import is_pattern, stride_of
from pgd.data.dataset import FieldDataset
from pgd.data.observing import ObservedCases
from pgd.data.sites import read_sites
from pgd.data.units import same_unit
from pgd.errors import PgdError, counted, require, warn
from pgd.inference import Case, Item, Prior, Readings, load_prior, task_posed, task_shown
from pgd.inference.file import PRETRAINED, shipped_priors
from pgd.inference.matching import checked_parameters, mismatch, physics_note, problem_for
from pgd.inference.simulated.posing import parse_times, require_trajectory
from pgd.pdes import Problem
from pgd.pdes.evolution import snapshot_times
from pgd.screening.findings import describe_noise
from pgd.screening.measured import TABLE_OPTIONS, cases_for, prepare, read_for

BARE_DATA = "data/rd2_test.h5"
BARE_CASES = 3
FOR_DATA = ("fields", "dims", "read_at")
FOR_SENSORS = ("parameters", "columns", "stations", "case", "good", "dates")
TRAINING_RUNS = Path("runs/train")
Loader = Callable[[Any], Prior]


@dataclass
class Inputs:
    """`resolved` holds the options whose defaults were worked out, and `warnings` what reading the input gave."""

    prior: Prior
    problem: Problem
    task: str
    cases: "ObservedCases | ScreenedCases | list[Item]"
    notes: list[str]
    resolved: dict[str, Any]
    warnings: list[str]
    examples: FieldDataset | None = None  # to show beside samples of the prior


class ScreenedCases:
    """A dataset's cases, prepared as a table's are, and then the times that it leaves out. Truths are not kept."""

    def __init__(self, observed: ObservedCases, prior: Prior, args: Any) -> None:
        self.observed, self.dataset = observed, observed.dataset
        given = [observed[index][0] for index in range(len(observed))]
        in_time: dict[str, Any] = {"history": args.get("history") or "both", "forecast": args.get("forecast") or 0}
        self.cases = prepare(given, prior, self.dataset.problem, given[0].parameters, args.keep_outliers, **in_time)
        for case, own in zip(self.cases, given, strict=False):
            case.parameters = own.parameters

    def __len__(self) -> int:
        return len(self.cases)

    def __getitem__(self, index: int) -> Item:
        return self.cases[index], self.observed[index][1] if index < len(self.observed) else None


def gather_inputs(args: Any, load: Loader = load_prior) -> Inputs:
    if args.sensors == NO_SENSORS:
        inputs = _without_readings(args, load)
    else:
        require(not (args.sensors and args.data), "Pass --data or --sensors, not both.")
        for key in FOR_DATA if args.sensors else FOR_SENSORS:
            require(not args[key], f"--{key} goes with --{'data' if args.sensors else 'sensors'}.")
        inputs = _from_sensors(args, load) if args.sensors else _from_dataset(args, load)
    prior = inputs.prior
    inputs.notes = [f"prior: {prior.path} (sha256 {str(prior.sha256)[:12]})", *inputs.notes]
    inputs.notes += filter(None, [physics_note(prior, inputs.problem)])
    source = prior.problem_name if prior.path and prior.path.parent == PRETRAINED else str(prior.path)
    inputs.resolved |= {"prior": args.prior or source, "task": inputs.task}
    return inputs


def _without_readings(args: Any, load: Loader) -> Inputs:
    """One case that nothing reads, so that its draws are samples of the prior."""
    require(args.prior or args.data, f"--sensors none needs --prior: a file, or one of {', '.join(shipped_priors())}.")
    require(args.cases is None, "--sensors none has one case. Set the number of samples with --draws.")
    data = args.data and FieldDataset(
        args.data, args.fields, args.problem, args.constants, None, args.dims, args.missing
    )
    prior = load(args.prior) if args.prior else _default_prior(data.problem, load, own_first=False)
    reason = data and mismatch(prior, data.problem)
    require(not reason, f"The prior {prior.path} does not match the data: {reason}. Leave out --data.")
    problem = problem_for(prior, args.problem, args.constants)
    nothing = Readings.empty(len(problem.grid.names))
    case = Case(0, "prior", nothing, checked_parameters(problem, args.parameters))
    notes = ["sensors: none, so the draws are samples of the prior"]
    return Inputs(prior, problem, problem.tasks[0], [(case, None)], notes, {}, [], data)


def _from_sensors(args: Any, load: Loader) -> Inputs:
    require(args.prior, f"--sensors needs --prior: a file, or one of {', '.join(shipped_priors())}.")
    require(args.observed is None, "--observed goes with --data; a table's readings are all used.")
    prior = load(args.prior)
    problem = problem_for(prior, args.problem, args.constants)
    reading = {key: args[key] for key in (*TABLE_OPTIONS, "trajectory")}
    table = read_for(prior, problem, args.sensors, args.noise, **reading)
    require(args.cases is None or 1 <= args.cases <= len(table.cases), f"--cases must be from 1 to {len(table.cases)}.")
    chosen = table.cases[: args.cases] if args.case is None else [table.pick(args.case)]
    task = task_posed(chosen, problem)
    require(args.task in (None, task), f"The table's fields pose the {task} task, not {args.task}. Drop --task.")
    taken = replace(table, cases=chosen, empty_times=[]) if args.cases and args.case is None else table
    in_time = {"case": args.case, "history": args.get("history"), "forecast": args.get("forecast")}
    cases = cases_for(taken, prior, problem, args.parameters, args.keep_outliers, unknown=args.unknown, **in_time)
    notes = [
        f"sensors: {', '.join(table.sources)} ({table.describe()})",
        *filter(None, [describe_noise(cases, prior.units)]),
    ]
    return Inputs(prior, problem, task, [(case, None) for case in cases], notes, {}, table.warnings)


def _from_dataset(args: Any, load: Loader) -> Inputs:
    bare = not args.data
    require(isinstance(args.noise, float | None), f"With --data, --noise is one number, not {args.noise}.")
    require(
        not bare or Path(BARE_DATA).exists(),
        f"{BARE_DATA} does not exist. Run `make data-rd2`, or pass --data or --sensors.",
    )
    files = args.data or BARE_DATA
    dataset = FieldDataset(files, args.fields, args.problem, args.constants, None, args.dims, args.missing)
    prior = load(args.prior) if args.prior else _default_prior(dataset.problem, load, own_first=bare)
    if reason := mismatch(prior, dataset.problem):
        raise PgdError(
            f"The prior {prior.path} does not match the data: {reason}. Train one on such data, or map its --fields."
        )
    own = dataset.problem if dataset.problem.name and not args.problem else None
    constants = dataset.problem.constants or args.constants
    problem = dataset.problem = problem_for(prior, own or args.problem, constants)
    warnings = list(_warnings(prior, dataset))
    for warning in warnings:
        warn(warning)
    layout = args.layout if is_pattern(args.layout) else read_sites(args.layout, problem, args.task)
    if stride := stride_of(layout, problem.grid.shape, args.observed):
        layout = f"stride{stride}"
    inside = prior.fit.inside.numpy()
    if isinstance(layout, Readings):
        task, observed = args.task or task_shown(layout, problem), len(layout)
        require(
            (args.observed or 0) <= observed, f"--observed is {args.observed}, and {args.layout} has {observed} sites."
        )
    else:
        usual = "inverse" if args.trajectory and "inverse" in problem.tasks else problem.tasks[0]
        nodes = int((inside & dataset.inside).reshape(len(inside), -1).sum(1).min())
        task, observed = args.task or usual, min(500, nodes // 4)
    require(
        not (args.trajectory and task == "forward"), "--trajectory reads the outputs, and the forward task does not."
    )
    observed, noise = observed if args.observed is None else args.observed, args.noise or 0.0
    count = min(BARE_CASES, len(dataset)) if bare and args.cases is None else args.cases
    reading = observed, noise, count, args.seed, layout, args.cases_per_layout, inside, args.footprint
    cases = ObservedCases(dataset, task, *reading, read_at=_read_at(args, problem))
    require(
        args.observed in (None, cases.observed),
        f"--layout {args.layout} reads {cases.observed} nodes a field, not {args.observed}. Leave out --observed.",
    )
    resolved = {"data": args.data or [BARE_DATA], "observed": cases.observed, "cases": len(cases), "noise": noise}
    sites, each = cases.sites(0), f", and the outputs at {counted(len(cases.read_at), 'time')}" * bool(cases.read_at)
    notes = [f"data: {dataset.describe()}; {counted(len(sites), 'reading')} a case{each}"]
    # Screening changes nothing in exact readings for the diffusion alone, and would take longer than some samplers.
    plain = not noise and len(prior.models) == 1 and not prior.transform.checks() and not args.get("forecast")
    items = cases if plain or args.trajectory or args.unknown else ScreenedCases(cases, prior, args)
    return Inputs(prior, problem, task, items, notes, resolved, dataset.warnings + warnings)


def _read_at(args: Any, problem: Problem) -> tuple[float, ...]:
    """By default, the times that `data_gen --snapshots` keeps."""
    require(args.trajectory or args.read_at is None, "--read_at goes with --trajectory.")
    if not args.trajectory:
        return ()
    require_trajectory(problem, "--trajectory")
    if args.read_at is not None:
        return parse_times(args.read_at, "--read_at")
    require("duration" in problem.constants, "--trajectory with --data needs the readings' times. Pass --read_at.")
    return tuple(snapshot_times(problem).tolist())


def _warnings(prior: Prior, dataset: FieldDataset) -> Iterator[str]:
    """Ways in which data can run with a prior and still give misleading figures."""
    problem, source = dataset.problem, dataset.sources[0]
    if problem.name == prior.problem_name and problem.constants != prior.constants:
        yield f"The prior was trained with {prior.constants}, and the data has {problem.constants}."
    if source.seed is not None and source.seed == prior.diffusion.data_seed:
        yield f"The prior was trained on cases of this seed ({source.seed}), so errors will look too good."
    theirs, ours = source.grid, prior.grid
    if not (
        prior.problem_name
        or problem.name
        or np.allclose(theirs.bounds(), ours.bounds(), 1e-4, 1e-4 * np.ptp(ours.bounds(), axis=0))
    ):
        yield f"The data spans {theirs.describe_span()}. Results are on the prior's grid: {ours.describe_span()}."
    for name, unit in source.units.items():
        if not same_unit(unit, prior.units.get(name, unit)):
            yield f"The data has {name} in {unit} and the prior in {prior.units[name]}, but no unit is converted."


def _default_prior(problem: Problem, load: Loader, own_first: bool) -> Prior:
    trained = sorted(TRAINING_RUNS.glob("*/prior.safetensors"), key=lambda path: -path.stat().st_mtime)
    shipped: list[Any] = [problem.name] if problem.name in shipped_priors() else []
    reason = "none is shipped for it"
    for source in [*trained, *shipped] if own_first else [*shipped, *trained]:
        prior = load(source)
        if not mismatch(prior, problem) and prior.problem_name == problem.name:
            return prior
        if source in shipped:
            reason = f"for the shipped one, {mismatch(prior, problem)}"
    raise PgdError(f"No prior matches the data: {reason}. Train one with pgd.train, or name one with --prior.")
