"""`python -m pgd.predict`: recover whole fields from a dataset's simulated readings or from a sensor table."""

from pgd.commands import cli
from pgd.jobs.options import resolve
from pgd.jobs.prediction import predict
from pgd.jobs.prediction_options import prediction_parser


def main(argv: list[str] | None = None) -> None:
    predict(*resolve(prediction_parser(), argv))


if __name__ == "__main__":
    cli.run(main)
