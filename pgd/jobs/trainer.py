"""The `--trainer.*` options, and the Trainer that they describe."""

from collections.abc import Iterable
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException

from pgd.commands.cli import Parser
from pgd.errors import PgdError


def add_trainer_options(parser: Parser, **defaults: Any) -> None:
    parser.add_class_arguments(lightning.Trainer, "trainer", instantiate=False)
    own = {"devices": 1, "logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    parser.set_defaults({f"trainer.{key}": value for key, value in {**own, **defaults}.items()})


def make_trainer(
    options: dict[str, Any], callbacks: Iterable[lightning.Callback] = (), **fixed: Any
) -> lightning.Trainer:
    """`options` are the user's. Their callbacks run beside ours, and our progress bar replaces Lightning's."""
    options = {"devices": 1, "logger": False, "enable_checkpointing": False, **options, **fixed}
    theirs = options.get("callbacks") or []
    options |= {
        "callbacks": [*(theirs if isinstance(theirs, list) else [theirs]), *callbacks],
        "enable_progress_bar": False,
    }
    if options.get("accelerator", "auto") == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # Apple's GPUs have no float64, which the sensor system needs
    try:
        return lightning.Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise PgdError(f"Lightning refuses the --trainer options: {' '.join(str(error).split())[:300]}") from error
