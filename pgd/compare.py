"""`python -m pgd.compare`: run a grid of predictions on the same cases, readings and noise."""

from pathlib import Path
from typing import Any

from pgd.commands import cli
from pgd.commands.common import trial_folder
from pgd.storage.presets import read_yaml


def parser() -> cli.Parser:
    parser = cli.Parser(
        prog="python -m pgd.compare",
        description="Run several predictions on the same cases and readings, and compare them. Each is called a cell.",
    )
    parser.add_argument("--config", type=str, required=True, help="A YAML file that lists the cells.")
    parser.add_argument("--out", type=str | None, help="The comparison's folder (default: runs/compare/NAME).")
    parser.add_switch("--resume", "Go on from the finished cells, which is the default.")
    parser.add_switch("--overwrite", "Discard the finished cells.")
    parser.add_argument(
        "--trainer", type=dict[str, Any], default={}, help="Share out the cells, as with --trainer.devices 4."
    )
    return parser


def main(argv: list[str] | None = None) -> None:
    args = parser().parse(argv)
    config = read_yaml(Path(args.config))
    if args.trainer:
        config["trainer"] = {**(config.get("trainer") or {}), **args.trainer}
    from pgd.jobs.comparison import compare

    name = str(config.get("name", Path(args.config).stem))
    compare(
        config,
        name,
        Path(trial_folder(args.out) or f"runs/compare/{Path(args.config).stem}"),
        args.overwrite,
        [args.config],
    )


if __name__ == "__main__":
    cli.run(main)
