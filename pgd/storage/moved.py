"""Modules that have moved still import under their earlier names."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_SAME_NAME = {
    ("pgd", "pgd.storage"): "files hdf5 presets",
    ("pgd.data", "pgd.data.archives"): "arrays axes containers conventions coordinates equation foreign layouts native "
    "shards source",
    ("pgd.data", "pgd.data.tables"): "columns headings rows sensors",
    ("pgd.inference", "pgd.methods"): "batch direct engine finishing limits matching measured plateaus plausibility",
    ("pgd.numerics", "pgd.gaussian"): "spectral tapered",
    ("pgd.sampling", "pgd.gaussian"): "channel_modes inverses",
}
MOVED = {f"{old}.{name}": f"{new}.{name}" for (old, new), names in _SAME_NAME.items() for name in names.split()} | {
    "pgd.cli": "pgd.commands.cli",
    "pgd.data.module": "pgd.modules.data",
    "pgd.inference": "pgd.methods",
    "pgd.inference.assembly": "pgd.methods.earlier",
    "pgd.inference.baselines": "pgd.methods.interpolate",
    "pgd.inference.module": "pgd.modules.posterior",
    "pgd.inference.noise": "pgd.screening.noise",
    "pgd.inference.screening": "pgd.screening.screen",
    "pgd.inference.settings": "pgd.methods.auto",
    "pgd.inference.windows": "pgd.methods.earlier",
    "pgd.inference.writer": "pgd.outputs.predictions",
    "pgd.jobs.options": "pgd.commands.common",
    "pgd.jobs.prediction_options": "pgd.commands.prediction",
    "pgd.krylov": "pgd.numerics.krylov",
    "pgd.limits": "pgd.methods.limits",
    "pgd.pdes.grid": "pgd.domain.grid",
    "pgd.prior.module": "pgd.modules.prior",
    "pgd.reporting.metrics": "pgd.metrics.scores",
    "pgd.reporting.scoreboard": "pgd.metrics.scoreboard",
    "pgd.results": "pgd.data.cases",
    "pgd.sampling.bridge": "pgd.sampling.proposals.bridge",
    "pgd.sampling.covariance_guidance": "pgd.sampling.guidance.covariance",
    "pgd.sampling.randomness": "pgd.numerics.randomness",
    "pgd.sampling.sensors": "pgd.methods.earlier",
    "pgd.sampling.system": "pgd.methods.earlier",
    "pgd.sampling.solver_guidance": "pgd.sampling.guidance.solver",
    "pgd.sampling.weighted_guidance": "pgd.sampling.guidance.weighted",
    "pgd.spectral": "pgd.gaussian.spectral",
}


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _home(name) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_home(module.__name__))


def _home(name: str) -> str:
    """Where a module is now, if it or its package has moved."""
    package, _, leaf = name.rpartition(".")
    return MOVED.get(name) or (f"{MOVED[package]}.{leaf}" if package in MOVED else "")
