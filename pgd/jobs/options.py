"""Options that several commands share."""

from typing import Any

import yaml

from pgd.commands.cli import Parser
from pgd.errors import PgdError


def add_run_options(parser: Parser, default_out: str) -> None:
    parser.add_argument("--config", action="config", help="A YAML file of options; later flags override it.")
    parser.add_argument("--out", type=str | None, help=f"The run's folder (default: {default_out}).")
    parser.add_argument("--resume", action="store_true", help="Go on with an interrupted run in that folder.")
    parser.add_argument("--overwrite", action="store_true", help="Replace the results in that folder.")


def add_data_options(parser: Parser, default: str | None = None) -> None:
    parser.add_argument(
        "--data", type=str, nargs="+", default=default and [default], help="Dataset files, folders or patterns."
    )
    parser.add_argument(
        "--fields", type=dict[str, str | int] | str | None, help="Fields and their arrays, as a=coeff,u=sol[-1]."
    )
    parser.add_argument("--problem", type=str | None, help="The PDE: built in, your module.Class, or none.")
    parser.add_argument(
        "--constants", type=dict[str, Any], default={}, help="The PDE's constants, as --constants.viscosity 0.01."
    )


def resolve(parser: Parser, argv: list[str] | None) -> tuple[Any, dict[str, Any]]:
    return build(parser, parser.parse(argv))


def build(parser: Parser, parsed: Any) -> tuple[Any, dict[str, Any]]:
    """The options with their classes built, and the plain values that reproduce the run."""
    config = yaml.safe_load(parser.dump(parsed, skip_unset=False))
    for key in ("out", "resume", "overwrite"):  # repeating a run must not touch its folder
        del config[key]
    try:
        return parser.instantiate(parsed), config
    except ValueError as error:
        raise PgdError(str(error)) from error
