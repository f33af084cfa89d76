"""Options that several commands share, and parsing in two stages: pgd's own options first, then Lightning's."""

import glob
import itertools
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import yaml

from pgd.commands.cli import Parser
from pgd.commands.layouts import LAYOUTS, is_pattern
from pgd.commands.sampler import SETTING_NAMES, check_option
from pgd.errors import PgdError
from pgd.storage.files import existing_file
from pgd.storage.presets import find_prior

TRAINER_DEFAULTS = {"devices": 1, "logger": False, "enable_checkpointing": False, "enable_model_summary": False}
NO_SENSORS = "none"  # as --sensors, it asks for samples of the prior
INPUT_FILES = {"stations": "station table", "candidates": "table", "at": "table", "snapshot": "snapshot"}


def add_run_options(parser: Parser, default_out: str, resumable: bool = True) -> None:
    parser.add_argument("--config", action="config", help="A YAML file of options; later flags override it.")
    parser.add_argument("--out", type=str | None, help=f"The run's folder (default: {default_out}).")
    if resumable:
        parser.add_switch("--resume", "Go on with an interrupted run in that folder.")
    parser.add_switch("--overwrite", "Replace the results in that folder.")


def add_data_options(parser: Parser, default: str | None = None) -> None:
    parser.add_argument(
        "--data", type=str, nargs="+", default=default and [default], help="Dataset files, folders or patterns."
    )
    parser.add_argument(
        "--fields",
        type=dict[str, str | int] | str | None,
        help="Which stored array is which field, as a=coeff,u=sol[-1].",
    )
    parser.add_argument("--dims", type=str | None, help="The stored order of axes without labels, as x,y,case.")
    add_problem_options(parser)


def add_problem_options(parser: Parser) -> None:
    parser.add_argument("--problem", type=str | None, help="The PDE: built in, your module.Class, or none.")
    parser.add_argument(
        "--constants", type=dict[str, Any], default={}, help="The PDE's constants, as --constants.viscosity 0.01."
    )
    parser.add_argument(
        "--missing",
        type=float | list[float | str] | str | None,
        help="What stands for no value, as -9999 or [-9999,M]; none if every number is a value.",
    )


def add_table_options(parser: Parser, sensors: str) -> None:
    group = parser.add_argument_group("Your own readings")
    group.add_argument("--sensors", type=str | list[str] | None, help=sensors)
    group.add_argument(
        "--columns",
        type=dict[str, str | int] | str | None,
        help="Which heading means what, as x=Easting,y=Northing,u=head.",
    )
    group.add_argument(
        "--stations", type=str | None, help="Where stations lie, if the readings name them: station,x,y,field."
    )
    group.add_argument("--case", type=str | None, help="Take only the case, or the time, of this name.")
    parser.add_switch("--keep_outliers", "Keep readings that the others contradict.", group)
    group.add_argument(
        "--parameters",
        type=dict[str, Any],
        default={},
        help="Parameters of the PDE that are known for this case, as --parameters.cylinder [0.3,0.5,0.1].",
    )
    group.add_argument(
        "--good",
        type=int | str | list[str | int] | None,
        help="The quality flags of the readings to keep, as 1,2; blank for an empty cell, all for every one.",
    )
    group.add_argument(
        "--dates", type=Literal["dmy", "mdy"] | None, help="Whether the day or the month comes first in 03/04/2021."
    )
    group.add_argument(
        "--footprint",
        type=str | float | list[float] | None,
        help="Each reading is the mean over a box of this size, as DX,DY.",
    )
    group.add_argument("--encoding", type=str | None, help="The table's text encoding, if names come out wrong.")
    group.add_argument("--decimal", type=Literal[".", ","] | None, help="The table's decimal mark, if it is ambiguous.")


def add_trainer_options(parser: Parser) -> None:
    parser.add_argument(
        "--trainer",
        type=dict[str, Any],
        default={},
        help="Options of Lightning's Trainer, as --trainer.devices 2. --print_config lists them.",
    )


def resolve(parser: Parser, argv: list[str] | None, **defaults: Any) -> tuple[Any, dict[str, Any]]:
    """Parse a command line. `defaults` are the Trainer's; without any, a run that sets no option of it needs none."""
    words, for_trainer = list(sys.argv[1:] if argv is None else argv), list[str]()
    while places := [index for index, word in enumerate(words) if word.startswith("--trainer.")]:
        end = places[0] + (1 if "=" in words[places[0]] else 2)
        for_trainer, words = for_trainer + words[places[0] : end], words[: places[0]] + words[end:]
    words = _sensors_as_one(_lists_as_words(parser, words))
    printing = [word for word in words if word.startswith("--print_config")]
    words = [word for word in words if word not in printing]
    parsed = parser.parse(words)
    if printing:
        if "trainer" in parsed:
            words.append(f"--trainer={json.dumps(_trainer_options(parsed.trainer, for_trainer, defaults)[1])}")
        parser.parse(words + printing)
    if "trainer" not in parsed and for_trainer:
        parser.parse(for_trainer)
    _check_files(parsed)
    parsed.out = trial_folder(parsed.out)
    for key in set(SETTING_NAMES) & {key for key, value in parsed.items() if value is not None}:
        check_option(key, parsed[key])
    return build(parser, parsed, for_trainer, **defaults)


