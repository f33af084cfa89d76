"""A run's folder: never overwritten by accident, and resumed only with the settings it began with."""

import shutil
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import yaml

from pgd.errors import require
from pgd.files import write_whole
from pgd.presets import read_yaml
from pgd.reporting.tracking import flatten


def claim(
    folder: Path,
    config: dict[str, Any],
    products: Iterable[str],
    resume: bool,
    overwrite: bool,
    may_change: Collection[str] = (),
) -> None:
    """Make `folder` ready for a run that writes `products`, and record its `config`."""
    require(not folder.is_file(), f"--out {folder} is a file. Name a folder.")
    require(not (resume and overwrite), "Pass --resume or --overwrite, not both.")
    record = folder / "config.yaml"
    present = [folder / name for name in products if (folder / name).exists()]
    config = yaml.safe_load(yaml.safe_dump(config))
    if resume and record.exists():
        old, new = (
            flatten({key: value for key, value in side.items() if key not in may_change})
            for side in (read_yaml(record), config)
        )
        # An option that a later release adds is no change.
        changed = [f"{key} was {old[key]!r}" for key in old if old[key] != new.get(key)]
        require(
            not changed,
            f"{folder} was begun with other settings ({', '.join(changed[:3])}). Repeat them, "
            "or pass --overwrite in place of --resume.",
        )
    elif overwrite:
        for path in present:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    else:
        other_run = record.exists() and read_yaml(record) != config
        require(
            not (present or other_run), f"{folder} already holds results. Pass --overwrite, --resume or another --out."
        )
    write_whole(record, yaml.safe_dump(config, sort_keys=False))
