"""Compares modal diffusion with the prior so far, on held-out cases that are read at random nodes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pgd.data.cleaning import batches_of
from pgd.errors import DivergenceError
from pgd.gaussian import Gaussian, condition
from pgd.gaussian.modes import most_cases
from pgd.geostat.covariance.fitting import with_cases
from pgd.inference.cases import Case, Readings
from pgd.inference.file import Prior
from pgd.inference.recovery import Recovery
from pgd.modal.coefficients import quick_population
from pgd.modal.model import ModalPrior
from pgd.modules.data import FieldDataModule
from pgd.modules.loop import predict_cases
from pgd.numerics.batches import gathered
from pgd.numerics.randomness import CaseNoise, generator
from pgd.observation import Observation

SENSORS, NOISE, LAYOUTS, CASES, PROBES = (4, 16, 64, 256), 0.03, 4, 48, 1024
"""The noise is in standard deviations. Errors are taken at `PROBES` random values, whatever the domain."""
PARTICLES, JITTER, NETWORK_VALUES = 128, 1e-7, 2**16
MARGIN, MARGIN_IN_TIME = 0.03, 0.2
"""The share of the error that it must save, beyond two standard errors. It gives up what a series' times would say."""
Estimate = Callable[[Observation, Tensor], Tensor]
"""From the observation of some `rows` of the probes to the mean at all of them, `(case, probe)`."""


@dataclass
class Trial:
    """`ratios` pairs each number of sensors with modal diffusion's error over the `rival`'s."""

    rival: str
    cases: int
    ratios: list[tuple[int, float]] = field(default_factory=list)
    most_readings: int = 0

    def __str__(self) -> str:
        counts = ", ".join(str(count) for count, _ in self.ratios)
        ratios = ", ".join(f"{ratio:.2f}" for _, ratio in self.ratios)
        return f"From {counts} sensors on {self.cases} held-out cases, its error was {ratios} times {self.rival}'s."


def run_trial(prior: Prior, modal: ModalPrior, data: FieldDataModule) -> Trial:
    """It serves up to the number of sensors at which it first loses, if it clearly wins with fewer."""
    fit, source = prior.fit, generator(0)
    channel, node = (found := fit.varying.flatten(1).nonzero())[_some(len(found), PROBES, source)].T
    sites = Readings(channel.numpy(), prior.grid.positions()[node].numpy(), *np.zeros((2, len(node))))
    probes = replace(fit.observe([sites], prior.grid), noise=torch.full((len(node),), NOISE).double())
    network = prior.network_kept and prior.denoiser.has_network
    most = min(CASES, max(4, NETWORK_VALUES // fit.mean.numel())) if network else CASES
    truths = torch.cat([probes.read(fit.normalise(batch)) for batch in batches_of(data.validation, most)]).double()
    rival = partial(_network, prior, probes) if network else _kriging(_unseen_gaussian(prior, data), probes)
    trial, won = Trial("the U-Net" if network else "the covariance", len(truths)), False
    margin = MARGIN_IN_TIME if data.dataset.sources[0].in_time else MARGIN
    for count in (count for count in SENSORS if count <= len(node) // 2):
        ours, theirs = _errors([partial(_modal, modal, probes), rival], probes, truths, count, source)
        ratio = min(float(ours.mean() / theirs.mean()), 99.0)
        trial.ratios.append((count, round(ratio, 3)))
        won |= ratio + 2 * float((ours - ratio * theirs).std() / theirs.mean()) / len(ours) ** 0.5 < 1 - margin
        if ratio >= 1 and count > SENSORS[0]:
            trial.most_readings = count // 2 * won
            return trial
    trial.most_readings = won * 2 * SENSORS[-1]
    return trial


def _some(total: int, count: int, source: torch.Generator) -> Tensor:
    return torch.randperm(total, generator=source)[:count].sort().values


def _errors(rivals: list[Estimate], probes: Observation, truths: Tensor, count: int, source: torch.Generator) -> Tensor:
    """`(rival, case)`. Each layout of sensors reads its share of the cases, or all of a few."""
    errors, index = truths.new_zeros(len(rivals), len(truths)), torch.arange(len(truths))
    for cases in index.tensor_split(LAYOUTS) if len(truths) >= 3 * LAYOUTS else [index] * LAYOUTS:
        rows = _some(len(probes), count, source)
        values = truths[cases][:, rows] + NOISE * torch.randn(len(cases), count, generator=source)
        observation = replace(probes.select(rows), values=values)
        for row, estimate in zip(errors, rivals, strict=True):
            try:
                row[cases] += (estimate(observation, rows) - truths[cases]).norm(dim=1)
            except DivergenceError:
                row[cases] += 1e9
    return errors + 1e-9


def _modal(modal: ModalPrior, probes: Observation, observation: Observation, rows: Tensor) -> Tensor:
    noise = CaseNoise([generator(case) for case in range(len(observation.values))], 1, PARTICLES)
    found = quick_population(modal, observation, JITTER, noise)
    mean = (found.log_weights.exp()[..., None] * found.particles).sum(1) @ modal.read(probes)
    weights = condition(modal.remainder, observation, JITTER).solve(observation.values - mean[:, rows])
    return mean + weights @ probes.remember("remainder", partial(modal.remainder.matrix, probes))[rows]


def _kriging(gaussian: Gaussian, probes: Observation) -> Estimate:
    mean, matrix = probes.read(gaussian.mean[None]).double(), gaussian.covariance.matrix(probes)

    def estimate(observation: Observation, rows: Tensor) -> Tensor:
        posterior = condition(gaussian.covariance, observation, JITTER)
        return mean + posterior.solve(observation.values - mean[:, rows]) @ matrix[rows]

    return estimate


def _unseen_gaussian(prior: Prior, data: FieldDataModule) -> Gaussian:
    """The prior's covariance has taken in the held-out cases, so it is made again without them."""
    fit, archive = prior.fit, prior.archive
    if archive:
        count = min(len(data.training), most_cases(len(archive.values)))
        cases = (fit.normalise(batch).flatten(1)[:, archive.values] for batch in batches_of(data.training, count))
        archive = with_cases(archive, gathered(cases, count))
    return replace(prior, archive=archive, parts={}).gaussian()


def _network(prior: Prior, probes: Observation, observation: Observation, rows: Tensor) -> Tensor:
    fit, problem, channel = prior.fit, prior.problem(), observation.channel
    values, sigma = (
        observation.read(fit.mean[None]) + fit.scale[channel] * observation.values,
        NOISE * fit.scale[channel],
    )
    readings = [
        Readings(channel.numpy(), observation.points.numpy(), row, sigma.double().numpy()) for row in values.numpy()
    ]
    recovery = Recovery(prior, problem, "joint", draws=4, steps=16)
    with warnings.catch_warnings(action="ignore"):
        results = predict_cases(recovery, [Case(index, str(index), one) for index, one in enumerate(readings)])
    means = np.stack([[result.mean[name] for name in prior.fields] for result in results])
    return probes.read(fit.normalise(torch.from_numpy(means))).double()
