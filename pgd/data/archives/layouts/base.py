"""What a layout says about a file."""

from collections.abc import Callable
from dataclasses import dataclass

from pgd.data.archives.arrays import Arrays
from pgd.data.archives.source import Source


@dataclass
class Layout:
    """`fields` is as `--fields` would give it. `adjust` changes the source that has been made from them."""

    fields: dict[str, str]
    problem: str | None = None
    adjust: Callable[[Source], None] = lambda source: None


def holds(arrays: Arrays, *keys: str) -> bool:
    """Whether each is a stack of real fields."""
    return all(key in arrays and arrays[key].real and len(arrays[key].shape) in (3, 4) for key in keys)
