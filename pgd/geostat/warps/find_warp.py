"""Finds a field's bounds in its cases, and the warp under which held-out cases are likeliest."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.special import log_ndtr

from pgd.geostat.warps.warp import Warp
from pgd.inference.contest import contest
from pgd.numerics.truncated import log_density, mean_beyond

POWERS = (1.0, 0.85, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.03)  # from no warp to nearly the logarithm
NATURAL_TOPS = (1.0, 100.0)  # of a fraction and a percentage; they, and zero, need less evidence than other bounds
PILE_SHARE = 0.005  # of all values, that an extreme must have to be a pile; less would take chance repeats for one
STRAY_SHARE = 0.001  # of all values, that may lie beyond a pile, so that a few faulty ones do not hide it
TOUCHING = 0.02  # standard deviations: how near values must come to a bound with no pile and no gain by a warp
CROWDED = 0.85  # a field that reaches 0 has a natural top if 1 % of its values pass this share of it, and none the top
GAIN = 0.05  # the log-likelihood a value that a warp must gain; temperatures gain under 0.01
CENSORED_SHARE = 0.08  # with less of the variance at its bounds, a field that gains by no power is only clipped
LEAST_SHIFT = 0.003  # of the mean distance from the bounds; less lets the smallest values rule a low power
BLOCKS = 4  # held out in turn; each costs a fit for every power
MOST_NODES = 384  # that are scored, which bounds the time
GROUP = 6  # nodes that share a Gaussian; more would need more cases
LARGEST_ERROR = 8.0  # standard deviations; errors are cut off there, so that no single value decides


def find_warp(cases: Tensor, given: tuple[float, float] | None = None) -> Warp | None:
    """`cases (N, V)` are in the order of time, with NaN for gaps. Bounds that are `given` are not searched for."""
    cases = cases[:, cases.nan_to_num(math.inf).amin(0) < cases.nan_to_num(-math.inf).amax(0)]
    values = cases[cases.isfinite()]
    if not len(values) or ((values == values.min()) | (values == values.max())).all():
        return Warp(*given, clipped_only=True) if given else None
    nodes = torch.randperm(cases.shape[1], generator=torch.Generator().manual_seed(0))[:MOST_NODES]
    if given:
        return _likeliest(cases[:, nodes].double(), *given)

    least, most = values.min().item(), values.max().item()
    slack, near = 1e-4 * (most - least), TOUCHING * values.std().item()  # rounding may pass a bound by `slack`
    if most <= slack and least < -slack:  # never positive
        mirrored = find_warp(-cases)
        return mirrored and replace(mirrored, low=0.0 - mirrored.high, high=0.0 - mirrored.low)
    piled_low, high = _pile(values, (0.0,), slack), 0.0 - _pile(-values, (0.0, -1.0, -100.0), slack)
    low = 0.0 if math.isinf(piled_low) and least >= 0 else piled_low
    if math.isinf(low) and math.isinf(high):
        return None
    top = min((top for top in NATURAL_TOPS if most <= top + slack and low == 0), default=math.inf)
    crowded = least < near and (values > CROWDED * top).double().mean() > 0.01
    high = top if math.isinf(high) and (crowded or most > top - near) else high
    warp = _likeliest(cases[:, nodes].double(), low, high, top if math.isinf(high) else math.inf)
    if warp.clipped_only and math.isinf(piled_low) and least >= near:  # it merely happens to be positive
        warp = replace(warp, low=-math.inf)
    return None if warp.ends == (None, None) else warp


def _likeliest(cases: Tensor, low: float, high: float, top: float = math.inf) -> Warp:
    """Among the warps between `low` and `high`, and those up to a `top` that may be no bound at all."""
    plain = Warp(low, high, shift=_shift(cases, low, high))
    cases = plain.snap(cases)
    variance, at_bound = (cases - cases.nanmean(0)).square().nanmean(0), (cases <= low) | (cases >= high)
    censored = bool((at_bound.double().mean(0) * variance).sum() >= CENSORED_SHARE * variance.sum())
    # A value whose density is infinite under some warps alone would decide by itself.
    cases = cases.masked_fill((cases >= top) | (at_bound & (not censored)), math.nan)
    likelihood = _censored_likelihood if censored else _joint_likelihood

    def gain(scores: Tensor) -> Tensor:
        """In each block. A field that is seldom at its bounds must gain at most of its nodes."""
        gains = scores - best_scores
        return (gains * variance).nansum(1) / variance.sum() if censored else gains.nanmedian(1).values.nan_to_num()

    best = plain if censored else Warp(low, high, clipped_only=True)
    best_scores = likelihood(cases, best)
    for end in (high, top) if top < high else (high,):
        scores = {warp: likelihood(cases, warp) for warp in (Warp(low, end, power, plain.shift) for power in POWERS)}
        winner = max(scores, key=lambda warp: gain(scores[warp]).mean().item())
        verdict = contest(-gain(scores[winner]), torch.zeros(BLOCKS), GAIN, unit=1.0)
        # A censored field is warped in any case, so there no power has the benefit of the doubt.
        if (censored and end == high) or verdict.won:
            best, best_scores = winner, scores[winner]
    return best


def _shift(cases: Tensor, low: float, high: float) -> float:
    """Keeps the bound within reach of a low power: of values that were rounded, and of a plume's vanishing tail."""
    distances = torch.minimum(cases - low, high - cases)
    distances, touched = distances[distances > 0], bool((distances <= 0).any())
    return max(distances.min().item() / 2 * touched, LEAST_SHIFT * distances.mean().item()) if len(distances) else 0.0


