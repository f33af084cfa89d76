"""DataFrames, arrays and mappings of columns, whose numbers stay numbers. Rows count from 1."""

from typing import Any

import numpy as np
import pandas as pd

from pgd.data.tables.table import Table, tidy
from pgd.errors import PgdError


def from_memory(given: Any) -> Table:
    frame = _frame(given)
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Table("readings", 0, [tidy(name) for name in frame.columns], lambda kept: cells)


def _frame(given: Any) -> pd.DataFrame:
    if hasattr(given, "to_dataframe"):  # xarray
        return given.to_dataframe()
    if isinstance(given, pd.DataFrame | pd.Series):
        return pd.DataFrame(given)
    try:
        if hasattr(given, "keys"):
            columns = np.broadcast_arrays(*(_column(given[name]) for name in given.keys()))  # noqa: SIM118
            return pd.DataFrame(dict(zip(given.keys(), columns, strict=True)))
        frame = pd.DataFrame(given)
    except (ValueError, TypeError) as error:
        raise PgdError("The readings must be a path, a DataFrame, or columns that do not differ in length.") from error
    return frame.rename(columns=lambda position: position + 1) if isinstance(frame.columns, pd.RangeIndex) else frame


def _column(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.ravel(np.ma.filled(values.astype(float), np.nan))
    return np.ravel(np.asarray(values.detach().cpu() if hasattr(values, "detach") else values))
