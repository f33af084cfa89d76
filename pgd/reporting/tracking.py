"""W&B runs that never prompt, and whose failure never stops the work. W&B's own settings decide where they go."""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pgd.errors import warn
from pgd.storage.files import announce, write_whole

INIT_SECONDS = 8  # trades the wait on a dead server against going offline on a slow one
FINISH_SECONDS = 120  # trades the wait at the exit against an unfinished upload
THEIR_NAMES = {"id": "run_id", "name": "run_name", "group": "run_group", "job_type": "run_job_type", "resume": "resume"}
"""Options of `wandb.init` that yield to the user's settings, such as WANDB_NAME, and the names of those settings."""


class Tracker:
    """One W&B run under `folder/wandb`, started on first use. `options` go to `wandb.init`.

    A command's further runs each have a `part`, which sets their ID and name apart from those that the user gives.
    As a context, it finishes the run, as failed if the block fails.
    """

    unreachable: set[tuple[str, Path]] = set()
    """The servers that have failed a folder's runs, so that a comparison waits and warns only once."""

    def __init__(self, folder: Path, part: str = "", **options: Any) -> None:
        self.folder, self.part, self.options = Path(os.environ.get("WANDB_DIR") or folder), part, options
        self._run: Any = None
        # In a sweep W&B gives every run the trial's ID, and a further run would replace the trial's scores.
        self._off = os.environ.get("WANDB_MODE") == "disabled" or bool(part and os.environ.get("WANDB_SWEEP_ID"))
        self._failed = False

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, *_: Any) -> None:
        self.finish(failed=kind is not None)

    def send(self, action: Callable[[Any, Any], Any]) -> None:
        """Call `action(wandb, run)`. After any failure, warn once and do nothing more."""
        if self._off:
            return
        try:
            import wandb

            if not self._run:
                self._run = self._start(wandb)
                self._announce_files()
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

    def finish(self, failed: bool = False) -> None:
        if self._run is not None:
            self._off = False
            self.send(lambda _, run: run.finish(exit_code=int(failed or self._failed)))
            self._announce_files()
        self._run, self._off = None, True

    def _announce_files(self) -> None:
        """W&B writes them itself, and the run's folder must know them for pgd's."""
        if self._run:
            for path in Path(self._run.settings.sync_dir).rglob("*"):
                announce(path, path)

    def print_sync_hint(self) -> None:
        if any(self.folder.glob("wandb/offline-run-*")):
            print(f"W&B is offline. To upload: wandb login && wandb sync {self.folder}/wandb/offline-run-*")

    def _start(self, wandb: Any) -> Any:
        theirs = wandb.setup().settings
        if theirs.mode == "disabled":
            return None
        ours = {"silent": True, "console": "off", "x_disable_stats": True, "finish_timeout_raises": True}
        ours["symlink"] = False  # or W&B replaces wandb/debug.log and others, which may be the user's
        timeouts = {"init_timeout": INIT_SECONDS, "finish_timeout": FINISH_SECONDS}
        ours |= {key: seconds for key, seconds in timeouts.items() if key not in theirs.model_fields_set}
        options = {"dir": self.folder, "project": theirs.project or "pgd", "reinit": "create_new", **self.options}
        options |= {key: getattr(theirs, name) for key, name in THEIR_NAMES.items() if getattr(theirs, name)}
        options["tags"] = list(dict.fromkeys([*filter(None, options.get("tags", ())), *(theirs.run_tags or ())]))
        if self.part and theirs.run_id:
            options["id"] += f"-{hashlib.sha256(self.part.encode()).hexdigest()[:8]}"
        if self.part and theirs.run_name:
            options["name"] += f" {self.part}"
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
                outcome = f"so the run is kept offline. Cause: {' '.join(str(error).split())[:150]}"
                warn(f"W&B at {theirs.base_url} refused or cannot be reached, {outcome}")
        return wandb.init(mode="offline", settings=settings, **options)


def _quietly_logged_in(wandb: Any, settings: Any) -> bool:
    """W&B prints its own errors unless it is silent, and ours is to be the one warning."""
    silent, settings.silent = settings.silent, True
    try:
        return wandb.login(prompt=False, verify=False)
    finally:
        settings.silent = silent


def inside_the_run(run: Any, table: Any, key: str) -> Any:
    """What to log for a table. W&B stages one in the user's home and records that path, so that an offline run could
    not be synced from elsewhere. Offline, it is saved among the run's own files, as W&B stores tables there.
    """
    if not run.offline:
        return table
    content = json.dumps({"columns": table.columns, "data": table.data}).encode()
    digest = hashlib.sha256(content).hexdigest()
    name = f"media/table/{re.sub(r'[^A-Za-z0-9/]', '_', key)}_{digest[:20]}.table.json"
    write_whole(Path(run.dir, name), content)
    run.save(Path(run.dir, name), base_path=run.dir, policy="now")
    sizes = {"size": len(content), "ncols": len(table.columns), "nrows": len(table.data)}
    return {"_type": "table-file", "path": name, "sha256": digest, **sizes}


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under keys joined by underscores, which W&B groups and filters by."""
    flat = {}
    for key, value in settings.items():
        flat.update(flatten(value, f"{prefix}{key}_") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat
