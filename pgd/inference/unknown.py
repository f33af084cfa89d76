"""Constants and parameters that are inferred along with the fields."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pgd.errors import PgdError, listed, require
from pgd.pdes import Fields, Problem

QUANTILES = 17  # of a parameter over the training cases, which a prior keeps; they show its shape to a sixteenth
UNINFORMED = 0.6  # of the prior's spread; eight draws of the prior itself fall below it one time in thirty
PRESSING = 2.0  # standard deviations from a bound; a half-normal has its mean at 1.3
AT_BOUND = 0.02  # of the prior's mass; this near, draws press on a bound however alike they are
LEAST_DRAWS = 4  # with fewer, their spread says nothing
FORM = "--unknown takes NAME, NAME=LOW:HIGH or NAME=LOW:HIGH:log"


@dataclass
class Unknown:
    """Its prior has these evenly spaced `quantiles (Q, *shape)`, which are of its logarithm if `log`.

    Entries are independent, and those with no range are fixed. Each of the others is sampled as a standard normal
    score `z`, and its value is the quantile at `Phi(z)`. If it `rebuilds`, the problem does not read it from its
    parameters, and is made anew for each value.
    """

    name: str
    quantiles: np.ndarray
    log: bool = False
    rebuilds: bool = False

    @property
    def free(self) -> np.ndarray:
        """The flat indices of the entries that have a range."""
        return np.flatnonzero(self.quantiles[-1] > self.quantiles[0])

    def at(self, shares: Tensor) -> Tensor:
        """The values `(B, *shape)` that have these `shares (B, free)` of the prior below them."""
        quantiles = torch.as_tensor(self.quantiles).to(shares).view(len(self.quantiles), -1)
        position = shares.new_zeros(len(shares), quantiles.shape[1])
        position[:, self.free] = shares * (len(quantiles) - 1)
        lower = position.long().clamp(max=len(quantiles) - 2)
        values = quantiles.gather(0, lower).lerp(quantiles.gather(0, lower + 1), position - lower)
        return (values.exp() if self.log else values).view(len(shares), *self.quantiles.shape[1:])

    def spread(self) -> np.ndarray:
        """`QUANTILES` evenly spaced ones of the prior, `(Q, *shape)`, in the constant's own units."""
        return self.at(torch.linspace(0, 1, QUANTILES).double()[:, None].expand(-1, len(self.free))).numpy()


def count_free(unknowns: Sequence[Unknown]) -> int:
    return sum(len(unknown.free) for unknown in unknowns)


def values_of(unknowns: Sequence[Unknown], scores: Tensor) -> Fields:
    """By name, from the `scores (B, K)` of all free entries."""
    shares = ((1 + (scores / math.sqrt(2)).erf()) / 2).split([len(unknown.free) for unknown in unknowns] or [0], 1)
    return {unknown.name: unknown.at(share) for unknown, share in zip(unknowns, shares, strict=False)}


def entry_names(name: str, shape: Sequence[int]) -> list[str]:
    """As `viscosity`, or `competition[0,1]`."""
    return [name + f"[{','.join(map(str, index))}]" * bool(index) for index in np.ndindex(*shape)]


def doubts_of(unknown: Unknown, draws: np.ndarray) -> Iterator[str]:
    """Warnings, from its `draws (draw, *shape)`. Under the prior, the shares of it that lie below them are uniform."""
    names, quantiles = entry_names(unknown.name, draws.shape[1:]), unknown.quantiles.reshape(len(unknown.quantiles), -1)
    for entry in unknown.free if len(draws) >= LEAST_DRAWS else ():
        name, values = names[entry], draws.reshape(len(draws), -1)[:, entry]
        shares = np.interp(
            np.log(values) if unknown.log else values, quantiles[:, entry], np.linspace(0, 1, len(quantiles))
        )
        mean, std = float(shares.mean()), float(shares.std())
        if std > UNINFORMED / math.sqrt(12):
            yield f"The readings tell little or nothing of {name}: its draws spread nearly as its prior does."
        elif min(mean, 1 - mean) < max(PRESSING * std, AT_BOUND):
            side = "lower" if mean < 0.5 else "upper"
            yield f"The posterior of {name} presses on its {side} bound. If it may lie beyond, widen --unknown."


def parse_unknown(given: Any, problem: Problem, trained: Mapping[str, Any]) -> tuple[Unknown, ...]:
    """From text with commas, a list of such texts, or a dict of ranges. `trained` has the parameters' quantiles."""
    if isinstance(given, Mapping):
        ranges = {
            name: ":".join(map(str, np.ravel(np.array([] if ends is None else ends, object))))
            for name, ends in given.items()
        }
        given = [f"{name}={text}" if text else name for name, text in ranges.items()]
    entries = [entry.strip() for text in np.ravel(given or []) for entry in str(text).split(",")]
    unknowns = tuple(_parse_one(entry, problem, trained) for entry in entries)
    names = [unknown.name for unknown in unknowns]
    require(len(set(names)) == len(names), f"--unknown names a constant twice: {listed(names)}.")
    return unknowns


def _parse_one(entry: str, problem: Problem, trained: Mapping[str, Any]) -> Unknown:
    name, has_range, text = (part.strip() for part in entry.partition("="))
    seen = np.array(trained.get(name, []), float)
    if not has_range:
        if name not in {*problem.constants, *problem.parameter_shapes}:
            raise no_such_name(name, problem)
        varied = len(seen) and (seen[-1] > seen[0]).any()
        require(varied, f"The prior has no training cases in which {name} varies. Give --unknown {name}=LOW:HIGH.")
        return Unknown(name, seen)
    log = text.endswith(":log")
    try:
        low, high = map(float, text.removesuffix(":log").split(":"))
    except ValueError as error:
        raise PgdError(f"{FORM}, not {entry!r}.") from error
    require(
        -math.inf < low < high < math.inf, f"--unknown {entry}: the range is empty. LOW must lie below a finite HIGH."
    )
    require(low > 0 or not log, f"--unknown {entry}: a log range must lie above zero.")
    ends = np.multiply.outer([low, high], np.ones(problem.parameter_shapes.get(name, ())))
    if len(seen) and (seen[-1] > seen[0]).any():  # entries that never varied, as a matrix's diagonal, stay
        ends = np.where(seen[-1] > seen[0], ends, seen[0])
    with np.errstate(divide="ignore"):
        return Unknown(name, np.log(ends).clip(min=-1e3) if log else ends, log)


def no_such_name(name: str, problem: Problem) -> PgdError:
    known = ", ".join([*problem.constants, *problem.parameter_shapes]) or "none"
    return PgdError(f"--unknown: the solver reads no constant or parameter {name!r}. The problem declares: {known}.")
