"""`report.html`: one page that needs no network."""

import base64
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from pgd.reporting.tables import Table
from pgd.storage.files import write_whole


@dataclass
class Page:
    """`panels` and `plots` hold PNG files, by label and by heading."""

    title: str
    notes: list[str]
    warnings: list[str]
    tables: list[Table]
    panels: dict[str, bytes]
    plots: dict[str, list[bytes]]
    settings: dict[str, Any]

    def save(self, path: Path) -> None:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader("pgd.reporting", ""), autoescape=True, trim_blocks=True
        )
        environment.filters["embed"] = lambda png: f"data:image/png;base64,{base64.b64encode(png).decode()}"
        write_whole(path, environment.get_template("report.html.j2").render(vars(self)))
