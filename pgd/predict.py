"""`python -m pgd.predict`: recover whole fields from a dataset's simulated readings or from a sensor table."""

from pgd.commands import cli
from pgd.commands.common import resolve
from pgd.commands.prediction import prediction_parser
from pgd.jobs.grid import beside_samplers


def main(argv: list[str] | None = None) -> None:
    args, config = resolve(prediction_parser(), argv)
    if args.beside is None and not (
        args.data or args.sensors or args.sampler or args.trajectory or args.times or args.unknown
    ):
        args.beside = config["beside"] = "sosag-pbs"  # the bare command shows the paper's sampler too
    beside_samplers(args.beside)
    from pgd.jobs.prediction import predict

    predict(args, config)


if __name__ == "__main__":
    cli.run(main)
