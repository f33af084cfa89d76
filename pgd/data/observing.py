"""Simulated readings of a dataset's cases."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from pgd.commands.layouts import is_pattern, stride_of
from pgd.data.dataset import FieldDataset
from pgd.data.patterns import choose_nodes, on_stride
from pgd.data.sites import read_sites
from pgd.errors import PgdError, counted, require
from pgd.inference import Case, Item, Readings
from pgd.inference.indirect import TIMED, Indirect
from pgd.inference.results import simulate_truth
from pgd.inference.simulated.posing import shown_times
from pgd.inference.simulated.simulator import Wanted
from pgd.observation import Operator, observe


@dataclass
class ObservedCases(torch.utils.data.Dataset[Item]):
    """Reads `observed` nodes of each field that the task observes, with Gaussian `noise` in physical units.

    Each run of `cases_per_layout` cases shares its sensors, so they share the sensor system too. A case's
    readings depend only on the seed and its index. `lines` puts the sensors on whole grid lines, across x and
    y in turn, `even` far apart, and `strideN` on every N-th node from node 0, however many those are. Any other
    `layout` is a table of sites, whose first `observed` are read.
    No sensor lies outside the dataset's domain, or outside `inside (C, ...)`. With a `footprint`, one size for each
    coordinate, a reading is the mean over that box; with an `operator`, whatever that measures.
    With times to `read_at`, the sensors read the outputs at each, from the trajectory of the case's true inputs.
    """

    dataset: FieldDataset
    task: str
    observed: int = 500
    noise: float = 0.0
    cases: int | None = None
    seed: int = 0
    layout: str | Path | Readings = "random"
    cases_per_layout: int = 10
    inside: np.ndarray | None = None
    footprint: Sequence[float] | None = None
    operator: Operator | None = None
    read_at: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        problem = self.dataset.problem
        self.channels = [problem.fields.index(name) for name in problem.observed(self.task)]
        self._inside = self.dataset.inside & (True if self.inside is None else self.inside)
        if not isinstance(self.layout, Readings) and not is_pattern(self.layout):
            self.layout = read_sites(self.layout, problem, self.task)
        self._stride = stride_of(self.layout, problem.grid.shape, self.observed)
        self._positions, self._chosen = problem.grid.positions().numpy(), dict[tuple[int, int], np.ndarray]()
        nodes = min((int(self._inside[channel].sum()) for channel in self.channels), default=problem.grid.nodes)
        if self._stride:
            self.observed = min(len(on_stride(self._inside[channel], self._stride)) for channel in self.channels)
            require(self.observed, f"--layout {self.layout} has no node inside the domain. Take a shorter stride.")
        require(
            self.observed >= 1 and (self.observed <= nodes or isinstance(self.layout, Readings)),
            f"--observed must be from 1 to {nodes}, the nodes of a {problem.grid} field, not {self.observed}.",
        )
        sizes, names = np.ravel(() if self.footprint is None else self.footprint), problem.grid.names
        require(
            self.footprint is None or (len(sizes) == len(names) and ((sizes >= 0) & (sizes < np.inf)).all()),
            f"--footprint must be one size, zero or more, for each of {', '.join(names)}.",
        )
        require(0 <= self.noise < np.inf, f"--noise must be zero or more, not {self.noise}.")
        if not (self.cases_per_layout > 0 and self.seed >= 0):
            raise PgdError("--cases_per_layout must be positive and --seed not negative.")
        require(
            self.cases is None or 1 <= self.cases <= len(self.dataset),
            f"--cases must be from 1 to {len(self.dataset)}, the size of the dataset, not {self.cases}.",
        )

    def __len__(self) -> int:
        return self.cases or len(self.dataset)

    def __getitem__(self, index: int) -> Item:
        if index >= len(self):
            raise IndexError(index)
        dataset, problem = self.dataset, self.dataset.problem
        truth = dataset[index].numpy() if problem.name else np.where(self._inside, dataset.with_gaps(index), np.nan)
        sites = self.sites(index)
        sites = sites.select(np.argsort(sites.field, kind="stable"))
        observation = observe(sites, problem.grid, torch.from_numpy(np.isfinite(truth)), self.operator)
        values = observation.read(torch.from_numpy(truth).nan_to_num().double()[None])[0].numpy()
        for channel, block in observation.blocks.items():
            rng = np.random.default_rng([self.seed, 2, index, channel])
            values[block] += self.noise * rng.standard_normal(len(values[block]))
        readings = replace(sites, value=values).select(~observation.blind.numpy())
        parameters = {name: value.numpy() for name, value in dataset.parameters(index).items()}
        case = Case(index, dataset.label(index), readings, parameters, time=dataset.time(index), operator=self.operator)
        indirect = (
            [self._measurements(index, truth, parameters)] if problem.has_measure and self.task != "forward" else []
        )
        if self.read_at:
            case.times, output = shown_times(self.read_at), readings.field >= len(problem.inputs)
            case.readings = readings.select(~output)
            indirect += [self._over_time(case, readings.select(output), truth)] if output.any() else []
        case.indirect = Indirect.join(indirect) if indirect else None
        require(
            len(case.readings) or case.indirect,
            f"Case {index} of the data has no values at the sensors. Remove that case.",
        )
        gaps, lost = int((np.isnan(truth) & self._inside).sum()), len(sites) - len(readings)
        if gaps or lost:
            case.warnings.append(
                f"The data's case {index} has {counted(gaps, 'missing value')} inside the domain, left out of the "
                f"scores, and {counted(lost, 'sensor')} without a value."
            )
        return case, dict(zip(problem.fields, truth, strict=True))

    def _over_time(self, case: Case, sites: Readings, truth: np.ndarray) -> Indirect:
        problem, rng = self.dataset.problem, np.random.default_rng([self.seed, 4, case.index])
        sites, time = Readings.join([sites] * len(self.read_at)), np.repeat(self.read_at, len(sites))
        timed = Indirect.at_places(sites, np.array(problem.fields)[sites.field], problem, time)
        solved = simulate_truth(
            problem, dict(zip(problem.fields, truth, strict=True)), case.parameters, Wanted(False, timed)
        )
        return replace(timed, value=rng.normal(solved[TIMED].astype(float), timed.sigma))

    def _measurements(self, index: int, truth: np.ndarray, parameters: dict[str, np.ndarray]) -> Indirect:
        """All that the problem measures."""
        problem, rng = self.dataset.problem, np.random.default_rng([self.seed, 3, index])
        fields = dict(zip(problem.fields, torch.from_numpy(truth).nan_to_num()[:, None], strict=True))
        measured = problem.measure(fields, {name: torch.from_numpy(value)[None] for name, value in parameters.items()})
        parts = []
        for name, given in measured.items():
            values, count = np.ravel(np.asarray(given, float)), math.prod(given.shape)
            entries, sigma = np.arange(count)[:, None], np.full(count, float(self.noise))
            parts.append(Indirect(np.full(count, name), entries, 1.0 + 0 * entries, rng.normal(values, sigma), sigma))
        return Indirect.join(parts)

    def sites(self, index: int) -> Readings:
        """A case's sensors, with values of zero."""
        if isinstance(self.layout, Readings):
            sites = self.layout.select(np.arange(min(self.observed, len(self.layout))))
        else:
            nodes = [self._nodes(index // self.cases_per_layout, channel) for channel in self.channels]
            fields = np.repeat(np.array(self.channels, int), [len(some) for some in nodes])
            sites = Readings(
                fields, self._positions[np.concatenate([np.zeros(0, int), *nodes])], *np.zeros((2, len(fields)))
            )
        boxes = sites.footprint if self.footprint is None else np.full(sites.points.shape, self.footprint, float)
        return replace(sites, sigma=np.full(len(sites), float(self.noise)), footprint=boxes)

    def _nodes(self, number: int, channel: int) -> np.ndarray:
        """Those of the latest layout are kept, as choosing among many nodes takes longer than reading a case."""
        if (number, channel) not in self._chosen:
            inside, rng = self._inside[channel], np.random.default_rng([self.seed, 1, number, channel])
            self._chosen = {key: nodes for key, nodes in self._chosen.items() if key[0] == number}
            self._chosen[number, channel] = (
                on_stride(inside, self._stride)
                if self._stride
                else choose_nodes(str(self.layout), self.dataset.problem.grid, inside, self.observed, rng)
            )
        return self._chosen[number, channel]