def build(
    parser: Parser, parsed: Any, for_trainer: list[str] | None = None, **defaults: Any
) -> tuple[Any, dict[str, Any]]:
    """The options with their classes built, and the plain values that reproduce the run."""
    given = parsed.pop("trainer")
    config = yaml.safe_load(parser.dump(parsed, skip_unset=False, skip_validation=True))
    for key in ("out", "resume", "overwrite"):  # repeating a run must not touch its folder
        config.pop(key, None)
    args = _instantiate(parser.instantiate, parsed)
    if given is not None:
        wanted = given or for_trainer or defaults
        args.trainer, config["trainer"] = _trainer_options(given, for_trainer or [], defaults) if wanted else ({}, {})
    return args, config


def trial_folder(out: str | None) -> str | None:
    """A W&B agent gives every trial of a sweep the same command, so each gets a subfolder named by its run."""
    sweep, run = os.environ.get("WANDB_SWEEP_ID"), os.environ.get("WANDB_RUN_ID")
    if not (sweep and run) or run in Path(out or "").parts:
        return out
    return str(Path(out or f"runs/sweeps/{sweep}") / run)


def _lists_as_words(parser: Parser, words: list[str]) -> list[str]:
    """`--data=['A', 'B']`, which is how a W&B agent passes a list, as `--data A B`."""
    several = {flag for action in parser._actions if action.nargs == "+" for flag in action.option_strings}
    spread = []
    for word in words:
        flag, _, value = word.partition("=")
        if flag in several and value.startswith("[") and value.endswith("]"):
            spread += [flag, *(item.strip(" '\"") for item in value[1:-1].split(","))]
        else:
            spread.append(word)
    return spread


def _sensors_as_one(words: list[str]) -> list[str]:
    """`--sensors A B` as a list. A lone file stays a string, as stored configs have it."""
    start = words.index("--sensors") + 1 if "--sensors" in words else len(words)
    files = list(itertools.takewhile(lambda word: not word.startswith("--"), words[start:]))
    return [*words[:start], json.dumps(files), *words[start + len(files) :]] if len(files) > 1 else words


def _trainer_options(given: dict[str, Any], words: list[str], defaults: dict[str, Any]) -> tuple[dict, dict]:
    import lightning

    parser = Parser()
    parser.add_class_arguments(lightning.Trainer, "trainer", instantiate=False)
    parser.set_defaults({f"trainer.{key}": value for key, value in {**TRAINER_DEFAULTS, **defaults}.items()})
    parsed = parser.parse_args(words, namespace=parser.parse_object({"trainer": given}))
    plain = yaml.safe_load(parser.dump(parsed, skip_unset=False))["trainer"]
    return dict(_instantiate(parser.instantiate, parsed).trainer), plain


def _instantiate(instantiate: Callable[[Any], Any], parsed: Any) -> Any:
    try:
        return instantiate(parsed)
    except ValueError as error:
        raise PgdError(str(error)) from error


def _check_files(parsed: Any) -> None:
    for key, what in INPUT_FILES.items():
        if parsed.get(key):
            existing_file(parsed[key], what)
    sensors = parsed.get("sensors") or []
    for path in [sensors] if isinstance(sensors, str) else sensors:
        if not (sensors == NO_SENSORS or Path(path).exists() or glob.glob(path)):
            existing_file(path, "sensor table")
    if not is_pattern(parsed.get("layout", "random")):
        existing_file(parsed.layout, f"--layout must be {', '.join(LAYOUTS)} or a table of sites, and the table")
    for path in [*(parsed.get("data") or ()), *filter(None, [parsed.get("validation")])]:
        if not (Path(path).exists() or glob.glob(path)):
            made = Path(path).parent == Path("data") and Path(path).suffix == ".h5" and "_" in Path(path).stem
            remedy = f"Run `make data-{Path(path).stem.rpartition('_')[0]}`, or pass another --data" if made else ""
            raise PgdError(f"The dataset {path} does not exist. {remedy or 'Check the path'}.")
    if parsed.get("prior"):
        find_prior(parsed.prior)
