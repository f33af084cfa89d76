"""Streams cases into a dataset file, so that a killed run can go on.

HDF5 lays the file out once. Cases are then written straight to their byte offsets, so no interruption can
damage its structure, and a side file records how many are safely on disk.
"""

import json
import os
import shutil
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from tqdm import tqdm

from data_gen.cases import CaseGenerator
from pgd.data.archives.native import FORMAT_VERSION
from pgd.errors import require
from pgd.pdes import Fields
from pgd.pdes.evolution import snapshot_times
from pgd.storage import hdf5
from pgd.storage.files import write_whole
from pgd.storage.lock import sole_writer
from pgd.storage.record import fingerprint

SAVE_EVERY_SECONDS = 5.0


def write_dataset(
    generator: CaseGenerator, cases: range, path: Path, resume: bool = False, overwrite: bool = False
) -> None:
    partial, record = (path.with_name(f"{path.name}.{suffix}") for suffix in ("partial", "progress"))
    attributes = _attributes(generator, cases)
    require(not path.is_dir(), f"--out {path} is a folder. Name a file, such as {path / 'train.h5'}.")
    progress = _read_progress(record)
    if resume and path.exists() and not overwrite and not (progress and partial.exists()):
        with hdf5.open_to_read(path) as file:
            same = all(np.array_equal(file.attrs.get(key), value) for key, value in attributes.items())
        require(same, f"{path} exists and was made with other settings. Pass --overwrite or choose another --out.")
        if progress:
            record.unlink()
        return
    with sole_writer(path, path.with_name(f".{path.name}.pgd-lock")):
        progress, replaced = _read_progress(record), fingerprint(path) if path.exists() else None
        started = progress.get("offsets") and partial.exists()
        allowed = resume and started and progress.get("replaces", replaced) == replaced
        require(overwrite or allowed or not replaced, f"{path} exists. Pass --overwrite to replace it.")
        for other in () if overwrite or progress else (partial, record):
            require(
                not other.exists(), f"{other} is in the way, and pgd did not write it. Move it, or pass --overwrite."
            )
        require(
            overwrite or resume or not started, f"{partial} is unfinished. Pass --resume, or --overwrite to start anew."
        )

        if resume and started:
            require(
                progress["attributes"] == attributes,
                f"{partial} was begun with other settings. Repeat them, or drop --resume and pass --overwrite.",
            )
        else:
            example = next(generator.batches(cases.start, cases.start + 1))
            progress = {"attributes": attributes, "offsets": {}, "done": 0, "replaces": replaced}
            write_whole(record, json.dumps(progress))  # first, as it vouches for the partial file
            progress["offsets"] = _lay_out(partial, generator, cases, example, attributes)
            write_whole(record, json.dumps(progress))
        _fill(partial, record, progress, generator, cases)
        partial.replace(path)
        record.unlink()


def _read_progress(record: Path) -> dict[str, Any]:
    """Empty unless pgd wrote the file."""
    with suppress(OSError, ValueError):
        content = json.loads(record.read_bytes())
        if isinstance(content, dict) and {"attributes", "offsets", "done"} <= content.keys():
            return content
    return {}


def _attributes(generator: CaseGenerator, cases: range) -> dict[str, Any]:
    problem = generator.problem
    return {
        **problem.constants,
        "format_version": FORMAT_VERSION,
        "problem": problem.name,
        "constants": json.dumps(problem.constants),
        "recipe": json.dumps(generator.settings),
        "seed": generator.seed,
        "first_case": cases.start,
        "cases": len(cases),
        "resolution": list(problem.grid.shape),
        "has_snapshots": int(generator.snapshots),
    }


def _lay_out(
    path: Path, generator: CaseGenerator, cases: range, example: Fields, attributes: dict[str, Any]
) -> dict[str, int]:
    """Create every array at its full size, and return where each starts in the file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    needed, free = len(cases) * sum(array.nbytes for array in example.values()), shutil.disk_usage(path.parent).free
    require(
        needed < free,
        f"The dataset needs {needed / 1e6:.0f} MB and the disk has {free / 1e6:.0f} MB free. "
        "Free some space or lower --samples.",
    )
    offsets = {}
    with hdf5.create(path) as file:
        file.attrs.update(attributes)
        hdf5.add_coordinate(file, "case", np.array(cases))
        for axis, name in enumerate("xy"):
            hdf5.add_coordinate(file, name, generator.problem.grid.axis(axis).numpy())
        for name, array in example.items():
            allocate_now = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            allocate_now.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dimensions = _dimensions(file, name, array.shape[1:], generator)
            offsets[name] = hdf5.add_array(
                file, name, dimensions, "<f4", dcpl=allocate_now, fill_time="never"
            ).id.get_offset()
    return offsets


def _dimensions(file: h5py.File, name: str, shape: tuple[int, ...], generator: CaseGenerator) -> list[str]:
    group, _, leaf = name.rpartition("/")
    if group == "parameters":
        names = [f"{leaf}_{axis}" for axis in range(len(shape))]
        for dimension, size in zip(names, shape, strict=True):
            hdf5.add_coordinate(file, dimension, np.arange(size))
        return ["case", *names]
    if group == "history":
        if "earlier" not in file:
            hdf5.add_coordinate(file, "earlier", np.arange(-shape[0], 0))
        return ["case", "earlier", "x", "y"]
    if group == "snapshots":
        if "time" not in file:
            hdf5.add_coordinate(file, "time", snapshot_times(generator.problem).numpy())
        return ["case", "time", "x", "y"]
    return ["case", "x", "y"]


def _fill(path: Path, record: Path, progress: dict[str, Any], generator: CaseGenerator, cases: range) -> None:
    saved_at = float("-inf")
    bar = tqdm(total=len(cases), initial=progress["done"], unit="case", desc=generator.problem.name, mininterval=1)
    with bar, path.open("rb+") as file:
        for batch in generator.batches(cases.start + progress["done"], cases.stop):
            for name, array in batch.items():
                file.seek(progress["offsets"][name] + progress["done"] * array[0].nbytes)
                file.write(array.numpy().astype("<f4", copy=False).tobytes())
            progress["done"] += len(array)
            bar.update(len(array))
            if time.monotonic() - saved_at > SAVE_EVERY_SECONDS or progress["done"] == len(cases):
                file.flush()
                os.fsync(file.fileno())
                write_whole(record, json.dumps(progress))
                saved_at = time.monotonic()
