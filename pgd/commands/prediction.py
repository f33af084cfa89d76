"""The options of one prediction, which `pgd.predict` takes as flags and `pgd.compare` as cells of a grid."""

from dataclasses import fields
from typing import Any, Literal, get_args

from pgd.commands.cli import Parser
from pgd.commands.common import add_data_options, add_run_options, add_table_options, add_trainer_options
from pgd.commands.sampler import HOOKS, PARTS

Task = Literal["forward", "inverse", "joint"]
Times = float | list[float] | str | None


def prediction_parser() -> Parser:
    parser = Parser(prog="python -m pgd.predict", description="Recover whole fields from sparse readings.")
    add_run_options(parser, "runs/predict/PROBLEM")
    parser.add_argument(
        "--prior",
        type=str | None,
        help="A shipped prior's name, a file or a checkpoint (default: the shipped prior of the data's problem, "
        "or else the newest in runs/train that fits).",
    )
    parser.add_argument("--seed", type=int, default=0, help="Seed of the sensors, the noise and the sampler.")
    parser.add_argument(
        "--noise",
        type=float | list[float | str | None] | str | None,
        help="Standard deviation of the readings, in physical units; 0 is exact (default: estimated for --sensors, "
        "0 for --data). With several --sensors, one for each, as 0.3,auto.",
    )
    parser.add_argument("--batch_size", type=int | None, help="Cases sampled together (default: up to 10).")
    parser.add_argument(
        "--beside",
        type=str | None,
        help="Also run these samplers with their own presets, as sosag-pbs,gaussian, on the same readings "
        "(default: none, or sosag-pbs without --data and --sensors).",
    )
    add_data_options(parser)
    add_trainer_options(parser)

    simulated = parser.add_argument_group("Readings simulated from --data")
    simulated.add_argument(
        "--task",
        type=Task | None,
        help="Read the PDE's inputs (forward), its outputs (inverse) or both (default: the problem's first task).",
    )
    simulated.add_argument(
        "--observed", type=int | None, help="Readings of each field (default: 500, or a quarter of a small grid)."
    )
    simulated.add_argument("--cases", type=int | None, help="How many of the first cases (default: all).")
    simulated.add_argument(
        "--layout",
        type=str,
        default="random",
        help="Where the sensors lie: random, lines, even, strideN (every N-th node), or a table of sites.",
    )
    simulated.add_argument("--cases_per_layout", type=int, default=10, help="Cases in a row that share their sensors.")
    add_table_options(
        parser,
        "Tables with x, y and a column for each field, and perhaps sigma, case or time; or gridded images. "
        "none samples the prior, and shows the draws beside the first cases of any --data.",
    )

    run = parser.add_argument_group("Readings over time, and unknown constants")
    parser.add_switch("--trajectory", "A case's rows are one run, and their times count from its initial state.", run)
    run.add_argument(
        "--times",
        type=Times,
        help="Also the outputs at these times, as 0.5,1,2 (default with --trajectory: up to 20 of the readings').",
    )
    run.add_argument(
        "--read_at",
        type=Times,
        help="With --data and --trajectory, the times of the readings (default: ten, up to the problem's duration).",
    )
    run.add_argument(
        "--unknown",
        type=str | list[str] | None,
        help="Infer these constants or parameters: NAME=LOW:HIGH, NAME=LOW:HIGH:log, or NAME for the prior of the "
        "training cases. Commas part several.",
    )

    results = parser.add_argument_group("Further results")
    results.add_argument("--at", type=str | None, help="A table of points, whose values go to points.csv.")
    results.add_argument(
        "--exceed", type=str | dict[str, float] | None, help="The chance of lying above a value, as FIELD=VALUE."
    )

    for part in PARTS:
        group = parser.add_argument_group(part.__doc__)
        for entry in fields(part):
            kind: Any = (bool | str if entry.type is bool else str) if entry.name in HOOKS else entry.type
            names = f" One of {', '.join(get_args(entry.type))}." if kind is str and get_args(entry.type) else ""
            needs = entry.metadata["needs"].words
            group.add_argument(
                f"--{entry.name}",
                type=kind | None,
                help=entry.metadata["help"] + names + (needs and f" Needs {needs}."),
            )
    return parser
