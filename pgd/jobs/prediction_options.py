"""The options of one prediction, which `pgd.predict` takes as flags and `pgd.compare` as cells of a grid."""

from dataclasses import fields
from typing import Any, Literal

from pgd.commands.cli import Parser
from pgd.inference.settings import Settings
from pgd.jobs.options import add_data_options, add_run_options
from pgd.jobs.trainer import add_trainer_options


def prediction_parser() -> Parser:
    parser = Parser(prog="python -m pgd.predict", description="Recover whole fields from sparse readings.")
    add_run_options(parser, "runs/predict/PROBLEM")
    parser.add_argument(
        "--prior",
        type=str | None,
        help="A shipped prior's name or a file (default: the shipped prior of the data's problem, "
        "or else the newest in runs/train that fits).",
    )
    parser.add_argument("--seed", type=int, default=0, help="Seed of the sensors, the noise and the sampler.")
    parser.add_argument(
        "--noise", type=float, default=0.0, help="Standard deviation of the readings, in physical units."
    )
    parser.add_argument("--batch_size", type=int | None, help="Cases sampled together (default: up to 10).")
    add_data_options(parser)

    simulated = parser.add_argument_group("Readings taken from --data")
    simulated.add_argument(
        "--task",
        type=Literal["forward", "inverse", "joint"] | None,
        help="Which side is observed (default: the problem's first task).",
    )
    simulated.add_argument(
        "--observed", type=int | None, help="Readings a field (default: 500, or a quarter of a small grid)."
    )
    simulated.add_argument("--cases", type=int | None, help="How many of the first cases (default: all).")
    simulated.add_argument("--layout", type=Literal["random", "lines"], default="random", help="Where the sensors lie.")
    simulated.add_argument("--cases_per_layout", type=int, default=10, help="Cases that share their sensors.")

    measured = parser.add_argument_group("Your own readings")
    measured.add_argument("--sensors", type=str | None, help="A CSV or xlsx table: x,y,field,value[,sigma][,case].")
    measured.add_argument(
        "--parameters",
        type=dict[str, Any],
        default={},
        help="Known parameters, as --parameters.cylinder [0.3,0.5,0.1].",
    )
    measured.add_argument("--encoding", type=str | None, help="The table's code page, if labels come out misspelt.")
    measured.add_argument(
        "--decimal", type=Literal[".", ","] | None, help="The table's decimal mark, if it is ambiguous."
    )

    sampler = parser.add_argument_group("Sampler (what you leave out comes from the problem's preset)")
    for entry in fields(Settings):
        kind: Any = entry.type
        sampler.add_argument(f"--{entry.name}", type=kind | None, help=entry.metadata["help"])
    add_trainer_options(parser)
    return parser
