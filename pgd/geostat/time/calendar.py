"""The mean of an archive as a function of time: its seasons, its daily cycle and its trend."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from pgd.geostat.covariance.fitting import Refit
from pgd.geostat.time.clock import Clock
from pgd.inference.contest import contest

TERMS = ("mean", *["seasons"] * 6, *["daily cycle"] * 12, "trend")
# The terms that are kept or dropped together: each harmonic of the year and of the day, their products, the trend.
GROUPS = ([1, 2], [3, 4], [5, 6], [7, 8], [9, 10], [11, 12, 13, 14], [15, 16, 17, 18], [19])
PENALTIES = (math.inf, 3.0, 1.0, 0.3, 0.1, 0.03, 1e-4)  # ridges, as shares of the terms' squares; the first drops them
LEAST_GAIN = 0.003  # the share of held-out squared error that a group must save; less is not worth storing
BLOCKS = 6  # held out in turn; more would be shorter, and more like their neighbours
BLOCKS_OF_ONE_YEAR = 16  # short, as no other year stands in for a long block of a single one
SEASON_DAYS = 15.0  # a date this near to one of the archive's is in its seasons: half a month
LEAST_YEARS = 0.45  # the shortest archive that may have seasons: nearly half a cycle
TREND_YEARS = 3.0  # the shortest that may have a trend; in less, one odd year passes for one


class Calendar(nn.Module):
    """The mean at a time is `terms(time) @ coefficients`, `(term, V)`, of the `kept` terms.

    `seen` holds the days of the year on which the archive has a case.
    """

    STORED = ("seen", "kept", "coefficients")
    seen: Tensor
    kept: Tensor
    coefficients: Tensor

    def __init__(self, clock: Clock, **stored: Tensor) -> None:
        super().__init__()
        self.clock = clock
        for name in self.STORED:
            self.register_buffer(name, stored[name], persistent=False)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(TERMS[term] for term in self.kept.tolist()[1:]))

    def mean(self, day: float) -> Tensor:
        """Harmonics say nothing of a season that the archive lacks, so the nearest one that it has stands in."""
        season = day + self._to_seen(day) * (self.unseen(day) > 0)
        terms = _terms(self.clock, np.array([day]), np.array([season]))[0].to(self.coefficients)
        return terms[self.kept] @ self.coefficients

    def unseen(self, day: float) -> float:
        """The days from the archive's nearest season, or 0 within one."""
        distance = abs(self._to_seen(day))
        return distance if distance > max(SEASON_DAYS, 0.75 * self.clock.step) else 0.0

    def unmeasured_error(self, memory: float) -> tuple[float, float]:
        """The error of seasons fitted to one year, which no block of that year shows: its share of the anomalies'
        variance, and the steps that it lasts.

        If anomalies last for `memory` steps, each slow term takes up that many steps' worth of the year's weather.
        That counts twice, as another year has its own. The harmonics' mean square frequency gives the duration.
        """
        harmonics = sum(TERMS[term] == "seasons" for term in self.kept.tolist()) // 2
        if not (harmonics and _one_year(self.clock)):
            return 0.0, 1.0
        share = 2 * (2 * harmonics + 1) * memory * self.clock.step / self.clock.length
        frequency = 2 * math.pi * math.sqrt(harmonics * (harmonics + 1) / 3) / self.clock.year
        return min(share, 0.5), 1 / (frequency * self.clock.step)

    def trend_variance(self) -> float:
        """The mean square of the trend's change over the archive's length."""
        return 12 * float(self.coefficients[-1].square().mean()) if "trend" in self.names else 0.0

    def _to_seen(self, day: float) -> float:
        if self.clock.step > 0.4 * self.clock.year:
            return 0.0
        shifts = (self.seen.cpu().numpy() - day + self.clock.year / 2) % self.clock.year - self.clock.year / 2
        return float(shifts[np.abs(shifts).argmin()])


def _terms(clock: Clock, days: np.ndarray, seasons: np.ndarray) -> Tensor:
    """`(time, term)`, each of unit mean square. The trend is held one length of the archive beyond its ends."""

    def harmonics(turns: np.ndarray, count: int) -> list[np.ndarray]:
        return [2**0.5 * wave(2 * np.pi * k * turns) for k in range(1, count + 1) for wave in (np.cos, np.sin)]

    year, day = harmonics(seasons / (clock.year or 1), 3), harmonics(days % 1, 2)
    trend = 12**0.5 * np.clip((days - (clock.first + clock.last) / 2) / clock.length, -1.5, 1.5)
    products = [hour * season for hour in day for season in year[:2]]
    return torch.from_numpy(np.stack([np.ones_like(days), *year, *day, *products, trend], 1))


