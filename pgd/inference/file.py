"""The safetensors file that holds a prior."""

import copy
import json
import pickle
from dataclasses import asdict
from pathlib import Path
from typing import Any, cast

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from pgd.commands.model import Architecture
from pgd.commands.sampler import is_users
from pgd.diffusion.converted.song import SnapshotDenoiser
from pgd.diffusion.denoiser import Denoiser
from pgd.diffusion.inputs import InputsDenoiser
from pgd.diffusion.networks.making import Unnamed
from pgd.domain import FileLayout, pack_domain, unpack_domain
from pgd.errors import PgdError, require
from pgd.gaussian.fit import GaussianFit
from pgd.hooks import import_class
from pgd.inference.diffusion import Diffusion
from pgd.inference.integrity import check_whole, digest
from pgd.inference.prior import FieldSpace, Prior
from pgd.numerics import plain_torch
from pgd.storage.files import check_version, sha256, write_whole
from pgd.storage.presets import CONF, PRETRAINED, find_prior, read_yaml, shipped_priors

__all__ = ["PRETRAINED", "Prior", "load_prior", "save_prior", "shipped_priors"]
FORMAT_VERSION = 5
ZIP_START = b"PK\x03\x04"  # torch.save writes a zip archive
# Each of these is imported only for a file that holds it.
ARCHIVE = "pgd.geostat.archive.Archive"
MODAL = "pgd.modal.model.ModalPrior"
WARPS = "pgd.geostat.warps.transform.Warps"
OF_DIFFUSION = {
    "published": "units_of",
    **{name: name for name in ("plateaus", "cases", "data_seed", "gaussian_inputs", "parameter_quantiles")},
}
PARTS = ("time", "residual", "members", "modal", "warps")


def save_prior(prior: Prior, path: str | Path) -> None:
    write_whole(Path(path), prior_bytes(prior))


def prior_bytes(prior: Prior) -> bytes:
    """The content of its file."""
    learner, archive = prior.denoiser.learner, cast(Any, prior.archive)
    weights = learner.network.weights if isinstance(learner.network, Unnamed) else learner.network.state_dict()
    parts = {name: part.pack() for name, part in prior.parts.items()}
    groups: dict[str, dict[str, Any]] = {
        "gaussian": prior.fit.pack(),
        "network": {name: value.half() if learner.halvable else value for name, value in weights.items()},
        "inputs": {} if learner is prior.denoiser else learner.fit.pack(),
        "snapshot": dict(prior.denoiser.named_buffers(recurse=False)),
        "held_out": {} if prior.diffusion.held_out is None else {"fields": prior.diffusion.held_out},
        "archive": {name: getattr(archive, name) for name in archive.STORED} if archive else {},
        **{f"parts.{name}": packed[1] for name, packed in parts.items()},
    }
    for group, members in groups.items():
        remedy = "Lower --optimiser.learning_rate" if group == "network" else "Check the data's units"
        require(all(value.isfinite().all() for value in members.values()), f"The weights are not finite. {remedy}.")
    grid, groups["grid"] = pack_domain(prior.grid)
    layout, groups["layout"] = prior.file_layout.pack() if prior.file_layout else (None, {})
    description = {
        "format_version": FORMAT_VERSION,
        "architecture": asdict(prior.architecture),
        "grid": grid,
        "inputs": prior.inputs,
        "outputs": prior.outputs,
        "problem": prior.problem_name,
        "constants": prior.constants,
        "residual_scale": prior.residual_scale,
        "training": prior.record | _learned(prior),
        "units": prior.units,
        "snapshot": getattr(prior.denoiser, "plan", None),
        "layout": layout,
        "parts": [[name, packed[0]] for name, packed in parts.items()],
    }
    tensors = {
        f"{group}.{name}": _stored(value) for group, members in groups.items() for name, value in members.items()
    }
    metadata = {key: json.dumps(value) for key, value in description.items()}
    metadata["checksum"] = json.dumps(digest({key: json.loads(value) for key, value in metadata.items()}, tensors))
    return safetensors.torch.save(tensors, metadata)


def load_prior(source: str | Path, network: Any = None) -> Prior:
    """Load a shipped prior by its problem's name, a prior file, a training run's folder, or a checkpoint.

    `network` is the class of the user's own network, or its name, if the prior was trained with one.
    """
    path = find_prior(source)
    with path.open("rb") as file:
        is_checkpoint = file.read(len(ZIP_START)) == ZIP_START
    if is_checkpoint:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
            remedy = "Copy it again, or save the module's `prior` to a file."
            raise PgdError(f"{path} is truncated, or holds more than tensors and plain values. {remedy}") from error
        prior = prior_in_checkpoint(checkpoint, path, network)
    else:
        prior = _from_bytes(path.read_bytes(), path, network)
    prior.path, prior.sha256 = path, sha256(path)
    return prior


