"""The first step of training: the Gaussian fit, and a prior with a fresh network on it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pgd.commands.model import Architecture, Recipe
from pgd.data.archives.equation import mismatched
from pgd.data.cleaning import batches_of
from pgd.data.dataset import FieldDataset
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.inputs import InputsDenoiser, on_scale
from pgd.domain import Domain, Grid
from pgd.domain.times import to_days, to_json
from pgd.errors import require
from pgd.gaussian import normality
from pgd.gaussian.fit import FIT_CASES, fit_gaussian, fit_low_rank
from pgd.inference import FieldSpace, Prior, trial
from pgd.inference.candidates import stored_trials
from pgd.inference.diffusion import Diffusion
from pgd.inference.limits import check_memory
from pgd.inference.model import Transform
from pgd.inference.unknown import QUANTILES
from pgd.modules.data import FieldDataModule
from pgd.pdes import Problem, residual_of
from pgd.pdes.plateaus import Plateaus, find_plateaus

MOST_NODES_AN_AXIS = 512  # beyond it, the U-Net sees too little of the grid, and the separable basis costs too much
MOST_CASE_VALUES = 2**22  # of all fields, where only modes serve; beyond it, fewer than eight fit in memory
MOST_KEPT_VALUES = 2**20  # of the validation cases in a prior's file: 4 MB
SMALL_GRID = 40 * 40  # nodes, up to which the U-Net is narrow
SMALL_GRID_WIDTHS = (48, 32, 32)  # the best validation loss for their time on 32 x 32 nodes, where detail counts
BRIEF_WIDTHS = (32, 48, 64)  # likewise on 128 x 128 nodes, where the coarse levels must reach further


def is_image(domain: Domain) -> bool:
    """Whether the U-Net and the separable basis can serve."""
    return isinstance(domain, Grid) and max(domain.shape) <= MOST_NODES_AN_AXIS


def sized(model: Architecture, problem: Problem, brief: bool = False) -> Architecture:
    """A new U-Net is narrow on a small grid, and on a `brief` budget."""
    if model.network != "compact" or model.widths or not is_image(problem.grid):
        return model
    widths = SMALL_GRID_WIDTHS if problem.grid.nodes <= SMALL_GRID else BRIEF_WIDTHS if brief else None
    return replace(model, widths=list(widths) if widths else None)


def settled(model: Architecture, problem: Problem, batch_size: int) -> Architecture:
    """With the options that depend on the problem resolved. Refuses those that cannot work on it."""
    if not is_image(problem.grid):
        require(
            model.network in ("compact", "none"),
            f"--model.network {model.network} needs a regular grid of at most {MOST_NODES_AN_AXIS} nodes an axis. "
            "Leave it out.",
        )
        values, model = len(problem.fields) * problem.grid.nodes, replace(model, network="none")
        require(
            values <= MOST_CASE_VALUES,
            f"A case has {values:,} values, and the limit is {MOST_CASE_VALUES:,}. Use fewer --fields, or coarsen it.",
        )
    has_network = model.network != "none"
    inputs_alone = model.denoises == "inputs" or (model.denoises == "auto" and problem.stationary and has_network)
    require(
        not inputs_alone or (has_network and problem.has_solver and model.preconditioning == "covariance"),
        "A prior of the inputs alone needs a network, a problem with a solver, and covariance preconditioning. "
        "Pass --model.denoises all.",
    )
    if has_network:
        needed = batch_size * model.bytes_per_case(problem.grid, len(problem.fields))
        check_memory(needed, "A training batch", "Lower --optimiser.batch_size")
    return replace(model, denoises="inputs" if inputs_alone else "all")


def augmentation(data: FieldDataModule, options: Recipe) -> Callable[[Tensor], Tensor]:
    return data.dataset.problem.mirrored if options.optimiser.symmetries else lambda batch: batch


def untrained_prior(data: FieldDataModule, options: Recipe) -> Prior:
    dataset, (residual_scale, plateaus) = data.dataset, _physics(data)
    # A network's validation cases must be new to its Gaussian part too.
    cases = data.fitted if options.model.network == "none" else data.training
    learned = {"plateaus": plateaus, "cases": len(cases), "data_seed": dataset.sources[0].seed}
    diffusion = Diffusion(_denoiser(data, cases, options), options.model, residual_scale=residual_scale, **learned)
    if (problem := dataset.problem).inputs and problem.has_simulator:
        count = normality.most_cases(len(problem.inputs) * problem.grid.nodes)
        inputs = (
            diffusion.denoiser.fit.normalise(batch)[:, : len(problem.inputs)] for batch in batches_of(cases, count)
        )
        diffusion.gaussian_inputs = normality.is_gaussian(torch.cat(list(inputs)))
    if quantiles := _parameter_quantiles(data):
        diffusion.parameter_quantiles = quantiles
    diffusion.network_kept = diffusion.denoiser.has_network
    diffusion.held_out = _for_trials(data, diffusion)
    record = {"data": [source.path.name for source in dataset.sources], "seed": options.seed}
    return Prior(field_space(dataset), (diffusion,), getattr(dataset, "transform", Transform()), record)


def field_space(dataset: FieldDataset) -> FieldSpace:
    """With the data's layout and times, so that results can go back on the same axes."""
    times: Any = [dataset.time(index) for index in range(len(dataset))]
    span = {}
    if None not in times:
        gaps = np.diff(np.unique(days := to_days(times)))
        first, last = (to_json(times[index]) for index in (days.argmin(), days.argmax()))
        span = {"first": first, "last": last, "step": float(np.median(gaps)) if len(gaps) else None}
    return FieldSpace.of(dataset.problem, units=dataset.sources[0].units, file_layout=dataset.file_layout, times=span)


