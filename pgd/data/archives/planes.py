"""A plane case on a mesh that is one cell thick, as finite-volume solvers need it, is read on one face."""

import numpy as np

from pgd.data.archives.source import Reader, Source
from pgd.domain.extruded import ROUNDING, face_of

SAMPLED_CASES = 8  # on which the two faces are compared: trades time on opening against a missed difference


def flatten(sources: list[Source]) -> None:
    """Unless the faces differ in their values, as those of a thin solid do."""
    if (face := face_of(sources[0].grid)) is None:
        return
    cases, kept = [(source, case) for source in sources for case in range(source.cases)], []
    cases = [cases[at] for at in np.unique(np.linspace(0, len(cases) - 1, SAMPLED_CASES).astype(int))]
    shown = np.nan_to_num([[source.fields[name](case) for name in sources[0].fields] for source, case in cases])
    for name, values in zip(sources[0].fields, shown.swapaxes(0, 1), strict=True):
        if name.endswith(f"_{'xyz'[face.axis]}") and np.abs(values).max() < ROUNDING**3 * np.abs(shown).max():
            continue  # the formats pad a plane's vectors, and solvers leave rounding there
        if np.abs(values[:, face.front] - values[:, face.back]).max() > ROUNDING * np.abs(values).max():
            return
        kept.append(name)

    def on_face(reader: Reader) -> Reader:
        return lambda case: reader(case)[face.front]

    for source in sources:
        source.grid, source.layout, source.note = face.mesh, None, f"{source.note}; one cell thick, so read as a plane"
        source.fields = {name: on_face(source.fields[name]) for name in kept}
        source.masks = {name: on_face(reader) for name, reader in source.masks.items()}
