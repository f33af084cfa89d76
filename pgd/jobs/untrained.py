"""The first step of training: the Gaussian fit, and a prior with a fresh network on it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pgd.commands.model import TrainOptions
from pgd.data.archives.equation import mismatched
from pgd.data.cleaning import batches_of
from pgd.data.dataset import FieldDataset
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.inputs import InputsDenoiser, on_scale
from pgd.domain.times import to_days, to_json
from pgd.gaussian import normality
from pgd.gaussian.fit import fit_gaussian, fit_low_rank
from pgd.inference import FieldSpace, Prior
from pgd.inference.diffusion import Diffusion
from pgd.jobs.budget import is_image
from pgd.modules.data import FieldDataModule
from pgd.pdes.plateaus import Plateaus, find_plateaus


def augmentation(data: FieldDataModule, options: TrainOptions) -> Callable[[Tensor], Tensor]:
    return data.dataset.problem.mirrored if options.optimiser.symmetries else lambda batch: batch


def untrained_prior(data: FieldDataModule, options: TrainOptions) -> Prior:
    dataset, (residual_scale, plateaus) = data.dataset, _physics(data)
    # A network's validation cases must be new to its Gaussian part too.
    cases = data.fitted if options.model.network == "none" else data.training
    learned = {"plateaus": plateaus, "cases": len(cases), "data_seed": dataset.sources[0].seed}
    diffusion = Diffusion(_denoiser(data, cases, options), options.model, residual_scale=residual_scale, **learned)
    if (problem := dataset.problem).inputs and (problem.has_solver or problem.has_measure):
        count = normality.most_cases(len(problem.inputs) * problem.grid.nodes)
        inputs = (
            diffusion.denoiser.fit.normalise(batch)[:, : len(problem.inputs)] for batch in batches_of(cases, count)
        )
        diffusion.gaussian_inputs = normality.is_gaussian(torch.cat(list(inputs)))
    diffusion.network_kept = diffusion.denoiser.has_network
    record = {"data": [source.path.name for source in dataset.sources], "seed": options.seed}
    return Prior(field_space(dataset), (diffusion,), record=record)


def field_space(dataset: FieldDataset) -> FieldSpace:
    """With the data's layout and times, so that results can go back on the same axes."""
    times: Any = [dataset.time(index) for index in range(len(dataset))]
    span = {}
    if None not in times:
        gaps = np.diff(np.unique(days := to_days(times)))
        first, last = (to_json(times[index]) for index in (days.argmin(), days.argmax()))
        span = {"first": first, "last": last, "step": float(np.median(gaps)) if len(gaps) else None}
    return FieldSpace.of(dataset.problem, units=dataset.sources[0].units, file_layout=dataset.file_layout, times=span)


def _denoiser(data: FieldDataModule, fitted: Any, options: TrainOptions) -> Denoiser:
    problem, augment, modes = data.dataset.problem, augmentation(data, options), options.model.dense_modes
    with tqdm(desc="Gaussian fit", unit=" cases read", mininterval=2) as bar:

        def batches(cases: Any, most: int) -> Iterator[Tensor]:
            with torch.random.fork_rng([]):  # every pass sees the same symmetries
                torch.manual_seed(options.seed)
                for batch in batches_of(cases, most):
                    bar.update(len(batch))
                    yield augment(batch)

        fit = (fit_gaussian if is_image(problem.grid) else fit_low_rank)(partial(batches, fitted), modes)
        if options.model.denoises != "inputs":
            return Denoiser(fit, problem.grid, options.model)
        of_inputs = fit_gaussian(partial(batches, data.shown(fitted)), modes // len(problem.fields))
    return InputsDenoiser(fit, on_scale(of_inputs, fit.scale[: len(problem.inputs)]), problem.grid, options.model)


def _physics(data: FieldDataModule) -> tuple[float, Plateaus]:
    """From the first cases: the RMS residual of mismatched ones, and the plateaus of any blurred inputs."""
    problem, kept = data.dataset.problem, data.cases.kept[:16].tolist()
    if not problem.has_residual:
        return 1.0, {}
    cases = torch.stack([data.dataset[index] for index in kept]).nan_to_num()  # a problem takes zeros where masked
    fields = dict(zip(problem.fields, cases.unbind(1), strict=True))
    parameters = torch.utils.data.default_collate([data.dataset.parameters(index) for index in kept])
    scale = problem.residual(mismatched(problem, fields), parameters).square().mean().sqrt().item() or 1.0
    return scale, find_plateaus({name: fields[name] for name in problem.blurred_into(fields)})
