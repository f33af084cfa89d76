"""A table with a column for each time, such as `T (K) @ t=0.5`, becomes one with a column of times."""

from collections.abc import Collection
from dataclasses import replace

import pandas as pd

from pgd.data.tables.headings import split_case, time_in
from pgd.data.tables.table import Table


def unpivot(table: Table, given: Collection[str]) -> Table:
    """Cases that differ in more than their time are named instead. A heading that is `given` picks a single column."""
    parts = {at: both for at, heading in enumerate(table.headings) if (both := split_case(heading))}
    names, cases = (list(dict.fromkeys(both[side] for both in parts.values())) for side in (0, 1))
    if len(cases) < 2 or any(map(split_case, given)):
        return table
    shared, times = [at for at in range(len(table.headings)) if at not in parts], list(map(time_in, cases))
    timed, place = all(times) and len(set(times)) == len(cases), {both: at for at, both in parts.items()}

    def load(kept: Collection[int]) -> pd.DataFrame:
        cells = table.load([at for new, at in enumerate(shared) if new in kept])
        blocks = [
            cells.reindex(columns=[*shared, *(place.get((name, case), -1) for name in names)])
            .set_axis(range(len(shared) + len(names)), axis=1)
            .assign(case=time if timed else case)
            for case, time in zip(cases, times, strict=True)
        ]
        return pd.concat(blocks).set_axis(range(len(headings)), axis=1)

    headings = [*(table.headings[at] for at in shared), *names, "time" if timed else "case"]
    attrs = {new: table.attrs[at] for new, at in enumerate(shared) if at in table.attrs}
    return replace(table, headings=headings, load=load, attrs=attrs)
