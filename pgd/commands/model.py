"""The options of training."""

from dataclasses import dataclass
from typing import Any, Literal

from pgd.commands.sampler import is_users
from pgd.errors import require


@dataclass(frozen=True)
class Architecture:
    """The denoiser.

    Args:
        network: compact, the U-Net for CPUs; ddpm++, the one for GPUs; your module.Class; or none, as on meshes.
        preconditioning: The data's covariance, or plain EDM.
        widths: Channels at each level of the U-Net (default: the network's own).
        modes: Leading modes for modal diffusion; 0 for none (default: found, where the cases suit it).
        dense_modes: The most modes, over all fields, that the Gaussian fit gives a full covariance.
        denoises: All fields, or the inputs alone. auto takes the inputs of a stationary flow, and else all.
    """

    network: str = "compact"
    preconditioning: Literal["covariance", "edm"] = "covariance"
    widths: list[int] | None = None
    dense_modes: int = 1024
    denoises: Literal["auto", "all", "inputs"] = "auto"
    modes: int | None = None

    def __post_init__(self) -> None:
        require(
            self.network in ("compact", "ddpm++", "none") or is_users(self.network),
            f"--model.network must be compact, ddpm++, none or a module.Class, not {self.network!r}.",
        )
        require(self.widths is None or min(self.widths, default=0) > 0, "--model.widths must be positive.")
        require(0 <= (self.modes or 0) <= 256, "--model.modes must be from 0 to 256.")
        require(1 <= self.dense_modes <= 8192, "--model.dense_modes must be from 1 to 8192.")

    def bytes_per_case(self, grid: Any, channels: int) -> int:
        """Roughly the memory of one case's forward and backward pass."""
        width = self.widths[0] if self.widths else 256
        return grid.nodes * (150 * channels + (700 * width if self.network == "ddpm++" else 1000))


@dataclass(frozen=True)
class Optimisation:
    """How the network is trained.

    Args:
        batch_size: Cases a step, on each device.
        learning_rate: The peak rate. It rises for 30 steps and falls to zero at the end of the budget.
        log_sigma_mean: Mean of the log of the training noise level.
        log_sigma_std: Its standard deviation.
        averaging: Step t enters the averaged weights in proportion to t to this power.
        symmetries: Show each case under a random symmetry of its problem, if that has any.
    """

    batch_size: int = 16
    learning_rate: float = 6e-3
    log_sigma_mean: float = 0.5
    log_sigma_std: float = 1.7
    averaging: float = 16.0
    symmetries: bool = True

    def __post_init__(self) -> None:
        for name in ("batch_size", "learning_rate", "log_sigma_std", "averaging"):
            require(getattr(self, name) > 0, f"--optimiser.{name} must be positive.")


@dataclass(frozen=True)
class Recipe:
    """What makes a prior of given data."""

    model: Architecture
    optimiser: Optimisation
    seed: int


@dataclass(frozen=True)
class TrainOptions(Recipe):
    """Those of `pgd.train` that are not about reading its data. `trainer` has the arguments of Lightning's Trainer."""

    minutes: float
    workers: int
    checkpoint_seconds: float
    trainer: dict[str, Any]

    def __post_init__(self) -> None:
        require(0 < self.minutes < float("inf"), f"--minutes must be positive, not {self.minutes}.")
