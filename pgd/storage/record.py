"""Which files of a folder pgd wrote, and from which inputs."""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from pgd.storage.files import check_version, sha256, write_whole

RECORD = ".pgd-record"
FORMAT_VERSION = 1  # rises with each change that an earlier release would misread
ANY = "*"  # the fingerprint of a working file, which is pgd's whatever a crash has left of it
HASHED_BYTES = 2**28  # of all the inputs together, which takes under a second
FINGERPRINT_BYTES = 2**20  # read of each result: trades time against missing a late edit that keeps the size

_PARTS = ["parts/" + "[0-9]" * 7 + ".npz", "parts/prior.sha256"]
_PREDICTION = ["summary.json", "metrics.json", "predictions.h5", "report.html", "panels/[0-2].png", "wandb/logged"]
_TABLES = [f"{name}.{kind}" for name in ("errors", "checks", "cases") for kind in ("csv", "md")]
_TRAINING = ["prior.safetensors", "untrained.safetensors", "last.ckpt", "run_id.txt"]
_PLACEMENT = ["sensors.csv", "report.html", "expected_error.csv", "expected_error.md"]
UNRECORDED = [
    ("*.yaml", "cases_per_layout", "summary.json", _PREDICTION + _TABLES + _PARTS),
    ("*.yaml", "cases_per_layout", "unfinished.yaml", _PARTS),
    ("*.yaml", "checkpoint_seconds", "run_id.txt", _TRAINING),
    ("*.yaml", "candidates", "expected_error.csv", _PLACEMENT),
    ("*.yaml", "snapshot", "prior.safetensors", ["prior.safetensors"]),
    ("cells/*/*.yaml", "cases_per_layout", "cells", ["report.html", "results.csv", "results.md", "wandb/logged"]),
]
"""How to know a folder of a release that kept no record. For each command: where its settings lie, an option that is
its alone, a file that shows that the settings are no mere copy, and the files that it wrote.
"""
SETTINGS = ("config.yaml", "unfinished.yaml")


class Record:
    """A line of JSON with the digests of the `inputs`, then one for each file as it is written.

    Lines are appended before a file takes its place, so a killed run leaves no file that is not recorded.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / RECORD
        self.inputs: dict[str, str] | None = None
        self.files: dict[str, set[str]] = {}
        if not self.path.is_file():
            self.files = {name: {ANY} for name in _known_by_their_files(folder)}
            return
        for line in self.path.read_bytes().splitlines():
            with suppress(ValueError, TypeError, KeyError):  # a line that a kill cut short
                entry = json.loads(line)
                if isinstance(entry, dict):
                    check_version(self.path, entry["format_version"], FORMAT_VERSION)
                    self.inputs = entry["inputs"]
                elif not (Path(entry[0]).is_absolute() or ".." in Path(entry[0]).parts):
                    self.files.setdefault(entry[0], set()).add(entry[1])

    def owns(self, name: str) -> bool:
        """False for a result that the user has changed since."""
        marks, path = self.files.get(name, set()), self.folder / name
        if ANY in marks:
            return path.is_file() or path.is_symlink()
        return bool(marks) and path.is_file() and fingerprint(path) in marks

    def add(self, marks: Mapping[str, str]) -> None:
        if not self.path.exists():
            self.save()
        with self.path.open("a") as file:
            file.write("".join(f"\n{json.dumps(entry)}" for entry in marks.items()))
        for name, mark in marks.items():
            self.files.setdefault(name, set()).add(mark)

    def save(self) -> None:
        """Forgets the files that are gone."""
        self.files = {name: marks for name, marks in self.files.items() if os.path.lexists(self.folder / name)}
        entries = [(name, mark) for name, marks in self.files.items() for mark in sorted(marks)]
        header = {"format_version": FORMAT_VERSION, "inputs": self.inputs}
        write_whole(self.path, "\n".join(map(json.dumps, [header, *entries])))


def fingerprint(path: Path) -> str:
    with path.open("rb") as file:
        return f"{path.stat().st_size} {hashlib.sha256(file.read(FINGERPRINT_BYTES)).hexdigest()[:16]}"


def digests(inputs: Mapping[str, Path]) -> dict[str, str]:
    """Of each file or folder. The smallest files count by their contents, and the rest by size and time of change."""
    paths = {name: path.rglob("*") if path.is_dir() else [path] for name, path in inputs.items()}
    files = [(name, file, file.stat()) for name in inputs for file in paths[name] if file.is_file()]
    hashes, read = {name: hashlib.sha256() for name in inputs}, 0
    for name, file, status in sorted(files, key=lambda entry: (entry[2].st_size, entry[:2])):
        read += status.st_size
        content = _sha256(file.resolve(), status.st_ctime_ns) if read <= HASHED_BYTES else int(status.st_mtime)
        hashes[name].update(f"{file.relative_to(inputs[name])} {status.st_size} {content}".encode(errors="replace"))
    return {name: digest.hexdigest() for name, digest in hashes.items()}


@lru_cache(1024)
def _sha256(path: Path, changed_at: int) -> str:
    """The cells of a comparison share their inputs."""
    return sha256(path)


def _known_by_their_files(folder: Path) -> list[str]:
    patterns = []
    for place, option, witness, names in UNRECORDED:
        settings = (path for path in folder.glob(place) if path.name in SETTINGS and path.is_file())
        mark = f"\n{option}:".encode()
        if (folder / witness).exists() and any(mark in b"\n" + path.read_bytes() for path in settings):
            patterns += [*SETTINGS, *names]
    return [path.relative_to(folder).as_posix() for pattern in patterns for path in folder.glob(pattern)]
