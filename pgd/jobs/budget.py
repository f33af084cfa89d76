"""Shares `--minutes` among the networks that have a chance on this kind of data."""

from collections.abc import Callable
from typing import Any

import torch

from pgd.data.cleaning import batches_of
from pgd.domain import Domain, Grid
from pgd.errors import require
from pgd.modules.data import FieldDataModule
from pgd.numerics.randomness import generator
from pgd.prior.curvature import nearness
from pgd.storage.presets import problem_names

MOST_NODES_AN_AXIS = 512
"""Beyond it, the U-Net sees too little of the grid, and the separable basis costs too much."""
MOST_GAPS = 0.1
"""With a larger share of gaps, a network would learn how they were filled."""
LEAST_MODAL_CASES, LOOKED_CASES, LOOKED_VALUES = 30, 400, 2048
LEAST_RESIDUAL_CASES, MOST_RESIDUAL_VALUES, MOST_RESIDUAL_GAPS = 100, 2**16, 0.2
MODAL_WEIGHTS = ((0.75, 4.0), (0.9, 0.5))
"""Below each `nearness`, that weight. Parametric simulations were at 0.1 to 0.65, and weather and random fields at
0.8 to 0.95."""
IN_TIME = 1.25
"""A series must be that much nearer, as its seasons and its other times already say much."""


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
    """The built-in problems have too many dimensions for it, and samplers that were tuned for them."""
    if args.model.modes is not None:
        return float(args.model.modes > 0)
    if len(data.cases) < LEAST_MODAL_CASES or data.dataset.problem.name in problem_names():
        return 0.0
    values = torch.randperm(data.dataset.inside.size, generator=generator(0))[:LOOKED_VALUES]
    cases = torch.cat([batch.flatten(1)[:, values] for batch in batches_of(data.training, LOOKED_CASES)])
    cases, channel = (cases - cases.mean(0)).nan_to_num(), values // data.dataset.problem.grid.nodes
    for which in channel == channel.unique()[:, None]:
        cases[:, which] /= cases[:, which].double().std().clamp(min=1e-30).float()
    found = nearness(cases) * (IN_TIME if data.dataset.sources[0].in_time else 1)
    return next((weight for limit, weight in MODAL_WEIGHTS if found < limit), 0.0)


def residual_weight(data: FieldDataModule, args: Any) -> float:
    """The network on what kriging leaves gains most on warped fields, where the U-Net of the fields gains nothing."""
    small = data.dataset.inside.size <= MOST_RESIDUAL_VALUES and data.cases.gap_share <= MOST_RESIDUAL_GAPS
    if not (args.model.network == "compact" and data.is_archive and small and len(data.cases) >= LEAST_RESIDUAL_CASES):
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
    return {name: args.minutes * weight / (sum(weights.values()) or 1) for name, weight in weights.items()}
