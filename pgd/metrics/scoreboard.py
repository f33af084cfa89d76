"""All the metrics of a run, under the keys of `metrics.json`."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import MetricCollection

from pgd.data.marginal import is_gaussian, marginal, moments
from pgd.domain import Grid, Time
from pgd.errors import PgdError, warn
from pgd.inference import CaseResult
from pgd.inference.plausibility import rms
from pgd.metrics import scores
from pgd.reporting.constants import columns_of, constants_of

Score = tuple[str, Callable[..., scores.CaseMean], list[Any]]  # a key, its metric's class, and one case's arguments
OVER_TIME = ("rel_l2", "coverage90")  # the scores that are taken at each time of a trajectory


@dataclass
class Entry:
    """What is kept of one case. `ess` is its curve, averaged over the `draws`.

    A time that was `filled` in or forecast has no readings, and does not count in the scores.
    """

    index: int
    name: str
    scores: dict[str, float]
    draws: int
    ess: np.ndarray
    warnings: list[str]
    time: Time | None = None
    filled: bool = False


def gathered(value: Any, group: Any) -> list[Any]:
    """Each rank's `value`, once all of the process `group` have come this far."""
    values = [None] * group.size()
    try:
        torch.distributed.all_gather_object(values, value, group)
    except RuntimeError as error:
        raise PgdError("Another rank has stopped. Finished work is kept: pass --resume to go on.") from error
    return values


class Scoreboard(MetricCollection):
    """One metric for each score and field, added when a case first has it.

    `baseline` holds the prior's mean fields: the answer that uses no readings.
    """

    def __init__(self, baseline: Mapping[str, np.ndarray] | None = None) -> None:
        super().__init__({}, compute_groups=False)
        self.baseline = baseline or {}
        self.every_case: list[Entry] = []

    @property
    def entries(self) -> list[Entry]:
        """Of the cases that were given, or of all if none was."""
        return [entry for entry in self.every_case if not entry.filled] or self.every_case

    def update(self, result: CaseResult) -> CaseResult:  # type: ignore[override]
        of_case, warnings = {}, list(result.warnings)

        def score(key: str, kind: Callable[..., scores.CaseMean], *arguments: Any, areas: Tensor | None = None) -> None:
            metric = self._metric(key, kind)
            metric.update(*arguments, **({} if areas is None else {"areas": areas}))
            of_case[key] = metric.latest.item()

        for name, truth in (result.truth or {}).items():
            if not (nodes := _scored_nodes(result, name, truth)).any():
                remedy = "Lower --observed, to leave some values to check against."
                warnings.append(f"The data has no value of {name} that was not read, so {name} has no score. {remedy}")
                warn(f"Case {result.name}: {warnings[-1]}")
                continue
            areas = None if isinstance(result.grid, Grid) else result.grid.areas()[torch.from_numpy(nodes).flatten()]
            for key, kind, arguments in self._field_scores(result, name, truth, nodes):
                score(f"{key}/{name}", kind, *arguments, areas=areas)
        for state in map(result.at_time, range(len(result.times))):
            for name, truth in (state.truth or {}).items():
                for key, kind, arguments in self._field_scores(
                    state, name, truth, np.isfinite(truth + state.mean[name])
                ):
                    if key in OVER_TIME:
                        score(f"trajectory_{key}/{name}/{state.time!r}", kind, *arguments)
        for name in result.fields if result.truth is None else ():
            spread = result.std[name][np.isfinite(result.std[name])]
            score(f"spread/{name}", scores.CaseMean, torch.tensor([rms(spread)], dtype=torch.float64))
        score("ess_mean", scores.EffectiveSampleSize, torch.from_numpy(result.ess)[None])
        for key, value in (result.diagnostics | _constant_scores(result)).items():
            score(key, scores.CaseMean, torch.tensor([value], dtype=torch.float64))
        draws, curve = len(result.samples[result.fields[0]]), result.ess.mean(0, np.float64)
        filled = result.truth is None and not len(result.readings) and "solves" not in result.diagnostics
        self.every_case.append(Entry(result.index, result.name, of_case, draws, curve, warnings, result.time, filled))
        return result

    def sync(self, group: Any = None) -> None:
        """Takes in the cases of the other ranks of a process `group`, and puts all in order.

        Ranks may hold different metrics, so they exchange each case's scores and not the metrics' states.
        """
        shares = gathered(self.every_case, group) if group else [self.every_case]
        super().reset()
        self.every_case = sorted((entry for share in shares for entry in share), key=lambda entry: entry.index)
        for key, values in self.per_case.items():
            self._metric(key).add(torch.tensor([value for value in values if value is not None], dtype=torch.float64))

    def reset(self) -> None:
        self.clear()
        self.every_case = []

    def compute(self) -> dict[str, float]:
        metrics = {key: self._metric(key) for key in self.per_case}
        errors = {f"stderr/{key}": metric.standard_error() for key, metric in metrics.items() if metric.count > 1}
        return {key: metric.compute().item() for key, metric in metrics.items()} | errors | {"cases": len(self.entries)}

    @property
    def names(self) -> list[str]:
        return [entry.name for entry in self.entries]

    @property
    def warnings(self) -> list[str]:
        return [f"Case {entry.name}: {message}" for entry in self.every_case for message in entry.warnings]

    @property
    def per_case(self) -> dict[str, list[Any]]:
        """None where a case lacks a score, as when it has no readings of a field."""
        keys = dict.fromkeys(key for entry in self.entries for key in entry.scores)
        return {key: [entry.scores.get(key) for entry in self.entries] for key in keys}

    def ess_curve(self) -> list[float]:
        """Each step's mean over the cases that took it. Cases without weights count only if all are so."""
        curves = [entry.ess for entry in self.entries]
        curves = [curve for curve in curves if curve.min() < 1] or curves
        steps = range(max(map(len, curves)))
        return [float(np.mean([curve[step] for curve in curves if step < len(curve)])) for step in steps]

    def _metric(self, key: str, kind: Callable[..., scores.CaseMean] = scores.CaseMean) -> Any:
        name = key.replace("%", "%25").replace(".", "%2E")  # torch allows no dot in a module's name
        if name not in self:
            self[name] = kind(sync_on_compute=False)
        return self[name]

    def _field_scores(self, result: CaseResult, name: str, truth: np.ndarray, nodes: np.ndarray) -> Iterator[Score]:
        def beside_truth(estimate: np.ndarray) -> list[Tensor]:
            return [torch.from_numpy(array[..., nodes])[None] for array in (estimate, truth)]

        draws, means = beside_truth(result.samples[name]), {"": beside_truth(result.mean[name])}
        if name in self.baseline:
            means["baseline_"] = beside_truth(self.baseline[name])
        yield from (("rel_l2_draw", scores.RelativeL2, draws), ("crps", scores.CRPS, [*draws, result.paired]))
        for prefix, mean in means.items():
            yield from ((f"{prefix}rel_l2", scores.RelativeL2, mean), (f"{prefix}rmse", scores.RootMeanSquare, mean))
        if name in result.levels:
            threshold = sum(result.levels[name]) / 2
            error_rate, brier = partial(scores.ErrorRate, threshold), partial(scores.Brier, threshold)
            yield from ((f"{prefix}error_rate", error_rate, mean) for prefix, mean in means.items())
            yield from (("error_rate_draw", error_rate, draws), ("brier", brier, draws))
        elif is_gaussian(result, name):
            # Two values with the exact mean and standard deviation stand for the draws.
            centre, std = moments(result, name)
            pair = np.stack([centre - std / 2**0.5, centre + std / 2**0.5])
            yield "coverage90", scores.Coverage, [*beside_truth(pair), True]
        elif name in result.quantiles or (len(result.samples[name]) > 1 and name in result.bounds):
            interval = np.stack([*map(marginal(result, name).quantile, (0.05, 0.95))])
            yield "coverage90", scores.IntervalCoverage, beside_truth(interval)
        elif len(result.samples[name]) > 1:
            yield "coverage90", scores.Coverage, draws


