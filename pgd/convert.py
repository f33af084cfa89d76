"""`python -m pgd.convert`: make a prior of one of DiffusionPDE's pretrained networks."""

from pgd.commands import cli
from pgd.commands.common import add_run_options, resolve
from pgd.errors import require
from pgd.storage.presets import CONF, read_yaml


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m pgd.convert", description="Turn an EDM network snapshot into a prior.")
    parser.add_argument("snapshot", type=str, nargs="?", help="The .pkl file. Nothing in it is run.")
    add_run_options(parser, "runs/converted/PROBLEM", resumable=False)
    parser.add_argument("--problem", type=str | None, help=f"One of {', '.join(read_yaml(CONF / 'snapshots.yaml'))}.")
    parser.add_argument(
        "--data", type=str, nargs="+", help="Cases for the Gaussian fit (default: the shipped prior's fit)."
    )
    parser.add_argument("--fields", type=str | None, help="Fields and their arrays in --data, as a=coeff,u=sol[-1].")
    parser.add_argument("--dims", type=str | None, help="The stored order of axes without labels, as x,y,case.")
    return parser


def main(argv: list[str] | None = None) -> None:
    args, config = resolve(parser(), argv)
    problems = read_yaml(CONF / "snapshots.yaml")
    require(args.snapshot, "Name the snapshot: python -m pgd.convert FILE.pkl --problem NAME.")
    require(args.problem in problems, f"--problem must be one of {', '.join(problems)}, not {args.problem}.")
    from pgd.jobs.conversion import convert

    convert(args, config)


if __name__ == "__main__":
    cli.run(main, resumable=False)
