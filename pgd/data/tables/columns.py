"""What each column of a sensor table means."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from pgd.data.tables.headings import is_geographic, role_of, without_unit
from pgd.data.tables.table import Table
from pgd.errors import PgdError, listed, require

WORDS = {
    "field": "field",
    "value": "value",
    "sigma": "sigma",
    "footprint_x": r"footprint[ _.-]?d?x",
    "footprint_y": r"footprint[ _.-]?d?y",
    "case": "case",
    "station": r"(station|site|sensor|probe|buoy|well)[ _]?(id|name|no)?|id|name",
    "mask": r"mask(ed)?|(is[ _]?)?(in)?valid|vtkvalidpointmask|typevector|chc",
    "time": r"year|month|day|hour|minute",
}
ROLES = ("x", "y", "z", *WORDS)
FOOTPRINT = ("footprint_x", "footprint_y")


def match_field(name: str, fields: Sequence[str]) -> str:
    """The field of that name, in any letter case if only one fits; otherwise empty."""
    fitting = [own for own in fields if own == name] or [own for own in fields if own.lower() == name.lower()]
    return fitting[0] if len(fitting) == 1 else ""


def role_in_table(heading: str) -> str | None:
    bare = without_unit(heading)[0]
    word = next((role for role, pattern in WORDS.items() if re.fullmatch(pattern, bare.lower())), None)
    role = role_of(heading)
    # A capital T is a temperature, and a sample is more often a row than a case.
    return word or (role if role != "case" and bare != "T" else None)


@dataclass
class Columns:
    """Positions in the table. Several columns together may give the time."""

    roles: dict[str, int] = field(default_factory=dict)
    fields: dict[str, int] = field(default_factory=dict)
    time: list[int] = field(default_factory=list)
    stations: dict[str, int] = field(default_factory=dict)

    def used(self) -> set[int]:
        return {*self.roles.values(), *self.fields.values(), *self.time, *self.stations.values()}


@dataclass
class Vocabulary:
    """What headings may name. `given` maps roles and fields to headings as written; an empty one means no column."""

    fields: Sequence[str]
    given: Mapping[str, str] = field(default_factory=dict)
    stations: Collection[str] = ()
    spherical: bool = False

    def __post_init__(self) -> None:
        self.given = {match_field(key, self.fields) or key.lower(): name for key, name in self.given.items()}
        for key in self.given:
            require(
                key in self.fields or key in ROLES,
                f"--columns has {key!r}, which is neither a field ({', '.join(self.fields)}) nor one of "
                f"{', '.join(ROLES)}.",
            )

    def rate(self, headings: list[str]) -> int:
        """1 for a row that names the places, and 2 if it names values too."""
        if len(headings) > 1 and any(name in self.stations and not name.isdigit() for name in headings[2:]):
            return 2
        written = {spelling for name in headings for spelling in (name.lower(), without_unit(name)[0].lower())}
        named = {key for key, name in self.given.items() if name.lower() in written and not name.isdigit()}
        named |= {role_in_table(name) or "" for name in headings[:200]}
        if self.stations and named & {"time", "case"} and any(name in self.stations for name in headings):
            return 2
        if not ({"x", "y"} <= named or (self.stations and "station" in named)):
            return 0
        return 1 + any(name.lower() in written or name in named for name in (*self.fields, "value"))

    def assign(self, table: Table) -> Columns:
        headings, columns = table.headings, Columns()
        for key, name in self.given.items():
            if name and key == "time" and key not in self.fields:
                columns.time = [_find(table, key, name)]
            elif name:
                (columns.fields if key in self.fields else columns.roles)[key] = _find(table, key, name)
        taken = columns.used()
        columns.stations = {name: at for at, name in enumerate(headings) if name in self.stations and at not in taken}
        require(
            len(columns.stations) == sum(name in columns.stations for name in headings),
            f"{table.source}, row {table.header_row}: a station appears twice. Keep one.",
        )
        roles = {at: role_in_table(name) for at, name in enumerate(headings) if at not in columns.used()}
        if not {"field", "value"} <= {*roles.values(), *columns.roles} and not columns.stations:
            for name in self.fields:
                self._take(table, columns.fields, name, self._field_ranks(headings, roles, name))
        roles = {at: role for at, role in roles.items() if at not in columns.used()}
        for role in ROLES:
            found = [at for at, own in roles.items() if own == role and role not in self.given]
            if role == "time":
                columns.time += found
            elif role in ("z", "station", "mask"):
                self._take(table, columns.roles, role, {at: at for at in found})
            else:
                self._take(table, columns.roles, role, {at: self._place_rank(headings[at]) for at in found})
        return columns

    def _field_ranks(self, headings: list[str], roles: dict[int, str | None], name: str) -> dict[int, int]:
        """A heading with a unit yields to one without, and one in another letter case to another meaning."""
        ranks = {}
        for at, role in roles.items():
            for rank, spelling in enumerate((headings[at], without_unit(headings[at])[0])):
                if match_field(spelling, self.fields) == name and at not in ranks:
                    ranks[at] = (rank and headings[at][-1] not in ")]") + 2 * bool(role and spelling != name)
        return ranks

    def _place_rank(self, heading: str) -> int:
        bare = without_unit(heading)[0]
        return 0 if self.spherical and is_geographic(heading) else 1 if len(bare) == 1 else 2

    def _take(self, table: Table, target: dict[str, int], name: str, ranks: dict[int, int]) -> None:
        best = [at for at, rank in ranks.items() if rank == min(ranks.values())]
        if best and name not in self.given:
            require(
                len(best) == 1,
                f"{table.source}, row {table.header_row}: the column {name} appears twice "
                f"({listed([table.headings[at] for at in best])}). Keep one, or choose with --columns.",
            )
            target[name] = best[0]


def _find(table: Table, key: str, name: str) -> int:
    """By the heading as written, in any letter case, without its unit, or by its number."""
    for spell in (str, str.lower, lambda heading: without_unit(heading)[0].lower()):
        if found := [at for at, heading in enumerate(table.headings) if spell(heading) == spell(name)]:
            require(len(found) == 1, f"{table.source} has several columns {name!r}. Give --columns its number.")
            return found[0]
    if name.isdigit() and 1 <= int(name) <= len(table.headings):
        return int(name) - 1
    raise PgdError(f"--columns {key}={name}: {table.source} has no such column. It has {listed(table.headings, 12)}.")
