"""Shares `--minutes` among the networks that have a chance on this kind of data."""

from collections.abc import Callable
from typing import Any

import torch

from pgd.data.cleaning import batches_of
from pgd.domain import Domain, Grid
from pgd.errors import require
from pgd.gaussian.curvature import CURVED, LIKELY, MOST_CASES, POSSIBLE, VALUES, nearness
from pgd.modules.data import FieldDataModule
from pgd.numerics.randomness import generator
from pgd.storage.presets import problem_names

MOST_NODES_AN_AXIS = 512
"""Beyond it, the U-Net sees too little of the grid, and the separable basis costs too much."""
MOST_CASE_VALUES = 2**22
"""Of all fields together, where modes are all that serves. Beyond it, fewer than eight fit in memory."""
MOST_GAPS = 0.1
"""With a larger share of gaps, a network would learn how they were filled."""
MODAL_WEIGHTS, MOST_MODAL_MINUTES = ((CURVED, 20.0), (LIKELY, 4.0), (POSSIBLE, 0.5)), 4.0
"""Below each `nearness`, that weight. Its network is small, and leaves the rest of a long budget to any other."""
LEAST_RESIDUAL_CASES, MOST_RESIDUAL_VALUES, MOST_RESIDUAL_GAPS = 100, 2**16, 0.2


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


def modal_weight(data: FieldDataModule, args: Any) -> float:
    """The built-in problems have too many dimensions for it, and a network that the user chose keeps its minutes."""
    if args.model.modes is not None:
        return 4.0 * (args.model.modes > 0)
    if data.dataset.problem.name in problem_names() or args.asked_network not in ("compact", "none"):
        return 0.0
    nodes = torch.randperm(data.dataset.problem.grid.nodes, generator=generator(0))[:VALUES]
    cases = torch.cat([batch.flatten(2)[..., nodes] for batch in batches_of(data.cases, MOST_CASES)])
    found = nearness(cases, data.dataset.sources[0].in_time)
    return next((weight for limit, weight in MODAL_WEIGHTS if found < limit), 0.0)


def residual_weight(data: FieldDataModule, args: Any) -> float:
    """The network on what kriging leaves gains most on warped fields, where the U-Net of the fields gains nothing."""
    small = data.dataset.inside.size <= MOST_RESIDUAL_VALUES and data.cases.gap_share <= MOST_RESIDUAL_GAPS
    wanted = args.asked_network == "compact" and (data.is_warped or is_image(data.dataset.problem.grid))
    if not (wanted and data.is_archive and small and len(data.cases) >= LEAST_RESIDUAL_CASES):
        return 0.0
    return 9.0 if data.is_warped else 2.0 if data.dataset.sources[0].in_time else 0.0


WEIGHTS: dict[str, Callable[[FieldDataModule, Any], float]] = {
    "network": network_weight,
    "modal": modal_weight,
    "residual": residual_weight,
}
"""How much each network deserves, beside 1 for the U-Net. Every rank must get the same answer."""


def share_minutes(data: FieldDataModule, args: Any) -> dict[str, float]:
    """The minutes of each network. They are zero for one that is not to be trained."""
    if data.cases.gap_share > MOST_GAPS and args.model.network in ("compact", "none") and not args.model.modes:
        args.model.network = "none"
        return dict.fromkeys(WEIGHTS, 0.0)
    weights = {name: weight(data, args) for name, weight in WEIGHTS.items()}
    others = sum(weights.values()) - weights["modal"]
    if others and args.minutes > MOST_MODAL_MINUTES:
        weights["modal"] = min(weights["modal"], others * MOST_MODAL_MINUTES / (args.minutes - MOST_MODAL_MINUTES))
    return {name: args.minutes * weight / (sum(weights.values()) or 1) for name, weight in weights.items()}
