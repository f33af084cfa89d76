"""What a prediction works on: the prior, the problem and the cases, found from the options and checked."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pgd.data.dataset import FieldDataset
from pgd.data.observing import Item, ObservedCases
from pgd.data.sensors import read_sensors
from pgd.errors import PgdError, PgdWarning, require
from pgd.inference.matching import checked_parameters, mismatch, physics_note, problem_for
from pgd.pdes import Grid, Problem
from pgd.prior.file import PRETRAINED, Prior, load_prior, shipped_priors

BARE_DATA, BARE_CASES = "data/rd2_test.h5", 10
TRAINING_RUNS = Path("runs/train")
Loader = Callable[[Any], Prior]


@dataclass
class Inputs:
    """`readings` is the most that any case has. `resolved` holds the options whose defaults were worked out."""

    prior: Prior
    problem: Problem
    task: str
    cases: ObservedCases | list[Item]
    readings: int
    notes: list[str]
    resolved: dict[str, Any]


def gather_inputs(args: Any, load: Loader = load_prior) -> Inputs:
    require(not (args.sensors and args.data), "Pass --data or --sensors, not both.")
    inputs = _from_sensors(args, load) if args.sensors else _from_dataset(args, load)
    prior = inputs.prior
    inputs.notes = [f"prior: {prior.path} (sha256 {str(prior.sha256)[:12]})", *inputs.notes]
    inputs.notes += filter(None, [physics_note(prior, inputs.problem)])
    source = prior.problem_name if prior.path and prior.path.parent == PRETRAINED else str(prior.path)
    inputs.resolved |= {"prior": args.prior or source, "task": inputs.task}
    return inputs


def _from_sensors(args: Any, load: Loader) -> Inputs:
    require(args.prior, f"--sensors needs --prior: a file, or one of {', '.join(shipped_priors())}.")
    require(args.observed is None, "--observed goes with --data; a table's readings are all used.")
    prior = load(args.prior)
    problem = problem_for(prior, args.problem, args.constants)
    table = read_sensors(args.sensors, problem.fields, problem.grid, args.noise, args.encoding, args.decimal)
    require(args.cases is None or 1 <= args.cases <= len(table.cases), f"--cases must be from 1 to {len(table.cases)}.")
    task = problem.task_of({problem.fields[index] for case in table.cases for index in case.readings.field})
    require(args.task in (None, task), f"The table's fields pose the {task} task, not {args.task}. Drop --task.")
    parameters = checked_parameters(problem, args.parameters)
    cases: list[Item] = [(replace(case, parameters=parameters), None) for case in table.cases[: args.cases]]
    readings = max(len(case.readings) for case, _ in cases)
    return Inputs(prior, problem, task, cases, readings, [f"sensors: {args.sensors} ({table.describe()})"], {})


def _from_dataset(args: Any, load: Loader) -> Inputs:
    require(not args.parameters, "--parameters goes with --sensors; a dataset holds its own.")
    bare = not args.data
    require(
        not bare or Path(BARE_DATA).exists(),
        f"{BARE_DATA} does not exist. Run `make data-rd2`, or pass --data or --sensors.",
    )
    dataset = FieldDataset(args.data or BARE_DATA, args.fields, args.problem, args.constants)
    prior = load(args.prior) if args.prior else _default_prior(dataset.problem, load, own_first=bare)
    if reason := mismatch(prior, dataset.problem):
        raise PgdError(
            f"The prior {prior.path} does not match the data: {reason}. Train one on such data, or map its --fields."
        )
    own = dataset.problem if dataset.problem.name and not args.problem else None
    constants = dataset.problem.constants or args.constants
    problem = dataset.problem = problem_for(prior, own or args.problem, constants)
    for doubt in _doubts(prior, dataset):
        warnings.warn(doubt, PgdWarning, stacklevel=2)
    task = args.task or problem.tasks[0]
    observed = min(500, problem.grid.nodes // 4) if args.observed is None else args.observed
    count = min(BARE_CASES, len(dataset)) if bare and args.cases is None else args.cases
    cases = ObservedCases(dataset, task, observed, args.noise, count, args.seed, args.layout, args.cases_per_layout)
    resolved = {"data": args.data or [BARE_DATA], "observed": observed, "cases": len(cases)}
    return Inputs(
        prior, problem, task, cases, observed * len(cases.channels), [f"data: {dataset.describe()}"], resolved
    )


def _doubts(prior: Prior, dataset: FieldDataset) -> Iterator[str]:
    """Ways in which data can run with a prior and still give misleading figures."""
    problem, source = dataset.problem, dataset.sources[0]
    if problem.name == prior.problem_name and problem.constants != prior.constants:
        yield f"The prior was trained with {prior.constants}, and the data has {problem.constants}."
    if source.seed is not None and source.seed == prior.training.get("data_seed"):
        yield f"The prior was trained on cases of this seed ({source.seed}), so errors will look too good."
    if not prior.problem_name and not problem.name and _span(source.grid) != _span(prior.grid):
        yield f"The data spans {_span(source.grid)}. Results are on the prior's coordinates, {_span(prior.grid)}."


def _span(grid: Grid) -> str:
    sides = zip("xy", grid.origin, grid.size, strict=True)
    return ", ".join(f"{axis} {low:.5g} to {low + size:.5g}" for axis, low, size in sides)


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
