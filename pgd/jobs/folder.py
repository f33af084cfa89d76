"""A run's folder. Only what pgd wrote there is replaced, and a run goes on only with the settings and inputs it had."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from pgd.commands.common import NO_SENSORS
from pgd.data.archives.containers.indexes import members
from pgd.data.archives.shards import expand
from pgd.errors import listed, require
from pgd.reporting.tracking import flatten
from pgd.storage.files import WATCHERS, write_whole
from pgd.storage.lock import sole_writer
from pgd.storage.presets import find_prior, read_yaml
from pgd.storage.record import ANY, RECORD, SETTINGS, Record, digests, fingerprint


@dataclass
class RunFolder:
    """`results` are patterns of the files that show earlier work, and `work` names what a new run clears.

    `writes` names the files that the run may write, so that one in the way is met before the work. `inputs` are the
    files that it reads, by the user's names for them, and `presets` its --config files.
    Finished results, and the `config.yaml` that made them, stay until the new run has its own to put in their place.
    """

    path: Path
    results: tuple[str, ...]
    work: tuple[str, ...]
    writes: Collection[str] = ()
    inputs: dict[str, Path] = field(default_factory=dict)
    presets: Collection[Any] = ()

    def __post_init__(self) -> None:
        self.config, self.unfinished = (self.path / name for name in SETTINGS)
        self.record, self._overwrite, self._checked = Record(self.path), False, list[int]()

    @property
    def finished(self) -> bool:
        return self.config.exists() and not self.unfinished.exists()

    def check(
        self, config: dict[str, Any], resume: bool | None, overwrite: bool, may_change: Collection[str] = ()
    ) -> bool:
        """Refuse a run that would lose or mix results. True if it goes on from earlier work.

        `resume` is None for a command that cannot. With both, the same run goes on and any other is replaced.
        """
        require(not self.path.is_file(), f"--out {self.path} is a file. Name a folder.")
        self._checked, self._overwrite = self._stamp(), overwrite
        names = [*SETTINGS, *self.writes]
        present = [name for name in names if os.path.lexists(self.path / name)]
        self.record = Record(self.path)  # only now, as the first rank may be writing
        for name in present:
            self._allow(name)
        for folder in {self.path / parent for name in names for parent in Path(name).parents}:
            require(folder.is_dir() or not os.path.lexists(folder), f"{folder} is in the way. Choose another --out.")
        earlier = (path for pattern in self.results for path in self.path.glob(pattern))
        if not (self.finished or any(map(self._is_result, earlier))):
            return False
        stored = self.config if self.finished else self.unfinished
        if resume and stored.exists():
            obstacle = self._difference(read_yaml(stored), config, may_change)
        else:
            flags = "--overwrite" if resume is None else "--overwrite, --resume"
            obstacle = f"{self.path} already holds results. Pass {flags} or another --out."
        require(overwrite or not obstacle, obstacle)
        return not obstacle

    def _difference(self, stored: dict[str, Any], config: dict[str, Any], may_change: Collection[str]) -> str:
        """Why a run with this `config` is not the one that was begun here; empty if it is."""
        old, new = (
            flatten({key: value for key, value in side.items() if key not in may_change})
            for side in (stored, yaml.safe_load(yaml.safe_dump(config)))
        )
        remedy = "choose another --out, or pass --overwrite."
        # An option that a later release adds is no change.
        if changed := [f"{key} was {old[key]!r}" for key in old if old[key] != new.get(key)]:
            return f"{self.path} was begun with other settings ({listed(changed, 3)[:200]}). Repeat them, {remedy}"
        if (before := self.record.inputs) is not None:
            now = digests(self.inputs)
            if changed := [name for name in before | now if before.get(name) != now.get(name)]:
                return f"{listed(changed, 3)} changed since {self.path} was begun. Restore it, {remedy}"
        return ""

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
        with sole_writer(self.path, self.path / ".pgd-lock"), self.writing():
            require(self._checked == self._stamp(), f"Another run has just written {self.path}. Choose another --out.")
            working = [name for name in self.writes if _within(name, self.work)]
            if not going_on:
                self.record.files |= {name: {ANY} for name in working}  # `check` has let this run replace them
                self.remove(self.work)
            self.record.add(dict.fromkeys(SETTINGS, ANY))
            # First, or earlier results could pass for those of the new inputs.
            write_whole(self.unfinished, text := yaml.safe_dump(config, sort_keys=False))
            self.record.inputs = digests(self.inputs)
            self.record.save()
            self.record.add(dict.fromkeys([*SETTINGS, *working], ANY))  # also for the ranks that keep no record
            if not self.config.exists():
                write_whole(self.config, text)
            yield
            self.unfinished.replace(self.config)
            self.remove(spent)
            self.record.save()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Within it, every file that pgd puts into the folder is first allowed and recorded."""
        WATCHERS.append(self._watch)
        try:
            yield
        finally:
            WATCHERS.pop()

    def remove(self, names: Iterable[str], but: Collection[Path] = ()) -> None:
        """Those of pgd's files that have one of the names or lie under it, and the folders that this empties."""
        names = tuple(names)
        for name in sorted((name for name in self.record.files if _within(name, names)), reverse=True):
            if self.path / name not in but and self.record.owns(name) and not self._is_input(name):
                (self.path / name).unlink()
            for folder in (Path(name), *Path(name).parents[:-1]):
                with suppress(OSError):
                    (self.path / folder).rmdir()

    def clear(self) -> None:
        """Removes all that pgd wrote, and the folder too if nothing else is in it."""
        self.remove(["."])
        self.record.path.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def _watch(self, path: Path, content: Path) -> bool:
        path, folder = (Path(os.path.abspath(side)) for side in (path, self.path))
        if not path.is_relative_to(folder):
            return False
        name = path.relative_to(folder).as_posix()
        if name != RECORD and ANY not in self.record.files.get(name, ()):
            in_place = os.path.abspath(content) == str(path)
            if os.path.lexists(path) and not in_place:
                self._allow(name)
            self.record.add({name: ANY if in_place or _within(name, self.work) else fingerprint(content)})
        return True

    def _allow(self, name: str) -> None:
        """Refuses unless the run may replace this existing file."""
        path = self.path / name
        require(not self._is_input(name), f"{path} is an input, and the run would replace it. Choose another --out.")
        require(not path.is_dir(), f"{path} is in the way. Choose another --out.")
        require(
            self._overwrite or self.record.owns(name),
            f"The run would replace {path}, which pgd did not write or which has been edited. "
            "Move it, choose another --out, or pass --overwrite.",
        )

    def _is_result(self, path: Path) -> bool:
        """A comparison's cells keep their own records."""
        return self.record.owns(path.relative_to(self.path).as_posix()) or Record(path.parent).owns(path.name)

    def _is_input(self, name: str) -> bool:
        """A run's own config.yaml may repeat it in place."""
        path, presets = self.path / name, () if self.record.owns(name) else self.presets
        return path.exists() and any(os.path.samefile(path, other) for other in (*self.inputs.values(), *presets))

    def _stamp(self) -> list[int]:
        """Changes whenever a run begins or ends here."""
        try:
            return [path.stat().st_mtime_ns if path.exists() else 0 for path in (self.unfinished, self.config)]
        except FileNotFoundError:
            return []


def named_files(config: dict[str, Any]) -> dict[str, Path]:
    """The files that a command's options name."""
    files: dict[str, Path] = {}
    for key, given in config.items():
        values = [value for value in (given if isinstance(given, list) else [given]) if isinstance(value, str)]
        if key == "prior":
            files |= {value: find_prior(value) for value in values}
        elif values and key in ("data", "validation", "sensors") and given != NO_SENSORS:
            paths = expand(values)
            with suppress(OSError, ValueError, SyntaxError):  # the reader says what is wrong with an index
                paths += [member for path in paths for member in members(path)]
            paths += [path.with_suffix(".h5") for path in paths if path.suffix.lower() in (".xdmf", ".xmf")]  # values
            files |= {str(path): path for path in paths if path.exists()}
        else:
            files |= {
                name: Path(name) for value in values for name in (value, *value.split(",")) if os.path.isfile(name)
            }
    return files


def _within(name: str, places: Iterable[str]) -> bool:
    return any(place in (name, ".") or name.startswith(f"{place}/") for place in places)
