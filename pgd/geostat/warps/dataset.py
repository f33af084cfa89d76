"""Training's side of bounded fields: finds their warps, and hands everything else the warped cases."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.data.cleaning import spread
from pgd.data.dataset import FieldDataset
from pgd.errors import PgdError, require, warn
from pgd.gaussian.curvature import CURVED, nearness
from pgd.geostat.warps.beyond import Beyond
from pgd.geostat.warps.find_warp import TOUCHING, find_warp
from pgd.geostat.warps.transform import Warps
from pgd.geostat.warps.warp import Warp

MOST_CASES = 1500  # from which the warps are found, to take seconds
MOST_VALUES = 2**23  # of all those cases, likewise
MOST_OUTSIDE = 0.05  # the share of a field's values that may lie beyond the bounds that the user gives


class WarpedDataset:
    """A dataset whose bounded fields are warped. `bounds` is the option `--bounds`."""

    def __init__(self, dataset: FieldDataset, bounds: list[str] | None) -> None:
        self.original, self.warps, self.beyond = dataset, dict[int, Warp](), dict[int, Beyond]()
        problem = dataset.problem
        given = parse_bounds(bounds or [], problem.fields)
        if bounds == ["none"] or (problem.name and not given):
            return
        count = min(MOST_CASES, max(16, MOST_VALUES // dataset.inside.size))
        sample = torch.from_numpy(np.stack([dataset.with_gaps(index) for index in spread(len(dataset), count)]))
        warped = sample.clone()
        for channel, name in enumerate(problem.fields):
            cases = sample[:, channel].flatten(1)
            if name in given:
                _check_within(name, cases, *given[name])
            if warp := _warp(cases, given.get(name), has_equation=bool(problem.name)):
                self.warps[channel] = warp
            if warp and not warp.clipped_only:
                self.beyond[channel] = Beyond.fit(warp.forward(warp.snap(cases.double())).float(), warp.limits)
                warped[:, channel] = self._warp(channel, sample[:, channel])
        if self.beyond and not given and nearness(warped, dataset.sources[0].in_time) < CURVED:
            # Modal diffusion learns the skew of a family of simulations itself. Only a bound in reach needs a warp.
            for channel in [at for at in self.beyond if _out_of_reach(self.warps[at], sample[:, at])]:
                del self.warps[channel], self.beyond[channel]
                warped[:, channel] = sample[:, channel]
        self.summary = _summary(sample, warped) if self.warps else {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # as copy and pickle ask before there is an original
            raise AttributeError(name)
        return getattr(self.original, name)

    def __len__(self) -> int:
        return len(self.original)

    def __getitem__(self, index: int) -> Tensor:
        return torch.from_numpy(self.with_gaps(index))

    def with_gaps(self, index: int) -> np.ndarray:
        values = self.original.with_gaps(index)
        for channel in self.beyond:
            values[channel] = self._warp(channel, torch.from_numpy(values[None, channel]))[0].numpy()
        return values

    @property
    def transform(self) -> Warps:
        return Warps(self.warps, **self.summary)

    def alike(self, other: FieldDataset) -> Any:
        """The `other` dataset, under this one's warps."""
        if other.inside.shape != self.inside.shape:
            return other
        warped = WarpedDataset(other, ["none"])
        warped.warps, warped.beyond = self.warps, self.beyond
        return warped

    def describe(self) -> str:
        fields, units = self.problem.fields, self.sources[0].units
        spans = [f"{fields[at]} is {warp.describe(units.get(fields[at], ''))}" for at, warp in self.warps.items()]
        return f"{self.original.describe()}\nbounds: {'; '.join(spans)}. --bounds overrides this."

    def _warp(self, channel: int, fields: Tensor) -> Tensor:
        warp = self.warps[channel]
        return self.beyond[channel](warp.forward(warp.snap(fields.flatten(1).double())).float()).view_as(fields)


def parse_bounds(entries: list[str], fields: tuple[str, ...]) -> dict[str, tuple[float, float]]:
    bounds = {}
    for entry in () if entries in ([], ["none"]) else ",".join(entries).split(","):
        name, _, span = entry.strip().rpartition("=")
        try:
            low, high = (float(end or sign + "inf") for end, sign in zip(span.split(":"), "-+", strict=True))
        except ValueError:
            raise PgdError(f"--bounds takes FIELD=LOW:HIGH, as in {fields[-1]}=0:, or none. It got {entry}.") from None
        name = name or (fields[0] if len(fields) == 1 else "")
        require(name in fields, f"--bounds {entry} names no field of the data. They are {', '.join(fields)}.")
        require(low < high, f"--bounds {entry} must have its lower end first, and below the upper one.")
        bounds[name] = low, high
    return bounds


def _warp(cases: Tensor, given: tuple[float, float] | None, has_equation: bool) -> Warp | None:
    if given == (-math.inf, math.inf):
        return None
    if has_equation:  # which holds for the field as it is
        return Warp(*given, clipped_only=True) if given else None
    return find_warp(cases, given)


def _out_of_reach(warp: Warp, cases: Tensor) -> bool:
    values = cases[cases.isfinite()]
    return bool(torch.minimum(values - warp.low, warp.high - values).min() > TOUCHING * values.std())


def _check_within(name: str, cases: Tensor, low: float, high: float) -> None:
    values = cases[cases.isfinite()]
    if (outside := (values < low) | (values > high)).any():
        share = outside.double().mean().item()
        said = (
            f"{100 * share:.2g} % of {name} lies beyond its --bounds: it runs from {values.min():g} to {values.max():g}"
        )
        require(share <= MOST_OUTSIDE, f"{said}. Widen them, or check their units.")
        warn(f"{said}. Those values count as at the bound.")


def _summary(cases: Tensor, warped: Tensor) -> dict[str, Tensor]:
    """What `Warps` keeps of the cases in their own units."""
    variance, warped_variance = ((x - x.nanmean(0)).double().square().nanmean(0) for x in (cases, warped))
    values = cases.transpose(0, 1).flatten(1)
    extremes = torch.stack([values.nan_to_num(math.inf).amin(1), values.nan_to_num(-math.inf).amax(1)], 1)
    slope = (variance / warped_variance).sqrt().float().nan_to_num(1, 1)
    return {"mean": cases.nanmean(0).nan_to_num(), "slope": slope, "extremes": extremes.nan_to_num()}
