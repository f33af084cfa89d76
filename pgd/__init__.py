"""Whole PDE fields, with uncertainty, from sparse readings. These names are the public API."""

import sys
from importlib import import_module
from typing import Any

from pgd.storage.moved import MovedModules

sys.meta_path.append(MovedModules())

# Loaded on first use, so that generating data does not wait for Lightning and matplotlib.
_HOMES = {
    "load_prior": "pgd.inference.file",
    "recover": "pgd.api",
    "recover_series": "pgd.api",
    "place_sensors": "pgd.api",
    "Placement": "pgd.api",
    "Posterior": "pgd.api",
    "Problem": "pgd.pdes",
    "Grid": "pgd.pdes",
    "FieldDataset": "pgd.data.dataset",
    "ObservedCases": "pgd.data.observing",
    "PriorModule": "pgd.modules.prior",
    "FieldDataModule": "pgd.modules.data",
    "PosteriorModule": "pgd.modules.posterior",
    "case_loader": "pgd.modules.posterior",
    "RelativeL2": "pgd.metrics.scores",
    "ErrorRate": "pgd.metrics.scores",
    "EffectiveSampleSize": "pgd.metrics.scores",
    "Domain": "pgd.domain",
    "Mesh": "pgd.domain",
    "PointCloud": "pgd.domain",
    "Stencil": "pgd.domain",
    "Operator": "pgd.observation",
    "Covariance": "pgd.gaussian",
    "condition": "pgd.gaussian",
    "Method": "pgd.inference.method",
    "Ensemble": "pgd.inference.method",
    "Proposal": "pgd.diffusion.proposals",
    "Move": "pgd.diffusion.proposals",
    "Guidance": "pgd.diffusion.guidance",
    "Weighting": "pgd.diffusion.weights",
    "PgdError": "pgd.errors",
    "PgdWarning": "pgd.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pgd' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
