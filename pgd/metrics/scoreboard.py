"""All the metrics of a run, under the keys of `metrics.json`."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch

from pgd.data.cases import CaseResult
from pgd.reporting.tables import mean_of


@dataclass
class Entry:
    index: int
    name: str
    scores: dict[str, float]
    ess: np.ndarray
    warnings: list[str]


class Scoreboard:
    """`baseline` holds the prior's mean fields: the answer that uses no readings."""

    def __init__(self, unscored: Collection[str] = (), baseline: Mapping[str, np.ndarray] | None = None) -> None:
        self.unscored, self.baseline = unscored, baseline or {}
        self.entries: list[Entry] = []

    def update(self, result: CaseResult) -> CaseResult:
        scores: dict[str, float] = {}
        for name in result.truth or ():
            if name not in self.unscored:
                scores |= {f"{kind}/{name}": value for kind, value in self._scores(result, name).items()}
        scores |= {"ess_mean": float(result.ess.mean(dtype=np.float64)), **result.diagnostics}
        self.entries.append(Entry(result.index, result.name, scores, result.ess.mean(0, np.float64), result.warnings))
        return result

    @property
    def names(self) -> list[str]:
        return [entry.name for entry in self.entries]

    @property
    def warnings(self) -> list[str]:
        return [f"Case {entry.name}: {message}" for entry in self.entries for message in entry.warnings]

    @property
    def per_case(self) -> dict[str, list[Any]]:
        """None where a case lacks a score, as when it has no readings of a field."""
        keys = dict.fromkeys(key for entry in self.entries for key in entry.scores)
        return {key: [entry.scores.get(key) for entry in self.entries] for key in keys}

    def compute(self) -> dict[str, float]:
        means = {key: mean_of([value for value in own if value is not None]) for key, own in self.per_case.items()}
        errors = {
            f"stderr/{key}": mean.standard_error for key, mean in means.items() if mean.standard_error is not None
        }
        return {**{key: mean.value for key, mean in means.items()}, **errors, "cases": len(self.entries)}

    def ess_curve(self) -> list[float]:
        return np.mean([entry.ess for entry in self.entries], 0).tolist()

    def _scores(self, result: CaseResult, name: str) -> dict[str, float]:
        """Over the nodes where both the truth and the result have values."""
        assert result.truth is not None
        known = np.isfinite(result.truth[name]) & np.isfinite(result.mean[name])
        if not known.any():
            return {}

        def score(kind: str, estimate: np.ndarray, *options: float) -> float:
            pair = (torch.from_numpy(array[..., known])[None] for array in (estimate, result.truth[name]))  # type: ignore[index]
            return _metric(kind, *options).per_case(*pair).item()

        draws, means = result.samples[name], {"": result.mean[name]}
        means |= {"baseline_": self.baseline[name]} if name in self.baseline else {}
        scores = {"rel_l2_draw": score("RelativeL2", draws), "crps": score("CRPS", draws)}
        for prefix, mean in means.items():
            scores |= {f"{prefix}rel_l2": score("RelativeL2", mean), f"{prefix}rmse": score("RootMeanSquare", mean)}
        if name in result.levels:
            middle = sum(result.levels[name]) / 2
            scores |= {f"{prefix}error_rate": score("ErrorRate", mean, middle) for prefix, mean in means.items()}
            scores |= {"error_rate_draw": score("ErrorRate", draws, middle), "brier": score("Brier", draws, middle)}
        elif len(draws) > 1:
            scores["coverage90"] = score("Coverage", draws)
        return scores


@cache
def _metric(kind: str, *options: float) -> Any:
    """torchmetrics takes seconds to import, and a run without the truth needs none of it."""
    from pgd.metrics import scores

    return getattr(scores, kind)(*options)
