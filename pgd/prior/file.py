"""A trained prior, and the safetensors file that holds all that inference needs."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from pgd.errors import PgdError, require
from pgd.pdes import Grid, NoEquation, Problem, built_in
from pgd.prior.denoiser import Architecture, Denoiser
from pgd.prior.gaussian import GaussianFit
from pgd.storage.files import check_version, sha256, write_whole
from pgd.storage.presets import problem_names

FORMAT_VERSION = 1
PRETRAINED = Path(__file__).parents[1] / "pretrained"


@dataclass
class Prior:
    """`residual_scale` is the RMS residual of inputs paired with another case's outputs, or 1 without one."""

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

    @property
    def fields(self) -> tuple[str, ...]:
        return (*self.inputs, *self.outputs)

    @property
    def fit(self) -> GaussianFit:
        return self.denoiser.fit

    def problem(self) -> Problem:
        """The prior's PDE if it is built in. A file never makes pgd import the code that it names."""
        if self.problem_name in problem_names():
            return built_in(self.problem_name, self.grid.shape, **self.constants)
        return NoEquation(self.grid, self.inputs, self.outputs)

    def save(self, path: Path) -> None:
        tensors = {f"gaussian.{name}": value for name, value in self.fit.pack().items()}
        tensors |= {f"network.{name}": value.half() for name, value in self.denoiser.network.state_dict().items()}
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
        }
        metadata = {
            "format_version": str(FORMAT_VERSION),
            **{key: json.dumps(value) for key, value in description.items()},
        }
        write_whole(
            path, safetensors.torch.save({name: value.cpu().contiguous() for name, value in tensors.items()}, metadata)
        )


def shipped_priors() -> list[str]:
    return sorted(path.stem for path in PRETRAINED.glob("*.safetensors"))


def load_prior(source: str | Path) -> Prior:
    """Load a shipped prior by its problem's name, a prior file, or a training run's folder."""
    path = PRETRAINED / f"{source}.safetensors" if source in shipped_priors() else Path(source)
    path = path / "prior.safetensors" if path.is_dir() else path
    require(path.is_file(), f"The prior {path} does not exist. Give a file, or one of: {', '.join(shipped_priors())}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            check_version(path, int(file.metadata()["format_version"]), FORMAT_VERSION)
            meta = {key: json.loads(value) for key, value in file.metadata().items()}
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 (not a dict)
        grid, architecture = Grid(**meta["grid"]), Architecture(**meta["architecture"])
        denoiser = Denoiser(GaussianFit.unpack(_under("gaussian.", tensors)), grid, architecture)
        denoiser.network.load_state_dict(_under("network.", tensors))
        return Prior(
            denoiser.eval().requires_grad_(False),
            architecture,
            grid,
            tuple(meta["inputs"]),
            tuple(meta["outputs"]),
            meta["problem"],
            meta["constants"],
            meta["residual_scale"],
            meta["training"],
            path,
            sha256(path),
        )
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise PgdError(
            f"{path} is truncated or is not a pgd prior. Copy it again, or train one with pgd.train."
        ) from error


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
