"""Tables with a row for each node and a column for each time, as COMSOL exports them."""

import re
from pathlib import Path

from pgd.data.archives.arrays import Array, Arrays
from pgd.data.tables import delimited
from pgd.data.tables.headings import role_of, split_case, without_unit
from pgd.data.tables.table import Text, check_size
from pgd.data.tables.text import decode

SEARCHED_BYTES = 1 << 16  # for the header: COMSOL's preamble names every expression


def is_sheet(path: Path) -> bool:
    """These are tables of readings too, so they are datasets only where a dataset is asked for."""
    with path.open("rb") as file:
        head = file.read(SEARCHED_BYTES)
    return b"\0" not in head and bool(re.search(rb"\s@\s[^=\n]+=|(?m:^%\s*Version\W+COMSOL)", head))


def arrays(path: Path) -> Arrays:
    """Each column is an array of one case. Those that lead, and name an axis, hold the positions."""

    def is_axis(heading: str) -> bool:
        return not split_case(heading) and (role_of(heading) in ("x", "y", "z") or heading.lower() == "r")

    check_size(path, path.stat().st_size)
    content = decode(path, path.read_bytes(), None)
    table = delimited.read(Text(path, content, lambda row: 2 * (len(row) > 1 and is_axis(row[0])), None))
    cells, length = table.load(()), re.search(r"(?m)^%\s*Length unit\W+(\w+)", content[:SEARCHED_BYTES])
    by_key: Arrays = {}
    for at, heading in enumerate(table.headings):
        values, (name, unit) = cells[at].to_numpy(float), without_unit(heading)
        if at < 3 and is_axis(heading):
            by_key["xyz"[at]] = Array.of(values, ("node",), units=unit or (length[1] if length else ""))
        else:
            key = name.replace("/", "_") + "".join(heading.partition("@")[1:])
            by_key[key] = Array.of(values[None], ("case", "node"), units=unit, invented_dims=True)
    return by_key
