"""Compares modal diffusion with the prior so far, on held-out cases that are read at random nodes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pgd.data.cleaning import batches_of
from pgd.errors import DivergenceError
from pgd.gaussian import Gaussian, condition
from pgd.gaussian.modes import most_cases
from pgd.inference import Prior, Readings
from pgd.inference.contest import contest
from pgd.modal.coefficients import JITTER, quick_population
from pgd.modal.model import ModalPrior
from pgd.modal.nearby import with_detail
from pgd.modules.data import FieldDataModule
from pgd.modules.loop import posterior_means
from pgd.numerics import CaseNoise, generator
from pgd.observation import Observation

SENSORS = (4, 16, 64, 256)
NOISE = 0.03  # in standard deviations: about a sensor's
LAYOUTS = 4  # for each number of sensors
CASES = 48  # this and the next three bound the time
PROBES = 1024  # random values at which errors are taken, whatever the domain
PARTICLES = 128
NETWORK_VALUES = 2**16  # of all cases, where the U-Net is the rival
MARGIN = 0.03  # the share of the error that it must save, for being slower
MARGIN_IN_TIME = 0.2  # more, as it gives up what a series' times would say

Estimate = Callable[[Observation, Tensor], Tensor]
"""From the observation of some `rows` of the probes to the mean at all of them, `(case, probe)`."""


def run_trial(prior: Prior, modal: ModalPrior, data: FieldDataModule) -> tuple[int, dict[int, float], str]:
    """The most readings that it serves, its error over the rival's for each number of sensors, and that in words.

    It serves up to the number of sensors at which it first loses, if it wins the contest with fewer.
    """
    fit, source = prior.fit, generator(0)
    channel, node = (varying := fit.varying.flatten(1).nonzero())[_some(len(varying), PROBES, source)].T
    sites = Readings(channel.numpy(), prior.grid.positions()[node].numpy(), *np.zeros((2, len(node))))
    probes = replace(fit.observe([sites], prior.grid), noise=torch.full((len(node),), NOISE).double())
    network = prior.network_kept and prior.denoiser.has_network
    most = min(CASES, max(4, NETWORK_VALUES // fit.mean.numel())) if network else CASES
    truths = torch.cat([probes.read(fit.normalise(batch)) for batch in batches_of(data.trial, most)]).double()
    if network:
        rival: Estimate = partial(_network, prior, probes)
    else:
        count = min(len(data.fitted), most_cases(fit.mean.numel()))
        rival = _kriging(prior.background.refitted(map(fit.normalise, batches_of(data.fitted, count)), count), probes)
    margin = MARGIN_IN_TIME if data.dataset.sources[0].in_time else MARGIN
    ratios, won, most_readings = {}, False, 2 * SENSORS[-1]
    for count in (count for count in SENSORS if count <= len(node) // 2):
        ours, theirs = _errors([partial(_modal, modal, probes), rival], probes, truths, count, source)
        verdict = contest(ours, theirs, margin)
        ratios[count], won = round(verdict.ratio, 3), won or verdict.won
        if verdict.gain <= 0 and count > SENSORS[0]:
            most_readings = count // 2
            break
    result = (
        f"From {', '.join(map(str, ratios))} sensors on {len(truths)} held-out cases, its error was "
        f"{', '.join(f'{ratio:.2f}' for ratio in ratios.values())} times the {'U-Net' if network else 'covariance'}'s."
    )
    return most_readings if won else 0, ratios, result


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
            row[cases] += (estimate(observation, rows) - truths[cases]).norm(dim=1)
    return errors.nan_to_num(1e9)


def _modal(modal: ModalPrior, probes: Observation, observation: Observation, rows: Tensor) -> Tensor:
    noise = CaseNoise([generator(case) for case in range(len(observation.values))], 1, PARTICLES)
    try:
        population = quick_population(modal, observation, noise)
    except DivergenceError:
        return torch.full((len(observation.values), len(probes)), torch.nan)
    particles, given = population.particles.flatten(0, 1), condition(modal.remainder, observation, JITTER)
    values = observation.values.repeat_interleave(PARTICLES, 0)
    particles = with_detail(modal, particles, values, given, None).unflatten(0, (-1, PARTICLES))
    mean = (population.log_weights.exp()[..., None] * particles).sum(1) @ modal.read(probes, particles.shape[2])
    weights = given.solve(observation.values - mean[:, rows])
    return mean + weights @ probes.remember("remainder", partial(modal.remainder.matrix, probes))[rows]


def _kriging(gaussian: Gaussian, probes: Observation) -> Estimate:
    mean, matrix = probes.read(gaussian.mean[None]).double(), gaussian.covariance.matrix(probes)

    def estimate(observation: Observation, rows: Tensor) -> Tensor:
        posterior = condition(gaussian.covariance, observation, JITTER)
        return mean + posterior.solve(observation.values - mean[:, rows]) @ matrix[rows]

    return estimate


def _network(prior: Prior, probes: Observation, observation: Observation, rows: Tensor) -> Tensor:
    fit, channel = prior.fit, observation.channel
    values = (observation.read(fit.mean[None]) + fit.scale[channel] * observation.values).numpy()
    sigma = (NOISE * fit.scale[channel]).double().numpy()
    readings = [Readings(channel.numpy(), observation.points.numpy(), row, sigma) for row in values]
    return probes.read(posterior_means(prior, "joint", readings, steps=16)).double()
