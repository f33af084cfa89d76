"""Make a prior of a snapshot's network, with a Gaussian fit in the units that the network was trained in."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from pgd.commands.model import Architecture
from pgd.data.cleaning import CleanCases
from pgd.data.dataset import FieldDataset
from pgd.diffusion.converted.snapshot import read_network
from pgd.diffusion.converted.song import SnapshotDenoiser
from pgd.errors import require, warn
from pgd.gaussian.fit import GaussianFit, fit_gaussian
from pgd.gaussian.spectral import SpectralCovariance
from pgd.inference import FieldSpace, Prior, load_prior
from pgd.inference.diffusion import Diffusion
from pgd.jobs.folder import RunFolder, named_files
from pgd.pdes import Grid, NoEquation, Problem, built_in
from pgd.storage.presets import CONF, read_yaml

PRIOR = "prior.safetensors"


def convert(args: Any, config: dict[str, Any]) -> None:
    out, units = Path(args.out or f"runs/converted/{args.problem}"), read_yaml(CONF / "snapshots.yaml")[args.problem]
    folder = RunFolder(out, (PRIOR,), (), [PRIOR], named_files(config), args.get("config") or ())
    folder.check(config, resume=None, overwrite=args.overwrite)
    plan, weights, resolution = read_network(Path(args.snapshot))
    require(plan["channels"] == 2, f"{args.snapshot} has {plan['channels']} channels, and {args.problem} needs two.")
    shape, names = (resolution, resolution), units.get("fields")
    problem = NoEquation(Grid(shape), names[:1], names[1:]) if names else built_in(args.problem, shape)
    shipped = load_prior(args.problem) if problem.name else None
    theirs, training, problem = _gaussian_fit(args, problem, shipped)
    offset, scale = (torch.tensor(units.get(key, [0.0, 0.0])) for key in ("offset", "scale"))
    fit, centre = _in_units(theirs, offset, scale) if theirs else _white(shape, offset, scale, plan["sigma_data"])
    shift = centre.clone()
    for channel in map(problem.fields.index, units.get("cell_centred", ())):
        shift[channel] = _at_cell_centres(centre[channel])
    denoiser = SnapshotDenoiser(fit, plan, centre, shift)
    denoiser.network.load_state_dict(weights)
    widest = max(block["outputs"] for block in plan["enc"].values() if isinstance(block, dict))
    learned = {key: training[key] for key in ("cases", "data_seed") if key in training} | {"fitted": bool(theirs)}
    diffusion = Diffusion(denoiser, Architecture("ddpm++", "edm", [widest]), published=args.problem, **learned)
    diffusion.residual_scale = shipped.residual_scale if shipped else 1.0
    prior = Prior(FieldSpace.of(problem), (diffusion,), record=training | {"snapshot": Path(args.snapshot).name})
    with folder.running(config, going_on=False):
        prior.save(out / PRIOR)
    print(
        f"prior: {out / PRIOR} ({sum(map(torch.numel, weights.values())):,} parameters, {problem.grid}, "
        f"{problem.name or 'no equation'}: {' -> '.join(problem.fields)}; Gaussian fit: {training['fit'] or 'none'})"
    )
    if not theirs:
        warn("Without a Gaussian fit, only the paper's guidance runs on this prior. Pass --data to fit one.")


def _gaussian_fit(
    args: Any, problem: Problem, shipped: Prior | None
) -> tuple[GaussianFit | None, dict[str, Any], Problem]:
    """From `--data`, whose constants the problem then takes, or else the shipped prior's if it has the same grid."""
    if args.data:
        dataset = FieldDataset(args.data, args.fields, problem.name or "none", dims=args.dims)
        print(f"data: {dataset.describe()}", flush=True)
        require(
            dataset.problem.grid.shape == problem.grid.shape and len(dataset.problem.fields) == 2 and len(dataset) > 3,
            f"--data must hold at least four cases of two fields at {problem.grid}, as the network does.",
        )
        cases = CleanCases(dataset)
        for warning in cases.warnings:
            warn(warning)
        training = {"fit": "--data", "cases": len(cases), "data_seed": dataset.sources[0].seed}
        return fit_gaussian(cases), training, dataset.problem
    if shipped and shipped.grid.shape == problem.grid.shape:
        return shipped.fit, {"fit": "the shipped prior's", "cases": shipped.diffusion.cases}, problem
    return None, {"fit": None}, problem


def _in_units(fit: GaussianFit, offset: Tensor, scale: Tensor) -> tuple[GaussianFit, Tensor]:
    """The same distribution for fields taken as `(value - offset) / scale`, and its mean in those terms."""
    constant = offset[:, None, None].expand_as(fit.mean).contiguous()
    converted = GaussianFit(fit.covariance.scaled(fit.scale / scale), constant, scale, fit.levels, fit.varying)
    return converted, converted.normalise(fit.mean)


def _white(shape: tuple[int, int], offset: Tensor, scale: Tensor, spread: float) -> tuple[GaussianFit, Tensor]:
    """What EDM itself assumes: independent nodes."""
    basis, tail = torch.eye(shape[0]).repeat(2, 1, 1), torch.full((2, *shape), spread**2)
    tail[0, 0, 0] = 0
    dense = {
        "dense_index": torch.tensor([0]),
        "dense_vectors": torch.ones(1, 1),
        "dense_variance": torch.tensor([spread**2]),
    }
    covariance = SpectralCovariance(basis_x=basis, basis_y=basis.clone(), tail_variance=tail, **dense)
    constant = offset[:, None, None].expand_as(tail).contiguous()
    fit = GaussianFit(covariance, constant, scale, torch.zeros(2, 2), torch.ones_like(tail, dtype=torch.bool))
    return fit, 0 * tail


def _at_cell_centres(field: Tensor) -> Tensor:
    """From the nodes `i / (n - 1)` to `(i + 1/2) / n`, where DiffusionPDE's Darcy data is sampled."""
    centres = torch.cartesian_prod(*((2 * torch.arange(n) + 1) / n - 1 for n in field.shape)).flip(1)
    return grid_sample(field[None, None], centres.view(1, *field.shape, 2), align_corners=True)[0, 0]
