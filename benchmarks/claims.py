"""The paper's claims, tested by paired differences on the same cases."""

import numpy as np

from benchmarks.cells import Cells
from pgd.reporting.summary import Summary, mean_of
from pgd.reporting.tables import Estimate, Table

Pairs = list[tuple[Summary, Summary]]


def judge(pairs: Pairs) -> list[object]:
    """A setting counts as better or worse if its mean paired difference is beyond two standard errors."""
    errors = np.array([[cell.case_errors(draw=True) for cell in pair] for pair in pairs])
    differences = [mean_of((first - second).tolist()) for first, second in errors]
    better, worse = (sum(sign * d.value > 2 * (d.standard_error or 0) for d in differences) for sign in (-1, 1))
    # Settings share their cases, so they are averaged first and the standard error is taken over cases.
    pooled = mean_of(np.log(errors[:, 0] / errors[:, 1]).mean(0).tolist())
    spread, ratio = pooled.standard_error or 0, float(np.exp(pooled.value))
    if abs(pooled.value) <= 2 * spread:
        verdict = "mixed" if better and worse else "no clear difference"
    elif pooled.value < 0:
        verdict = "holds on average" if worse else "holds"
    else:
        verdict = "fails on average" if better else "fails"
    return [
        f"{better} / {len(pairs) - better - worse} / {worse}",
        Estimate(100 * (ratio - 1), 100 * ratio * spread),
        verdict,
    ]


def claims_table() -> Table:
    main = Cells.load("main-table").by("problem", "task").values()
    untempered = Cells.load("tempering")
    sweeps = Cells(untempered + Cells.load("main-table").where(problem="darcy", sampler="gem-pbs")).by("task").values()
    noisy = [cells for (_, noise), cells in Cells.load("reaction-diffusion").by("problem", "noise").items() if noise]
    rows = []
    for claim, groups, key, first, second in [
        ("Stochastic beats ODE", main, "sampler", "gem", "diffpde"),
        ("Stochastic beats ODE", main, "sampler", "sosag", "diffpde"),
        ("Particles help", main, "sampler", "gem-pbs", "gem"),
        ("Particles help", main, "sampler", "sosag-pbs", "sosag"),
        ("pBS beats TDS", main, "sampler", "gem-pbs", "gem-tds"),
        ("More tempering helps", sweeps, "tempering", 1000, 1),
        *(
            ("SOSaG copes best with noise", noisy, "sampler", "sosag-pbs", other)
            for other in ("diffpde", "gem-tds", "gem-pbs")
        ),
    ]:
        # A cell that diverged has no errors to pair.
        pairs = [
            (one, other)
            for cells in groups
            for one in cells.where(**{key: first})
            for other in cells.where(**{key: second})
        ]
        rows.append([claim, f"{first} against {second}", *judge(pairs)])
    return Table(
        "Claims", ["claim", "comparison", "settings better / level / worse", "change in error (%)", "verdict"], rows
    )
