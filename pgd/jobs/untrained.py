"""The first step of training: the Gaussian fit, and a prior with a fresh network on it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from pgd.data.archives.equation import mismatched
from pgd.data.cleaning import batches_of
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.inputs import InputsDenoiser, on_scale
from pgd.gaussian.fit import fit_gaussian, fit_low_rank
from pgd.inference.file import Prior
from pgd.jobs.budget import is_image
from pgd.modules.data import FieldDataModule
from pgd.pdes.plateaus import Plateaus, find_plateaus


def augmentation(data: FieldDataModule, args: Any) -> Callable[[Tensor], Tensor]:
    return data.dataset.problem.mirrored if args.optimiser.symmetries else lambda batch: batch


def untrained_prior(data: FieldDataModule, args: Any) -> Prior:
    problem, sources = data.dataset.problem, data.dataset.sources
    denoiser, (residual_scale, plateaus) = _denoiser(data, args), _physics(data)
    training = {
        "data": [source.path.name for source in sources],
        "data_seed": sources[0].seed,
        "cases": data.training_cases,
        "seed": args.seed,
        "plateaus": plateaus,
    }
    return Prior(
        denoiser,
        args.model,
        problem.grid,
        problem.inputs,
        problem.outputs,
        problem.name,
        problem.constants,
        residual_scale,
        training,
        units=sources[0].units,
    )


def _denoiser(data: FieldDataModule, args: Any) -> Denoiser:
    problem, augment, modes = data.dataset.problem, augmentation(data, args), args.model.dense_modes
    with tqdm(desc="Gaussian fit", unit=" cases read", mininterval=2) as bar:

        def batches(cases: Any, most: int) -> Iterator[Tensor]:
            with torch.random.fork_rng([]):  # every pass sees the same symmetries
                torch.manual_seed(args.seed)
                for batch in batches_of(cases, most):
                    bar.update(len(batch))
                    yield augment(batch)

        fit = (fit_gaussian if is_image(problem.grid) else fit_low_rank)(partial(batches, data.training), modes)
        if args.model.denoises != "inputs":
            return Denoiser(fit, problem.grid, args.model)
        of_inputs = fit_gaussian(partial(batches, data.taught), modes // len(problem.fields))
    return InputsDenoiser(fit, on_scale(of_inputs, fit.scale[: len(problem.inputs)]), problem.grid, args.model)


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
