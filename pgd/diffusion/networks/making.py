"""The network `F` of a denoiser: built in, or the user's."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from pgd.diffusion.networks.compact import CompactUNet
from pgd.diffusion.networks.ddpm import DDPMUNet
from pgd.errors import PgdError, require
from pgd.hooks import import_class, name_of

BUILT_IN = {"compact": CompactUNet, "ddpm++": DDPMUNet}


class Unnamed(nn.Module):
    """Holds the `weights` of a user's network until the user names its class. A prior's file cannot do that."""

    def __init__(self, name: str, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self.name, self.weights, self.dtype_holder = name, weights, nn.Parameter(torch.zeros(()))

    def forward(self, *_: Any) -> Tensor:
        raise PgdError(
            f"This prior was trained with the network {self.name}, and pgd imports only what you name. "
            f"Pass --network {self.name}, or --network false."
        )


def make_network(given: Any, inputs: int, outputs: int, grid: Any, widths: list[int] | None) -> nn.Module:
    """From a name, a class or a module. A class is called as `Class(inputs, outputs, grid)`, with any `widths`."""
    options: dict[str, Any] = {"widths": widths} if widths else {}
    if isinstance(given, str) and given in BUILT_IN:
        return BUILT_IN[given](inputs, outputs, grid, **options)
    kind = import_class(given, "network") if isinstance(given, str) else given
    wanted = f"The network {name_of(given)} must be a torch.nn.Module, made as Class(inputs, outputs, grid), whose "
    wanted += f"forward(x, sigma) takes {inputs} channels to {outputs}"
    try:
        made = kind(inputs, outputs, grid, **options) if isinstance(kind, type) else kind
        require(isinstance(made, nn.Module), f"{wanted}. It is no Module.")
        with torch.no_grad(), torch.random.fork_rng([]):
            shape = copy.deepcopy(made).cpu().float().eval()(torch.zeros(2, inputs, *grid.shape), torch.ones(2)).shape
    except (TypeError, RuntimeError, AttributeError) as error:
        raise PgdError(f"{wanted}. It gave: {str(error)[:200]}") from error
    require(shape == (2, outputs, *grid.shape), f"{wanted}. It gave the shape {tuple(shape[1:])}.")
    return copy.deepcopy(made)
