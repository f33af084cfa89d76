"""What is kept of a finished prediction for tables, pages and W&B."""

import dataclasses
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pgd.commands.sampler import SETTING_NAMES, Settings
from pgd.errors import counted
from pgd.reporting.tables import Table, estimate, mean_of
from pgd.storage.files import check_version, write_whole

__all__ = ["SCORE_COLUMNS", "Summary", "mean_of"]
FORMAT_VERSION = 3  # rises with each change that an earlier release would misread
COLLAPSED = 1.5  # effective particles, halfway between one that holds all the weight and two that share it
HEADLINE_FIELDS = 6  # as many as rd3 scores
SCORE_COLUMNS = ["measure", "mean (%)", "one draw (%)", "90 % coverage (%)", "CRPS", "Brier"]
LEAVE_ONE_OUT = "Each reading, left out and predicted from the others of its field by the prior's Gaussian fit"
CHECKS = {
    "residual": "RMS residual of the equation",
    "residual_relative": "the same, over that of cases mixed at random",
    "ess_mean": "effective share of the particles",
    "denoiser_calls": "denoiser calls a case",
    "misfit_over_noise": "misfit of the solved draws, over the noise's variance",
    "solves": "solves a case",
    "solves_for_prior": "solves made once, for the prior",
    "failed_solves": "failed solves a case",
    "acceptance": "share of Hamiltonian moves accepted",
    "log_evidence": "log-evidence",
    "seconds_per_case": "seconds a case",
}


