"""Unknown constants, entry by entry: their intervals, and each one's prior beside its posterior."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pgd.data.marginal import marginal
from pgd.inference import CaseResult
from pgd.inference.unknown import entry_names
from pgd.reporting.figures import BAND, LINE, plain

MOST_PICTURED = 12  # trades entries shown against the page's length


class Constant(NamedTuple):
    """`prior` holds evenly spaced quantiles."""

    name: str
    draws: np.ndarray
    prior: np.ndarray
    truth: float | None


def constants_of(result: CaseResult) -> list[Constant]:
    """The entries that were inferred."""
    constants: list[Constant] = []
    for name, draws in result.constants.items():
        parts = (values.reshape(len(values), -1).T.astype(float) for values in (draws, result.constant_priors[name]))
        truth = np.ravel(result.true_constants.get(name, np.full(draws.shape[1:], None)))
        constants += map(Constant, entry_names(name, draws.shape[1:]), *parts, truth)
    return [constant for constant in constants if np.ptp(constant.prior)]


def columns_of(result: CaseResult, constant: Constant) -> np.ndarray:
    """The mean, the standard deviation, and the ends of the 90 % interval, which lie within the prior's range."""
    draws = constant.draws
    ends = np.ravel([*map(marginal(result, "", draws[:, None]).quantile, (0.05, 0.95))]).clip(*constant.prior[[0, -1]])
    return np.array([draws.mean(), draws.std(ddof=int(len(draws) > 1)), *ends])


def prior_beside_posterior(result: CaseResult) -> Figure:
    constants = constants_of(result)[:MOST_PICTURED]
    figure = Figure((7, 1.3 * len(constants) + 0.3), layout="constrained")
    for constant, (axes,) in zip(constants, figure.subplots(len(constants), squeeze=False), strict=True):
        axes.plot(constant.prior, np.ones(len(constant.prior)), "|-", color="0.5")
        axes.plot(columns_of(result, constant)[2:], [0, 0], color=BAND, linewidth=12, solid_capstyle="butt")
        axes.plot(constant.draws, 0 * constant.draws, "|", color=LINE, markersize=12)
        if constant.truth is not None:
            axes.axvline(constant.truth, color="k", linestyle=":", label="truth")
            axes.legend(fontsize=8, frameon=False)
        axes.set_title(plain(f"{constant.name}, case {result.name}"), fontsize=10, loc="left")
        axes.set(ylim=(-0.6, 1.6), xscale="log" if constant.prior[-1] > 10 * constant.prior[0] > 0 else "linear")
        axes.set_yticks([0, 1], ["draws and 90 % interval", "quantiles of the prior"])
    return figure
