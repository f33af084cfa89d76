"""A diffusion prior of the leading modes, for cases that lie near a curved surface of few dimensions."""

from typing import TYPE_CHECKING, Any, Self

from torch import Tensor
from torch.nn.functional import pad

from pgd.gaussian.low_rank import LowRankCovariance
from pgd.inference.model import Part
from pgd.modal.denoiser import ModalDenoiser
from pgd.observation import Observation

if TYPE_CHECKING:
    from pgd.inference.prior import Prior


class ModalPrior(Part):
    """A normalised field is `unit U' z + r`. The coefficients `z` of the leading modes `U` follow the `denoiser`.

    The `remainder` `r` is Gaussian. It holds the other modes and, along `U`, the network's own `error (K,)` on
    held-out cases, as a variance of `z`. Sampling ends at the noise level `sigma_min`, and serves up to
    `most_readings`.
    """

    def __init__(self, modes: LowRankCovariance, denoiser: ModalDenoiser, error: Tensor, sigma_min: float = 0.003):
        super().__init__()
        self.modes, self.denoiser, self.sigma_min = modes, denoiser, sigma_min
        self.most_readings, self.shared = 0, False
        self.count, self.unit = len(error), float(modes.variance[0].sqrt())
        variance = modes.variance.clone()
        variance[: self.count] = self.unit**2 * error + modes.white
        self.error, self.remainder = error, modes.with_variances(variance, modes.white)

    @property
    def whole(self) -> LowRankCovariance:
        """The covariance of the fields, if `z` were Gaussian."""
        leading = pad(self.unit**2 * self.denoiser.variance, (0, len(self.modes.variance) - self.count))
        return self.modes.with_variances(self.remainder.variance + leading, self.modes.white)

    def read(self, observation: Observation) -> Tensor:
        """`unit U H'`, `(K, M)` float64."""
        return self.unit * self.modes.read_modes(observation)[: self.count]

    def fields(self, z: Tensor) -> Tensor:
        return self.modes.fields(self.unit * z)

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Modes that are `shared` with the Gaussian fit are stored there."""
        tensors = {f"denoiser.{name}": value for name, value in self.denoiser.state_dict().items()}
        tensors |= {} if self.shared else {name: getattr(self.modes, name) for name in self.modes.names}
        sizes = {"width": self.denoiser.first.out_features, "layers": len(self.denoiser.hidden) + 1}
        description = {"most_readings": self.most_readings, "sigma_min": self.sigma_min, "sizes": sizes}
        return description, {**tensors, "error": self.error}

    @classmethod
    def unpack(cls, description: dict[str, Any], tensors: dict[str, Tensor], prior: "Prior") -> Self:
        denoiser, shared = ModalDenoiser(tensors["denoiser.variance"], **description["sizes"]), "modes" not in tensors
        denoiser.load_state_dict({name: tensors[f"denoiser.{name}"] for name in denoiser.state_dict()})
        stored = (tensors[name] for name in LowRankCovariance.names)
        modes = prior.fit.covariance if shared else LowRankCovariance(*stored)
        part = cls(modes, denoiser.requires_grad_(False), tensors["error"], description["sigma_min"])
        part.most_readings, part.shared = description["most_readings"], shared
        return part


PART = ModalPrior


def modal_of(prior: "Prior") -> ModalPrior | None:
    part = prior.parts.get("modal")
    return part if isinstance(part, ModalPrior) else None
