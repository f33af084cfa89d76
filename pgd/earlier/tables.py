"""Tables as they were read when every domain was a plane or the globe."""

from collections.abc import Collection, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import pandas as pd

from pgd.data.sentinels import Gaps
from pgd.data.tables import columns, opening, rows
from pgd.data.tables.columns import ROLES, Columns, match_field, role_in_table
from pgd.data.tables.table import Rating, Table
from pgd.domain import Grid
from pgd.domain.base import ON_THE_GLOBE

__all__ = ["ROLES", "Columns", "Rows", "Vocabulary", "match_field", "read_table", "role_in_table"]


def read_table(source: Any, rate: Rating, encoding: str | None = None, decimal: str | None = None) -> Table:
    vocabulary: Any = SimpleNamespace(rate=rate)
    return opening.read_table(source, vocabulary, encoding, decimal)


class Vocabulary(columns.Vocabulary):
    def __init__(
        self,
        fields: Sequence[str],
        given: Mapping[str, str] | None = None,
        stations: Collection[str] = (),
        spherical: bool = False,
    ) -> None:
        super().__init__(fields, Grid((4, 4), units=ON_THE_GLOBE if spherical else ("", "")), given or {}, stations)


class Rows(rows.Rows):
    def __init__(self, table: Table, columns: Columns, gaps: Gaps, decimal: str | None = None) -> None:
        super().__init__(table, columns, Vocabulary(()), gaps, decimal)

    def build(self, fields: Sequence[str], sites: pd.DataFrame | None) -> pd.DataFrame:  # type: ignore[override]
        self.vocabulary = Vocabulary(fields)
        return super().build(sites)
