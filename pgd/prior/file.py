"""A trained prior, and the safetensors file that holds all that inference needs."""

import copy
import hashlib
import json
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from pgd.commands.sampler import is_users
from pgd.errors import PgdError, require
from pgd.gaussian import Gaussian
from pgd.gaussian.tapered import TaperedCovariance
from pgd.numerics.precision import plain_torch
from pgd.pdes import Grid, NoEquation, Problem, built_in
from pgd.prior.denoiser import Architecture, Denoiser
from pgd.prior.gaussian import GaussianFit
from pgd.prior.inputs import InputsDenoiser
from pgd.prior.networks import Unnamed
from pgd.prior.song import SnapshotDenoiser
from pgd.storage.files import check_version, sha256, write_whole
from pgd.storage.presets import CONF, PRETRAINED, find_prior, problem_names, read_yaml, shipped_priors

__all__ = ["PRETRAINED", "Prior", "load_prior", "shipped_priors"]
FORMAT_VERSION = 3
Kept = TypeVar("Kept")


@dataclass
class Prior:
    """`residual_scale` is the RMS residual of inputs paired with another case's outputs, or 1 without one.

    A prior of a short archive also has that `archive`'s own covariance, which is better than the denoiser's.
    """

    denoiser: Denoiser
    architecture: Architecture
    grid: Grid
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

    def gaussian(self, case: Any = None) -> Gaussian:
        """The best Gaussian model of a case's normalised fields, before its readings."""
        if self.archive:
            return Gaussian(self.archive.as_fields(self.archive.offset[None])[0], self.archive)
        return Gaussian(torch.zeros_like(self.fit.mean), self.fit.covariance)

    def mean(self) -> Tensor:
        """The mean fields, `(C, ...)`. An archive's is of all its cases, and the fit's only of those for training."""
        return self.fit.physical(self.gaussian().mean + getattr(self.denoiser, "centre", 0))

    def for_sampling(self, network: Any = True) -> "Prior":
        """A copy that a run may move and cast, with the user's `network` if that is one."""
        copied = replace(self, denoiser=self.denoiser.for_sampling(), archive=copy.deepcopy(self.archive))
        if is_users(network):
            require(not isinstance(self.denoiser, SnapshotDenoiser), "A converted prior keeps its own network.")
            copied.denoiser.learner.use_network(network)
        copied.denoiser.eval().requires_grad_(False)
        return copied

    def to(self, device: torch.device) -> "Prior":
        for module in filter(None, (self.denoiser, self.archive)):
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
            return built_in(self.problem_name, self.grid.shape, **self.constants)
        return NoEquation(self.grid, self.inputs, self.outputs, self.units)

    def save(self, path: Path) -> None:
        tensors = {f"gaussian.{name}": value for name, value in self.fit.pack().items()}
        learner = self.denoiser.learner
        weights = learner.network.weights if isinstance(learner.network, Unnamed) else learner.network.state_dict()
        tensors |= {f"network.{name}": value.half() if learner.halvable else value for name, value in weights.items()}
        if learner is not self.denoiser:
            tensors |= {f"inputs.{name}": value.clone() for name, value in learner.fit.pack().items()}
        tensors |= {f"snapshot.{name}": value for name, value in self.denoiser.named_buffers(recurse=False)}
        if self.archive:
            tensors |= {f"archive.{name}": getattr(self.archive, name) for name in self.archive.STORED}
        require(
            all(value.isfinite().all() for value in tensors.values()),
            "The weights are not finite. Lower --optimiser.learning_rate.",
        )
        description = {
            "architecture": asdict(self.architecture),
            "grid": asdict(self.grid),
            "inputs": self.inputs,
            "outputs": self.outputs,
            "problem": self.problem_name,
            "constants": self.constants,
            "residual_scale": self.residual_scale,
            "training": self.training,
            "units": self.units,
            "snapshot": getattr(self.denoiser, "plan", None),
        }
        metadata = {
            "format_version": str(FORMAT_VERSION),
            **{key: json.dumps(value) for key, value in description.items()},
        }
        write_whole(
            path, safetensors.torch.save({name: value.cpu().contiguous() for name, value in tensors.items()}, metadata)
        )


@plain_torch()
def load_prior(source: str | Path, network: Any = None) -> Prior:
    """Load a shipped prior by its problem's name, a prior file, or a training run's folder.

    `network` is the class of the user's own network, or its name, if the prior was trained with one.
    """
    path = find_prior(source)
    try:
        with safetensors.safe_open(path, "pt") as file:
            check_version(path, int(file.metadata()["format_version"]), FORMAT_VERSION)
            meta = {key: json.loads(value) for key, value in file.metadata().items()}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
        grid, architecture = Grid(**meta["grid"]), Architecture(**meta["architecture"])
        denoiser = _denoiser(tensors, meta.get("snapshot"), grid, architecture)
        if not isinstance(denoiser.learner.network, Unnamed):
            denoiser.learner.network.load_state_dict(_under("network.", tensors))
        elif network is not None:
            denoiser.learner.use_network(network)
        # Priors that were shipped before training noted some things have them on record, under their description.
        noted = read_yaml(CONF / "priors.yaml").get(
            hashlib.sha256(json.dumps(meta, sort_keys=True).encode()).hexdigest(), {}
        )
        archive = _under("archive.", tensors)
        return Prior(
            denoiser.eval().requires_grad_(False),
            architecture,
            grid,
            tuple(meta["inputs"]),
            tuple(meta["outputs"]),
            meta["problem"],
            meta["constants"],
            meta["residual_scale"],
            meta["training"] | noted.get("training", {}),
            path,
            sha256(path),
            meta.get("units", {}),
            TaperedCovariance(denoiser.fit.mean.shape, grid.places(), **archive) if archive else None,
        )
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise PgdError(
            f"{path} is truncated or is not a pgd prior. Copy it again, or train one with pgd.train."
        ) from error


def _denoiser(tensors: dict[str, Tensor], plan: Any, grid: Grid, architecture: Architecture) -> Denoiser:
    fit = GaussianFit.unpack(_under("gaussian.", tensors))
    if plan:
        return SnapshotDenoiser(fit, plan, **_under("snapshot.", tensors))
    network = Unnamed(architecture.network, _under("network.", tensors)) if is_users(architecture.network) else None
    if of_inputs := _under("inputs.", tensors):
        return InputsDenoiser(fit, GaussianFit.unpack(of_inputs), grid, architecture, network)
    return Denoiser(fit, grid, architecture, network)


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
