"""The points of `--at`, from the user's table to their values in each draw."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from pgd.domain import Domain
from pgd.errors import PgdError, counted, listed, require
from pgd.inference import Readings
from pgd.observation.observation import observe


@dataclass
class Points:
    """One entry for each point and field, in the table's order.

    `labels` holds each point's name and position under the table's `headings`, as the user wrote them. Its value is the
    sum of `weights (entry, k)` times its field at the flat `nodes`. A point outside the domain has no weights.
    """

    headings: list[str]
    labels: list[list[Any]]
    fields: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray
    warnings: list[str]

    def of(self, field: str) -> np.ndarray:
        return np.flatnonzero(self.fields == field)

    def describe(self, entry: int) -> str:
        cells = zip(self.headings, self.labels[entry], strict=True)
        return ", ".join(cell if isinstance(cell, str) else f"{heading} {cell:.8g}" for heading, cell in cells)

    def read(self, field: str, maps: np.ndarray) -> np.ndarray:
        """`maps (n, ...)` to `(n, point)`, at the points `of` that field."""
        nodes, weights = self.nodes[self.of(field)], self.weights[self.of(field)]
        values = np.where(weights != 0, maps.reshape(len(maps), -1)[:, nodes], 0)
        return np.where(weights.any(1), (values * weights).sum(2), np.nan)


def read_points(
    source: Any,
    fields: tuple[str, ...],
    domain: Domain,
    inside: torch.Tensor,
    columns: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Points:
    """A point that names no field stands for all. `columns` are the readings', and hold where the table has them."""
    from pgd.data.archives.foreign import parse_mapping
    from pgd.data.sentinels import Gaps
    from pgd.data.tables.columns import AXES, Columns, Vocabulary
    from pgd.data.tables.opening import read_table
    from pgd.data.tables.placing import coordinates_of, place
    from pgd.data.tables.rows import ANY_FIELD, Rows

    wanted = ("station", *AXES[: len(domain.names)], "field")
    given = parse_mapping(columns if isinstance(columns, str | None) else dict(columns), "--columns") or {}
    vocabulary = Vocabulary(fields, domain, {key: given[key] for key in wanted if key in given}, optional=True)
    table, axes = read_table(source, vocabulary, encoding, decimal), list(vocabulary.axes)
    roles = {key: at for key, at in vocabulary.assign(table).roles.items() if key in wanted}
    require(
        set(axes) <= set(roles),
        f"--at needs a table with the columns {', '.join(domain.names)}, and {table.source} has "
        f"{listed(table.headings)}.",
    )
    rows = Rows(table, Columns(roles), vocabulary, Gaps([], []), decimal)
    frame, shown = rows.build(None), [key for key in wanted[:-1] if key in roles]
    require(len(frame), f"{table.source} holds no points. Give --at a table with one in each row.")
    for row in frame["row"][frame[axes].isna().any(axis=1)][:1]:
        raise PgdError(f"{table.source}, row {row}: a coordinate is missing. Fill it in, or remove the row.")
    frame["field"] = [range(len(fields)) if channel == ANY_FIELD else channel for channel in frame["field"]]
    frame = frame.explode("field").drop_duplicates([*shown, "field"], ignore_index=True)

    placed = place(rows, frame, coordinates_of(rows))
    sites = Readings(placed["field"].to_numpy(int), placed[axes].to_numpy(float), *np.zeros((2, len(placed))))
    seen = observe(sites, domain, inside)
    if seen.blind.any():
        masked = placed["row"][seen.blind.numpy()].unique()
        table.warn(f"no value at {counted(len(masked), 'point')} on masked nodes (row {listed(masked)})")
    shape = len(frame), seen.nodes.shape[1]
    nodes, weights = np.zeros(shape, int), np.zeros(shape)
    nodes[placed.index], weights[placed.index] = seen.nodes.numpy() % domain.nodes, seen.weights.numpy()
    headings, labels = [table.headings[roles[key]] for key in shown], frame[shown].astype(object).to_numpy().tolist()
    reworded = [warning.replace("reading", "point").replace("skipped", "no value at") for warning in table.warnings]
    warnings = [f"{table.source}: {warning}." for warning in reworded]
    return Points(headings, labels, np.array(fields)[frame["field"].to_numpy(int)], nodes, weights, warnings)
