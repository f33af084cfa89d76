"""All the metrics of a run, under the keys of `metrics.json`."""

from collections.abc import Collection, Iterator

import numpy as np
import torch
from torch import Tensor

from pgd.data.cases import CaseResult
from pgd.reporting.metrics import CRPS, Brier, CaseMean, Coverage, EffectiveSampleSize, ErrorRate, RelativeL2


class Scoreboard:
    def __init__(self, unscored: Collection[str] = ()) -> None:
        self.unscored = unscored
        self.metrics: dict[str, CaseMean] = {}
        self.per_case: dict[str, list[float]] = {}
        self.names: list[str] = []
        self.warnings: list[str] = []
        self._ess_total = np.zeros(())

    def update(self, result: CaseResult) -> CaseResult:
        for key, kind, options, tensors in self._scores(result):
            if key not in self.metrics:
                self.metrics[key], self.per_case[key] = kind(*options, sync_on_compute=False), []
            self.metrics[key].update(*(tensor[None] for tensor in tensors))
            self.per_case[key].append(self.metrics[key].latest.item())
        self.names.append(result.name)
        self.warnings += [f"Case {result.name}: {message}" for message in result.warnings]
        self._ess_total = self._ess_total + result.ess.mean(0, np.float64)
        return result

    def compute(self) -> dict[str, float]:
        values = {key: metric.compute().item() for key, metric in self.metrics.items()}
        errors = {f"stderr/{key}": metric.standard_error() for key, metric in self.metrics.items()}
        return {**values, **(errors if len(self.names) > 1 else {}), "cases": len(self.names)}

    def ess_curve(self) -> list[float]:
        return (self._ess_total / len(self.names)).tolist()

    def _scores(
        self, result: CaseResult
    ) -> Iterator[tuple[str, type[CaseMean], tuple[float, ...], tuple[Tensor, ...]]]:
        for name, field in (result.truth or {}).items():
            if name in self.unscored:
                continue
            truth, draws, mean = (torch.from_numpy(array) for array in (field, result.samples[name], result.mean[name]))
            yield f"rel_l2/{name}", RelativeL2, (), (mean, truth)
            yield f"rel_l2_draw/{name}", RelativeL2, (), (draws, truth)
            yield f"crps/{name}", CRPS, (), (draws, truth)
            if name in result.levels:
                middle = (sum(result.levels[name]) / 2,)
                yield f"error_rate/{name}", ErrorRate, middle, (mean, truth)
                yield f"error_rate_draw/{name}", ErrorRate, middle, (draws, truth)
                yield f"brier/{name}", Brier, middle, (draws, truth)
            elif len(draws) > 1:
                yield f"coverage90/{name}", Coverage, (), (draws, truth)
        yield "ess_mean", EffectiveSampleSize, (), (torch.from_numpy(result.ess),)
        for key, value in result.diagnostics.items():
            yield key, CaseMean, (), (torch.tensor(value, dtype=torch.float64),)
