"""Shares `--minutes` among the networks that have a chance on this kind of data."""

from collections.abc import Callable
from typing import Any

from pgd.domain import Domain, Grid
from pgd.errors import require
from pgd.modules.data import FieldDataModule

MOST_NODES_AN_AXIS = 512
"""Beyond it, the U-Net sees too little of the grid, and the separable basis costs too much."""


def is_image(domain: Domain) -> bool:
    """Whether the U-Net and the separable basis can serve."""
    return isinstance(domain, Grid) and max(domain.shape) <= MOST_NODES_AN_AXIS


def settle_network(model: Any, domain: Domain) -> None:
    """Takes the default U-Net out of the `--model` options where it cannot serve."""
    if not is_image(domain):
        require(
            model.network in ("compact", "none"),
            f"--model.network {model.network} needs a regular grid of at most {MOST_NODES_AN_AXIS} nodes an axis. "
            "Leave it out.",
        )
        model.network = "none"


def network_weight(data: FieldDataModule, args: Any) -> float:
    return float(args.model.network != "none")


WEIGHTS: dict[str, Callable[[FieldDataModule, Any], float]] = {"network": network_weight}
"""How much each network deserves, beside 1 for the U-Net. Every rank must get the same answer."""


def share_minutes(data: FieldDataModule, args: Any) -> dict[str, float]:
    """The minutes of each network. They are zero for one that is not to be trained."""
    weights = {name: weight(data, args) for name, weight in WEIGHTS.items()}
    return {name: args.minutes * weight / (sum(weights.values()) or 1) for name, weight in weights.items()}
