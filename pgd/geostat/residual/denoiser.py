"""The denoiser of what kriging leaves: the truth's departure from kriging's mean, in its standard deviations."""

from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from pgd.geostat.residual.landmarks import Landmarks
from pgd.inference import Part, Prior

WIDTH = 32  # hidden numbers at each value; stored priors have this and the next two
SHARED = 8  # of them, that a value tells its surroundings
FEATURES = 5  # inputs, of the value and of each scale round it
LEAST_STD = 0.02  # added to kriging's standard deviation before dividing by it
LARGEST = 8.0  # bounds every input and residual, for readings far outside the archive


class Kriged(NamedTuple):
    """Kriging's normalised `mean` and `std` at some values, `(B, n)`, and the cases' variance `factor (B,)`."""

    mean: Tensor
    std: Tensor
    factor: Tensor


class ResidualDenoiser(Part):
    """Takes noise to the residual in one step. The noise `e` is a draw of kriging's own standardised error, and

        r = shift + exp(gain) (sinh(exp(tail) asinh(e) + skew) - sinh(skew)).

    A network gives those four at each value, from kriging's mean and spread there and round about. They start at zero,
    where the draws are kriging's. It works on the `V` values that vary, or on any sample of them, on any domain.

    `level (V,)` is the prior's mean there, and `limits (2, V)` are the bounds as normalised values. It serves up to
    `most_readings`.
    """

    level: Tensor
    limits: Tensor

    def __init__(self, landmarks: Landmarks, level: Tensor, limits: Tensor, most_readings: int = 0) -> None:
        super().__init__()
        self.landmarks, self.most_readings, scales = landmarks, most_readings, len(landmarks.counts)
        self.register_buffer("level", level)
        self.register_buffer("limits", limits.clamp(-1e6, 1e6))
        self.place = nn.Parameter(torch.zeros(landmarks.counts[0], WIDTH))
        self.stem, self.head = nn.Linear(FEATURES * (1 + scales) + 4, WIDTH), nn.Linear(WIDTH, 4)
        self.first, self.second = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.tell, self.hear = nn.Linear(WIDTH, SHARED), nn.Linear(scales * SHARED, WIDTH)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def forward(self, noise: Tensor, kriged: Kriged, which: Tensor | slice = slice(None)) -> Tensor:
        """Normalised draws `(B, draw, n)` from `noise` of that shape, at the values `which`."""
        weights = [scale[which] for scale in self.landmarks.weights]
        h = self.stem(self._features(kriged, which, weights)) + weights[0] @ self.place
        h = h + self.first(silu(h))
        h = h + self.second(silu(h + self.hear(Landmarks.smoothed(self.tell(silu(h)), weights))))
        shift, gain, skew, tail = self.head(silu(h)).permute(2, 0, 1)[:, :, None]
        skew, tail = skew.tanh() / 2, (tail.tanh() / 3).exp()
        residual = shift + gain.clamp(-4, 2).exp() * ((tail * noise.asinh() + skew).sinh() - skew.sinh())
        return kriged.mean[:, None] + kriged.std[:, None] * residual.clamp(-LARGEST, LARGEST)

    def _features(self, kriged: Kriged, which: Tensor | slice, weights: list[Tensor]) -> Tensor:
        mean, std, (low, high) = kriged.mean, kriged.std + LEAST_STD, self.limits[:, which]
        room, side = torch.minimum(mean - low, high - mean), (high - mean - (mean - low)).sign()
        height = mean.clamp(low, high) + self.level[which]
        rough = (mean - Landmarks.smoothed(mean[..., None], weights[:1])[..., 0]).abs()
        local = torch.stack([mean, height, (room / std / 2).tanh(), 4 * rough, std], 2)
        around = Landmarks.smoothed(local, weights)
        around[..., :FEATURES] -= local
        others = torch.broadcast_tensors(std.log() / 2, kriged.factor.log()[:, None], side / 2, self.level[which])
        return torch.cat([local, around, torch.stack(others, 2)], 2).clamp(-LARGEST, LARGEST)

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return {"most_readings": self.most_readings}, dict(self.state_dict())

    @classmethod
    def unpack(cls, description: dict[str, Any], tensors: dict[str, Tensor], prior: Prior) -> Self:
        landmarks = Landmarks(prior.grid, prior.fit.varying, tensors["landmarks.chosen"])
        with torch.random.fork_rng([]):
            part = cls(landmarks, tensors["level"], tensors["limits"], description["most_readings"])
        part.load_state_dict(tensors)
        return part.requires_grad_(False)
