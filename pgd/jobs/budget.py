"""Which models have a chance on this kind of data, and how they share `--minutes`."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from pgd.commands.model import Architecture, TrainOptions
from pgd.data.cleaning import batches_of
from pgd.gaussian.curvature import CURVED, LIKELY, MOST_CASES, POSSIBLE, VALUES, nearness
from pgd.jobs.trainer import device_of
from pgd.modules.data import FieldDataModule
from pgd.modules.untrained import is_image
from pgd.numerics import generator

BRIEF_MINUTES = 20.0  # of all of a CPU's threads together; about twice as long as the narrow U-Net was seen to lead
MOST_GAPS = 0.1  # with a larger share, a network would learn how they were filled
MODAL_WEIGHTS = ((CURVED, 20.0), (LIKELY, 4.0), (POSSIBLE, 0.5))  # below each `nearness`, that weight
MOST_MODAL_MINUTES = 4.0  # its network is small, and leaves the rest of a long budget to any other
LEAST_RESIDUAL_CASES = 100  # fewer cannot show a gain of a few percent
MOST_RESIDUAL_VALUES = 2**16  # of one case, as the network runs on each value
MOST_RESIDUAL_GAPS = 0.2


@dataclass(frozen=True)
class Budget:
    """The `minutes` of each network, zero for one that is not trained, and whether to fit an `archive`'s covariance.

    Which models are tried follows from the data and the `--model` options alone, and never from `--minutes`.
    """

    minutes: dict[str, float]
    archive: bool


def is_brief(options: TrainOptions) -> bool:
    """Whether time ends the training so soon that more steps gain more than a wider network."""
    trainer = options.trainer
    by_time = trainer["max_steps"] < 0 and (trainer["max_epochs"] or -1) < 0
    return by_time and device_of(trainer).type == "cpu" and options.minutes * torch.get_num_threads() <= BRIEF_MINUTES


def network_weight(data: FieldDataModule, model: Architecture) -> float:
    return float(model.network != "none" and is_image(data.dataset.problem.grid))


def modal_weight(data: FieldDataModule, model: Architecture) -> float:
    """The U-Net keeps its minutes if a simulator will guide it, or if the user chose it."""
    if model.modes is not None:
        return 4.0 * (model.modes > 0)
    problem = data.dataset.problem
    if ((problem.has_solver or problem.has_measure) and is_image(problem.grid)) or model.network not in (
        "compact",
        "none",
    ):
        return 0.0
    nodes = torch.randperm(problem.grid.nodes, generator=generator(0))[:VALUES]
    cases = torch.cat([batch.flatten(2)[..., nodes] for batch in batches_of(data.cases, MOST_CASES)])
    near = nearness(cases, data.dataset.sources[0].in_time)
    return next((weight for limit, weight in MODAL_WEIGHTS if near < limit), 0.0)


def residual_weight(data: FieldDataModule, model: Architecture) -> float:
    """The network on what kriging leaves gains most on warped fields, where the U-Net of the fields gains nothing."""
    small = data.dataset.inside.size <= MOST_RESIDUAL_VALUES and data.cases.gap_share <= MOST_RESIDUAL_GAPS
    wanted = model.network == "compact" and (data.is_warped or is_image(data.dataset.problem.grid))
    if not (wanted and data.is_archive and small and len(data.cases) >= LEAST_RESIDUAL_CASES):
        return 0.0
    return 9.0 if data.is_warped else 2.0 if data.dataset.sources[0].in_time else 0.0


WEIGHTS: dict[str, Callable[[FieldDataModule, Architecture], float]] = {
    "network": network_weight,
    "modal": modal_weight,
    "residual": residual_weight,
}
"""How much each network deserves, beside 1 for the U-Net. Every rank must get the same answer."""


def plan_budget(data: FieldDataModule, model: Architecture, minutes: float) -> Budget:
    """`model` is as the user gave it."""
    if data.cases.gap_share > MOST_GAPS and model.network in ("compact", "none") and not model.modes:
        return Budget(dict.fromkeys(WEIGHTS, 0.0), archive=True)
    weights = {name: weight(data, model) for name, weight in WEIGHTS.items()}
    # Where modal diffusion is the favourite, the U-Net gets few minutes and must beat a covariance to be kept.
    outweighed = weights["modal"] > weights["network"] and not data.dataset.problem.name
    archive = not weights["network"] or data.is_archive or outweighed
    others = sum(weights.values()) - weights["modal"]
    if others and minutes > MOST_MODAL_MINUTES:
        weights["modal"] = min(weights["modal"], others * MOST_MODAL_MINUTES / (minutes - MOST_MODAL_MINUTES))
    return Budget({name: minutes * weight / (sum(weights.values()) or 1) for name, weight in weights.items()}, archive)