def prior_in_checkpoint(checkpoint: Any, path: Path, network: Any = None) -> Prior:
    """`PriorModule` keeps the bytes of a prior's file in each checkpoint. `path` is for messages."""
    require(
        isinstance(checkpoint, dict) and isinstance(checkpoint.get("prior"), Tensor),
        f"{path} holds no prior: pgd.PriorModule did not write it, or an earlier release did. "
        "Use its run's prior.safetensors, which pgd.train --resume writes.",
    )
    return _from_bytes(checkpoint["prior"].cpu().numpy().tobytes(), path, network)


@plain_torch()
def _from_bytes(content: bytes, path: Path, network: Any) -> Prior:
    try:
        # Their order differs from load to load, and DDP pairs the ranks' buffers by their order.
        tensors = dict(sorted(safetensors.torch.load(content).items()))
        # safetensors gives the metadata only of a file on disk. The header is JSON, after eight bytes of its length.
        metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
        check_version(path, int(metadata["format_version"]), FORMAT_VERSION)
        description = {key: json.loads(value) for key, value in metadata.items()}
        # What the shipped priors of older formats lack is on record, under their description.
        recorded = read_yaml(CONF / "priors.yaml").get(digest(description), {})
        checksum = description.pop("checksum") if description["format_version"] >= 4 else recorded.get("checksum")
        check_whole(path, description, tensors, checksum)
        description["training"] |= recorded.get("training", {})
        return _prior(description, tensors, network)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError, RuntimeError) as error:
        remedy = "Copy it again, or train one with pgd.train."
        raise PgdError(f"{path} is truncated or is not a pgd prior. {remedy}") from error


def _learned(prior: Prior) -> dict[str, Any]:
    """What steers a prediction, and is stored among the record of the training."""
    diffusion = prior.diffusion
    learned = {key: vars(diffusion)[name] for name, key in OF_DIFFUSION.items() if name in vars(diffusion)}
    learned |= ({} if diffusion.network_kept else {"kept": "gaussian"}) | ({} if diffusion.fitted else {"fit": None})
    optional = {"times": prior.space.times, "tails": getattr(prior.background, "tails", None)}
    return learned | {key: value for key, value in optional.items() if value}


def _prior(description: dict[str, Any], tensors: dict[str, Tensor], network: Any) -> Prior:
    record, layout = description["training"], description.get("layout")
    space = FieldSpace(
        unpack_domain(description["grid"], _arrays("grid.", tensors)),
        tuple(description["inputs"]),
        tuple(description["outputs"]),
        description["problem"],
        description["constants"],
        description.get("units", {}),
        FileLayout.unpack(layout, _arrays("layout.", tensors)) if layout else None,
        record.get("times", {}),
    )
    prior = Prior(space, (_diffusion(description, tensors, space, network),), record=copy.deepcopy(record))
    parts = {name: (own, _under(f"parts.{name}.", tensors)) for name, own in description.get("parts", ())}
    for name in parts:
        require(name in PARTS, f"The prior has a part {name!r}, which this version does not know. Upgrade pgd.")
    if covariance := _under("archive.", tensors):
        prior = prior.led_by(import_class(ARCHIVE, "model").unpack(covariance, record.get("tails", {}), parts, prior))
    if "modal" in parts:
        prior = prior.led_by(import_class(MODAL, "model").unpack(*parts["modal"], prior))
    if "warps" in parts:
        prior.transform = import_class(WARPS, "transform").unpack(*parts["warps"])
    return prior


def _diffusion(description: dict[str, Any], tensors: dict[str, Tensor], space: FieldSpace, network: Any) -> Diffusion:
    architecture, record = Architecture(**description["architecture"]), description["training"]
    denoiser = _denoiser(tensors, description.get("snapshot"), space.grid, architecture)
    if not isinstance(denoiser.learner.network, Unnamed):
        denoiser.learner.network.load_state_dict(_under("network.", tensors))
    elif network is not None:
        denoiser.learner.use_network(network)
    learned = {name: record[key] for name, key in OF_DIFFUSION.items() if key in record}
    learned |= {"network_kept": record.get("kept") != "gaussian", "fitted": record.get("fit", True) is not None}
    learned["held_out"] = tensors.get("held_out.fields")
    denoiser.eval().requires_grad_(False)
    return Diffusion(denoiser, architecture, residual_scale=description["residual_scale"], **learned)


def _denoiser(tensors: dict[str, Tensor], plan: Any, grid: Any, architecture: Architecture) -> Denoiser:
    fit = GaussianFit.unpack(_under("gaussian.", tensors))
    if plan:
        return SnapshotDenoiser(fit, plan, **_under("snapshot.", tensors))
    network = Unnamed(architecture.network, _under("network.", tensors)) if is_users(architecture.network) else None
    if of_inputs := _under("inputs.", tensors):
        return InputsDenoiser(fit, GaussianFit.unpack(of_inputs), grid, architecture, network)
    return Denoiser(fit, grid, architecture, network)


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}


def _arrays(prefix: str, tensors: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: value.numpy() for name, value in _under(prefix, tensors).items()}


def _stored(value: Tensor | np.ndarray) -> Tensor:
    """A copy, as safetensors refuses tensors that share their memory."""
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy(order="C"))
    return value.detach().to("cpu", copy=True).contiguous()
