"""`python -m pgd.predict`: recover whole fields from a dataset's simulated readings or from a sensor table."""

from pgd.commands import cli
from pgd.commands.common import resolve
from pgd.commands.prediction import prediction_parser


def main(argv: list[str] | None = None) -> None:
    args, config = resolve(prediction_parser(), argv)
    from pgd.jobs.prediction import predict

    predict(args, config)


if __name__ == "__main__":
    cli.run(main)
