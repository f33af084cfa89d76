"""A header, perhaps behind a comment sign and below a title, over cells between commas, tabs, spaces or the like."""

import itertools
import re
from typing import NamedTuple

from pgd.data.tables.body import split, table_under
from pgd.data.tables.headings import UNIT
from pgd.data.tables.numbers import MISSING, is_number
from pgd.data.tables.table import Table, Text, tidy
from pgd.errors import require

SEPARATORS = "\t;,| "
COMMENT = re.compile(r"\s*(#+|%+|//|!)")
WORD = re.compile(r"\S+(?:\s+[(\[][^)\]]*[)\]](?!\S))?(?: @ (?:\d+: )?\S+=\S+(?: \S+=\S+)*)?")
"""A heading between spaces, with its unit in brackets and COMSOL's `@ t=0.5`."""
SAMPLED_ROWS = 20  # the rows that a header is tried on: trades time against being misled by a few odd ones


class Header(NamedTuple):
    """Headers compare by how well they serve: of two comments, the one nearer to the numbers wins."""

    rating: int
    fit: float
    uncommented: bool
    nearness: tuple[int, int]
    line: int
    headings: list[str]
    separator: str


def read(text: Text) -> Table:
    lines = text.head
    headers: list[Header] = []
    for index, line in enumerate(lines):
        if sum(map(is_number, re.split(r"[\s,;|]+", line)[:6])) < 3 or not headers and index < 50:
            headers += _headers(text, index, rated=True)
        elif headers and max(headers).rating > 1:
            break
    first = next((index for index, line in enumerate(lines) if _is_data(line)), None)
    if not headers:
        require(first is not None, f"{text.path} has no header row with the columns x and y, and no numbers.")
        above = [index for index in range(first or 0) if lines[index].strip()]
        headers = [header for index in above[-2:] for header in _headers(text, index, rated=False) if header.fit]
    if not headers:
        row = lines[first or 0]
        separator = next((mark for mark in SEPARATORS if mark in row.strip()), " ")
        numbered = [str(number + 1) for number in range(len(split(row, separator)))]
        return table_under(text, -1, numbered, first or 0, separator)
    header = max(headers)
    start = header.line + 1
    units: dict[int, list[str]] = {}
    while start < len(lines) and len(units) < 3 and _is_units(cells := split(lines[start], header.separator)):
        if lines[start].count('"') % 2:  # a cell that goes on in the next line
            break
        start += 1
        if sign := COMMENT.match(lines[start - 1]):  # a remark, unless it is mostly units
            cells = split(lines[start - 1][sign.end() :], header.separator)
            known = sum(bool(re.fullmatch(rf"(?i)[(\[]?({UNIT}|yr|mo|dy|mn)[)\]]?", cell)) for cell in cells)
            cells = cells if 2 * known > len(cells) else []
        if any(cell.strip("-=+:") for cell in cells):
            units[start] = cells
    table = table_under(text, header.line, header.headings, start, header.separator)
    for number, cells in units.items():
        table.take_units(number, cells)
    return table


def _is_data(line: str) -> bool:
    return not COMMENT.match(line) and sum(map(is_number, re.split(r'[\s,;|"]+', line))) >= 2


def _is_units(cells: list[str]) -> bool:
    words = [cell for cell in cells if cell.lower() not in MISSING and cell != "1"]
    return not any(map(is_number, words)) and (bool(words) or "1" not in cells) and cells.count("1") < 2


def _headers(text: Text, index: int, rated: bool) -> list[Header]:
    """Each way to read a line as the header, with the separator of the rows below it, which may be another."""
    line = text.head[index]
    sign = COMMENT.match(line)
    line = re.sub(r"(?i)^\s*(columns?|fields)\s*:", "", line[sign.end() :]) if sign else line
    splittings = ((own, headings) for own in SEPARATORS for headings in _splittings(line, own, bool(sign)))
    readings = [
        (own, headings) for own, headings in splittings if (text.rate(headings) if rated else len(headings) > 1)
    ]
    if not readings:
        return []
    below = ((number, row) for number, row in enumerate(text.head[index + 1 :]) if _is_data(row))
    rows = list(itertools.islice(below, SAMPLED_ROWS))
    nearness = (-(index + rows[0][0]) if rows else -len(text.head), index)
    headers = []
    for own, headings in readings:
        # Only spaces and tabs are ever mixed with another separator; decimal commas would look like one.
        shown = own not in " \t" and any(own in row for _, row in rows)
        fits = {mark: _fit(rows, mark, len(headings)) for mark in (own if shown else own + SEPARATORS)}
        separator = max(fits, key=fits.__getitem__)
        headers.append(Header(text.rate(headings), fits[separator], not sign, nearness, index, headings, separator))
    best = max(header[:2] for header in headers)
    return [next(header for header in headers if header[:2] == best)]


def _splittings(line: str, separator: str, commented: bool) -> list[list[str]]:
    if separator != " ":
        return [split(text, separator) for text in (line, line.lstrip())[: 1 + commented] if separator in line]
    # Where the gaps are wider, several words may be one heading.
    quoted = '"' in line
    words = split(line, " ") if quoted else WORD.findall(line)
    return [[tidy(word) for word in words], [tidy(part) for part in re.split(r"\s{2,}", line.strip())]]


def _fit(rows: list[tuple[int, str]], separator: str, width: int) -> float:
    """The share of rows with a cell for each heading. One more, as a row label would be, counts half."""
    widths = [len(split(row, separator)) for _, row in rows]
    return (widths.count(width) + widths.count(width + 1) / 2) / max(len(widths), 1)
