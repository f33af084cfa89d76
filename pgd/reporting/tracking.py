"""W&B as a Lightning logger that never prompts and whose failure never stops the work."""

import netrc
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from pgd.errors import PgdWarning
from pgd.storage.files import write_whole


def wandb_mode() -> str:
    """`WANDB_MODE` if it is set; otherwise online for a user who is logged in, and offline for any other."""
    mode = os.environ.get("WANDB_MODE", "online")
    return "offline" if mode == "online" and not _logged_in() else mode


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False


def sync_hint(folder: Path) -> str:
    if wandb_mode() != "offline" or not any(folder.glob("wandb/offline-run-*")):
        return ""
    return f"W&B is offline. To upload: wandb login && wandb sync {folder}/wandb/offline-run-*"


class Tracker(Logger):
    """One W&B run under `folder/wandb`, started on first use. `options` go to `wandb.init`."""

    def __init__(self, folder: Path, **options: Any) -> None:
        super().__init__()
        self.folder, self.options = folder, options
        self._run: Any = None
        self._off, self._failed = wandb_mode() == "disabled", False

    @property
    def name(self) -> str:
        return "pgd"

    @property
    def version(self) -> str:
        return str(self.options.get("id", ""))

    @rank_zero_only
    def send(self, action: Callable[[Any, Any], Any]) -> None:
        """Call `action(wandb, run)`. After any failure, warn once and do nothing more."""
        if self._off:
            return
        try:
            import wandb

            if self._run is None:
                settings = wandb.Settings(silent=True, console="off", x_disable_stats=True, init_timeout=30)
                project = os.environ.get("WANDB_PROJECT", "pgd")
                mode: Any = wandb_mode()
                (self.folder / "wandb").mkdir(parents=True, exist_ok=True)
                self._run = wandb.init(
                    dir=self.folder, project=project, mode=mode, settings=settings, reinit="create_new", **self.options
                )
                if mode == "online":
                    print(f"W&B: {self._run.url}")
            action(wandb, self._run)
        except Exception as error:
            self._off = self._failed = True
            warnings.warn(
                f"W&B failed and is switched off; results on disk are whole. Cause: {error}", PgdWarning, stacklevel=2
            )

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.send(lambda _, run: run.log({**metrics, **({} if step is None else {"step": step})}))

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        if params:
            self.send(lambda _, run: run.config.update(dict(params)))

    def log_once(self, marker: Path, action: Callable[[Any, Any], Any]) -> None:
        """A whole run, unless `marker` says that an earlier attempt has logged it."""
        if not (marker.exists() or self._off):
            self.send(action)
            self.finish()
            if not self._failed:
                write_whole(marker, "")

    def finish(self) -> None:
        if self._run is not None:
            self.send(lambda _, run: run.finish())
        self._run, self._off = None, True


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under keys joined by underscores, which W&B groups and filters by."""
    flat = {}
    for key, value in settings.items():
        flat.update(flatten(value, f"{prefix}{key}_") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat
