"""`python -m pgd.place`: choose where to put sensors."""

from pgd.commands import cli
from pgd.commands.common import add_problem_options, add_run_options, add_table_options, resolve
from pgd.commands.prediction import Task
from pgd.errors import require


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m pgd.place", description="Choose the sites that most lower the expected error.")
    add_run_options(parser, "runs/place/PROBLEM", resumable=False)
    parser.add_argument("--prior", type=str | None, help="A shipped prior's name, a file, or a training run's folder.")
    parser.add_argument("--count", type=int, default=25, help="How many sensors to add.")
    parser.add_argument(
        "--task",
        type=Task | None,
        help="Read the inputs (forward), outputs (inverse) or both (default: as the tables do).",
    )
    parser.add_argument("--wanted", type=str, nargs="+", help="The fields to recover (default: the task's).")
    parser.add_argument("--noise", type=float | None, help="Standard deviation of the readings, in physical units.")
    parser.add_argument("--candidates", type=str | None, help="A table of the sites allowed: x, y and perhaps field.")
    parser.add_argument("--seed", type=int, default=0, help="Seed of the nodes that are tried, and of the draws.")
    add_problem_options(parser)
    add_table_options(parser, "The sensors that are there. With their readings, sites are chosen for that case.")
    return parser


def main(argv: list[str] | None = None) -> None:
    args, config = resolve(parser(), argv)
    require(args.prior, "--prior is needed: a shipped prior's name, a file, or a training run's folder.")
    from pgd.jobs.placement import place

    place(args, config)


if __name__ == "__main__":
    cli.run(main, resumable=False)
