"""Readings as people and programs save them.

`opening` makes a `Table` of headings and cells from a file of any format, `columns` says what they mean, and `reader`
takes the rows to cases, through `rows`, `naming`, `converting`, `placing` and `combining`. `sensors` is the way in.
"""

from importlib import import_module
from typing import Any


def __getattr__(name: str) -> Any:
    """Earlier releases had `read_table` here."""
    if name != "read_table":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("pgd.earlier.tables").read_table
