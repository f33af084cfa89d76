"""Muon for the convolutions and Adam for the rest, as one optimiser. torch's own Muon takes only matrices."""

from collections import defaultdict
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from pgd.numerics import full_precision

# As a multiple of the recent mean. One far longer would fill the momentum, which Muon follows for dozens of steps.
LONGEST_GRADIENT = 3.0
FULL_FAN_IN = 128 * 9  # of the compact U-Net's widest kernel, on which the learning rate was tuned
MOST_BOOST = 2.0  # of a narrower network's rate; that gained on Darcy, and twice as much gained no more


@full_precision()
def orthogonalise(matrices: Tensor, iterations: int = 5) -> Tensor:
    """Move every singular value of `(..., m, n)` near to 1, by Newton-Schulz iterations `X <- p(X X') X`.

    `p` is Muon's quadratic. A kernel is nine times as wide as tall, so the iterations run on the small `X X'` alone.
    """
    if matrices.shape[-2] > matrices.shape[-1]:
        return orthogonalise(matrices.mT, iterations).mT
    x = matrices / (matrices.norm(dim=(-2, -1), keepdim=True) + 1e-12)
    gram, factors = x @ x.mT, list[Tensor]()
    for _ in range(iterations):
        gram = factors[-1] @ gram @ factors[-1] if factors else gram
        factors.append((gram @ gram).mul_(2.0315).sub_(gram, alpha=4.775))
        factors[-1].diagonal(0, -2, -1).add_(3.4445)
    return reduce(torch.matmul, factors) @ x


class MuonAdam(torch.optim.Adam):
    """Muon's updates are scaled to the RMS of Adam's, so both take the same learning rate.

    A narrow network starts with larger weights, so its updates grow as those do, with one over the root of the fan-in.
    """

    def __init__(self, network: nn.Module, learning_rate: float, momentum: float = 0.9) -> None:
        self.kernels = [
            layer.weight for name, layer in network.named_modules() if isinstance(layer, nn.Conv2d) and name != "head"
        ]
        fan_in = max((kernel[0].numel() for kernel in self.kernels), default=FULL_FAN_IN)
        self.size = 0.2 * min(max(FULL_FAN_IN / fan_in, 1) ** 0.5, MOST_BOOST)
        others = [weight for weight in network.parameters() if not any(weight is kernel for kernel in self.kernels)]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": self.kernels}]
        super().__init__(groups, learning_rate, betas=(momentum, 0.99), foreach=True)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        self._clip_gradient()
        alike = defaultdict(list)
        for kernel in self.kernels:
            if kernel.grad is not None:
                alike[kernel.shape].append(kernel)
        for kernels in alike.values():
            self._move(kernels, self.param_groups[1]["lr"], self.param_groups[1]["betas"][0])
        super().step()
        return loss

    @torch.no_grad()
    def _move(self, kernels: list[Any], rate: float, momentum: float) -> None:
        """Kernels of one shape share their iterations, as a small product costs less than its call."""
        for kernel in kernels:
            if not self.state[kernel]:
                self.state[kernel] = {"step": torch.zeros(()), "velocity": torch.zeros_like(kernel)}
            kernel.grad.lerp_(self.state[kernel]["velocity"].lerp_(kernel.grad, 1 - momentum), momentum)
        directions = torch.stack([kernel.grad.permute(0, 2, 3, 1) for kernel in kernels])
        updates = orthogonalise(directions.flatten(2))
        for kernel, update in zip(kernels, updates.reshape(directions.shape).permute(0, 1, 4, 2, 3), strict=True):
            kernel.mul_(1 - 0.02 * rate).sub_(update, alpha=rate * self.size * max(updates.shape[1:]) ** 0.5)
            kernel.grad = None  # so that Adam passes over it

    def _clip_gradient(self) -> None:
        weights = [weight for group in self.param_groups for weight in group["params"]]
        norm = nn.utils.get_total_norm([weight.grad for weight in weights if weight.grad is not None])
        kept = self.param_groups[0]  # a checkpoint holds the groups' entries
        size = norm.item()
        usual = kept.get("usual_norm") or size
        if size > LONGEST_GRADIENT * usual:
            nn.utils.clip_grads_with_norm_(weights, LONGEST_GRADIENT * usual, norm)
        kept["usual_norm"] = 0.9 * usual + 0.1 * min(size, LONGEST_GRADIENT * usual)
