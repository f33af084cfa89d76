"""`report.html`: one page that needs no network."""

import base64
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from pgd.reporting.tables import Table
from pgd.storage.files import write_whole


@dataclass
class Page:
    """In the order of the page. `panels` and `plots` hold PNG files, by label and by heading.

    `series` is the content of a `Series`.
    """

    title: str
    warnings: list[str]
    panels: dict[str, bytes]
    verdict: str
    tables: list[Table]
    plots: dict[str, list[bytes]]
    notes: list[str]
    settings: dict[str, Any]
    details: list[Table] = field(default_factory=list)
    caption: str = ""
    tables_first: bool = False
    series: dict[str, Any] | None = None

    def save(self, path: Path) -> None:
        loader = jinja2.PackageLoader("pgd.reporting", "")
        environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
        environment.filters["embed"] = lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}"
        environment.filters["tiles"] = _tiles
        environment.tests["sets_aside"] = lambda warning: "set aside" in warning.lower()
        write_whole(path, environment.get_template("report.html.j2").render(vars(self)))


def _tiles(png: bytes) -> list[list[bytes]]:
    """A picture cut into its rows of tiles, so that they wrap on a narrow screen."""
    image = Image.open(io.BytesIO(png))
    rows, columns = map(int, image.info.get("tiles", "1 1").split())
    width, height = image.width // columns, image.height // rows

    def tile(row: int, column: int) -> bytes:
        buffer = io.BytesIO()
        image.crop((column * width, row * height, (column + 1) * width, (row + 1) * height)).save(buffer, "png")
        return buffer.getvalue()

    return [[tile(row, column) for column in range(columns)] for row in range(rows)]