def _constant_scores(result: CaseResult) -> dict[str, float]:
    """Each one's estimate; and where its truth is known, the mean's relative error and whether the interval holds."""
    found = dict[str, float]()
    for constant in constants_of(result):
        mean, _, low, high = columns_of(result, constant).tolist()
        own = {"mean": mean, "p05": low, "p95": high}
        if (truth := constant.truth) is not None:
            own |= {"coverage90": float(low <= truth <= high)} | ({"error": abs(mean / truth - 1)} if truth else {})
        found |= {f"constant_{key}/{constant.name}": value for key, value in own.items()}
    return found


def _scored_nodes(result: CaseResult, name: str, truth: np.ndarray) -> np.ndarray:
    """Where both the truth and the result have values.

    Gaps in the truth hide nodes that were not read, and so inflate the share of those that were, whose error is nil.
    With gaps, only nodes that were not read are scored.
    """
    mapped = np.isfinite(result.mean[name])
    nodes = mapped & np.isfinite(truth)
    if (nodes != mapped).any():
        readings = result.readings.of(result.fields.index(name)) if name in result.fields else result.readings
        points = readings.points if readings.footprint is None else readings.points[~readings.footprint.any(1)]
        if len(points):
            stencil = result.grid.stencil(torch.from_numpy(points))
            nodes.flat[stencil.nodes[stencil.weights > 1e-3].numpy()] = False  # less is rounding of the position
    return nodes
