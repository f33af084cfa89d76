"""Arrow streams, as Hugging Face's `datasets` saves them. Each row is a case, and each column of numbers an array."""

from pathlib import Path
from typing import Any

from pgd.data.archives.arrays import Array, Arrays, stacked
from pgd.errors import require

SUFFIXES = (".arrow",)
UNEVEN = "The rows of {} differ in shape, or there are none. Save cases on one grid."


def opens(path: Path, head: bytes) -> bool:
    """The caches in such a folder hold other versions of its rows."""
    return head.startswith(b"\xff" * 4) and path.suffix.lower() in SUFFIXES and not path.name.startswith("cache-")


def arrays(path: Path) -> Arrays:
    """The file is mapped, so a row is read only when it is needed."""
    import pyarrow.ipc

    with pyarrow.memory_map(str(path)) as file:
        table = pyarrow.ipc.open_stream(file).read_all()
    rows = {key: [row for chunk in table[key].chunks for row in _rows(path, chunk)] for key in table.column_names}
    require(all(len({row.shape for row in column}) == 1 for column in rows.values()), UNEVEN.format(path))
    return {key: stacked(column) for key, column in rows.items() if column[0].real}


def _rows(path: Path, values: Any) -> list[Array]:
    """Lists within lists are the axes. A tensor is one list, and its type has the shape."""
    shape, tensor = [len(values)], getattr(values.type, "shape", ())
    while hasattr(values := getattr(values, "storage", values), "value_lengths"):
        require(len(lengths := values.value_lengths().unique()) == 1, UNEVEN.format(path))
        values, shape = values.flatten(), [*shape, lengths[0].as_py()]
    return list(map(Array.of, values.to_numpy(zero_copy_only=False).reshape(shape[0], *(tensor or shape[1:]))))
