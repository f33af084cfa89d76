"""A sensor table as one row for each reading, with the rules that keep a row from being misread."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pgd.data.sentinels import Gaps
from pgd.data.tables.columns import FOOTPRINT, Columns, match_field
from pgd.data.tables.numbers import MISSING, read_numbers
from pgd.data.tables.table import Table, tidy
from pgd.errors import PgdError, counted, listed, require

LABELS = ("case", "field", "station")
REPLICATE = re.compile(r"(?i)rep(eat|licate|etition)?s?|trial|run|sample|dup(licate)?")
FLAG = re.compile(r"(?i)flags?|qc.*|quality|status")
ANY_FIELD = -1


def labels(column: pd.Series) -> pd.Categorical:
    codes, values = pd.factorize(column)
    written = values.astype(str) if values.dtype.kind == "M" else values
    merged, names = pd.factorize(np.array([*map(tidy, written), ""], object))
    return pd.Categorical.from_codes(merged[codes], names)


class Rows:
    """`frame` has `row`, `case`, `field` (an index), `x`, `y`, `value` and `sigma`; NaN is what is not given."""

    def __init__(self, table: Table, columns: Columns, gaps: Gaps, decimal: str | None) -> None:
        self.table, self.columns, self.gaps = table, columns, gaps
        roles = columns.roles
        self.cells = table.load([*(roles[key] for key in LABELS if key in roles), *columns.time])
        values = {**columns.fields, **columns.stations, **({"value": roles["value"]} if "value" in roles else {})}
        names = {at: name for name, at in values.items()} | {
            roles[key]: key for key in ("x", "y", "sigma", *FOOTPRINT) if key in roles
        }
        self.numbers = read_numbers(table, self.cells, names, decimal, gaps.words)
        self.values = values
        for at in values.values():
            self.numbers[at] = np.where(gaps.among(self.numbers[at]), np.nan, self.numbers[at])

    def build(self, fields: Sequence[str], sites: pd.DataFrame | None) -> pd.DataFrame:
        roles, count = self.columns.roles, len(self.cells)
        self._drop_masked()
        self._refuse_sentinels()
        shared = {key: self.numbers[roles[key]] if key in roles else np.nan for key in ("x", "y", "sigma")}
        shared |= {key: self.numbers[roles[key]] for key in FOOTPRINT if key in roles}
        base = pd.DataFrame({"row": self.cells.index, "at": np.arange(count), "case": self._cases(), **shared})
        if "field" in roles:
            base["field"] = self._field_indices(fields)
        if sites is not None and "station" in roles and not self.columns.stations:
            base = self._at_stations(base, sites)
        parts = []
        for name, at in self.values.items() or [("", None)]:
            own: dict[str, object] = {"value": np.zeros(count) if at is None else self.numbers[at]}
            if sites is not None and name in self.columns.stations:
                own |= sites.loc[name].dropna().to_dict()
            elif name in self.columns.fields:
                own["field"] = fields.index(name)
            parts.append(base.assign(**own))
        frame = pd.concat(parts, ignore_index=True) if len(parts) > 1 else parts[0]
        return frame if "field" in frame else frame.assign(field=0 if len(fields) == 1 else ANY_FIELD)

    def ignored(self) -> list[int]:
        unused = [self.columns.roles.get(key) for key in ("z", "mask")]
        unused += [self.columns.roles.get("station")] * ("x" in self.columns.roles)
        headed = (at for at, name in enumerate(self.table.headings) if name or self.cells[at].notna().any())
        return [at for at in headed if at not in self.columns.used() or at in unused]

    def _column(self, at: int) -> pd.Categorical:
        return labels(self.cells[at])

    def _places(self, *more: np.ndarray) -> pd.DataFrame:
        """What tells one sensor from another, for each row of the table."""
        roles = self.columns.roles
        keys = [self.numbers[roles[key]] for key in ("x", "y", *FOOTPRINT) if key in roles]
        keys += [self._column(roles[key]).codes for key in ("field", "station")[: 1 + (not keys)] if key in roles]
        return pd.DataFrame(dict(enumerate([np.zeros(len(self.cells)), *keys, *more])))

    def _cases(self) -> pd.Categorical:
        """`case` names them. Times do where there is no such column, or where one case reads a place twice."""
        roles, time = self.columns.roles, self.columns.time
        parts = [self._column(at) for at in time]
        if "case" in roles:
            own = self._column(roles["case"])
            repeats = (
                [self._places(own.codes, *more).duplicated().sum() for more in ([], [part.codes for part in parts])]
                if time
                else [0, 0]
            )
            if repeats[0] == repeats[1]:
                parts, time[:] = [], []
            parts.insert(0, own)
        elif self.columns.stations and not time and len(self.cells) > 1:
            first = 0 not in self.columns.used()
            time += [0] * first
            parts = [self._column(0) if first else labels(self.cells.index.to_series())]
        elif [self.table.headings[at] for at in time] == ["t"] and len(set(parts[0].codes)) == len(self.cells) > 3:
            parts, time[:] = ([], []) if not self.columns.stations else (parts, time)  # a quantity, not a clock
        if len(parts) > 1:
            return labels(pd.Series(map(" ".join, zip(*parts, strict=True))))
        return parts[0] if parts else pd.Categorical.from_codes(np.zeros(len(self.cells), int), ["0"])

    def _field_indices(self, fields: Sequence[str]) -> np.ndarray:
        written = self._column(self.columns.roles["field"])
        known = [
            match_field(name, fields) or match_field(name.removeprefix("'"), fields) for name in written.categories
        ]
        indices = np.array([fields.index(name) if name else ANY_FIELD for name in known])[written.codes]
        read = np.isfinite(self.numbers[self.values["value"]]) if "value" in self.values else written != ""
        for at in np.flatnonzero(read & (indices == ANY_FIELD))[:1]:
            raise PgdError(
                f"{self._where(at)}: unknown field {written[at]!r}. The prior's fields are {', '.join(fields)}."
            )
        return indices

    def _at_stations(self, base: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
        names = np.asarray(self._column(self.columns.roles["station"]))
        for at in np.flatnonzero(~np.isin(names, sites.index))[:1]:
            raise PgdError(f"{self._where(at)}: the station {names[at]!r} is not in the table of --stations.")
        known = sites.loc[names].set_axis(base.index)
        return base.assign(**{key: known[key] for key in known if key not in self.columns.roles})

    def _drop_masked(self) -> None:
        """Programs differ on which value of a mask is the good one, but the bad rows show by holding only zeros."""
        flags = [at for at, name in enumerate(self.table.headings) if FLAG.fullmatch(name) and at not in self.numbers]
        if not (self.values and (flags or "mask" in self.columns.roles)):
            return
        values = np.column_stack([self.numbers[at] for at in self.values.values()])
        read, mask = np.isfinite(values).any(1), self.columns.roles.get("mask")
        zero = ~np.nan_to_num(values).any(1)
        for at in [mask, *flags] if mask is not None else flags:
            codes, name = self._column(at).codes, self.table.headings[at]
            kinds = np.unique(codes[read])
            bad = read & np.isin(codes, [kind for kind in kinds if zero[read & (codes == kind)].all()])
            if bad.any() and (read & ~bad).any():
                rows = listed(self.cells.index[bad].tolist(), 5)
                self.table.warn(f"the column {name} marks {counted(bad.sum(), 'row')} of zeros, left out: {rows}")
                for column in self.values.values():
                    self.numbers[column] = np.where(bad, np.nan, self.numbers[column])
                return
            require(
                at != mask or len(kinds) < 2,
                f"{self.table.source}: the column {name} marks some rows as bad, and programs differ on which. Remove "
                "them, give their value as --missing, or keep all with --columns mask=",
            )

    def _refuse_sentinels(self) -> None:
        roles, pooled = self.columns.roles, list(self.columns.stations.values())
        groups = self._column(roles["field"]).codes if "field" in roles else np.zeros(len(self.cells), int)
        for columns in [pooled] if pooled else [[at] for at in self.values.values()]:
            values = np.column_stack([self.numbers[at] for at in columns])
            for group in np.unique(groups):
                if (mark := self.gaps.suspect(values[groups == group])) is not None:
                    at = np.flatnonzero(Gaps([mark], []).among(values).any(1) | (np.abs(values) >= 1e20).any(1))[0]
                    raise PgdError(
                        f"{self._where(at)} holds {mark:.10g}, which looks like the mark of a gap. "
                        f"Pass --missing {mark:.10g}, or --missing none if it is a reading."
                    )

    def refuse_merging(self, frame: pd.DataFrame, place: np.ndarray) -> None:
        """Readings at one `place` are averaged only if no other column makes them different times or depths."""
        differing = frame["value"].groupby(place).transform("nunique").to_numpy() > 1
        for at in self.ignored() if differing.any() else ():
            name, codes = self.table.headings[at], self._column(at).codes[frame["at"]]
            split = pd.DataFrame({"place": place, "code": codes})[differing].drop_duplicates()["place"].duplicated()
            layers = at == self.columns.roles.get("z") and split.any()
            sweeps = differing.mean() > 0.5 and split.sum() >= differing.sum() / 3 and len(set(codes)) <= len(frame) / 2
            require(
                not (layers or sweeps and not REPLICATE.fullmatch(name)),
                f"{self.table.source} has several readings at each place, and the column {name} tells them apart. "
                f"Pass --columns case={name or at + 1} to keep them apart, or remove that column to average them.",
            )

    def refuse_upright_plane(self) -> None:
        roles = self.columns.roles
        if {"x", "y", "z"} <= set(roles) and len(self.cells) > 3:
            flat = [key for key in "xy" if np.nanmax(self.numbers[roles[key]]) == np.nanmin(self.numbers[roles[key]])]
            name, depths = self.table.headings[roles["z"]], set(self._column(roles["z"])) - MISSING
            require(
                len(flat) != 1 or len(depths) < 2,
                f"{self.table.source}: {''.join(flat)} is constant and {name} is not. If the points lie in that "
                f"plane, pass --columns {''.join(flat)}={name}; if not, --columns z=",
            )

    def _where(self, at: int) -> str:
        return f"{self.table.source}, row {self.cells.index[at]}"
