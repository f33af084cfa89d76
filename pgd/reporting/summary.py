"""What is kept of a finished prediction for tables, pages and W&B."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pgd.reporting.tables import Estimate, Table, estimate
from pgd.storage.files import check_version, write_whole

FORMAT_VERSION = 1
SCORE_COLUMNS = ["measure", "mean (%)", "one draw (%)", "90 % coverage (%)", "CRPS", "Brier"]


@dataclass
class Summary:
    """`config` is flat. `scored` names the quantities that the task is judged on."""

    config: dict[str, Any]
    metrics: dict[str, float]
    scored: list[str]
    names: list[str]
    per_case: dict[str, list[float]]
    ess_curve: list[float]
    warnings: list[str]

    def save(self, path: Path) -> None:
        write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, allow_nan=False))

    @classmethod
    def load(cls, path: Path) -> "Summary":
        content = json.loads(path.read_text())
        check_version(path, content.pop("format_version"), FORMAT_VERSION)
        return cls(**content)

    def error_key(self, field: str, draw: bool = False) -> str:
        """The error rate for a two-valued field, and the relative L2 error for any other."""
        kind = "error_rate" if f"error_rate/{field}" in self.metrics else "rel_l2"
        return f"{kind}{'_draw' if draw else ''}/{field}"

    def case_errors(self, draw: bool) -> list[float]:
        """Each case's error, averaged over the scored quantities."""
        columns = [self.per_case[self.error_key(field, draw)] for field in self.scored]
        return [sum(errors) / len(errors) for errors in zip(*columns, strict=True)]

    def scores(self, field: str) -> list[Any]:
        """The cells under `SCORE_COLUMNS`."""
        return [
            "error rate" if self.error_key(field).startswith("error_rate") else "relative L2",
            *(estimate(self.metrics, self.error_key(field, draw), 100) for draw in (False, True)),
            estimate(self.metrics, f"coverage90/{field}", 100),
            estimate(self.metrics, f"crps/{field}"),
            estimate(self.metrics, f"brier/{field}"),
        ]

    def error_table(self) -> Table:
        fields = [key.removeprefix("rel_l2/") for key in self.metrics if key.startswith("rel_l2/")]
        rows = [[field, "yes" if field in self.scored else "no", *self.scores(field)] for field in fields]
        title = f"Errors over {len(self.names)} cases, ± standard error"
        return Table(title, ["field", "scored", *SCORE_COLUMNS], rows).without_empty_columns()

    def diagnostic_table(self) -> Table:
        keys = [key for key in self.metrics if key.startswith(("misfit/", "residual", "ess", "denoiser", "seconds"))]
        return Table(
            "Checks that need no truth", ["quantity", "mean over cases"], [[key, self.metrics[key]] for key in keys]
        )

    def case_table(self) -> Table:
        return Table("Cases", ["case", *self.per_case], list(zip(self.names, *self.per_case.values(), strict=True)))


def mean_of(values: list[float], factor: float = 1.0) -> Estimate:
    mean, n = sum(values) / len(values), len(values)
    error = (sum((value - mean) ** 2 for value in values) / (n * (n - 1))) ** 0.5 if n > 1 else None
    return Estimate(factor * mean, None if error is None else factor * error)
