"""`python -m pgd.train`: train a diffusion prior on a dataset."""

from pgd.commands import cli
from pgd.commands.common import add_data_options, add_run_options, add_trainer_options, resolve
from pgd.commands.model import Architecture, Optimisation

TRAINER = {
    "max_epochs": -1,
    "check_val_every_n_epoch": None,
    "val_check_interval": 200,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
}
BARE_DATA = "data/rd2_train.h5"


def parser() -> cli.Parser:
    parser = cli.Parser(prog="python -m pgd.train", description="Train a diffusion prior on joint PDE fields.")
    add_run_options(parser, "runs/train/PROBLEM")
    add_data_options(parser, default=BARE_DATA)
    parser.add_argument(
        "--inputs",
        type=str,
        nargs="+",
        help="The fields that count as inputs, for data with no equation (default: all but the last field).",
    )
    parser.add_argument("--prior", type=str | None, help="Fine-tune this prior: a shipped one, a file or a checkpoint.")
    parser.add_argument("--validation", type=str | None, help="Validation data (default: held out from --data).")
    parser.add_argument(
        "--bounds",
        type=str,
        nargs="+",
        help="The values that a field can take, as FIELD=LOW:HIGH with either end empty, or none (default: found).",
    )
    parser.add_argument("--minutes", type=float, default=10.0, help="Time budget, after the Gaussian fit.")
    parser.add_argument("--seed", type=int, default=0, help="Seed of the weights and the training noise.")
    parser.add_argument("--workers", type=int, default=0, help="Processes that load data.")
    parser.add_argument("--checkpoint_seconds", type=float, default=30.0, help="Time between checkpoints.")
    parser.add_class_arguments(Architecture, "model")
    parser.add_class_arguments(Optimisation, "optimiser")
    add_trainer_options(parser)
    return parser


def main(argv: list[str] | None = None) -> None:
    args, config = resolve(parser(), argv, **TRAINER)
    from pgd.jobs.training import train

    train(args, config)


if __name__ == "__main__":
    cli.run(main)
