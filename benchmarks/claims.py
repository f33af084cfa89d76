"""The paper's claims, tested by paired differences on the same cases."""

import numpy as np

from benchmarks.cells import Cells
from pgd.reporting.summary import Summary, mean_of
from pgd.reporting.tables import Estimate, Table

Pairs = list[tuple[Summary, Summary]]


def sign(difference: Estimate) -> int:
    """Zero within two standard errors."""
    return int(np.sign(difference.value)) * (abs(difference.value) > 2 * (difference.standard_error or 0))


def case_errors(pairs: Pairs) -> np.ndarray:
    """`(setting, 2, case)`."""
    return np.array([[cell.case_errors(draw=True) for cell in pair] for pair in pairs])


def change(pairs: Pairs) -> tuple[Estimate, int]:
    """The geometric mean of the first error over the second, as a change in percent, and its `sign`."""
    errors = case_errors(pairs)
    # Settings share their cases, so they are averaged first and the standard error is taken over cases.
    pooled = mean_of(np.log(errors[:, 0] / errors[:, 1]).mean(0).tolist())
    ratio = float(np.exp(pooled.value))
    return Estimate(100 * (ratio - 1), 100 * ratio * (pooled.standard_error or 0)), sign(pooled)


def judge(pairs: Pairs) -> list[object]:
    """How many settings are better, level and worse by their mean paired difference, the change, and the verdict."""
    signs = [sign(mean_of((first - second).tolist())) for first, second in case_errors(pairs)]
    better, level, worse = map(signs.count, (-1, 0, 1))
    overall, direction = change(pairs)
    if direction == 0:
        verdict = "mixed" if better and worse else "no clear difference"
    elif direction < 0:
        verdict = "holds on average" if worse else "holds"
    else:
        verdict = "fails on average" if better else "fails"
    return [f"{better} / {level} / {worse}", overall, verdict]


def claims_table() -> Table:
    main = Cells.load("main-table").by("problem", "task").values()
    rows = []
    for claim, first, second in [
        ("Stochastic beats ODE", "gem", "diffpde"),
        ("Stochastic beats ODE", "sosag", "diffpde"),
        ("Particles help", "gem-pbs", "gem"),
        ("Particles help", "sosag-pbs", "sosag"),
        ("pBS beats TDS", "gem-pbs", "gem-tds"),
    ]:
        # A cell that diverged has no errors to pair.
        pairs = [
            (one, other)
            for cells in main
            for one in cells.where(sampler=first)
            for other in cells.where(sampler=second)
        ]
        rows.append([claim, f"{first} against {second}", *judge(pairs)])
    return Table(
        "Claims", ["claim", "comparison", "rows better / level / worse", "change in error (%)", "verdict"], rows
    )
