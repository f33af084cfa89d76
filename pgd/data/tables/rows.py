"""A sensor table as one row for each reading, with the rules that keep a row from being misread."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pgd.data.sentinels import Gaps
from pgd.data.tables.columns import AXES, FOOTPRINT, Columns, Vocabulary, match_field
from pgd.data.tables.flags import find_flags, flagged
from pgd.data.tables.numbers import MISSING, is_number, read_numbers
from pgd.data.tables.table import Table, combinations, labels, tidy
from pgd.data.tables.timing import SAYS_DATE, SAYS_TIME, ZONE_COLUMN, holds_dates
from pgd.data.units import is_stated
from pgd.errors import PgdError, counted, listed, require

LABELS = ("case", "field", "station", "unit")
REPLICATE = re.compile(r"(?i)rep(eat|licate|etition)?s?|trial|run|sample|dup(licate)?")
ANY_FIELD = -1  # in place of a field's index, where a row names none


class Rows:
    """A table's cells, with those that are numbers read as such."""

    def __init__(
        self, table: Table, columns: Columns, vocabulary: Vocabulary, gaps: Gaps, decimal: str | None = None
    ) -> None:
        self.table, self.columns, self.vocabulary, self.gaps = table, columns, vocabulary, gaps
        roles, self.values, self.axes = columns.roles, columns.values, vocabulary.axes
        if "mask" in roles and "time" not in vocabulary.given and self._is_valid_time(roles["mask"]):
            columns.time.append(roles.pop("mask"))
        self.cells = table.load([*(roles[key] for key in LABELS if key in roles), *columns.time])
        self.measures = [key for key in (*self.axes, "sigma", *FOOTPRINT[: len(self.axes)]) if key in roles]
        names = {at: name for name, at in self.values.items()} | {roles[key]: key for key in self.measures}
        self.numbers = read_numbers(table, self.cells, names, decimal, gaps.words)
        for at in self.values.values():
            self.numbers[at] = np.where(gaps.among(self.numbers[at]), np.nan, self.numbers[at])
        self._labels: dict[int, pd.Categorical] = {}
        self._bad = {at: np.zeros(len(self.cells), bool) for at in self.values.values()}

    def column(self, at: int) -> pd.Categorical:
        if at not in self._labels:
            self._labels[at] = labels(self.cells[at])
        return self._labels[at]

    def _is_valid_time(self, at: int) -> bool:
        """`valid` heads a mask in some tables, and the time for which a reading is valid in others."""
        if not self.table.headings[at].lower().startswith("valid"):
            return False
        written = list(labels(self.table.load([at])[at]).categories)
        return holds_dates(written, digits=True) or re.match(r"\d{5}", written[0]) is not None

    def find_further_times(self) -> None:
        """Dates under an unusual heading are the time if they tell a sensor's readings apart, or are all one."""
        time, headings = self.columns.time, self.table.headings
        free = [at for at in range(len(headings)) if at not in self.columns.used()]
        search = not time and "time" not in self.vocabulary.given
        for at in free:
            if search and self._holds_dates(at):
                clock = headings[at].lower().replace("date", "time")  # as UTC_TIME stands beside UTC_DATE
                parts = [at, *(other for other in free if other != at and headings[other].lower() == clock)]
                codes = combinations(*(self.column(part).codes for part in parts))[0]
                if self.sensors(codes) > self.sensors() or (SAYS_TIME.search(headings[at]) and not codes.any()):
                    time += parts
        if any("utc" in headings[at].lower() for at in set(time) & set(free)):
            time[:] = [at for at in time if "utc" in headings[at].lower()]
        time += [at for at in free if time and ZONE_COLUMN.fullmatch(headings[at])]

    def _holds_dates(self, at: int) -> bool:
        """Written as in ISO 8601, they count under any heading. Bare digits need one that speaks of a date."""
        heading, first = self.table.headings[at], "".join(map(tidy, self.cells[at].iloc[:1]))
        digits = bool(SAYS_DATE.search(heading)) and len(first) >= len("YYYYMMDD")
        likely = SAYS_TIME.search(heading) or re.match(r"\d{4}-\d\d-\d\d", first)
        return bool(likely) and holds_dates(list(self.column(at).categories), digits)

    def sensors(self, *more: np.ndarray) -> int:
        """How many different sensors the rows speak of, where these columns tell sensors apart too."""
        roles = self.columns.roles
        keys = [self.numbers[roles[key]] for key in self.measures if key != "sigma"]
        keys += [self.column(roles[key]).codes for key in ("field", "station")[: 1 + (not keys)] if key in roles]
        return len(combinations(np.zeros(len(self.cells), int), *keys, *more)[1])

    def apply_flags(self, good: set[str] | None) -> None:
        search = "flag" not in self.vocabulary.given
        flags = find_flags(self.table, self.cells, self.columns, search) if self.values else {}
        require(
            flags or not good or self.vocabulary.optional,
            f"--good is given, and {self.table.source} has no column of flags. Name it, as in --columns flag=HEADING.",
        )
        for at, spoken_of in flags.items():
            values = np.column_stack([np.where(self._bad[other], np.nan, self.numbers[other]) for other in spoken_of])
            bad = flagged(self.table, at, self.column(at), values, good)
            for other in spoken_of:
                self._bad[other] |= bad & np.isfinite(self.numbers[other])
            if bad.any():
                kinds = listed([kind or "blank" for kind in self.column(at)[bad].unique()], 4)
                self.table.warn(
                    f"the column {self.table.headings[at]} marks {counted(bad.sum(), 'row')} as bad ({kinds}), left "
                    f"out: {listed(self.cells.index[bad], 5)}. --good names the flags to keep"
                )
        self.columns.flags = list(flags)

    def build(self, sites: pd.DataFrame | None) -> pd.DataFrame:
        """One row a reading: its `row`, its position `at` among the rows, `field` (an index), the coordinates, `value`,
        the value's `unit`, whether it is `flagged`, `sigma`, and perhaps a `station` and a footprint. NaN is not given.
        """
        roles, fields, count = self.columns.roles, self.vocabulary.fields, len(self.cells)
        self._refuse_sentinels()
        shared = dict.fromkeys((*self.axes, "sigma"), np.nan) | {key: self.numbers[roles[key]] for key in self.measures}
        base = pd.DataFrame({"row": self.cells.index, "at": np.arange(count), **shared})
        base["field"] = self._field_indices(fields) if "field" in roles else 0 if len(fields) == 1 else ANY_FIELD
        if "station" in roles and not self.columns.stations:
            base["station"] = self.column(roles["station"])
            base = base if sites is None else self._at_stations(base, sites)
        if not self.values:
            return base.assign(value=0.0, unit="", flagged=False)
        units = self._units()
        stations = pd.CategoricalDtype(list(self.columns.stations))
        parts = []
        for name, at in self.values.items():
            given = {"value": self.numbers[at], "unit": units[at], "flagged": self._bad[at]}
            if sites is not None and name in self.columns.stations:
                given |= sites.loc[name].dropna().to_dict()
                given["station"] = pd.Categorical([name], dtype=stations).repeat(count)
            elif name in self.columns.fields:
                given["field"] = fields.index(name)
            parts.append(base.assign(**given))
        return pd.concat(parts, ignore_index=True) if len(parts) > 1 else parts[0]

    def _units(self) -> dict[int, pd.Categorical]:
        """Of each column of values, row by row. A column `unit` of numbers counts instruments, and is not one."""
        stated, roles = {at: self.table.unit(at) for at in self.values.values()}, self.columns.roles
        if "unit" in roles and len(stated) == 1:
            written = self.column(roles["unit"])
            if not all(is_number(unit) for unit in written.categories if unit):
                ((at, otherwise),) = stated.items()
                return {at: pd.Categorical(written.map(lambda unit: unit if is_stated(unit) else otherwise, None))}
        roles.pop("unit", None)
        kinds = pd.CategoricalDtype(sorted(set(stated.values())))
        return {at: pd.Categorical([unit], dtype=kinds).repeat(len(self.cells)) for at, unit in stated.items()}

    def ignored(self) -> list[int]:
        beyond = [*AXES[len(self.axes) :], *FOOTPRINT[len(self.axes) :]]
        used = self.columns.used() - {self.columns.roles.get(key) for key in beyond}
        unused = ((at, name) for at, name in enumerate(self.table.headings) if at not in used)
        return [at for at, name in unused if name or self.cells[at].notna().any()]

    def _field_indices(self, fields: Sequence[str]) -> np.ndarray:
        written = self.column(self.columns.roles["field"])
        known = [match_field(one, fields) or match_field(one.removeprefix("'"), fields) for one in written.categories]
        indices = np.array([fields.index(name) if name else ANY_FIELD for name in known])[written.codes]
        read = np.isfinite(self.numbers[self.values["value"]]) if "value" in self.values else written != ""
        for at in np.flatnonzero(read & (indices == ANY_FIELD))[:1]:
            known_fields = f"The prior's fields are {', '.join(fields)}."
            raise PgdError(f"{self._where(at)}: unknown field {written[at]!r}. {known_fields}")
        return indices

    def _at_stations(self, base: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
        names = self.column(self.columns.roles["station"])
        site = sites.index.get_indexer(names.categories)[names.codes]
        for at in np.flatnonzero(site < 0)[:1]:
            raise PgdError(f"{self._where(at)}: the station {names[at]!r} is not in the table of --stations.")
        return base.assign(**{key: sites[key].to_numpy()[site] for key in sites if key not in self.columns.roles})

    def _refuse_sentinels(self) -> None:
        roles, pooled = self.columns.roles, list(self.columns.stations.values())
        groups = self.column(roles["field"]).codes if "field" in roles else np.zeros(len(self.cells), int)
        for columns in [pooled] if pooled else [[at] for at in self.values.values()]:
            values = np.column_stack([np.where(self._bad[at], np.nan, self.numbers[at]) for at in columns])
            for group in pd.unique(groups):
                if (mark := self.gaps.suspect(values[groups == group])) is not None:
                    at = np.flatnonzero(Gaps([mark], []).among(values).any(1) | (np.abs(values) >= 1e20).any(1))[0]
                    raise PgdError(
                        f"{self._where(at)} holds {mark:.10g}, which looks like the mark of a gap. "
                        f"Pass --missing {mark:.10g}, or --missing none if it is a reading."
                    )

    def refuse_merging(self, frame: pd.DataFrame, place: np.ndarray) -> None:
        """Readings at one `place` are averaged only if no other column makes them different times or depths."""
        differing, roles = frame["value"].groupby(place).transform("nunique").to_numpy() > 1, self.columns.roles
        named = [roles["station"]] if {"station", "x"} <= set(roles) else []
        if not differing.any():
            return
        for at in self.ignored() + named:
            name, codes = self.table.headings[at], self.column(at).codes[frame["at"]]
            split = pd.DataFrame({"place": place, "code": codes})[differing].drop_duplicates()["place"].duplicated()
            layers = at in (roles.get("y"), roles.get("z")) and split.any()
            sweeps = differing.mean() > 0.5 and split.sum() >= differing.sum() / 3 and len(set(codes)) <= len(frame) / 2
            require(
                not (layers or sweeps and not REPLICATE.fullmatch(name)),
                f"{self.table.source} has several readings at each place, and the column {name} tells them apart. "
                f"Pass --columns case={name or at + 1} to keep them apart, or remove that column to average them.",
            )

    def refuse_upright_plane(self) -> None:
        roles = self.columns.roles
        if {"x", "y", "z"} <= set(roles) and len(self.cells) > 3 and len(self.axes) == 2:
            flat = [key for key in "xy" if np.nanmax(self.numbers[roles[key]]) == np.nanmin(self.numbers[roles[key]])]
            if len(flat) == 1 and not self.vocabulary.domain.spherical:
                name = self.table.headings[roles["z"]]
                require(
                    len(set(self.column(roles["z"]).categories) - MISSING) < 2,
                    f"{self.table.source}: {flat[0]} is constant and {name} is not. If the points lie in that "
                    f"plane, pass --columns {flat[0]}={name}; if not, --columns z=",
                )

    def _where(self, at: int) -> str:
        return f"{self.table.source}, row {self.cells.index[at]}"
