"""Modules that have moved still import under their earlier names."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "pgd.cli": "pgd.commands.cli",
    "pgd.files": "pgd.storage.files",
    "pgd.hdf5": "pgd.storage.hdf5",
    "pgd.jobs.options": "pgd.commands.common",
    "pgd.jobs.prediction_options": "pgd.commands.prediction",
    "pgd.krylov": "pgd.numerics.krylov",
    "pgd.limits": "pgd.inference.limits",
    "pgd.presets": "pgd.storage.presets",
    "pgd.results": "pgd.data.cases",
    "pgd.spectral": "pgd.numerics.spectral",
}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
