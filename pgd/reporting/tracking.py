"""W&B runs that never prompt, and whose failure never stops the work. W&B's own settings decide where they go."""

import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pgd.errors import warn
from pgd.storage.files import write_whole

INIT_SECONDS, FINISH_SECONDS = 8, 120


class Tracker:
    """One W&B run under `folder/wandb`, started on first use. `options` go to `wandb.init`."""

    unreachable: set[tuple[str, Path]] = set()
    """The servers that have failed a folder's runs, so that a comparison waits and warns only once."""

    def __init__(self, folder: Path, **options: Any) -> None:
        self.folder, self.options = folder, options
        self._run: Any = None
        self._off, self._failed = os.environ.get("WANDB_MODE") == "disabled", False

    def send(self, action: Callable[[Any, Any], Any]) -> None:
        """Call `action(wandb, run)`. After any failure, warn once and do nothing more."""
        if self._off:
            return
        try:
            import wandb

            self._run = self._run or self._start(wandb)
            if self._run:
                action(wandb, self._run)
            self._off = not self._run
        except Exception as error:
            self._off = self._failed = True
            warn(f"W&B failed and is switched off; results on disk are whole. Cause: {error}")

    def log_once(self, marker: Path, action: Callable[[Any, Any], Any]) -> None:
        """A whole run, unless `marker` says that an earlier attempt has logged it."""
        if not (marker.exists() or self._off):
            self.send(action)
            logged = bool(self._run)
            self.finish()
            if logged and not self._failed:
                write_whole(marker, "")

    def finish(self) -> None:
        if self._run is not None:
            self.send(lambda _, run: run.finish())
        self._run, self._off = None, True

    def print_sync_hint(self) -> None:
        if any(self.folder.glob("wandb/offline-run-*")):
            print(f"W&B is offline. To upload: wandb login && wandb sync {self.folder}/wandb/offline-run-*")

    def _start(self, wandb: Any) -> Any:
        theirs = wandb.setup().settings
        if theirs.mode == "disabled":
            return None
        given = theirs.model_fields_set
        ours = {"silent": True, "console": "off", "x_disable_stats": True}
        ours |= {
            key: value
            for key, value in (("init_timeout", INIT_SECONDS), ("finish_timeout", FINISH_SECONDS))
            if key not in given
        }
        options = {"dir": self.folder, "project": theirs.project or "pgd", "reinit": "create_new", **self.options}
        (self.folder / "wandb").mkdir(parents=True, exist_ok=True)
        settings, server = wandb.Settings(**ours), (theirs.base_url, self.folder)
        if theirs.mode not in ("offline", "dryrun") and server not in self.unreachable:
            earlier = set(self.folder.glob("wandb/run-*"))
            try:
                if wandb.run is not None or _quietly_logged_in(wandb, theirs):
                    run = wandb.init(settings=settings, **options)
                    print(f"W&B: {run.url}")
                    return run
            except wandb.Error as error:
                self.unreachable.add(server)
                for path in set(self.folder.glob("wandb/run-*")) - earlier:
                    shutil.rmtree(path, ignore_errors=True)
                cause = " ".join(str(error).split())[:150]
                warn(
                    f"W&B at {theirs.base_url} refused or cannot be reached, so the run is kept offline. Cause: {cause}"
                )
        return wandb.init(mode="offline", settings=settings, **{**options, "resume": None})


def _quietly_logged_in(wandb: Any, settings: Any) -> bool:
    """W&B prints its own errors unless it is silent, and ours is to be the one warning."""
    silent, settings.silent = settings.silent, True
    try:
        return wandb.login(prompt=False, verify=False)
    finally:
        settings.silent = silent


def inside_the_run(run: Any, table: Any, key: str) -> Any:
    """W&B stages a table in the user's home and records that path. Offline, it goes among the run's own files."""
    if run.offline:
        table.bind_to_run(run, key, 0)
    return table


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under keys joined by underscores, which W&B groups and filters by."""
    flat = {}
    for key, value in settings.items():
        flat.update(flatten(value, f"{prefix}{key}_") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat
