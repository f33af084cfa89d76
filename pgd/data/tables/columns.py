"""What each column of a sensor table means."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from pgd.data.tables.headings import is_geographic, role_of, without_unit
from pgd.data.tables.table import Table
from pgd.data.tables.timing import date_parts
from pgd.domain import Domain
from pgd.errors import listed, require

AXES = ("x", "y", "z")
FOOTPRINT = tuple(f"footprint_{axis}" for axis in AXES)
WORDS = {
    "field": "field",
    "value": "value",
    "sigma": "sigma",
    **{f"footprint_{axis}": rf"footprint[ _.-]?d?{axis}" for axis in AXES},
    "unit": r"units?|uom",
    "case": "case",
    "station": r"(station|site|sensor|probe|buoy|well|gauge|platform|stn)[ _]?(id|name|no|number|code)?|sta?id|id|name",
    "mask": r"mask(ed)?|(is[ _]?)?(in)?valid|vtkvalidpointmask|typevector|chc",
    "time": r"year|month|day|hour|minute|yyyy.?mm(.?dd.*)?",
}
ROLES = (*AXES, *WORDS, "flag")


def match_field(name: str, fields: Sequence[str]) -> str:
    """The field of that name, in any letter case if only one fits; otherwise empty."""
    fitting = [name] if name in fields else [other for other in fields if other.lower() == name.lower()]
    return fitting[0] if len(fitting) == 1 else ""


def role_in_table(heading: str) -> str | None:
    bare = without_unit(heading)[0]
    word = next((role for role, pattern in WORDS.items() if re.fullmatch(pattern, bare.lower())), None)
    role = role_of(heading)
    # A capital T is a temperature, and a sample is more often a row than a case.
    return word or (role if role != "case" and bare != "T" else None)


@dataclass
class Columns:
    """Positions in the table. Several columns together may give the time, and several may hold quality flags."""

    roles: dict[str, int] = field(default_factory=dict)
    fields: dict[str, int] = field(default_factory=dict)
    time: list[int] = field(default_factory=list)
    stations: dict[str, int] = field(default_factory=dict)
    flags: list[int] = field(default_factory=list)

    @property
    def values(self) -> dict[str, int]:
        return {**self.fields, **self.stations, **({"value": self.roles["value"]} if "value" in self.roles else {})}

    def used(self) -> set[int]:
        return {*self.roles.values(), *self.fields.values(), *self.time, *self.stations.values(), *self.flags}


@dataclass
class Vocabulary:
    """What headings may name. `given` maps roles and fields to headings as written; an empty one means no column.

    Among several tables, a heading that is given need not be in each: they are then `optional`.
    """

    fields: Sequence[str]
    domain: Domain
    given: Mapping[str, str] = field(default_factory=dict)
    stations: Collection[str] = ()
    optional: bool = False

    def __post_init__(self) -> None:
        self.axes = AXES[: len(self.domain.names)]
        self.given = {match_field(key, self.fields) or key.lower(): name for key, name in self.given.items()}
        for key in self.given:
            require(
                key in self.fields or key in ROLES,
                f"--columns has {key!r}, which is neither a field ({', '.join(self.fields)}) nor one of "
                f"{', '.join(ROLES)}.",
            )
        namings = (self.domain.names, self.domain.own_names)
        self.axis_names = {name.lower(): axis for names in namings for name, axis in zip(names, AXES, strict=False)}

    def rate(self, headings: list[str]) -> int:
        """1 for a row that names the places, and 2 if it names values too."""
        if len(headings) > 1 and any(name in self.stations and not name.isdigit() for name in headings[2:]):
            return 2
        written = {spelling for name in headings for spelling in (name.lower(), without_unit(name)[0].lower())}
        named = {key for key, name in self.given.items() if name.lower() in written and not name.isdigit()}
        named |= {role_in_table(name) or "" for name in headings[:200]}
        named |= {axis for name, axis in self.axis_names.items() if name in written}
        if self.stations and named & {"time", "case"} and any(name in self.stations for name in headings):
            return 2
        if not (set(self.axes[:2]) <= named or (self.stations and "station" in named)):
            return 0
        return 1 + any(name.lower() in written or name in named for name in (*self.fields, "value"))

    def assign(self, table: Table) -> Columns:
        headings = table.headings
        columns, given = self._as_given(table)
        taken = columns.used()
        columns.stations = {name: at for at, name in enumerate(headings) if name in self.stations and at not in taken}
        require(
            len(columns.stations) == sum(name in columns.stations for name in headings),
            f"{table.source}, row {table.header_row}: a station appears twice. Keep one.",
        )
        roles = self._roles(table, columns)
        if not {"field", "value"} <= {*roles.values(), *columns.roles} and not columns.stations:
            for name in (name for name in self.fields if name not in given):
                _take(table, columns.fields, name, self._field_ranks(headings, roles, name))
        taken = columns.used()
        for role in (role for role in ROLES if role not in given):
            fitting = [at for at, meaning in roles.items() if meaning == role and at not in taken]
            fitting = [at for at in fitting if at in table.roles] or fitting
            if role == "time":
                columns.time += fitting
            elif role in ("station", "mask", "unit") or (role in AXES and role not in self.axes):
                _take(table, columns.roles, role, {at: at for at in fitting})
            else:
                _take(table, columns.roles, role, {at: self._place_rank(headings[at]) for at in fitting})
        return columns

    def _as_given(self, table: Table) -> tuple[Columns, set[str]]:
        """The columns that the user named, and the roles and fields that this settles."""
        columns, settled = Columns(), set()
        for key, name in self.given.items():
            at = _find(table, name) if name else None
            if name and at is None:
                has = listed(table.headings, 12)
                require(self.optional, f"--columns {key}={name}: {table.source} has no such column. It has {has}.")
                continue
            settled.add(key)
            if at is not None and key in ("time", "flag") and key not in self.fields:
                (columns.time if key == "time" else columns.flags).append(at)
            elif at is not None:
                (columns.fields if key in self.fields else columns.roles)[key] = at
        return columns, settled

    def _roles(self, table: Table, columns: Columns) -> dict[int, str | None]:
        """Of the columns that are still free. The domain's names for its axes count where no other heading does."""
        taken = columns.used()
        free = {at: name for at, name in enumerate(table.headings) if at not in taken}
        roles = {at: table.roles.get(at) or role_in_table(name) for at, name in free.items()}
        roles |= dict.fromkeys(date_parts(free), "time")
        for at, name in free.items():
            axis = self.axis_names.get(without_unit(name)[0].lower())
            if axis and axis not in {*roles.values(), *columns.roles} and not match_field(name, self.fields):
                roles[at] = axis
        return roles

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
        if self.domain.spherical and is_geographic(heading):
            return 0
        return 1 if len(bare) == 1 else 2 if bare.lower() in self.axis_names else 3


def _take(table: Table, target: dict[str, int], name: str, ranks: dict[int, int]) -> None:
    if best := [at for at, rank in ranks.items() if rank == min(ranks.values())]:
        require(
            len(best) == 1,
            f"{table.source}, row {table.header_row}: the column {name} appears twice "
            f"({listed([table.headings[at] for at in best])}). Keep one, or choose with --columns.",
        )
        target[name] = best[0]


def _find(table: Table, name: str) -> int | None:
    """By the heading as written, in any letter case, without its unit, or by its number."""
    for spell in (str, str.lower, lambda heading: without_unit(heading)[0].lower()):
        if fitting := [at for at, heading in enumerate(table.headings) if spell(heading) == spell(name)]:
            require(len(fitting) == 1, f"{table.source} has several columns {name!r}. Give --columns its number.")
            return fitting[0]
    return int(name) - 1 if name.isdigit() and 1 <= int(name) <= len(table.headings) else None