def fit_calendar(cases: Tensor, days: np.ndarray, clock: Clock, channel: Tensor) -> tuple[Calendar, Refit]:
    """The calendar of `cases (N, V)`, with each `channel (V,)`'s own terms; and their anomalies, given which to fit to.

    Anomalies from one fit sum to zero over the years, so those of a held-out block would lie partly in the span of the
    others', and flatter any sample covariance. Hence the fit is repeated without that block. A single year cannot spare
    a long block, so there each short block's anomalies are always from a fit to the rest.
    """
    terms, one_year = _terms(clock, days, days), _one_year(clock)
    order = torch.from_numpy(days.argsort())
    blocks = order.tensor_split(min(len(days), BLOCKS_OF_ONE_YEAR if one_year else BLOCKS))
    fields = cases.split(channel.unique_consecutive(return_counts=True)[1].tolist(), 1)
    penalties = [_Regression(terms, field, blocks).choose(_supported(clock)) for field in fields]

    def coefficients(fitted: Tensor) -> Tensor:
        used = terms * torch.isin(torch.arange(len(terms)), fitted)[:, None]
        weights = ((_inverse(used.T @ used, penalty) @ used.T).float() for penalty in penalties)
        return torch.cat([rows @ field for rows, field in zip(weights, fields, strict=True)], 1)

    def anomalies(fitted: Tensor) -> Tensor:
        if not one_year:
            return cases - terms.float() @ coefficients(fitted)
        held_out = torch.empty_like(cases)
        for block in blocks:
            held_out[block] = cases[block] - terms[block].float() @ coefficients(order[~torch.isin(order, block)])
        return held_out

    kept = torch.stack(penalties).isfinite().any(0).nonzero()[:, 0]
    seen = torch.from_numpy(np.unique(np.round(days % (clock.year or 1)))).float()
    return Calendar(clock, seen=seen, kept=kept, coefficients=coefficients(order)[kept]), anomalies


def _one_year(clock: Clock) -> bool:
    return LEAST_YEARS * clock.year <= clock.length < 1.5 * clock.year


def _inverse(grams: Tensor, penalties: Tensor) -> Tensor:
    """Of the normal equations with a ridge, and with zeros for the terms that are dropped."""
    used = penalties.isfinite()
    mask, ridge = used[:, None] & used, grams[..., :1, :1] * penalties.where(used, 1).diag()
    return torch.linalg.inv(grams * mask + ridge) * mask


def _supported(clock: Clock) -> list[list[int]]:
    """The groups whose cycle the archive resolves, and shows enough of."""
    year = [clock.length >= LEAST_YEARS * clock.year > 0 and clock.step < clock.year / (2 * k + 0.5) for k in (1, 2, 3)]
    day = [clock.year > 0 and clock.length >= 3 and clock.step < 0.55 / k for k in (1, 2)]
    possible = [*year, *day, *(year[0] and hour for hour in day), clock.length >= TREND_YEARS * clock.year]
    return [group for group, fits in zip(GROUPS, possible, strict=True) if fits]


class _Regression:
    """Ridge regression of `cases` on `terms`, without each of the `blocks` in turn."""

    def __init__(self, terms: Tensor, cases: Tensor, blocks: tuple[Tensor, ...]) -> None:
        self.held_grams = torch.stack([terms[block].T @ terms[block] for block in blocks])
        held = torch.stack([terms[block].T @ cases[block].double() for block in blocks])
        self.squares = torch.stack([cases[block].double().square().sum() for block in blocks])
        self.grams, sums = (part.sum(0) - part for part in (self.held_grams, held))
        self.moments, self.cross = sums @ sums.mT, sums @ held.mT

    def errors(self, penalties: Tensor) -> Tensor:
        """Each held-out block's sum of squared errors."""
        inverse = _inverse(self.grams, penalties)
        fitted = (inverse @ self.moments @ inverse * self.held_grams).sum((1, 2))
        return self.squares - 2 * (inverse * self.cross).sum((1, 2)) + fitted

    def choose(self, groups: list[list[int]]) -> Tensor:
        """Each term's penalty.

        All groups are fitted before any must win its contest, or a strong one that is still missing would pass for
        chance and hide the others. The finest go first, since in a short archive they can stand in for a coarse one.
        The trend goes last, as its cautious penalty leaves some of it unfitted.
        """
        penalties = torch.tensor([0.0] + [math.inf] * (len(TERMS) - 1)).double()
        for group in groups:
            penalties[group] = PENALTIES[self._trials(penalties, group).sum(1).argmin()]
        kinds = [TERMS[group[0]] for group in groups]
        for group in sorted(groups, key=lambda group: (TERMS[group[0]] == "trend", -group[0])):
            errors, kind = self._trials(penalties, group), TERMS[group[0]]
            chosen = _cautious_trend(errors) if kind == "trend" else int(errors.sum(1).argmin())
            # Any one harmonic makes seasons, so each is a try. The penalties only shrink one and the same fit.
            won = contest(errors[chosen], errors[0], LEAST_GAIN, tries=kinds.count(kind)).won
            penalties[group] = PENALTIES[chosen] if won else math.inf
        return penalties

    def _trials(self, penalties: Tensor, group: list[int]) -> Tensor:
        """The errors `(penalty, block)`, as the `group` takes each of `PENALTIES`."""
        return torch.stack([self.errors(penalties.index_fill(0, torch.tensor(group), trial)) for trial in PENALTIES])


def _cautious_trend(errors: Tensor) -> int:
    """A trend is used beyond the archive's end. So it must gain on the last block too, and it takes the strongest
    penalty that is within a standard error of the best.
    """
    allowed = [index for index, trial in enumerate(errors) if trial[-1] < errors[0, -1]]
    best = errors[min(allowed, key=lambda index: float(errors[index].sum()), default=0)]
    return next((index for index in allowed if (lead := contest(best, errors[index])).gain <= lead.standard_error), 0)
