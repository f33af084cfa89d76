"""A trained prior: all that inference needs."""

import copy
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from pgd.commands.model import Architecture
from pgd.commands.sampler import is_users
from pgd.diffusion.converted.song import SnapshotDenoiser
from pgd.diffusion.denoiser import Denoiser
from pgd.domain import Domain, FileLayout
from pgd.domain.times import Steps, calendar_of, from_json
from pgd.errors import require
from pgd.gaussian import Gaussian
from pgd.gaussian.fit import GaussianFit
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.inference.model import Part
from pgd.pdes import NoEquation, Problem, built_in
from pgd.storage.presets import problem_names

Kept = TypeVar("Kept")


@dataclass
class Prior:
    """`residual_scale` is the RMS residual of inputs paired with another case's outputs, or 1 without one.

    A prior of a short archive also has that `archive`'s own covariance, which is better than the denoiser's.
    `parts` holds whatever else training learned, and `file_layout` how the training data's file was laid out.
    """

    denoiser: Denoiser
    architecture: Architecture
    grid: Domain
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    problem_name: str | None = None
    constants: dict[str, Any] = field(default_factory=dict)
    residual_scale: float = 1.0
    training: dict[str, Any] = field(default_factory=dict)
    path: Path | None = None
    sha256: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    archive: TaperedCovariance | None = None
    parts: dict[str, Part] = field(default_factory=dict)
    file_layout: FileLayout | None = None
    _memo: dict[str, tuple[Hashable, Any]] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def fields(self) -> tuple[str, ...]:
        return (*self.inputs, *self.outputs)

    @property
    def fit(self) -> GaussianFit:
        return self.denoiser.fit

    @property
    def network_kept(self) -> bool:
        return self.training.get("kept", "network") == "network"

    @property
    def fitted(self) -> bool:
        """False only for a converted network that came without a Gaussian fit."""
        return self.training.get("fit", True) is not None

    @property
    def plateaus(self) -> dict[str, list[list[float]]]:
        return self.training.get("plateaus", {})

    @property
    def calendar(self) -> str | None:
        """That of the archive's dates, if it had any."""
        return calendar_of(from_json(self.training.get("times", {}).get("last")))

    @property
    def steps(self) -> Steps | None:
        """The archive's last date, and the usual days between two."""
        times = self.training.get("times", {})
        last: Any = from_json(times.get("last"))
        return Steps(last, times["step"]) if self.calendar and times["step"] else None

    def gaussian(self, case: Any = None) -> Gaussian:
        """The best Gaussian model of a case's normalised fields, before its readings."""
        model = Gaussian(torch.zeros_like(self.fit.mean), self.fit.covariance)
        if self.archive:
            model = Gaussian(self.archive.as_fields(self.archive.offset[None])[0], self.archive)
        for part in self.parts.values():
            model = part.gaussian(model, case)
        return model

    def mean(self) -> Tensor:
        """The mean fields, `(C, ...)`. An archive's is of all its cases, and the fit's only of those for training."""
        if "warps" in self.parts:
            return self.parts["warps"].get_buffer("mean")
        return self.fit.physical(self.gaussian().mean + getattr(self.denoiser, "centre", 0))

    def for_sampling(self, network: Any = True) -> "Prior":
        """A copy that a run may move and cast, with the user's `network` if that is one."""
        archive, parts = copy.deepcopy((self.archive, self.parts))
        copied = replace(self, denoiser=self.denoiser.for_sampling(), archive=archive, parts=parts)
        if is_users(network):
            require(not isinstance(self.denoiser, SnapshotDenoiser), "A converted prior keeps its own network.")
            copied.denoiser.learner.use_network(network)
        for module in (copied.denoiser, *parts.values()):
            module.eval().requires_grad_(False)
        return copied

    def to(self, device: torch.device) -> "Prior":
        for module in filter(None, (self.denoiser, self.archive, *self.parts.values())):
            module.to(device)
        self._memo.clear()
        return self

    def remember(self, name: str, make: Callable[[], Kept], key: Hashable = None) -> Kept:
        """What was last made under this name, for as long as the `key` stays the same."""
        if name not in self._memo or self._memo[name][0] != key:
            self._memo[name] = key, make()
        return self._memo[name][1]

    def mean_fields(self) -> dict[str, Any]:
        return dict(zip(self.fields, self.mean().cpu().numpy(), strict=True))

    def problem(self) -> Problem:
        """The prior's PDE if it is built in. A file never makes pgd import the code that it names."""
        if self.problem_name in problem_names():
            return built_in(self.problem_name, self.grid, **self.constants)
        return NoEquation(self.grid, self.inputs, self.outputs, self.units)

    def save(self, path: Path) -> None:
        from pgd.inference.file import save_prior

        save_prior(self, path)
