"""Which nodes lie outside a field's domain: those that the file's mask says, or else those that never have a value."""

from collections.abc import Callable

import numpy as np

from pgd.data.archives.source import Source
from pgd.errors import require

SEARCHED_VALUES = 2e8  # read to find the nodes that never have a value: trades time on opening against a false mask
MOST_CLASSES = 8  # an array with more is taken for a quantity, and no mask
STRAY_SHARE = 0.1  # a class is outside if it has values this often relative to the best class, as coasts never agree


def find_inside(
    source: Source, read: Callable[[str, int], np.ndarray], cases: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The mask of each field that has one, and warnings."""
    searched = np.linspace(0, cases - 1, min(cases, max(16, int(SEARCHED_VALUES / source.grid.nodes)))).astype(int)
    masks = {key: np.nan_to_num(np.asarray(reader(0), float), nan=-np.inf) for key, reader in source.masks.items()}
    seen = {name: _ever(lambda case, name=name: np.isfinite(read(name, case)), searched) for name in source.fields}  # type: ignore[misc]
    for name, nodes in seen.items():
        require(nodes.any(), f"{name} in {source.path} has no values. Choose other arrays with --fields.")
    shown = seen
    if masks and all(nodes.all() for nodes in seen.values()):  # some models write zero on land
        nonzero = _ever(lambda case: np.any([read(name, case) != 0 for name in source.fields], 0), searched)
        shown = dict.fromkeys(seen, nonzero)
    inside, causes = {}, dict[str, list[str]]()
    for name in source.fields:
        stated = ((key, _by_classes(classes, shown[name])) for key, classes in masks.items())
        key, nodes = next(((key, nodes) for key, nodes in stated if not nodes.all()), ("", seen[name]))
        if not nodes.all():
            inside[name] = nodes
            causes.setdefault(key, []).append(f"{(~nodes).sum():,} of {name}")
    warnings = [
        f"{source.path}: cells that {f'{key} marks' if key else 'are missing in every case'} are masked, as outside "
        f"the domain: {', '.join(counts)}."
        for key, counts in causes.items()
    ]
    if unused := [key for key in masks if key not in causes]:
        warnings.append(f"{source.path}: left out {', '.join(unused)}, as the fields have values on both sides of it.")
    return inside, warnings


def _ever(test: Callable[[int], np.ndarray], cases: np.ndarray) -> np.ndarray:
    """Reading stops as soon as every node has passed, which is mostly at the first case."""
    passed = test(0)
    for case in cases[1:].tolist():
        if passed.all():
            break
        passed |= test(case)
    return passed


def _by_classes(classes: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Files differ on whether 1 is the land or the sea, so the fields decide."""
    values, which = np.unique(classes, return_inverse=True)
    if len(values) > MOST_CLASSES:
        return np.ones_like(seen)
    share = np.bincount(which.ravel(), seen.ravel()) / np.bincount(which.ravel())
    return (share > STRAY_SHARE * share.max())[which].reshape(seen.shape)
