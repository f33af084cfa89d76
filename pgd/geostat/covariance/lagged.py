"""How an archive's anomalies carry over from one time to another. Times are counted in the archive's steps."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

SNIPPETS = 192  # of the archive, that a draw mixes; more are nearer to Gaussian, and slower
ROUGH = 3  # the first terms of the persistence are rough in time, and the others smooth
ENTRIES_AT_ONCE = 1 << 16  # of the taper, which bounds the memory


class Events(NamedTuple):
    """Values at times: the `history (n, N)` of each in the archive, shifted by its time; and where it lies, in the
    domain's two spaces and in time."""

    history: Tensor
    places: tuple[Tensor, ...]


def squared_distances(one: Events, other: Events) -> Tensor:
    """`(3, n, m)`: in the domain's two spaces, and in time."""
    pairs = zip(one.places, other.places, strict=True)
    return torch.stack([torch.cdist(left, right).square_().to(one.history.dtype) for left, right in pairs])


def taper(distances: Tensor, weights: Tensor, lengths: Tensor) -> Tensor:
    """`sum_l w_l exp(-sum_i distance_i^2 / (2 length_li^2))`, for `weights (L,)` and `lengths (L, 3)`."""
    exponents = torch.tensordot((-0.5 / lengths**2).to(distances), distances, 1)
    return torch.tensordot(weights.to(distances), exponents.clamp(min=-60).exp(), 1)


def persistence(lags: Tensor, shares: Tensor, durations: Tensor) -> Tensor:
    """`sum_k share_k exp(-d_k)` over the `ROUGH` terms, `exp(-d_k^2 / 2)` after; `d_k = |lag| / duration_k`."""
    distinct, index = lags.abs().unique(return_inverse=True)
    scaled = distinct[:, None] / durations.to(lags)
    exponents = torch.cat([scaled[:, :ROUGH], scaled[:, ROUGH:] ** 2 / 2], 1)
    return ((-exponents).clamp(min=-60).exp() @ shares.to(lags))[index]


