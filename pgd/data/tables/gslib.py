"""GSLIB and Geo-EAS: a title, the number of columns, and one heading a line."""

import re

from pgd.data.tables.body import table_under
from pgd.data.tables.numbers import is_number
from pgd.data.tables.table import Table, Text, tidy


def read(text: Text) -> Table | None:
    count = re.fullmatch(r"\s*(\d{1,3})(\s.*)?", "".join(text.head[1:2]))
    if not count or int(count[1]) < 2:
        return None
    start = 2 + int(count[1])
    # Geo-EAS lets a unit or a remark follow a heading.
    headings = [tidy(re.split(r"\s{2,}|\t", line.strip())[0]) for line in text.head[2:start]]
    first = next((line for line in text.head[start:] if line.strip()), "")
    separator = "," if "," in first and ("." in first or " " not in first.strip()) else " "
    cells = first.replace(separator, " ").split()
    if not first or len(cells) != len(headings) or any(not name or is_number(name.split()[0]) for name in headings):
        return None
    return table_under(text, start - 1, headings, start, separator)
