"""Training checkpoints: whole or absent, versioned, and loaded without pickled code."""

import io
import pickle
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from pgd.errors import PgdError
from pgd.storage.files import check_version, write_whole

FORMAT_VERSION = 1


class WholeCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save({**checkpoint, "format_version": FORMAT_VERSION}, buffer)
        write_whole(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
            raise PgdError(f"The checkpoint {path} is damaged. Pass --overwrite to train anew.") from error
        check_version(Path(path), checkpoint.get("format_version", 0), FORMAT_VERSION)
        return checkpoint


class TimedCheckpoint(lightning.Callback):
    """Saves by the module's clock, which all ranks share, and once more at the end."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds, self.saved_at = path, seconds, 0.0

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        self.saved_at = module.seconds

    def on_train_batch_start(self, trainer: lightning.Trainer, module: Any, *_: Any) -> None:
        if module.seconds - self.saved_at >= self.seconds:
            self.on_train_end(trainer, module)

    def on_train_end(self, trainer: lightning.Trainer, module: Any) -> None:
        self.save(trainer)
        self.saved_at = module.seconds

    def save(self, trainer: lightning.Trainer) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)