class Dynamics(nn.Module):
    """The covariance of value `i` at time `t` with value `j` at time `u`, given a covariance `C` of one time:

    `C_ij persistence(t - u) + taper(i, j, t - u) sum_n record[n + t, i] record[n + u, j]`.

    The first part lets a pattern fade where it is. The second, the archive's lagged sample covariance, lets it travel.
    `record (N, V)` holds the anomalies step by step, over the root of their number, with zeros in the gaps. Its index
    wraps round, so the sum is a product of shifted columns, and positive by construction. `values` are flat indices
    into the fields, and `across` and `along` the nodes' places.
    """

    STORED = ("values", "record", "weights", "lengths", "shares", "durations")
    values: Tensor
    record: Tensor
    weights: Tensor
    lengths: Tensor
    shares: Tensor
    durations: Tensor
    across: Tensor
    along: Tensor
    variance: Tensor
    roughness: Tensor
    histories: Tensor
    autocorrelation: Tensor

    def __init__(self, places: tuple[Tensor, Tensor], **stored: Tensor) -> None:
        super().__init__()
        record, node = stored["record"].float(), stored["values"] % len(places[0])
        variance, some = record.square().sum(0), record[:, :: max(1, record.shape[1] // 256)]
        sums = torch.fft.irfft(torch.fft.rfft(some, 2 * len(some), 0).abs().square().sum(1))[: len(some)]
        derived = {
            "record": record,
            "histories": record.T,
            "across": places[0][node].double(),
            "along": places[1][node].double(),
            "variance": variance,
            "autocorrelation": sums / sums[0].clamp(min=1e-20),
            "roughness": (record - record.roll(1, 0)).square().sum(0) / variance.clamp(min=1e-20),
        }
        for name, value in (stored | derived).items():
            self.register_buffer(name, value.contiguous(), persistent=False)

    def persistence(self, lags: Tensor) -> Tensor:
        return persistence(lags, self.shares, self.durations)

    def events(self, which: Tensor, times: Tensor, dtype: torch.dtype) -> Events:
        """For positions in `values`. Between two steps the record is interpolated, and keeps its variance."""
        steps, length = times.floor(), len(self.record)
        history = self.histories.new_empty(len(which), length, dtype=dtype)
        for step in steps.unique().tolist():
            rows = (steps == step).nonzero()[:, 0]
            shifted = self.histories[which[rows]].roll(-int(step), 1).to(dtype)
            share = (times[rows, None] - step).to(dtype)
            if share.any():
                shifted = shifted.lerp(shifted.roll(-1, 1), share) / self.shrinkage(share, which[rows, None])
            history[rows] = shifted
        return Events(history, (self.across[which], self.along[which], times[:, None]))

    def lagged(self, one: Events, other: Events) -> Tensor:
        """The second part, `(n, m)`."""
        block, step = one.history @ other.history.T, max(32, ENTRIES_AT_ONCE // max(len(other.history), 1))
        for rows in (slice(top, top + step) for top in range(0, len(block), step)):
            some = one._replace(places=tuple(place[rows] for place in one.places))
            block[rows] *= taper(squared_distances(some, other), self.weights, self.lengths)
        return block

    def correlation(self, lags: Tensor) -> Tensor:
        """That of a typical value with itself, `lags` steps later."""
        lags = lags.to(self.autocorrelation).abs()
        whole = lags.long().clamp(max=len(self.autocorrelation) - 2)
        sample = self.autocorrelation[whole].lerp(self.autocorrelation[whole + 1], (lags - whole).clamp(max=1))
        tapers = (-0.5 * (lags[..., None] / self.lengths[:, 2]) ** 2).clamp(min=-60).exp() @ self.weights
        return (self.persistence(lags) + sample * tapers) / (self.shares.sum() + self.weights.sum())

    def add_smooth_term(self, share: float, duration: float) -> None:
        self.shares = torch.cat([self.shares, self.shares.new_tensor([share])])
        self.durations = torch.cat([self.durations, self.durations.new_tensor([duration])])

    def memory(self) -> float:
        """The sum of the correlation over all lags: how many steps count for one independent case."""
        return float(self.correlation(torch.arange(-len(self.record), len(self.record))).sum())

    def shrinkage(self, share: Tensor | float, which: Tensor | slice) -> Tensor:
        """What interpolation between two steps leaves of the standard deviation."""
        return (1 - share * (1 - share) * self.roughness[which]).clamp(min=0.1).sqrt()


class Paths:
    """`count` draws of the whole series, any time of which can be had alone.

    Each is a Gaussian mix of the same terms. For the first part of the covariance, a term is one of the `patterns
    (P, V)`, which are draws of `C`, times a wave in time. For the second it is a snippet of the record, which plays on
    from a random start, times a wave in space and time. The waves' frequencies follow the spectra of the two tapers.
    """

    def __init__(self, dynamics: Dynamics, patterns: Tensor, count: int, source: torch.Generator) -> None:
        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=source, dtype=torch.float64).to(patterns.device)

        def shared_out(weights: Tensor, terms: int) -> tuple[Tensor, Tensor]:
            """Which part each term belongs to, and its amplitude."""
            counts = (terms * weights.sqrt() / weights.sqrt().sum()).ceil().long().clamp(min=1)
            part = torch.repeat_interleave(counts)
            return part, (2 * weights / counts)[part].sqrt()

        self.dynamics, self.patterns = dynamics, patterns
        slow, slow_amplitude = shared_out(dynamics.shares, 4 * len(patterns))
        part, amplitude = shared_out(dynamics.weights * len(dynamics.record), SNIPPETS)
        self.pattern = torch.arange(len(slow), device=slow.device) % len(patterns)
        # The spectrum of a rough term is Cauchy's distribution, a ratio of two normal numbers.
        self.slow_rate = normal(len(slow)) / normal(len(slow)).where(slow < ROUGH, 1) / dynamics.durations[slow]
        self.slow_phase, self.slow_mixing = 100 * normal(len(slow)), normal(count, len(slow)).float() * slow_amplitude
        lengths = dynamics.lengths[part]
        self.phase = (100 * normal(len(part), 1)).float()
        for axis, places in enumerate((dynamics.across, dynamics.along)):
            self.phase = self.phase + (normal(len(part), places.shape[1]) / lengths[:, axis, None] @ places.T).float()
        self.rate, self.mixing = normal(len(part)) / lengths[:, 2], normal(count, len(part)).float() * amplitude
        self.start = torch.randint(len(dynamics.record), (len(part),), generator=source).to(part)

    def at(self, time: float, which: Tensor | slice = slice(None)) -> Tensor:
        """`(count, n)`, at some positions in `values`."""
        dynamics, step = self.dynamics, math.floor(time)

        def snippets(step: int) -> Tensor:
            return dynamics.record[(self.start + step) % len(dynamics.record)][:, which]

        played = snippets(step)
        if share := time - step:
            played = played.lerp(snippets(step + 1), share) / dynamics.shrinkage(share, which)
        waves = (self.phase[:, which] + (self.rate * time % (2 * math.pi)).float()[:, None]).cos_()
        slow = self.slow_mixing * (self.slow_rate * time + self.slow_phase).cos().float()
        of_patterns = slow.new_zeros(len(slow), len(self.patterns)).index_add_(1, self.pattern, slow)
        return of_patterns @ self.patterns[:, which] + self.mixing @ waves.mul_(played)
