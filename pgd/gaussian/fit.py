"""The normalisation and the Gaussian fit of a training set."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pgd.domain import Domain
from pgd.gaussian.low_rank import LowRankCovariance
from pgd.gaussian.modes import fit_modes, most_cases
from pgd.gaussian.spectral import SpectralCovariance, to_modes
from pgd.numerics import TensorMap, full_precision, gathered
from pgd.observation import Observation, Operator, Readings, observe

FIT_CASES = 20_000  # the most that the moments are taken from, which bounds the time
BASIS_CASES = 2_000  # the bases need fewer, as every row and column of a case counts
BASIS_VALUES = 2**26  # of those cases together, which stay in memory: 256 MB
BATCH_VALUES = 2**20  # small enough to stay in the processor's cache
CASES_PER_DENSE_MODE = 3  # with fewer, the dense modes' covariance would be mostly chance
STD_FLOOR = 0.05  # so that readings can still overturn a node that the denoiser is sure of
BUFFERS = ("mean", "scale", "levels", "varying", "inside")


class GaussianFit(nn.Module):
    """`(field - mean) / scale ~ N(0, covariance)`.

    `mean` and `varying` are `(C, ...)`; the latter is false on nodes that are the same in every case.
    `scale` is `(C,)`. `levels (C, 2)` holds the values of a two-valued channel, and zeros for any other.
    `inside` is false outside a field's domain, where it is NaN in physical units and zero when normalised.
    """

    mean: Tensor
    scale: Tensor
    levels: Tensor
    varying: Tensor
    inside: Tensor

    def __init__(
        self,
        covariance: SpectralCovariance | LowRankCovariance,
        mean: Tensor,
        scale: Tensor,
        levels: Tensor,
        varying: Tensor,
        inside: Tensor | None = None,
    ) -> None:
        super().__init__()
        inside = torch.ones_like(varying) if inside is None else inside
        self.covariance: Any = covariance
        self.masked = not inside.all()
        for name, value in zip(BUFFERS, (mean, scale, levels, varying, inside), strict=True):
            self.register_buffer(name, value, persistent=False)
        self.two_valued = {index: (low, high) for index, (low, high) in enumerate(levels.tolist()) if low < high}

    def normalise(self, fields: Tensor) -> Tensor:
        x = (fields - self.mean) / self._scale
        return torch.where(self.inside, x, 0) if self.masked else x

    def physical(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.mean, x, self._scale)

    def observe(self, readings: list[Readings], domain: Domain, operator: Operator | None = None) -> Observation:
        """The normalised observation of cases that share their sensors."""
        observation = observe(readings[0], domain, self.inside, operator)
        values = torch.as_tensor(np.stack([case.value for case in readings]), device=self.mean.device)
        scale, mean = self.scale[observation.channel].double(), observation.read(self.mean[None].double())
        return replace(observation, noise=observation.noise / scale, values=(values - mean) / scale)

    @property
    def _scale(self) -> Tensor:
        return self.scale.view(-1, *[1] * (self.mean.ndim - 1))

    def local_std(self, estimate: Tensor) -> Tensor:
        """`sqrt(4 p (1 - p))` on two-valued channels, where the estimate gives the upper value odds `p`; else 1."""
        std = torch.ones_like(estimate)
        for channel, (low, high) in self.two_valued.items():
            share = ((self.mean[channel] + self.scale[channel] * estimate[:, channel] - low) / (high - low)).clamp(0, 1)
            std[:, channel] = (4 * share * (1 - share) + STD_FLOOR**2).sqrt()
        return std

    def pack(self) -> dict[str, Tensor]:
        tensors = {name: getattr(self.covariance, name) for name in self.covariance.names}
        if "dense_vectors" in tensors:
            tensors["dense_vectors"] = tensors["dense_vectors"].half()
        return {**tensors, **dict(self.named_buffers(recurse=False))}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor]) -> "GaussianFit":
        tensors = dict(tensors)
        buffers = {name: tensors.pop(name) for name in BUFFERS if name in tensors}
        if "modes" in tensors:
            return cls(LowRankCovariance(**tensors), **buffers)
        # Half precision loses orthogonality. The strongest modes come first, so QR changes them least.
        tensors["dense_vectors"] = torch.linalg.qr(tensors["dense_vectors"].double()).Q.float()
        return cls(SpectralCovariance(**tensors), **buffers)


@full_precision()
def fit_low_rank(cases: Any, most_modes: int = 1024, prepare: TensorMap = torch.asarray) -> GaussianFit:
    """The fit for any domain, in one pass: the leading modes of as many cases as memory allows."""
    sample, rest = _one_pass(cases, most_cases(cases[0].numel()), prepare)
    _, mean, scale, levels, varying, inside = _moments(chain(_batches(sample), rest))
    sample.sub_(mean).div_(scale.view(-1, *[1] * (mean.ndim - 1))).nan_to_num_()
    return GaussianFit(fit_modes(sample, most_modes), mean, scale, levels, varying, inside)


@full_precision()
def fit_gaussian(cases: Any, dense_modes: int = 1024, prepare: TensorMap = torch.asarray) -> GaussianFit:
    """The fit for a regular grid, in one pass over a sequence of `cases (C, X, Y)`. Each batch goes through `prepare`.

    A sample gives the bases, and picks at most `dense_modes` modes, evenly from the channels, for a full covariance.
    All cases are summed about the sample's mean and on its scale, and the sums are put right at the end.
    """
    sample, rest = _one_pass(cases, min(BASIS_CASES, max(2, BASIS_VALUES // cases[0].numel())), prepare)
    _, centre, unit, *_ = _moments(_batches(sample))

    def normalised(batch: Tensor) -> Tensor:
        return (batch - centre).div_(unit[:, None, None]).nan_to_num_()

    bases = _separable_basis(map(normalised, _batches(sample)))
    power = sum((to_modes(normalised(x), *bases).square().sum(0) for x in _batches(sample)), torch.zeros_like(centre))
    channels, nodes = len(centre), centre[0].numel()
    per_channel = min(nodes, max(1, min(dense_modes, min(len(cases), FIT_CASES) // CASES_PER_DENSE_MODE) // channels))
    strongest = power.flatten(1).topk(per_channel).indices + nodes * torch.arange(channels)[:, None]
    index = strongest.flatten().sort().values
    tail, dense = torch.zeros(centre.numel()).double(), torch.zeros(len(index), len(index)).double()

    def summed(batch: Tensor, weight: int = 1) -> Tensor:
        modes = to_modes(normalised(batch), *bases).flatten(1)
        kept = modes[:, index].double()
        tail.add_(modes.square_().sum(0), alpha=weight)
        dense.addmm_(kept.T, kept, alpha=weight)
        return batch

    count, mean, scale, levels, varying, inside = _moments(map(summed, chain(_batches(sample), rest)))
    summed(mean[None], -count)  # which makes them sums about the mean
    factor = (unit / scale).double().repeat_interleave(nodes) / (count - 1) ** 0.5
    variance, vectors = torch.linalg.eigh(dense * factor[index] * factor[index, None])
    covariance = SpectralCovariance(
        basis_x=bases[0],
        basis_y=bases[1],
        dense_index=index,
        dense_vectors=vectors.flip(1).float(),
        dense_variance=variance.flip(0).clamp(min=0).float(),
        tail_variance=(tail * factor**2).index_fill_(0, index, 0).clamp(min=0).float().view_as(mean),
    )
    return GaussianFit(covariance, mean, scale, levels, varying, inside)


def _one_pass(cases: Any, size: int, prepare: TensorMap) -> tuple[Tensor, Iterator[Tensor]]:
    """Of at most `FIT_CASES` evenly spread cases: a sample of at most `size` from all over, and batches of the rest."""
    chosen = np.linspace(0, len(cases) - 1, min(len(cases), FIT_CASES)).round().astype(int)
    early = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), size)).round().astype(int)]
    step = max(1, BATCH_VALUES // cases[0].numel())

    def read(indices: list[int]) -> Iterator[Tensor]:
        for start in range(0, len(indices), step):
            yield prepare(torch.stack([cases[index] for index in indices[start : start + step]]))

    return gathered(read(early.tolist()), len(early)), read(np.setdiff1d(chosen, early).tolist())


def _batches(cases: Tensor) -> tuple[Tensor, ...]:
    return cases.split(max(1, BATCH_VALUES // cases[0].numel()))


def _moments(batches: Iterable[Tensor]) -> tuple[int, Tensor, Tensor, Tensor, Tensor, Tensor]:
    count = 0
    for batch in batches:
        if count == 0:
            # Sums about one case keep their digits when a field has a large offset.
            origin, inside = batch[0].nan_to_num(), batch[0].isfinite()
            total, squares = torch.zeros(2, *origin.shape, dtype=torch.float64)
            values = [origin.new_empty(0) for _ in origin]
        deviation = (batch - origin).double().nan_to_num_()
        count += len(batch)
        total += deviation.sum(0)
        squares += deviation.square_().sum(0)
        values = [_distinct(seen, field) for seen, field in zip(values, batch.unbind(1), strict=True)]
    variance = (squares / count - (total / count) ** 2).clamp(min=0)
    scale = (variance.flatten(1).sum(1) / inside.flatten(1).sum(1)).sqrt().float()
    levels = torch.stack([seen if len(seen) == 2 else seen.new_zeros(2) for seen in values])
    return count, (origin + total / count).float(), torch.where(scale > 0, scale, 1), levels, squares > 0, inside


def _distinct(seen: Tensor, field: Tensor) -> Tensor:
    """The distinct values so far, tracked only until there are more than two."""
    if len(seen) > 2 or (len(seen) == 2 and ((field == seen[0]) | (field == seen[1])).all()):
        return seen
    return torch.cat([seen, field[field.isfinite()]]).unique()[:3]


def _separable_basis(batches: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """Eigenvectors of each channel's row and column covariances."""
    rows = columns = torch.zeros((), dtype=torch.float64)
    for batch in batches:
        x = batch.double()
        rows = rows + torch.einsum("bcik,bcjk->cij", x, x)
        columns = columns + torch.einsum("bcki,bckj->cij", x, x)
    basis_x, basis_y = (torch.linalg.eigh(sums).eigenvectors.flip(-1).float() for sums in (rows, columns))
    return basis_x, basis_y
