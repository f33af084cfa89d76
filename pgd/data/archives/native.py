"""pgd's own HDF5 datasets."""

from pathlib import Path

import h5py
import numpy as np

from pgd.data.archives.source import Source
from pgd.errors import PgdError, require
from pgd.pdes import built_in
from pgd.storage.files import check_version
from pgd.storage.hdf5 import open_to_read
from pgd.storage.presets import problem_names, problem_preset

FORMAT_VERSION = 1  # rises with each change that an earlier release would misread


def is_native(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with open_to_read(path) as file:
        problem, version = str(file.attrs.get("problem")), file.attrs.get("format_version")
        predicted = "mean" in file and "observations" in file
    require(
        not predicted,
        f"{path} holds a prediction's results, and is no dataset. Pass the data that it was made from, or choose "
        "arrays of it, as in --fields u=mean/u.",
    )
    if isinstance(version, np.integer) and problem != "None":  # other formats have a format_version too
        check_version(path, int(version), FORMAT_VERSION)
    return problem in problem_names()


def read_native(path: Path) -> Source:
    file = open_to_read(path)
    name = str(file.attrs["problem"])
    constants = {key: file.attrs[key].item() for key in problem_preset(name)["constants"] if key in file.attrs}
    arrays = {key: array for key, array in file.items() if getattr(array, "ndim", 0) == 3}
    shapes = {array.shape for array in arrays.values()}
    require(len(shapes) == 1, f"{path} must hold fields of one shape (case, x, y), and holds {sorted(shapes)}.")
    cases, *shape = shapes.pop()
    problem = built_in(name, (shape[0], shape[1]), **constants)
    missing = [key for key in problem.fields if key not in arrays]
    require(not missing, f"{path} lacks {', '.join(missing)}, which {name} needs.")
    history = {key: file[f"history/{key}"] for key in problem.inputs if f"history/{key}" in file}
    for key, array in history.items():
        if (len(array), *array.shape[2:]) != (cases, *shape):
            raise PgdError(f"history/{key} in {path} must be (case, earlier, x, y).")
    return Source(
        path,
        cases,
        problem.grid,
        fields={key: arrays[key].__getitem__ for key in problem.fields},
        parameters={key: array.__getitem__ for key, array in file.get("parameters", {}).items()},
        problem=name,
        constants=problem.constants,
        seed=int(file.attrs["seed"]) if "seed" in file.attrs else None,
        first_case=int(file.attrs.get("first_case", 0)),
        history={key: array.__getitem__ for key, array in history.items()},
        history_length=min((array.shape[1] for array in history.values()), default=0),
    )