@dataclass
class Summary:
    """`config` is flat, with None for a setting in which the cases differ. `scored` names the quantities that the task
    is judged on. Each of the `methods` has its `method`, `settings`, `reason` and number of `cases`.
    """

    config: dict[str, Any]
    metrics: dict[str, float]
    scored: list[str]
    names: list[str]
    per_case: dict[str, list[Any]]
    ess_curve: list[float]
    warnings: list[str]
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    methods: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    def save(self, path: Path) -> None:
        write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, allow_nan=False))

    @classmethod
    def load(cls, path: Path) -> "Summary":
        content = json.loads(path.read_text())
        check_version(path, content.pop("format_version"), FORMAT_VERSION)
        return cls(**content)

    def acting_config(self) -> dict[str, Any]:
        """`config` without the options that were not set, or that had no effect on any case."""
        used = [Settings(**method["settings"]) for method in self.methods]
        idle = {name for name in SETTING_NAMES if used and all(settings.unmet(name) for settings in used)}
        return {key: value for key, value in self.config.items() if key not in idle and value not in (None, "")}

    def error_key(self, field: str, draw: bool = False) -> str:
        """The error rate for a two-valued field, and the relative L2 error for any other."""
        kind = "error_rate" if f"error_rate/{field}" in self.metrics else "rel_l2"
        return f"{kind}{'_draw' if draw else ''}/{field}"

    def case_errors(self, draw: bool) -> list[float]:
        """Each case's error, averaged over the scored quantities."""
        columns = [self.per_case[key] for field in self.scored if (key := self.error_key(field, draw)) in self.per_case]
        return [sum(errors) / len(errors) for errors in zip(*columns, strict=True) if None not in errors]

    def scores(self, field: str) -> list[Any]:
        """The cells under `SCORE_COLUMNS`."""
        return [
            "error rate" if self.error_key(field).startswith("error_rate") else "relative L2",
            *(estimate(self.metrics, self.error_key(field, draw), 100) for draw in (False, True)),
            estimate(self.metrics, f"coverage90/{field}", 100),
            estimate(self.metrics, f"crps/{field}"),
            estimate(self.metrics, f"brier/{field}"),
        ]

    def fields_with(self, kind: str) -> list[str]:
        """Those that have this metric, the scored ones first."""
        names = [key.removeprefix(f"{kind}/") for key in self.metrics if key.startswith(f"{kind}/")]
        return sorted(names, key=lambda name: name not in self.scored)

    def error_table(self) -> Table:
        rows = []
        for name in self.fields_with("rel_l2"):
            baseline = estimate(self.metrics, f"baseline_{self.error_key(name)}", 100)
            sizes = [
                estimate(self.metrics, f"{key}/{name}") if self.units else None for key in ("rmse", "baseline_rmse")
            ]
            measure, mean, *others = self.scores(name)
            scored = "yes" if name in self.scored else "no"
            rows.append([self._named(name), scored, measure, mean, baseline, *sizes, *others])
        columns = ["field", "scored", *SCORE_COLUMNS[:2], "without readings (%)", "RMS error", "RMS without readings"]
        title = f"Errors over {counted(len(self.names), 'case')}" + (
            ", ± standard error" if len(self.names) > 1 else ""
        )
        return Table(title, [*columns, *SCORE_COLUMNS[2:]], rows).without_empty_columns()

    def over_time(self) -> list[tuple[float, str]]:
        """The times and fields at which the trajectory was scored, in order."""
        return sorted(
            (float(key.rpartition("/")[2]), key.rpartition("/")[0]) for key in self.fields_with("trajectory_rel_l2")
        )

    def time_table(self) -> Table:
        rows = [
            [
                time,
                name,
                *(estimate(self.metrics, f"trajectory_{key}/{name}/{time!r}", 100) for key in ("rel_l2", "coverage90")),
            ]
            for time, name in self.over_time()
        ]
        return Table("Errors over time", ["time", "field", "mean (%)", "90 % coverage (%)"], rows)

    def constant_table(self) -> Table:
        """Of the first case, and over all cases where the truth is known."""
        rows = [
            [
                name,
                *(self.per_case[f"constant_{key}/{name}"][0] for key in ("mean", "p05", "p95")),
                *(estimate(self.metrics, f"constant_{key}/{name}", 100) for key in ("error", "coverage90")),
            ]
            for name in self.fields_with("constant_mean")
        ]
        columns = [
            "constant",
            f"mean in case {self.names[0]}",
            "5 %",
            "95 %",
            "error, all cases (%)",
            "90 % coverage (%)",
        ]
        return Table("Unknown constants", columns, rows).without_empty_columns()

    def sensor_table(self) -> Table:
        kinds = {"loo_rmse": 1, "loo_baseline_rmse": 1, "loo_coverage90": 100, "noise": 1}
        rows = [
            [self._named(name), *(estimate(self.metrics, f"{kind}/{name}", factor) for kind, factor in kinds.items())]
            for name in self.fields_with("loo_rmse")
        ]
        columns = ["field", "RMS error", "RMS without readings", "90 % coverage (%)", "estimated noise"]
        return Table(LEAVE_ONE_OUT, columns, rows).without_empty_columns()

    def diagnostic_table(self) -> Table:
        rows = [
            [f"RMS distance of the draws from the readings of {name}", self.metrics[f"misfit/{name}"]]
            for name in self.fields_with("misfit")
        ]
        for key, label in CHECKS.items():
            if self.metrics.get(key) and (key != "ess_mean" or self.weighted):
                rows.append([label, self.metrics[key]])
        return Table("Other checks", ["quantity", "mean over cases"], rows)

    def case_table(self) -> Table:
        return Table("Cases", ["case", *self.per_case], list(zip(self.names, *self.per_case.values(), strict=True)))

    def trust(self) -> str:
        """One sentence on how far the result can be trusted."""
        metrics, checked = self.metrics, self.fields_with("loo_rmse")
        if known := [name for name in self.scored if f"rel_l2/{name}" in metrics][:HEADLINE_FIELDS]:
            sizes = {name: f"{100 * metrics[self.error_key(name)]:.3g} %" for name in known}
            sizes |= {name: self._size("rmse", name) for name in known if name in self.units}
            *firsts, last = (f"{size} in {name}" for name, size in sizes.items())
            errors = f"{', '.join(firsts)} and {last}" if firsts else last
            shares = [metrics[key] for name in known if (key := f"coverage90/{name}") in metrics]
            held = f", and the 90 % intervals hold it at {min(shares):.0%} of the nodes" if shares else ""
            return f"The mean is off the truth by {errors}{held}.".replace("%", " %").replace("  %", " %")
        if not checked and (misfit := metrics.get("misfit_over_noise")):
            return f"Solved anew, the draws miss the readings by {misfit:.2g} times the noise's variance; 1 is ideal."
        if not checked:
            return "Nothing was checked against the truth or against readings that were left out."
        errors = " and ".join(f"{self._size('loo_rmse', name)} in {name}" for name in checked[:3])
        share = min(metrics[f"loo_coverage90/{name}"] for name in checked)
        unseen = [name for name in self.scored if name not in checked]
        return (
            f"A reading that is left out is missed by about {errors}, and the 90 % intervals hold "
            f"{100 * share:.0f} % of them{', so the spread shown is too narrow' if share < 0.7 else ''}"
            + (f"; {', '.join(unseen)} had no sensors, and rests on the prior." if unseen else ".")
        )

    @property
    def weighted(self) -> bool:
        """Whether there are particles to weigh. One alone always has an ESS of 1."""
        return self.config["particles"] != 1

    def collapse(self) -> str:
        """What it means if one particle mostly holds all the weight; empty if none does."""
        particles = self.config["particles"] or 1
        if particles == 1 or (effective := particles * self.metrics["ess_mean"]) > COLLAPSED:
            return ""
        return (
            f"The weights of {self.config['sampler']} collapse: the ESS stays near one particle in {particles} "
            f"({effective:.2f} on average). Many exact readings make the likelihood so sharp that one particle takes "
            "all the weight. Resampling then only keeps the best particle, so a population is one guided sample and no "
            "picture of the posterior. The spread that is shown comes from independent populations (--draws)."
        )

    def _named(self, name: str) -> str:
        return f"{name} ({self.units[name]})" if name in self.units else name

    def _size(self, kind: str, name: str) -> str:
        unit = self.units.get(name, "")
        unit = "" if unit == "1" else f"(in units of {unit})" if unit[:1].isdigit() else unit
        return f"{self.metrics[f'{kind}/{name}']:.3g} {unit}".strip()
