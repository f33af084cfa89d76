"""What training learns beside the denoiser. The part `NAME` is the class `PART` of the module `NAME` here."""

import importlib
from typing import TYPE_CHECKING, Any, Self

from torch import Tensor, nn

from pgd.errors import require
from pgd.gaussian import Gaussian

if TYPE_CHECKING:
    from pgd.inference.prior import Prior


class Part(nn.Module):
    """It is stored in the prior's file, and moves with the prior to a run's device."""

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """A description for JSON, and finite tensors by name."""
        raise NotImplementedError

    @classmethod
    def unpack(cls, description: dict[str, Any], tensors: dict[str, Tensor], prior: "Prior") -> Self:
        """The `prior` has all but this part and those after it."""
        raise NotImplementedError

    def gaussian(self, model: Gaussian, case: Any) -> Gaussian:
        """The Gaussian model of this case, where the part knows a better one. `case` is None for no case at all."""
        return model


PARTS = dict(members="geostat.gaps.members", modal="modal.model", residual="geostat.residual.denoiser")
PARTS |= dict(time="geostat.time.model", warps="geostat.warps.transform")


def part_class(name: str) -> type[Part]:
    """Safe for a name that was read from a file, as nothing else is imported."""
    require(name in PARTS, f"The prior has a part {name!r}, which this version does not know. Upgrade pgd.")
    return importlib.import_module(f"pgd.{PARTS[name]}").PART
