"""`python -m data_gen`: write a dataset."""

from pathlib import Path
from typing import Any

from pgd.commands import cli
from pgd.errors import require
from pgd.storage.presets import problem_names, problem_preset

SEEDS = {"train": 0, "validation": 1, "test": 2}


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m data_gen", description="Generate and solve random cases of a PDE.")
    parser.add_argument("problem", choices=problem_names(), help="The PDE.")
    parser.add_argument("--config", action="config", help="A YAML file of options; later flags override it.")
    parser.add_argument("--split", choices=list(SEEDS), default="train", help="Sets the default size, seed and file.")
    parser.add_argument("--samples", type=int | None, help="Number of cases (default: the problem's preset).")
    parser.add_argument("--resolution", type=int, default=128, help="Nodes along each axis.")
    parser.add_argument("--seed", type=int | None, help="Default: 0 for train, 1 for validation, 2 for test.")
    parser.add_argument("--out", type=str | None, help="The HDF5 file (default: data/PROBLEM_SPLIT.h5).")
    parser.add_argument("--constants", type=dict[str, float], default={}, help="As --constants.viscosity 0.01.")
    parser.add_argument("--recipe", type=dict[str, Any], default={}, help="Change how inputs are drawn.")
    parser.add_switch("--snapshots", "Keep ten states in time, of a problem that evolves.")
    parser.add_argument("--shards", type=int, default=1, help="Split the cases into this many files.")
    parser.add_argument("--shard", type=int, default=0, help="Which of them to write, from 0.")
    parser.add_switch("--resume", "Go on with an interrupted file; keep a finished one.")
    parser.add_switch("--overwrite", "Replace an existing file.")
    return parser


def main(argv: list[str] | None = None) -> None:
    args = parser().parse(argv)
    samples = problem_preset(args.problem)["cases"][args.split] if args.samples is None else args.samples
    require(samples >= max(args.shards, 1), f"--samples must be at least {max(args.shards, 1)}, not {samples}.")
    require(0 <= args.shard < args.shards, f"--shard must be from 0 to {args.shards - 1}, one less than --shards.")
    from data_gen.cases import CaseGenerator
    from data_gen.writer import write_dataset
    from pgd.pdes import built_in

    problem = built_in(args.problem, (args.resolution, args.resolution), **args.constants)
    seed = SEEDS[args.split] if args.seed is None else args.seed
    cases = range(samples * args.shard // args.shards, samples * (args.shard + 1) // args.shards)
    suffix = f"_{args.shard:03d}" if args.shards > 1 else ""
    path = Path(args.out or f"data/{args.problem}_{args.split}{suffix}.h5")
    for preset in args.config or ():
        require(not (path.exists() and path.samefile(preset)), f"--out {path} is the --config file. Name another.")
    write_dataset(CaseGenerator(problem, seed, args.recipe, args.snapshots), cases, path, args.resume, args.overwrite)
    print(f"{path}: {len(cases)} {args.problem} cases at {problem.grid}, seed {seed}")


if __name__ == "__main__":
    cli.run(main)
