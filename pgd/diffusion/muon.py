"""Muon for the convolutions and Adam for the rest, as one optimiser. torch's own Muon takes only matrices."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from pgd.numerics import full_precision

# As a multiple of the recent mean. One far longer would fill the momentum, which Muon follows for dozens of steps.
LONGEST_GRADIENT = 3.0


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
    """Muon's updates are scaled to the RMS of Adam's, so both take the same learning rate."""

    def __init__(self, network: nn.Module, learning_rate: float, momentum: float = 0.9) -> None:
        self.kernels = [
            layer.weight for name, layer in network.named_modules() if isinstance(layer, nn.Conv2d) and name != "head"
        ]
        others = [weight for weight in network.parameters() if not any(weight is kernel for kernel in self.kernels)]
        groups: list[dict[str, Any]] = [{"params": others}, {"params": self.kernels}]
        super().__init__(groups, learning_rate, betas=(momentum, 0.99), foreach=True)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        self._clip_gradient()
        group = self.param_groups[1]
        momentum = group["betas"][0]
        with torch.no_grad():
            for kernel in self.kernels:
                if kernel.grad is None:
                    continue
                if not self.state[kernel]:
                    self.state[kernel] = {"step": torch.zeros(()), "velocity": torch.zeros_like(kernel)}
                velocity = self.state[kernel]["velocity"].lerp_(kernel.grad, 1 - momentum)
                direction = kernel.grad.lerp(velocity, momentum).permute(0, 2, 3, 1)
                update = orthogonalise(direction.flatten(1))
                rate = group["lr"] * 0.2 * max(update.shape) ** 0.5
                update = update.reshape(direction.shape).permute(0, 3, 1, 2)
                kernel.mul_(1 - 0.02 * group["lr"]).sub_(update, alpha=rate)
                kernel.grad = None  # so that Adam passes over it
        super().step()
        return loss

    def _clip_gradient(self) -> None:
        weights = [weight for group in self.param_groups for weight in group["params"]]
        norm = nn.utils.get_total_norm([weight.grad for weight in weights if weight.grad is not None])
        kept = self.param_groups[0]  # a checkpoint holds the groups' entries
        size = norm.item()
        usual = kept.get("usual_norm") or size
        if size > LONGEST_GRADIENT * usual:
            nn.utils.clip_grads_with_norm_(weights, LONGEST_GRADIENT * usual, norm)
        kept["usual_norm"] = 0.9 * usual + 0.1 * min(size, LONGEST_GRADIENT * usual)
