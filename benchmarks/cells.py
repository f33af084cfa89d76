"""The finished cells of the comparisons in `runs/compare/`, and the published errors to set beside them."""

from pathlib import Path
from typing import Any

from pgd.reporting.summary import Summary
from pgd.reporting.tables import Estimate, estimate
from pgd.storage.presets import read_yaml

PUBLISHED = read_yaml(Path(__file__).parent / "published.yaml")


def error(cell: Summary, field: str, draw: bool = False) -> Estimate | None:
    """In percent."""
    return estimate(cell.metrics, cell.error_key(field, draw), 100)


class Cells(list[Summary]):
    @classmethod
    def load(cls, name: str) -> "Cells":
        paths = sorted(Path("runs/compare", name, "cells").glob("*/summary.json"))
        if not paths or Path("runs/compare", name, "unfinished.yaml").exists():
            raise FileNotFoundError(f"The comparison {name} has not finished. Run `make compare-{name}`.")
        return cls(map(Summary.load, paths))

    def where(self, **wanted: Any) -> "Cells":
        return Cells(cell for cell in self if all(cell.config[key] == value for key, value in wanted.items()))

    def one(self, **wanted: Any) -> Summary:
        (cell,) = self.where(**wanted)
        return cell

    def by(self, *keys: str) -> dict[tuple[Any, ...], "Cells"]:
        groups: dict[tuple[Any, ...], Cells] = {}
        for cell in self:
            groups.setdefault(tuple(cell.config[key] for key in keys), Cells()).append(cell)
        return groups
