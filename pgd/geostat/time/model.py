"""What a prior knows of time: the archive's calendar, and how the anomalies from it carry over."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
from torch import Tensor

from pgd.domain import Time, to_days
from pgd.errors import counted
from pgd.gaussian.kernel import CACHE_BYTES
from pgd.geostat.covariance.lagged import Dynamics
from pgd.geostat.covariance.space_time import FixedNetwork, SpaceTime
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.geostat.time.calendar import Calendar
from pgd.geostat.time.clock import Clock
from pgd.inference import Case, Part, Prior, Readings

# The archive does not show what it lacks, so the first two cannot be fitted.
SEASON_WIDENING_DAYS = 30.0  # each such distance from the archive's seasons adds its variance once more
FAR_YEARS = 30.0  # from an archive without a trend; the span of a climate normal
MOST_FIXED_SENSORS = 1500  # of a fixed network, whose covariances are cached
FEW_SENSORS = 300  # with more, a quarter must report at a usual time for the cache to pay
MOST_PHASES = 12  # places between two steps on which its times may fall


class TimeModel(Part):
    """`anomalies` is the covariance about the `calendar`, or None if that is a constant and the archive's own serves.

    A time says something of another up to `horizon` steps away. `ranges (C, 2)` has each field's extremes.
    """

    ranges: Tensor

    def __init__(
        self,
        calendar: Calendar,
        anomalies: TaperedCovariance | None,
        dynamics: Dynamics,
        horizon: float,
        ranges: Tensor,
    ) -> None:
        super().__init__()
        self.calendar, self.anomalies, self.dynamics, self.horizon = calendar, anomalies, dynamics, horizon
        self.clock = calendar.clock
        self.register_buffer("ranges", ranges, persistent=False)

    def describe(self) -> str:
        names, steps = self.calendar.names, counted(int(self.horizon), "step")
        memory = f"a time informs others up to {steps} away" if self.horizon else "times are unrelated"
        kept = f"kept the {', the '.join(names)}" if names else "no seasons, daily cycle or trend"
        return f"time: {kept}; {memory}."

    def caution(self, time: Time) -> tuple[float, str]:
        """For a time that the archive does not speak for: a factor for the variance, and a warning."""
        day, clock = float(to_days([time])[0]), self.clock
        if unseen := self.calendar.unseen(day):
            warning = "The prior's archive lacks this season, so the error bars were widened. Train on all seasons."
            return 1 + unseen / SEASON_WIDENING_DAYS, warning
        beyond, trend = clock.beyond(day), self.calendar.trend_variance()
        if beyond > 1 and (trend or beyond * clock.length > FAR_YEARS * clock.year > 0):
            missed = trend * (beyond - 1) ** 2 / max(float(self.dynamics.variance.mean()), 1e-12)
            warning = (
                "This time lies too far from the prior's archive for a trend to be known, so the error bars were "
                "widened. Train on times nearer to it."
            )
            return min(1 + min(beyond, 3) / 2 + missed, 1e4), warning
        return 1.0, ""

    def space_time(self, prior: Prior, cases: Sequence[Case]) -> SpaceTime:
        """The covariance of these cases' anomalies, in the form that is quickest for their sensors."""
        spatial = self.anomalies or prior.gaussian().covariance
        assert isinstance(spatial, TaperedCovariance)
        sizes = [len(case.readings) for case in cases]
        most = min(MOST_FIXED_SENSORS, max(FEW_SENSORS, 4 * np.median(sizes)), sum(sizes) / 2)
        phases = np.unique((self.clock.steps([case.time for case in cases]) % 1).round(3))  # type: ignore[misc]
        most = min(most, CACHE_BYTES / (32 * len(spatial.values))) if len(phases) <= MOST_PHASES else 0
        sensors = None if cases[0].operator else _distinct_sensors(cases, most)
        if sensors is None:
            return SpaceTime(spatial, self.dynamics)
        return FixedNetwork(spatial, self.dynamics, prior.fit.observe([sensors], prior.grid))

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        tensors = {"ranges": self.ranges}
        for group in ("calendar", "anomalies", "dynamics"):
            if module := getattr(self, group):
                tensors |= {f"{group}.{name}": getattr(module, name) for name in module.STORED}
        return {"clock": asdict(self.clock), "horizon": self.horizon}, tensors

    @classmethod
    def unpack(cls, description: dict[str, Any], tensors: dict[str, Tensor], prior: Prior) -> Self:
        calendar, anomalies, dynamics = (
            {name.partition(".")[2]: value for name, value in tensors.items() if name.startswith(group)}
            for group in ("calendar.", "anomalies.", "dynamics.")
        )
        places = prior.grid.places()
        return cls(
            Calendar(Clock(**description["clock"]), **calendar),
            TaperedCovariance(prior.fit.mean.shape, places, **anomalies) if anomalies else None,
            Dynamics(places, **dynamics),
            description["horizon"],
            tensors["ranges"],
        )


def _distinct_sensors(cases: Sequence[Case], most: float) -> Readings | None:
    """Each sensor once, or None if there are more than `most`."""
    seen, parts = set[bytes](), []
    for case in cases:
        if len(case.readings) > 2 * most:
            return None
        keys = {row.tobytes(): index for index, row in enumerate(case.readings.layout())}
        if new := [index for key, index in keys.items() if key not in seen]:
            seen.update(keys)
            parts.append(case.readings.select(np.array(new)))
        if len(seen) > most:
            return None
    sensors = Readings.join(parts)
    return sensors.select(np.argsort(sensors.field, kind="stable"))
