"""What is reported of one case's draws: maps, figures for the whole domain, and values at chosen points."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pgd.data.archives.foreign import parse_mapping
from pgd.data.marginal import marginal, moments
from pgd.domain import Domain, FileLayout, Grid
from pgd.errors import PgdError, listed, require, warn
from pgd.inference import CaseResult, Prior
from pgd.outputs.points import Points, read_points
from pgd.pdes import Problem

COLUMNS = ("mean", "std", "p05", "p95")
SHARES = {"p05": 0.05, "p95": 0.95}
MOST_FOLLOWED = 6  # points of a field whose curves a page shows: trades detail against the page's length


@dataclass
class Statistics:
    """Of one field in one case. `maps` has the `COLUMNS`, and perhaps `exceedance`, each of the domain's shape.

    Each of the `quantities` holds the `COLUMNS`, and so does each row of `points`. An output has the same
    `over_time`, for its trajectory.
    """

    maps: dict[str, np.ndarray]
    quantities: dict[str, np.ndarray]
    points: np.ndarray
    over_time: list["Statistics"] = field(default_factory=list)


@dataclass
class Request:
    """What a user wants to know of each case, and the `layout` of the file to give it back on. `prior` is a digest.

    The `evolving` fields have a trajectory, at the `times`.
    """

    domain: Domain
    fields: tuple[str, ...]
    units: dict[str, str]
    layout: FileLayout
    thresholds: dict[str, float] = field(default_factory=dict)
    points: Points | None = None
    prior: str | None = None
    times: tuple[float, ...] = ()
    evolving: tuple[str, ...] = ()

    @staticmethod
    def of(
        prior: Prior,
        problem: Problem,
        at: Any,
        exceed: Any,
        options: Mapping[str, Any],
        layout: FileLayout | None = None,
    ) -> "Request":
        """`layout` serves a prior that has none. The `options` for reading the sensors hold for `at` too."""
        domain, fields = problem.grid, problem.fields
        reading = {key: options[key] for key in ("columns", "encoding", "decimal")}
        points = None if at is None else read_points(at, fields, domain, prior.fit.inside.cpu(), **reading)
        if points:
            for warning in points.warnings:
                warn(warning)
        layout = prior.file_layout or layout or plain_layout(domain)
        units = problem.units or prior.units
        return Request(domain, fields, units, layout, parse_exceed(exceed, fields), points, prior.sha256)

    def along(self, times: Sequence[float], outputs: Iterable[str]) -> "Request":
        return replace(self, times=tuple(times), evolving=tuple(outputs) if times else ())

    def statistics(self, result: CaseResult) -> dict[str, Statistics]:
        case = {name: self._of_field(result, name) for name in self.fields}
        for state in map(result.at_time, range(len(result.times))):
            for name in state.fields:
                case[name].over_time.append(self._of_field(state, name))
        return case

    def curves(self, case: Mapping[str, Statistics]) -> dict[tuple[str, str], np.ndarray]:
        """What a page follows over time, by field and place: the area means and the points, each with the `COLUMNS`."""
        curves = {(name, "area mean"): case[name].quantities["area_mean"] for name in case}
        if points := self.points:
            for name in case:
                rows = zip(points.of(name)[:MOST_FOLLOWED], case[name].points, strict=False)
                curves |= {(name, points.describe(at)): row for at, row in rows if np.isfinite(row[0])}
        return curves

    @cached_property
    def _areas(self) -> np.ndarray:
        return self.domain.areas().numpy()

    def _of_field(self, result: CaseResult, name: str) -> Statistics:
        at_nodes, mean = marginal(result, name), result.mean[name]
        maps = {"mean": mean, "std": result.std[name]} | {key: at_nodes.quantile(p) for key, p in SHARES.items()}
        inside = np.isfinite(mean)
        draws, areas = result.samples[name][:, inside], self._areas[inside.ravel()]
        summaries = {"area_mean": np.einsum("dn,n", draws, areas / areas.sum()), "max": draws.max(1)}
        summaries["min"] = draws.min(1)
        if name in result.exact_mean:  # and so is the mean over the area
            summaries["area_mean"] += (
                np.einsum("n,n", mean[inside], areas / areas.sum()) - summaries["area_mean"].mean()
            )
        columns = _columns(result, name, np.column_stack(list(summaries.values())))
        quantities = dict(zip(summaries, columns, strict=True))
        if name in self.thresholds:
            maps["exceedance"] = at_nodes.above(self.thresholds[name])
            of_peak = marginal(result, name, summaries["max"]).above(self.thresholds[name])
            # Exceeding anywhere is no less likely than exceeding at one node.
            quantities["exceeded"] = _event(float(np.maximum(of_peak, maps["exceedance"][inside].max())))
        points = np.zeros((0, len(COLUMNS)))
        if self.points:
            at = partial(self.points.read, name)
            ends = map(marginal(result, name, at=at).quantile, SHARES.values())
            points = np.column_stack([*moments(result, name, at), *ends])
        return Statistics({key: np.asarray(values, np.float32) for key, values in maps.items()}, quantities, points)


def _columns(result: CaseResult, name: str, draws: np.ndarray) -> np.ndarray:
    """`draws (draw, M)` to `(M, COLUMNS)`."""
    draws = draws.astype(np.float64)
    ends = map(marginal(result, name, draws).quantile, SHARES.values())
    return np.column_stack([draws.mean(0), draws.std(0, ddof=int(len(draws) > 1)), *ends])


def _event(chance: float) -> np.ndarray:
    """The `COLUMNS` of a quantity that is one with this chance, and otherwise zero."""
    ends = (np.heaviside(chance - (1 - share), 0) for share in SHARES.values())
    return np.array([chance, math.sqrt(chance * (1 - chance)), *ends])


def variable_name(field: str, kind: str) -> str:
    return field if kind == "mean" else f"{field}_{kind}"


def plain_layout(domain: Domain) -> FileLayout:
    """For a prior that knows no file. Tools for maps expect the latitude before the longitude."""
    layout = FileLayout.of(domain)
    if isinstance(domain, Grid) and domain.spherical:
        layout.dims = layout.dims[::-1]
    return layout


def parse_exceed(given: str | Mapping[str, float] | None, fields: Sequence[str]) -> dict[str, float]:
    """`FIELD=VALUE`, several with commas between them, or the same as a dict."""
    thresholds = {}
    pairs = parse_mapping(dict(given) if isinstance(given, Mapping) else given and str(given), "--exceed")
    for name, text in (pairs or {}).items():
        try:
            thresholds[name] = float(text)
        except ValueError as error:
            raise PgdError(f"--exceed takes a field and a number, as in {fields[-1]}=1.5, not {given}.") from error
        require(name in fields, f"--exceed takes FIELD=VALUE, and {name!r} is not among the fields: {listed(fields)}.")
        require(math.isfinite(thresholds[name]), f"--exceed needs a finite value for {name}, not {text}.")
    return thresholds
