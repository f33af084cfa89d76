"""From what a user gives as readings to cases on the prior's domain."""

from collections.abc import Mapping, Sequence
from typing import Any

from pgd.data.archives.foreign import parse_mapping
from pgd.data.sentinels import Gaps, Missing
from pgd.data.tables.columns import AXES, Vocabulary
from pgd.data.tables.flags import Good, parse_good
from pgd.data.tables.merging import SensorTable, merge, noises_of, sources_of
from pgd.data.tables.opening import read_table
from pgd.data.tables.placing import Footprint
from pgd.data.tables.reader import Reader, read_stations
from pgd.data.tables.timing import Reckoning
from pgd.domain import Domain
from pgd.domain.times import ORDERS, Steps
from pgd.errors import require, warn


def read_sensors(
    source: Any,
    fields: Sequence[str],
    grid: Domain,
    noise: Any = 0.0,
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    columns: str | Mapping[str, Any] | None = None,
    stations: Any = None,
    missing: Missing = None,
    units: Mapping[str, str] | None = None,
    sites: bool = False,
    footprint: Footprint = None,
    good: Good = None,
    dates: str | None = None,
    calendar: str | None = None,
    steps: Steps | None = None,
    runs: bool = False,
) -> SensorTable:
    """`source` is a table or an image, as a path or in memory, or a list of them.

    `noise` and `footprint` hold for readings that state none, and `noise` may have one value for each source. `units`,
    `calendar` and `steps` are the prior's. With `sites`, a table needs no values. With `runs`, a case is named
    `RUN at TIME`.
    """
    require(dates in (None, *ORDERS), f"--dates must be {' or '.join(ORDERS)}, not {dates}.")
    sources = sources_of(source)
    noises = noises_of(noise, len(sources))
    given = parse_mapping(dict(columns) if isinstance(columns, Mapping) else columns, "--columns") or {}
    known = None
    if stations is not None:
        theirs = {key: given.pop(key) for key in (*AXES, "station") if key in given}
        known = read_stations(stations, Vocabulary(fields, grid, theirs), encoding, decimal)
    vocabulary = Vocabulary(fields, grid, given, () if known is None else set(known.places.index), len(sources) > 1)
    reckoning = Reckoning(runs=True) if runs else Reckoning(calendar, dates, steps)
    reader = Reader(vocabulary, known, Gaps.parse(missing), parse_good(good), reckoning, units or {}, footprint, sites)
    tables = []
    for number, (one, sigma) in enumerate(zip(sources, noises, strict=True), 1):
        table = read_table(one, vocabulary, encoding, decimal)
        if table.source == "readings" and len(sources) > 1:
            table.source += f" {number}"
        tables.append(reader.read(table, sigma, decimal))
    merged = merge(tables)
    for warning in merged.warnings:
        warn(warning)
    return merged
