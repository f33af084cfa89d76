"""An archive of measured fields as a model: its covariance, and what it knows of time, gaps and kriging's errors."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, cast

import numpy as np
from torch import Tensor

from pgd.commands.sampler import Asked
from pgd.domain import Time, to_days
from pgd.gaussian import Gaussian
from pgd.geostat.covariance.fitting import with_cases
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.geostat.gaps.members import Members
from pgd.geostat.images import Images
from pgd.geostat.kriging import Kriging
from pgd.geostat.residual.denoiser import ResidualDenoiser
from pgd.geostat.residual.method import WithResidual
from pgd.geostat.series import Series, within_reach
from pgd.geostat.stations.screening import check_stations
from pgd.geostat.time.dated import as_series, describe_times, order_in_time
from pgd.geostat.time.model import TimeModel
from pgd.inference import Background, Case, Choice, Leeway, Method, Part, Prior
from pgd.inference.diffusion import UNMEASURED_SIZE
from pgd.inference.direct import reads_through_solver
from pgd.inference.options import common_options, make_method, settle
from pgd.inference.presets import preset_for
from pgd.numerics import gathered
from pgd.observation import Observation
from pgd.pdes import Problem

LEAST_ERROR = 0.1  # of a fault, in standard deviations of the field
UNMEASURED_TAIL = 1.5  # for a prior that stores none; about what the archives of air and sea temperature show

Stored = tuple[dict[str, Any], dict[str, Tensor]]


class Archive(Background):
    """Its method is kriging. `tails` are those of `measure_tails`, and it has the other parts that training kept."""

    def __init__(self, covariance: TaperedCovariance, tails: dict[str, Any] | None = None) -> None:
        super().__init__()
        self.covariance, self.tails = covariance, tails or {}
        self.time: TimeModel | None = None
        self.residual: ResidualDenoiser | None = None
        self.members: Members | None = None

    def offer(self, prior: Prior, problem: Problem, case: Case | None, asked: Asked) -> Choice | None:
        history = asked.options.get("history", "both")
        kind, use_of_time = self._kriging_for(case, history)
        if case and use_of_time and not len(case.used):  # only the other times can make this map
            asked = asked.only("draws", "history", "forecast")
        automatic = asked.options.get("sampler", "auto") == "auto"
        if automatic and prior.problem_name and not use_of_time and reads_through_solver(prior, problem, case):
            return None
        # No network knows the time.
        preset, reason = preset_for(prior.diffusion, problem, case, asked, bool(use_of_time) or not prior.network_kept)
        settings = settle(preset, problem, asked, prior.diffusion)
        frees = not (problem.name or settings.stepping)  # in an archive, a node that never varied may yet do so
        if not settings.drawing_directly:
            return Choice(make_method(settings), settings, reason, frees_fixed_nodes=frees)
        options, reason = common_options(settings), use_of_time or reason
        method: Method = kind(**options, history=history)
        if automatic and case and self.residual and 0 < len(case.used) <= self.residual.most_readings:
            gain = "the network on what kriging leaves lowered the CRPS of held-out cases"
            method, reason = WithResidual(**options, base=method), gain if kind is Kriging else f"{reason}, and {gain}"
        return Choice(method, settings, reason, bool(use_of_time), frees)

    def _kriging_for(self, case: Case | None, history: str) -> tuple[type[Kriging], str]:
        """And how that uses the case's time, if it does."""
        for kind in (Images, Series):
            if case and (reason := kind.reason(self, case, history)):
                return kind, reason
        seasonal = case and (time := self.time_for(case)) and time.anomalies
        return Kriging, "the prior's calendar gives the mean at that time" if seasonal else ""

    def time_for(self, case: Case) -> TimeModel | None:
        """Its model of time, if that can read the time of this case."""
        return self.time if self.time and self.time.clock.reads(case.time) else None

    def member(self, case: Case) -> int | None:
        """Which of its own cases with gaps the readings are of, if any."""
        return self.members.find(case) if self.members else None

    def gaussian(self, case: Case | None) -> Gaussian:
        if case and self.members and (member := self.member(case)) is not None:
            return self.members.without([member])
        if case and (time := self.time_for(case)) and time.anomalies:
            mean = time.calendar.mean(to_days([cast(Time, case.time)])[0])
            return Gaussian(time.anomalies.as_fields(mean[None])[0], time.anomalies)
        return self.covariance.gaussian()

    def refitted(self, cases: Iterable[Tensor], count: int) -> Gaussian:
        rows = gathered((batch.flatten(1)[:, self.covariance.values] for batch in cases), count)
        return with_cases(self.covariance, rows).gaussian()

    def leeway(self, prior: Prior, name: str, case: Case) -> Leeway:
        measured = self.tails.get(name, {"tail": [[1, UNMEASURED_TAIL]], "size": UNMEASURED_SIZE})
        counts, tails = np.log(measured["tail"]).T
        size = measured["size"] if self.member(case) is None else None
        return Leeway(
            size, LEAST_ERROR, lambda readings: float(np.exp(np.interp(np.log(readings), counts, tails))), True
        )

    def informing(self, cases: Sequence[Case], index: int, history: str) -> list[int]:
        if not (self.time and history != "none" and (order := order_in_time(self.time, cases))):
            return []
        times: Any = [cases[position].time for position in order]
        sides = within_reach(self.time, to_days(times), self.time.clock.steps(times), cases[index].time, history)
        return [order[rank] for side in sides for rank in side]

    def check_series(self, prior: Prior, cases: list[Case], history: str, keep_outliers: bool) -> list[Case]:
        order = order_in_time(self.time, cases) if history != "none" else []
        checked = check_stations(prior, [cases[index] for index in order], history == "past", keep_outliers)
        return list((dict(enumerate(cases)) | dict(zip(order, checked, strict=True))).values())

    def sensor_covariance(self, prior: Prior, cases: Sequence[Case]) -> Callable[[Observation], Tensor] | None:
        return self.time.space_time(prior, cases).at_one_time if self.time and order_in_time(self.time, cases) else None

    def as_series(self, cases: list[Case], forecast: int = 0, named: Sequence[Time] = ()) -> list[Case]:
        return as_series(self.time, cases, forecast, named) if self.time else super().as_series(cases, forecast)

    def describe_times(self, cases: Sequence[Case], used: bool) -> str:
        return describe_times(self.time, cases, used) if self.time else super().describe_times(cases, used)

    def stored(self) -> dict[str, Part]:
        parts = {"time": self.time, "residual": self.residual, "members": self.members}
        return {name: part for name, part in parts.items() if part}

    @classmethod
    def unpack(cls, tensors: dict[str, Tensor], tails: dict[str, Any], parts: dict[str, Stored], prior: Prior) -> Self:
        covariance = TaperedCovariance(prior.fit.mean.shape, prior.grid.places(), **tensors)
        archive = cls(covariance.covering(prior.fit.inside), tails)
        archive.time = TimeModel.unpack(*parts["time"], prior) if "time" in parts else None
        archive.residual = ResidualDenoiser.unpack(*parts["residual"], prior) if "residual" in parts else None
        archive.members = Members(archive.covariance, prior) if "members" in parts else None
        return archive
