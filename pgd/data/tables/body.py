"""The rows under a header, parsed by pandas. No cell may slip into another column."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pgd.data.tables.numbers import MISSING, is_number
from pgd.data.tables.table import Table, Text, tidy
from pgd.errors import PgdError, require

DATE_THEN_CLOCK = re.compile(r"(\d[-/.]\d{1,2}[-/.]\d{1,4}) (?=\d{1,2}:\d\d)")
REMARKS = ("#", "%", "//", "```")
SPELLINGS = [spell(word) for word in MISSING for spell in (str, str.upper, str.title)] + ["NaN"]


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = DATE_THEN_CLOCK.sub("\\1\u00a0", line).replace("\t", " ").strip()
    try:
        return [tidy(cell) for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def table_under(text: Text, header: int, headings: list[str], start: int, separator: str) -> Table:
    """`header` and `start` index `text.lines`: the line of the headings, and the first line below them."""
    table = Table(str(text.path), header + 1, headings, lambda kept: body.load(kept))
    body = Body(text, table, start, separator)
    return table


@dataclass
class Body:
    text: Text
    table: Table
    start: int
    separator: str

    def __post_init__(self) -> None:
        self.width, head = len(self.table.headings), self.text.head
        self.header = head[self.table.header_row - 1] if self.table.header_row else ""
        self.content = self.text.content[sum(len(line) + 1 for line in head[: self.start]) :]
        signs = (*REMARKS, self.header.strip() or "#")
        if any(sign[0] in self.content and sign in self.content for sign in signs):
            self.content = "\n".join("" if self._is_remark(line) else line for line in self.content.split("\n"))
        if self.separator == " " and ":" in self.content:
            self.content = DATE_THEN_CLOCK.sub("\\1\u00a0", self.content)

    @cached_property
    def lines(self) -> list[str]:
        return self.content.split("\n")

    def load(self, kept: Collection[int]) -> pd.DataFrame:
        first = line[0] if (line := re.search(r"(?m)^.*\S.*", self.content)) else ""
        cells = self._parse(kept, max(self.width, len(split(first, self.separator))))
        if self._has_row_labels(cells, first):
            self.table.warn("the first column has no heading, and was taken for row labels")
            cells = self._parse([0, *(column + 1 for column in kept)], cells.shape[1])
            return self._complete(cells, self.width + 1).iloc[:, 1:].set_axis(range(self.width), axis=1)
        return self._complete(cells, self.width)

    def _is_remark(self, line: str) -> bool:
        """A comment or the header once more. `#12` may be a station's name, and `#N/A` a missing value."""
        if not line.lstrip().startswith(REMARKS):
            return line == self.header
        cells = split(line, self.separator)
        labelled = len(cells) >= self.width and len(cells[0]) > 1 and sum(map(is_number, cells[1:])) >= 2
        named_first = self.text.rate(self.table.headings[1:]) == self.text.rate(self.table.headings)
        return not (cells and cells[0].lower() in MISSING) and not (labelled and named_first)

    def _parse(self, kept: Collection[int], width: int) -> pd.DataFrame:
        commas = self.separator != "," and "." not in self.content and re.search(r"\b0,\d|,\d\d?\b", self.content)
        try:
            cells = pd.read_csv(
                io.BytesIO(f"{self.separator.join(['0'] * width)}\n\n{self.content}".encode()),
                sep=r"\s+" if self.separator == " " else self.separator,
                header=0,
                names=range(width),
                dtype=dict.fromkeys(kept, str),
                na_values={column: [""] if column in kept else SPELLINGS for column in range(width)},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                decimal="," if commas and self.text.decimal is None else ".",
                low_memory=False,
            )
        except pd.errors.ParserError as error:
            if (wider := re.search(r"saw (\d+)", str(error))) and width < int(wider[1]) < 2 * self.width + 64:
                return self._parse(kept, int(wider[1]))
            raise PgdError(
                f"{self.text.path} has rows that do not fit its header. Check its quotation marks."
            ) from error
        cells.index += self.start
        return cells

    def _filled(self, cells: pd.DataFrame) -> pd.DataFrame:
        filled = cells.notna().to_numpy().any(1)
        return cells if filled.all() else cells[filled]

    def _has_row_labels(self, cells: pd.DataFrame, first: str) -> bool:
        """R and pandas write a label before each row, and no heading above the labels."""
        if cells.shape[1] != self.width + 1 or len(split(first, self.separator)) <= self.width:
            return False
        cells = self._filled(cells)
        labels = cells[0].astype(str).str.removesuffix(".0")
        if not (labels.is_unique and cells[self.width].notna().any()):
            return False
        if first.lstrip().startswith('"') and not first.rstrip().endswith('"') or not labels.map(is_number).any():
            return True
        counting = labels.str.isdigit().all() and len(labels) > 2
        return counting and (self.separator == " " or (labels.astype(int).diff()[1:] == 1).all())

    def _complete(self, cells: pd.DataFrame, width: int) -> pd.DataFrame:
        cells = self._filled(cells)
        for row in cells.index[cells.iloc[:, width:].notna().to_numpy().any(1)]:
            written = split(self.lines[row - self.start - 1], self.separator)
            require(
                not any(written[width:]),
                f"{self.text.path}, row {row}: {len(written)} cells under {self.width} headings. With decimal commas, "
                "separate by semicolons.",
            )
        cells = cells.iloc[:, :width]
        if self.separator != " ":
            return cells
        unsure = cells.index[cells[width - 1].isna()]
        short = [row for row in unsure if len(split(self.lines[row - self.start - 1], " ")) < width]
        if not short:
            return cells
        # A last column of remarks may be left off, if all the other cells are of their usual kinds.
        kinds = {tuple(map(is_number, split(self.lines[row - self.start - 1], " "))) for row in cells.index}
        whole = {own for own in kinds if len(own) == width}
        if len(whole) == 1 and not (usual := whole.pop())[-1] and kinds == {usual, usual[:-1]} and usual[-2]:
            return cells
        return self._by_position(cells.index, width, short[0])

    def _by_position(self, rows: pd.Index, width: int, short: int) -> pd.DataFrame:
        """Between spaces, a blank cell shows only in where the others stand."""
        lines = [self.lines[row - self.start - 1].expandtabs() for row in rows]
        above = re.sub(r"^\s*(#|%|//)", lambda sign: " " * len(sign[0]), self.header.expandtabs())
        size = max(map(len, [above, *lines]))
        inked = (np.array(lines, f"U{size}").view(np.uint32).reshape(len(lines), size) > ord(" ")).any(0)
        spans = np.flatnonzero(np.diff(inked, prepend=False, append=False)).reshape(-1, 2).tolist()
        # Single spaces between cells of one width line up by chance, so there the headings must line up too.
        headed = all(above[start:stop].strip() for start, stop in spans[-self.width :])
        require(
            len(spans) == width and headed,
            f"{self.text.path}, row {short} has fewer cells than headings, and nothing shows which is blank. "
            "Write NaN for a missing value.",
        )
        cells = pd.read_fwf(io.StringIO("\n".join(lines)), colspecs=spans, header=None, dtype=str, na_filter=False)
        return cells.set_axis(rows)
