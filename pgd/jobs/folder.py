"""A run's folder: never overwritten by accident, and resumed only with the settings it began with."""

import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from pgd.errors import require
from pgd.reporting.tracking import flatten
from pgd.storage.files import write_whole
from pgd.storage.lock import sole_writer
from pgd.storage.presets import read_yaml


@dataclass
class RunFolder:
    """`results` are patterns of the files that are worth protecting, and `work` is what a new run clears.

    Finished results, and the `config.yaml` that made them, stay until the new run has its own to put in their place.
    """

    path: Path
    results: tuple[str, ...]
    work: tuple[str, ...]
    _checked: list[int] = field(default_factory=list, init=False)

    @property
    def unfinished(self) -> Path:
        """The settings of a run that has begun and not ended."""
        return self.path / "unfinished.yaml"

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    def check(
        self, config: dict[str, Any], resume: bool | None, overwrite: bool, may_change: Collection[str] = ()
    ) -> bool:
        """Refuse a run that would lose or mix results. True if it goes on from earlier work.

        `resume` is None for a command that cannot.
        """
        require(not self.path.is_file(), f"--out {self.path} is a file. Name a folder.")
        require(not (resume and overwrite), "Pass --resume or --overwrite, not both.")
        self._checked = self._stamp()
        record = self.unfinished if self.unfinished.exists() else self.config
        occupied = any(any(self.path.glob(pattern)) for pattern in self.results) or (
            record == self.config and record.exists()
        )
        if overwrite or not occupied:
            return False
        require(
            resume and record.exists(),
            f"{self.path} already holds results. "
            f"Pass --overwrite{'' if resume is None else ', --resume'} or another --out.",
        )
        old, new = (
            flatten({key: value for key, value in side.items() if key not in may_change})
            for side in (read_yaml(record), yaml.safe_load(yaml.safe_dump(config)))
        )
        # An option that a later release adds is no change.
        changed = [f"{key} was {old[key]!r}" for key in old if old[key] != new.get(key)]
        require(
            not changed,
            f"{self.path} was begun with other settings ({', '.join(changed[:3])[:200]}). "
            "Repeat them, choose another --out, or pass --overwrite and no --resume.",
        )
        return True

    @contextmanager
    def running(
        self, config: dict[str, Any], going_on: bool, first: bool = True, spent: Iterable[str] = ()
    ) -> Iterator[None]:
        """Hold the checked folder for one run, which is finished if the block ends without error. `spent` then goes.

        Of several ranks, the `first` does this for all.
        """
        if not first:
            yield
            return
        with sole_writer(self.path, self.path / ".lock"):
            require(self._checked == self._stamp(), f"Another run has just written {self.path}. Choose another --out.")
            if not going_on:
                self.remove(self.work)
            text = yaml.safe_dump(config, sort_keys=False)
            write_whole(self.unfinished, text)
            if not self.config.exists():
                write_whole(self.config, text)
            yield
            self.unfinished.replace(self.config)
            self.remove(spent)

    def remove(self, names: Iterable[str]) -> None:
        for path in (self.path / name for name in names):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

    def _stamp(self) -> list[int]:
        """Changes whenever a run begins or ends here."""
        try:
            return [path.stat().st_mtime_ns if path.exists() else 0 for path in (self.unfinished, self.config)]
        except FileNotFoundError:
            return []