def _pile(values: Tensor, natural: tuple[float, ...], slack: float) -> float:
    """The lowest value if many lie exactly there, and else minus infinity."""
    for bound in natural:
        if values.min() >= bound - slack and (values <= bound).sum() >= PILE_SHARE * len(values):
            return bound
    candidate = values.kthvalue(1 + int(STRAY_SHARE * len(values))).values
    count, others = (values == candidate).sum(), values[values > candidate]
    if count < max(8, PILE_SHARE * len(values)) or not len(others):
        return -math.inf
    # Rounded values repeat everywhere, so a pile must stand out from its neighbour.
    return float(str(candidate.numpy())) if count >= 2 * (others == others.min()).sum() else -math.inf


def _blocks(count: int) -> list[Tensor]:
    """Masks of the held-out cases."""
    return [torch.arange(count) * BLOCKS // count == block for block in range(BLOCKS)]


def _censored_likelihood(cases: Tensor, warp: Warp) -> Tensor:
    """The mean log-likelihood `(block, node)`, with a censored Gaussian at each node."""
    z = warp.forward(cases)
    below, above = cases <= warp.low, cases >= warp.high
    between, scores = cases.isfinite() & ~below & ~above, []
    for held in _blocks(len(cases)):
        mean, std = _censored_fit(z[~held], below[~held], above[~held], warp.limits)
        error = ((z[held] - mean) / std).clamp(-LARGEST_ERROR, LARGEST_ERROR)
        density = log_density(error) - std.log() + warp.log_slope(cases[held])
        terms = torch.where(between[held], density, log_ndtr(torch.where(below[held], error, -error)))
        counted = cases[held].isfinite() & (between[~held].sum(0) > 2)
        scores.append(terms.where(counted, math.nan).nanmean(0))
    return torch.stack(scores)


def _censored_fit(z: Tensor, below: Tensor, above: Tensor, limits: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """Each node's mean and standard deviation, by expectation-maximisation."""
    between, count = z.masked_fill(below | above, math.nan), z.isfinite().sum(0).clamp(min=1)
    sums, squares = between.nansum(0), between.square().nansum(0)
    mean = z.nanmean(0)
    std = first = (z - mean).square().nanmean(0).sqrt().clamp(min=1e-12)
    for _ in range(40):
        total, total_squares = sums, squares
        for side, limit, censored in zip((-1, 1), limits, (below.sum(0), above.sum(0)), strict=True):
            if math.isfinite(limit):
                shift = side * std * mean_beyond(side * (limit - mean) / std)
                total = total + censored * (mean + shift)
                total_squares = total_squares + censored * (mean**2 + std**2 + shift * (limit + mean))
        mean = total / count
        std = (total_squares / count - mean**2).clamp(min=0).sqrt().maximum(0.1 * first)
    return mean, std


def _joint_likelihood(cases: Tensor, warp: Warp) -> Tensor:
    """The mean log-likelihood `(block, node)`, with a Gaussian for each `GROUP` of nodes.

    Node by node a skewed field always gains by a warp. But if it is a sum of a few patterns, the warp spoils that.
    """
    size = max(1, min(GROUP, cases.shape[1], int(cases.isfinite().double().mean() ** 4 * len(cases)) // 8))
    cases = cases[:, : cases.shape[1] // size * size].unflatten(1, (-1, size)).transpose(0, 1)  # (group, case, node)
    whole, z, scores = cases.isfinite().all(2, keepdim=True), warp.forward(cases).nan_to_num(), []
    for held in _blocks(cases.shape[1]):
        fitted = whole & ~held[:, None]
        count = fitted.sum(1, keepdim=True)
        anomalies = z - (z * fitted).sum(1, keepdim=True) / count.clamp(min=1)
        covariance = (anomalies * fitted).mT @ anomalies / count.clamp(min=1)
        root = torch.linalg.cholesky(covariance + (1e-6 * covariance.diagonal(0, 1, 2) + 1e-200).diag_embed())
        errors = torch.linalg.solve_triangular(root, anomalies.mT, upper=False).mT.clamp(-LARGEST_ERROR, LARGEST_ERROR)
        terms = log_density(errors) - root.diagonal(0, 1, 2).log()[:, None] + warp.log_slope(cases)
        scores.append(terms.where(whole & held[:, None] & (count > 2 * size), math.nan).nanmean(1).flatten())
    return torch.stack(scores)