def _denoiser(data: FieldDataModule, fitted: Any, options: Recipe) -> Denoiser:
    problem, augment, modes = data.dataset.problem, augmentation(data, options), options.model.dense_modes
    parts = [fitted, data.shown(fitted)] if options.model.denoises == "inputs" else [fitted]
    total = sum(min(len(cases), FIT_CASES) for cases in parts)
    with tqdm(desc="Gaussian fit", total=total, unit=" cases", mininterval=2) as bar, torch.random.fork_rng([]):
        torch.manual_seed(options.seed)  # of the symmetries

        def prepare(batch: Tensor) -> Tensor:
            bar.update(len(batch))
            return augment(batch)

        fit = (fit_gaussian if is_image(problem.grid) else fit_low_rank)(fitted, modes, prepare)
        of_inputs = [fit_gaussian(cases, modes // len(problem.fields), prepare) for cases in parts[1:]]
    if not of_inputs:
        return Denoiser(fit, problem.grid, options.model)
    return InputsDenoiser(fit, on_scale(of_inputs[0], fit.scale[: len(problem.inputs)]), problem.grid, options.model)


def _for_trials(data: FieldDataModule, diffusion: Diffusion) -> Tensor | None:
    """The validation cases that the prior keeps if `auto` may need a trial. Their parameters are not kept."""
    problem, count = data.dataset.problem, trial.ROUNDS * trial.CASES
    usable = problem.has_simulator or (problem.has_residual and diffusion.network_kept and not problem.parameter_shapes)
    fits = len(data.trial) >= count and count * diffusion.denoiser.fit.mean.numel() <= MOST_KEPT_VALUES
    if not (usable and fits) or stored_trials(diffusion, problem):
        return None
    return torch.cat(list(batches_of(data.trial, count))).nan_to_num()


def _parameter_quantiles(data: FieldDataModule) -> dict[str, Any]:
    """The prior of each, for `--unknown`."""
    kept = data.cases.kept[: normality.CASES].tolist() if data.dataset.problem.parameter_shapes else []
    values = torch.utils.data.default_collate([data.dataset.parameters(index) for index in kept] or [{}])
    return {name: np.quantile(value, np.linspace(0, 1, QUANTILES), axis=0).tolist() for name, value in values.items()}


def _physics(data: FieldDataModule) -> tuple[float, Plateaus]:
    """From the first cases: the RMS residual of mismatched ones, and the plateaus of any blurred inputs."""
    problem, kept = data.dataset.problem, data.cases.kept[:16].tolist()
    if not problem.has_residual:
        return 1.0, {}
    cases = torch.stack([data.dataset[index] for index in kept]).nan_to_num()  # a problem takes zeros where masked
    fields = dict(zip(problem.fields, cases.unbind(1), strict=True))
    parameters = torch.utils.data.default_collate([data.dataset.parameters(index) for index in kept])
    scale = residual_of(problem, mismatched(problem, fields), parameters).square().mean().sqrt().item() or 1.0
    return scale, find_plateaus({name: fields[name] for name in problem.blurred_into(fields)})
