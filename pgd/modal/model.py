"""A diffusion prior of the leading modes, for cases that lie near a curved surface of few dimensions."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

from torch import Tensor
from torch.nn.functional import pad

from pgd.commands.sampler import Asked
from pgd.diffusion import Denoise
from pgd.gaussian.low_rank import LowRankCovariance
from pgd.inference import Case, Choice, Model, Prior
from pgd.inference.options import common_options, levels_of, resampler_of, settle
from pgd.inference.presets import task_preset
from pgd.modal.coefficients import JITTER, SIGMA_MAX
from pgd.modal.denoiser import ModalDenoiser
from pgd.modal.method import PARTICLES, STEPS, Modal
from pgd.modal.screening import second_look
from pgd.observation import Observation
from pgd.pdes import Problem

DRAWS = (16, 64)  # the least and the most; they are far from Gaussian, so there are as many as the domain allows
DRAWN_VALUES = 2**24  # of all draws together, 64 MB
OTHER_METHODS = {"sampler", "method", "guidance", "proposal", "network", "direct", "forecast"}


class ModalPrior(Model):
    """A normalised field is `unit U' z + r`. The coefficients `z` of the leading modes `U` follow the `denoiser`.

    The `remainder` `r` is Gaussian. It holds the other modes and, along `U`, the network's own `error (K,)` on
    held-out cases, as a variance of `z`. `cases` holds the training cases' coefficients, of more modes than `z` has.
    Sampling ends at the noise level `sigma_min`, and serves up to `most_readings`.
    """

    stored_as = "modal"
    cases: Tensor

    def __init__(self, modes: LowRankCovariance, denoiser: ModalDenoiser, error: Tensor, sigma_min: float = 0.003):
        super().__init__()
        self.modes, self.denoiser, self.sigma_min = modes, denoiser, sigma_min
        self.most_readings, self.shared = 0, False
        self.register_buffer("cases", error.new_zeros(0, len(error)), persistent=False)
        self.count, self.unit = len(error), float(modes.variance[0].sqrt())
        variance = modes.variance.clone()
        variance[: self.count] = self.unit**2 * error + modes.white
        self.error, self.remainder = error, modes.with_variances(variance, modes.white)

    def offer(self, prior: Prior, problem: Problem, case: Case | None, asked: Asked) -> Choice | None:
        """Where it is asked for, or where it won with as many readings."""
        options, count = asked.options, len(case.used) if case else 1
        suited = not asked.differ & OTHER_METHODS and options.get("weighting") in (None, "none", "tds")
        suited = suited and count <= self.most_readings
        only_other_times = case and case.series and not count
        if only_other_times or not (suited or options.get("guidance") == "modal"):
            return None
        weighted = count > 0 and options.get("weighting") != "none" and options.get("particles") != 1
        preset = task_preset(asked.task) | {
            "guidance": "modal",
            "proposal": "bridge",
            **({"particles": PARTICLES, "weighting": "tds"} if weighted else {}),
            "steps": STEPS,
            "sigma_max": SIGMA_MAX,
            "sigma_min": self.sigma_min,
            "nugget": JITTER,
            "draws": min(max(DRAWS[0], DRAWN_VALUES // prior.fit.mean.numel()), DRAWS[1]),
        }
        settings = settle(preset, problem, asked)
        if not settings.stepping:  # a baseline was named too
            return prior.models[1].offer(prior, problem, case, asked.only(*set(options) - {"guidance"}))
        method = Modal(**common_options(settings), levels=levels_of(settings), resampler=resampler_of(settings))
        reason = "it did best on held-out cases with as many readings" if suited else "it was asked for"
        return Choice(method, settings, reason)

    def denoise(self) -> Denoise | None:
        return self._denoise_fields if self.most_readings else None

    def _denoise_fields(self, x: Tensor, sigma: float) -> Tensor:
        """The network on the leading modes, and the Gaussian's denoiser on the others."""
        linear = self.modes.filter(x, lambda variance: variance / (variance + sigma**2))
        noisy, gaussian = (self.modes.coefficients(one)[:, : self.count] / self.unit for one in (x, linear))
        return linear + self.fields(self.denoiser(noisy, sigma / self.unit) - gaussian)

    def checks(self) -> list[Callable[..., Any]]:
        return [partial(second_look, self)]

    @property
    def whole(self) -> LowRankCovariance:
        """The covariance of the fields, if `z` were Gaussian."""
        leading = pad(self.unit**2 * self.denoiser.variance, (0, len(self.modes.variance) - self.count))
        return self.modes.with_variances(self.remainder.variance + leading, self.modes.white)

    def read(self, observation: Observation, count: int | None = None) -> Tensor:
        """`unit U H'`, `(K, M)` float64; or for the first `count` modes."""
        return self.unit * self.modes.read_modes(observation)[: count or self.count]

    def fields(self, z: Tensor) -> Tensor:
        return self.modes.fields(self.unit * z)

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Modes that are `shared` with the Gaussian fit are stored there."""
        tensors = {f"denoiser.{name}": value for name, value in self.denoiser.state_dict().items()}
        tensors |= {} if self.shared else {name: getattr(self.modes, name) for name in self.modes.names}
        sizes = {"width": self.denoiser.first.out_features, "layers": len(self.denoiser.hidden) + 1}
        description = {"most_readings": self.most_readings, "sigma_min": self.sigma_min, "sizes": sizes}
        return description, {**tensors, "error": self.error} | ({"cases": self.cases} if len(self.cases) else {})

    @classmethod
    def unpack(cls, description: dict[str, Any], tensors: dict[str, Tensor], prior: Prior) -> Self:
        denoiser, shared = ModalDenoiser(tensors["denoiser.variance"], **description["sizes"]), "modes" not in tensors
        denoiser.load_state_dict({name: tensors[f"denoiser.{name}"] for name in denoiser.state_dict()})
        stored = (tensors[name] for name in LowRankCovariance.names)
        modes = prior.fit.covariance if shared else LowRankCovariance(*stored)
        part = cls(modes, denoiser.requires_grad_(False), tensors["error"], description["sigma_min"])
        part.most_readings, part.shared = description["most_readings"], shared
        part.cases = tensors.get("cases", part.cases)
        return part
