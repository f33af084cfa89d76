"""The covariance of a short archive: its sample covariance, tapered with distance, and stationary parts beside it."""

from collections.abc import Callable

import scipy
import torch
from torch import Tensor, nn

from pgd.gaussian import Gaussian
from pgd.gaussian.kernel import Kernel, equal_pairs
from pgd.geostat.covariance.families import LEADING, WHITE_SHARE, Sites, floor_std, minor_std, with_floor
from pgd.numerics import CaseNoise

NEVER_SEEN = 1.0  # the least variance of a value that the archive never saw: that of the whole field
BLOCK = 192  # entries are made in squares of this side, which stay in the processor's cache


class TaperedCovariance(nn.Module, Kernel):
    """Normalised fields are `N(offset, mix + nugget)` on the `values`, as flat indices into `shape`.

    `modes (K, V)` has `modes' modes` as the sample covariance. `across` and `along` are the nodes' places. `rough (V,)`
    adds to `white` where the cases are rough. An archive with gaps also stores `unseen (V,)`, the variance added where
    it has few values, and its cases' `scores (N, K)`.
    """

    values: Tensor
    offset: Tensor
    modes: Tensor
    weights: Tensor
    lengths: Tensor
    white: Tensor
    rough: Tensor
    unseen: Tensor
    scores: Tensor
    across: Tensor
    along: Tensor
    minor: Tensor
    floor: Tensor

    def __init__(self, shape: tuple[int, ...], places: tuple[Tensor, Tensor], **stored: Tensor) -> None:
        super().__init__()
        self.shape, self.STORED = tuple(shape), tuple(stored)
        derived = {"across": places[0].float(), "along": places[1].float()}
        if "modes" in stored:
            minor = minor_std(stored["modes"])
            floor = floor_std(minor**2, minor.square().sum() / minor.count_nonzero().clamp(min=1))
            derived |= {"minor": minor, "floor": (floor**2 + stored.get("unseen", 0)).sqrt()}
            derived |= {"rough": stored.get("rough", 0 * minor)}
        for name, value in (stored | derived).items():
            # Entries take all the modes of scattered nodes, which is five times faster if they lie side by side.
            self.register_buffer(name, value.T.contiguous().T if name == "modes" else value, persistent=False)

    def gaussian(self) -> Gaussian:
        return Gaussian(self.as_fields(self.offset[None])[0], self)

    def changed(self, **stored: Tensor) -> "TaperedCovariance":
        kept = {name: getattr(self, name) for name in self.STORED}
        return TaperedCovariance(self.shape, (self.across, self.along), **(kept | stored))

    def covering(self, inside: Tensor) -> "TaperedCovariance":
        """On all of `inside (C, ...)`. A value that never varied in the archive has no modes, but has the floor."""
        values = torch.cat([inside.flatten().nonzero()[:, 0].to(self.values), self.values]).unique()
        if len(values) == len(self.values):
            return self
        known, wider = torch.searchsorted(values, self.values), {}
        for name in {"offset", "modes", "rough", "unseen"}.intersection(self.STORED):
            old = getattr(self, name)
            wider[name] = old.new_zeros(*old.shape[:-1], len(values)).index_copy_(-1, known, old)
        return self.changed(values=values, **wider)

    def without(self, cases: list[int]) -> "TaperedCovariance":
        """The mean and the modes as they would be without some of the archive's cases. It needs their `scores`."""
        scores = self.scores[[case for case in range(len(self.scores)) if case not in cases]]
        centre = scores.mean(0)
        anomalies = (scores - centre).double()
        variances, rotation = torch.linalg.eigh(anomalies.T @ anomalies / max(len(scores) - 1, 1))
        # Most variances are equal, which leaves their vectors open. The symmetric root is the same on every machine.
        modes = ((rotation * variances.clamp(min=0).sqrt()) @ rotation.T).to(self.modes) @ self.modes
        stored = {name: getattr(self, name) for name in self.STORED if name != "scores"}
        stored |= {"offset": self.offset + centre @ self.modes, "modes": modes}
        return TaperedCovariance(self.shape, (self.across, self.along), **stored)

    def neighbours(self, count: int) -> Tensor:
        """For each value, the positions of the nearest ones of its field, itself among them: `(V, count)`."""
        apart = 1e9 * (self.values[:, None] // len(self.across))
        places = torch.cat([self.places(self.positions), apart], 1).cpu().numpy()
        return torch.from_numpy(
            scipy.spatial.KDTree(places).query(places, range(1, min(count, len(places)) + 1))[1]
        ).to(self.values)

    def sites(self, which: Tensor | slice, dtype: torch.dtype = torch.float64) -> Sites:
        channel, node = self.values[which] // len(self.across), self.values[which] % len(self.across)
        places = self.across[node].double(), self.along[node].double()
        return Sites(self.modes.T[which].to(dtype).T, channel, *places, self.floor[which].to(dtype))

    def places(self, which: Tensor) -> Tensor:
        node = self.values[which] % len(self.across)
        return torch.cat([self.across[node], self.along[node]], 1)

    def nugget(self, which: Tensor | slice) -> Tensor:
        """The variance that no other value shares."""
        return self.white + self.rough[which] + WHITE_SHARE * self.floor[which] ** 2

    def diagonal(self) -> Tensor:
        leading, rest = self.modes[:LEADING].square().sum(0), self.minor**2
        families = torch.stack([leading, rest, rest, torch.ones_like(rest), self.floor**2])
        return self.as_fields((with_floor(self.weights).sum(1) @ families + self.nugget(slice(None)))[None])[0]

    def channel_variance(self) -> Tensor:
        """One, as the fields are normalised."""
        return self.white.new_ones(self.shape[0])

    def entries(self, rows: Tensor, columns: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        block, (down, over) = self.shared(rows, columns, dtype), equal_pairs(rows, columns)
        block[down, over] += self.nugget(rows[down])
        return block

    def shared(
        self, rows: Tensor, columns: Tensor, dtype: torch.dtype, scale: Callable[[slice, slice], Tensor] | None = None
    ) -> Tensor:
        """The sum of `families.terms`, several times faster. `scale` gives their factors, `(1 + L, n, m)`."""
        weights, rates = self._weights_of_features().to(dtype), (3 / self.lengths.double() ** 2).to(dtype)
        (minor, few, spaces), symmetric = self._factors(rows, dtype), rows is columns
        other_minor, other_few, other_spaces = (minor, few, spaces) if symmetric else self._factors(columns, dtype)
        # |a - b|^2 is the product of (a, |a|^2, 1) and (-2 b, 1, |b|^2).
        other_spaces = [torch.cat([-2 * space[:, :-2], space[:, -2:].flip(1)], 1) for space in other_spaces]
        whole = minor.new_empty(len(rows), len(columns))
        for top in range(0, len(rows), BLOCK):
            down = slice(top, top + BLOCK)
            weighted = few[down] * weights[:, None]
            for left in range(top * symmetric, len(columns), BLOCK):
                over = slice(left, left + BLOCK)
                product = minor[down] @ other_minor[over].T
                squares = [(one[down] @ two[over].T).to(dtype) for one, two in zip(spaces, other_spaces, strict=True)]
                block, factors = torch.zeros_like(product), scale and scale(down, over)
                for term, weight in enumerate(self.weights[1].tolist()):
                    blend = torch.addmm(product, weighted[term], other_few[over].T, beta=weight)
                    if factors is not None:
                        blend *= factors[term]
                    if term:
                        block.addcmul_(blend, _matern(squares, *rates[term - 1].tolist()))
                    else:
                        block += blend
                whole[down, over] = block
                if symmetric and left != top:
                    whole[over, down] = block.T
        return whole

    def _factors(self, which: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The minor modes `(n, K - 4)`, the other families' features, and both places with `|place|^2` and a one."""
        sites = self.sites(which, dtype)
        spaces = [
            torch.cat([space, space.square().sum(1, keepdim=True), torch.ones_like(space[:, :1])], 1)
            for space in (sites.across, sites.along)
        ]
        return sites.modes[LEADING:].T, self.features(which).to(dtype), spaces

    def features(self, which: Tensor | slice) -> Tensor:
        """`(n, F)`, whose products are the families but for the minor modes: the leading modes, and four a channel.

        Values that were never seen share their floor only with each other, so no reading elsewhere narrows it.
        """
        channel = self.values[which, None] // len(self.across) == torch.arange(self.shape[0], device=self.values.device)
        leading = self.modes.T[which, :LEADING]
        floor, never = channel * self.floor[which, None], self.floor[which, None] >= NEVER_SEEN
        return torch.cat([leading, channel * self.minor[which, None], channel, floor * ~never, floor * never], 1)

    def _weights_of_features(self) -> Tensor:
        """`(1 + L, F)`."""
        counts = [min(LEADING, len(self.modes)), 0, self.shape[0], self.shape[0], 2 * self.shape[0]]
        return with_floor(self.weights).repeat_interleave(self.values.new_tensor(counts), 0).T

    def draws(self, noise: CaseNoise) -> Tensor:
        rows = [self.waves(noise.draws * noise.particles, source) for source in noise.generators]
        return self.as_fields(torch.cat(rows))

    def waves(self, count: int, source: torch.Generator, waves: int = 6, term: int | None = None) -> Tensor:
        """`(count, V)` with this covariance, or with one `term` of its mix. Each tapered term is a sum of random waves,
        with amplitudes drawn from the families. A Matern-3/2 correlation has Student's t with three degrees as its
        spectrum.
        """

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=source).to(self.modes)

        device = self.modes.device
        terms = torch.arange(self.weights.shape[1], device=device)
        terms = terms if term is None else terms[term : term + 1]
        terms = terms.repeat_interleave(torch.where(terms > 0, waves, 1))
        tapered = (terms > 0)[:, None]
        widths = torch.tensor([self.across.shape[1], self.along.shape[1]], device=device)
        lengths = self.lengths.repeat_interleave(widths, 1)[terms - 1]
        frequency = normal(count, *lengths.shape) / lengths / normal(count, len(terms), 3).square().mean(2, True).sqrt()
        phase = 2 * torch.pi * torch.rand(count, len(terms), 1, generator=source).to(frequency)
        frequency, phase = (tapered * frequency).flatten(0, 1), (tapered * phase).flatten(0, 1)
        minor = self.weights[1, :, None].expand(-1, len(self.modes[LEADING:]))
        weights = torch.cat([self._weights_of_features(), minor], 1)[terms] * torch.where(tapered, 2 / waves, 1)
        mixing = (weights.sqrt() * normal(count, *weights.shape)).flatten(0, 1)
        total = self.modes.new_empty(count, len(self.values))
        for some in self.positions.split(max(BLOCK, 4 * BLOCK**2 // len(mixing))):
            part = slice(int(some[0]), int(some[-1]) + 1)
            amplitude = mixing @ torch.cat([self.features(part).T, self.modes[LEADING:, part]])
            amplitude *= torch.addmm(phase, frequency, self.places(some).T).cos_()
            total[:, part] = amplitude.unflatten(0, (count, -1)).sum(1)
        return total if term is not None else total.addcmul_(self.nugget(slice(None)).sqrt(), normal(*total.shape))


def _matern(squares: list[Tensor], across: float, along: float) -> Tensor:
    # Past 30 the correlation is nothing, and its exponential would be a slow subnormal number.
    distance = torch.add(squares[0], squares[1], alpha=along / across).mul_(across).clamp_(0, 900).sqrt_()
    decay = distance.neg().exp_()
    return decay.addcmul_(decay, distance)
