"""What a method knows of a posterior beyond its draws, on its way to the result."""

import numpy as np
import torch
from torch import Tensor

from pgd.inference.batch import Batch
from pgd.inference.cases import CaseResult
from pgd.inference.finishing import finish
from pgd.inference.method import Ensemble
from pgd.inference.model import Choice

# Quantiles are kept at these values of a standard normal. Their spacing holds a clipped mean to 0.4 % of the spread.
SCORES = np.linspace(-4, 4, 25)


def normal_quantiles(mean: Tensor, std: Tensor) -> Tensor:
    """`mean + std SCORES`: `(...)` to `(score, ...)`."""
    return mean + std * torch.from_numpy(SCORES).to(mean).view(-1, *[1] * mean.ndim)


def set_quantiles(result: CaseResult, name: str, quantiles: np.ndarray) -> None:
    """Gives a field its `quantiles (score, ...)`, and the mean and standard deviation that follow by quadrature."""
    weights, median = np.exp(-(SCORES**2) / 2), quantiles[len(SCORES) // 2]
    offsets = (quantiles - median).astype(float)  # so that a node that is known keeps its value
    shift = np.average(offsets, 0, weights)
    result.quantiles[name], result.exact_mean[name] = quantiles, (median + shift).astype(quantiles.dtype)
    result.exact_std[name] = np.sqrt(np.average((offsets - shift) ** 2, 0, weights)).astype(quantiles.dtype)


def add_moments(result: CaseResult, ensemble: Ensemble, batch: Batch, position: int, choice: Choice) -> None:
    """Finishes them as the draws were. They do not outlast a final solve, or the rounding of a two-valued field."""
    method = choice.sampler
    result.paired = method.antithetic
    if method.final_solve and batch.solvable:
        return

    def finished(x: Tensor) -> dict[str, np.ndarray]:
        fields = finish(batch, position, x, method, choice.frees_fixed_nodes)
        masks = zip(result.fields, batch.fit.inside, strict=True)
        return {
            name: fields[name].where(mask, torch.nan).cpu().numpy() for name, mask in masks if name not in result.levels
        }

    result.exact_moments = ensemble.exact_moments or ensemble.variance is not None
    if ensemble.quantiles is not None:
        for name, quantiles in finished(ensemble.quantiles[position]).items():
            set_quantiles(result, name, quantiles)
    elif ensemble.mean is not None:
        mean = ensemble.mean[position]
        for name, (centre, moved) in finished(torch.stack([mean, mean + 1])).items():
            result.exact_mean[name], channel = centre, result.fields.index(name)
            if ensemble.variance is not None:
                std = ensemble.variance[position, channel].sqrt() * batch.fit.scale[channel]
                # Finishing holds some nodes fixed, and those do not move with the mean.
                result.exact_std[name] = std.cpu().numpy() * np.sign(moved - centre)
