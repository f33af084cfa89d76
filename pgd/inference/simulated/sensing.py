"""What a case's sensors would read of some inputs: the simulator, followed by the sensors."""

import math
import warnings
import weakref
from collections.abc import MutableMapping

import torch
from torch import Tensor

from pgd.errors import require
from pgd.inference.batch import Batch
from pgd.inference.cases import Case
from pgd.inference.method import Ensemble
from pgd.inference.prior import Prior
from pgd.inference.simulated.simulator import Simulator, simulate
from pgd.numerics import CaseNoise, generator
from pgd.pdes import Fields, Problem
from pgd.pdes.two_valued import mixed, rounded

LEAST_NOISE = 3e-3  # of a reading's spread under the prior; exact readings are met to about this
POOR_MISFIT = 2.0  # times the noise's variance; few readings get more room, as they may reach it by chance

_GRADIENTS: MutableMapping[Problem, bool] = weakref.WeakKeyDictionary()


class Sensing:
    """`G(x)`, for one case. `values` and their `noise` are `(M,)`: the fields' readings, normalised, and then any
    indirect ones, in their own units.
    """

    def __init__(self, batch: Batch, simulator: Simulator) -> None:
        self.batch, self.problem, self.simulator = batch, batch.problem, simulator
        self.indirect = indirect = batch.cases[0].indirect
        self.values, self.noise = batch.values[0], batch.observation.noise
        if indirect:
            values, noise = (torch.as_tensor(part).to(self.values) for part in (indirect.value, indirect.sigma))
            self.values, self.noise = torch.cat([self.values, values]), torch.cat([self.noise, noise])
        self.exact = not self.noise.all()

    def solved(
        self, x: Tensor, estimate: bool = False, differentiable: bool = False, cases: Tensor | None = None
    ) -> Fields:
        """The fields of `x (B, C, ...)` with their outputs solved, and the problem's measurements of them.

        An `estimate` is blurred, so its two-valued fields are mixed and not rounded.
        """
        fields = self.batch.fields(x * self.batch.fit.varying)
        fields = (mixed if estimate else rounded)(self.problem, self.batch.fit, fields)
        parameters = self.batch.parameters_of(x.new_zeros(len(x), dtype=torch.long) if cases is None else cases)
        if not differentiable:
            return fields | self.simulator(fields, parameters, estimate)
        self.simulator.solves += 2 * len(x)  # with the backward pass
        return fields | simulate(self.problem, fields, parameters, estimate)

    def read(self, solved: Fields) -> Tensor:
        """`(B, M)`, float64."""
        parts = [self.batch.observation.read(self.batch.state(solved).double())]
        if self.indirect:
            parts.append(self.indirect.read(self.problem, solved).double())
        return torch.cat(parts, 1)

    def set_least_noise(self, readings: Tensor) -> None:
        """No particle meets an exact reading. `readings (n, M)` are those of draws of the prior."""
        spread = readings[readings.isfinite().all(1)].std(0).nan_to_num() if len(readings) > 1 else 0 * self.noise
        self.noise = self.noise.maximum(LEAST_NOISE * spread.maximum(spread.mean() / 100)).clamp(min=1e-30)

    def misfit(self, solved: Fields) -> float:
        """The mean squared misfit over the noise's variance. It is about 1 for draws of the posterior."""
        return ((self.read(solved) - self.values) / self.noise).square().nanmean().item()

    def is_poor(self, misfit: float) -> bool:
        return misfit > max(POOR_MISFIT, 1 + 4 * math.sqrt(2 / len(self.values)))

    def in_units(self, log_density: float) -> float:
        """Of the readings in their own units, from that of `values`."""
        return log_density - self.batch.scale.log().sum().item()

    def ensemble(self, solved: Fields) -> Ensemble:
        """Of these draws. One whose solve failed gives its place to another."""
        sound = self.read(solved).isfinite().all(1).nonzero()[:, 0]
        require(len(sound), f"The simulator failed on every draw: {self.simulator.error}")
        rows = sound[torch.arange(len(solved[self.problem.fields[0]])) % len(sound)]
        solved = {name: value[rows] for name, value in solved.items()}
        return Ensemble(self.batch.state(solved), diagnostics={"misfit_over_noise": self.misfit(solved)}, solved=True)


def misfit_warning(sensing: Sensing, misfit: float, remedy: str) -> str:
    """With the likely cause, if the draws miss the readings."""
    if not sensing.is_poor(misfit):
        return ""
    if sensing.exact:
        miss = f"{LEAST_NOISE * math.sqrt(misfit):.1%} of their spread under the prior"
        return (
            f"Solved anew, the draws miss the exact readings by about {miss}. If they have noise, state it. {remedy}."
        )
    if misfit > 10 * POOR_MISFIT:
        cause = "The case may be unlike the training cases, or the noise, the units or the constants may be wrong"
    else:
        cause = "The sampler has not converged, or the noise is higher than stated"
    return f"Solved anew, the draws miss the readings by {misfit:.3g} times the noise's variance. {cause}. {remedy}."


def has_gradient(prior: Prior, problem: Problem, case: Case) -> bool:
    """Whether autograd can follow the simulator. One call on a draw of the Gaussian fit finds that out."""
    if problem not in _GRADIENTS:
        x = prior.fit.covariance.draws(CaseNoise([generator(0)], 1)).mul(0.5).requires_grad_()
        parameters = {name: torch.as_tensor(value).to(x)[None] for name, value in case.parameters.items()}
        try:
            with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
                fields = dict(zip(problem.fields, prior.fit.physical(x).unbind(1), strict=True))
                results = list(simulate(problem, fields, parameters).values())
                (gradient,) = torch.autograd.grad(sum(value.square().sum() for value in results), x)  # type: ignore[arg-type]
            _GRADIENTS[problem] = bool(gradient.isfinite().all() and gradient.any())
        except Exception:  # whatever the user's code raises; if it is broken, the simulator will say so
            _GRADIENTS[problem] = False
    return _GRADIENTS[problem]
