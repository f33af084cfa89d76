"""Fills an archive's gaps by kriging each case under the covariance of the others: expectation-maximisation."""

from collections.abc import Callable

import torch
from torch import Tensor

from pgd.gaussian.inverses import Cholesky
from pgd.geostat.covariance.fitting import trust_in_modes, with_cases
from pgd.geostat.covariance.tapered import TaperedCovariance
from pgd.numerics import full_precision, generator

MODES = (8, 8, 12)  # for each round; on validation months one round is 4 % worse, and 24 modes are no better
READINGS = 600  # about as many of its values as a case is kriged from, at a cubic cost
USUAL_CASES = 300  # with more cases than this each takes fewer, so that the time stays the same
MOST_PIVOTS = 1600  # bounds the time of the shared matrix
LEAST_PIVOTS = 200  # fewer are too sparse to better the fill
MOST_ENTRIES = 2e7  # between the pivots and all values, which bounds the time
WHOLE_FIELD = 99  # a blur that leaves only a level
Smoothed = Callable[[Tensor, int], Tensor]  # rows `(B, V)` with their NaNs filled, at some blur, as by `Pyramid.fill`


@full_precision()
def refill(mix: TaperedCovariance, cases: Tensor, seen: Tensor, smoothed: Smoothed) -> None:
    """Changes `cases (N, V)` where they were not `seen`. A very large domain keeps the fill that it has.

    All cases are read at the same random pivots, and so share one covariance matrix. What kriging misses at the other
    seen values is carried into the gaps by `smoothed`.
    """
    wanted = READINGS * min(1, USUAL_CASES / len(cases)) ** (1 / 3) * seen.numel() / int(seen.count_nonzero())
    count = int(min(wanted, MOST_PIVOTS, MOST_ENTRIES / cases.shape[1]))
    if count < LEAST_PIVOTS:
        return
    for turn, modes in enumerate(MODES):
        pivots = torch.randperm(cases.shape[1], generator=generator(turn))[:count]
        for block in torch.arange(len(cases)).tensor_split(4):
            others = with_cases(mix, torch.cat([cases[: block[0]], cases[block[-1] + 1 :]]))
            others = others.changed(modes=others.modes[:modes], unseen=others.modes[modes:].square().sum(0))
            kriged = _kriged(others, pivots, cases[block], seen[block])
            missed = smoothed((cases[block] - kriged).where(seen[block], torch.nan), 0)
            cases[block] = cases[block].where(seen[block], kriged + missed)


def _kriged(model: TaperedCovariance, pivots: Tensor, cases: Tensor, seen: Tensor) -> Tensor:
    among = model.entries(pivots, pivots) + 1e-4 * torch.eye(len(pivots))
    weights = (cases[:, pivots] - model.offset[pivots]).where(seen[:, pivots], 0)
    for row, known in zip(weights, seen[:, pivots], strict=True):
        row[known] = Cholesky(among[known][:, known]).solve(row[known][None].double())[0].float()
    blocks = model.chunks(model.positions, pivots, torch.float32)
    return model.offset + torch.cat([weights @ block.T for block in blocks], 1)


def steady_mean(cases: Tensor, seen: Tensor, mean: Tensor, smoothed: Smoothed) -> None:
    """Shifts the fills, so that the mean of a few cases keeps only the detail that other cases bear out.

    `cases` are departures from `mean (V,)`. The blur is that with which the pattern of the seen values, less a level
    for each case, best predicts held-out cases. It counts for as much as the modes are not trusted.
    """
    if (share := 1 - trust_in_modes(seen)) < 0.2:
        return
    known, pattern = (cases + mean).where(seen, torch.nan), torch.zeros_like(mean)
    for _ in range(8):  # the levels and the pattern, in turn
        levels = smoothed(known - pattern, WHOLE_FIELD)
        pattern = (known - levels).nanmean(0)
    known, folds = known - levels, torch.arange(len(cases)).tensor_split(min(len(cases), 10))
    of_others = torch.stack([torch.cat([known[: fold[0]], known[fold[-1] + 1 :]]).nanmean(0) for fold in folds])

    def held_out_error(blur: int) -> float:
        guesses = zip(folds, smoothed(of_others, blur), strict=True)
        return sum(float((known[fold] - guess).square().nansum()) for fold, guess in guesses)

    target = smoothed((cases.mean(0) + mean)[None], min(range(5), key=held_out_error))[0] - mean
    gain = 1 / (1 - seen.float().mean(0)).clamp(min=0.5)
    cases += ~seen * (share * gain * (target - cases.mean(0)))
