"""What a case's sensors would read of some inputs: the simulator, followed by the sensors."""

import math
import warnings
import weakref
from collections.abc import MutableMapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pgd.errors import require
from pgd.inference.batch import Batch
from pgd.inference.cases import Case
from pgd.inference.method import Ensemble
from pgd.inference.prior import Prior
from pgd.inference.simulated.simulator import RUN, Simulator, Wanted, simulate
from pgd.inference.unknown import count_free, values_of
from pgd.numerics import CaseNoise, generator
from pgd.pdes import Fields, Problem
from pgd.pdes.two_valued import mixed, rounded

LEAST_NOISE = 3e-3  # of a reading's spread under the prior; exact readings are met to about this
POOR_MISFIT = 2.0  # times the noise's variance; few readings get more room, as they may reach it by chance
NUDGE = 0.03  # of an unknown's score, for the difference that stands for its derivative; far above float32's rounding

_GRADIENTS: MutableMapping[Problem, dict[tuple[bool, bool], bool]] = weakref.WeakKeyDictionary()


def wanted_by(case: Case, problem: Problem) -> Wanted:
    """What a solve must give for this case's readings."""
    indirect, rebuilt = case.indirect, tuple(unknown.name for unknown in case.unknown if unknown.rebuilds)
    outputs = case.reads_outputs(problem) or bool(indirect and np.isnan(indirect.time).any())
    outputs = outputs and (problem.has_solver or problem.has_measure)
    return Wanted(outputs, indirect if indirect and len(indirect.times) else None, rebuilt=rebuilt)


class Sensing:
    """`G(x, z)` for one case, of normalised fields `x (B, C, ...)` and the standard `scores (B, K)` of any unknowns.

    `values` and their `noise` are `(M,)`: the fields' readings, normalised, and then any indirect ones, in their units.
    """

    def __init__(self, batch: Batch, simulator: Simulator) -> None:
        self.batch, self.problem, self.simulator, self.case = batch, batch.problem, simulator, batch.cases[0]
        self.unknowns = count_free(self.case.unknown)
        self.wanted, self.indirect = wanted_by(self.case, self.problem), self.case.indirect
        self.values, self.noise = batch.values[0], batch.observation.noise
        if indirect := self.indirect:
            values, noise = (torch.tensor(part).to(self.values) for part in (indirect.value, indirect.sigma))
            self.values, self.noise = torch.cat([self.values, values]), torch.cat([self.noise, noise])
        self.exact = not self.noise.all()

    def solved(self, x: Tensor, scores: Tensor, estimate: bool = False) -> Fields:
        """The fields, with all that the readings need of the simulator.

        An `estimate` is blurred, so its two-valued fields are mixed and not rounded.
        """
        fields, wanted = self._fields(x, estimate), replace(self.wanted, estimate=estimate)
        return fields | (self.simulator(fields, self._parameters(scores), wanted) if wanted.any else {})

    def predict(self, x: Tensor, scores: Tensor, estimate: bool = False) -> Tensor:
        """`(B, M)`, for autograd. Each backward pass counts as a solve."""

        def count(*_: object) -> None:
            self.simulator.solves += len(x) * self.wanted.any

        count()
        fields, wanted = self._fields(x, estimate), replace(self.wanted, estimate=estimate)
        readings = self.read(fields | simulate(self.problem, fields, self._parameters(scores), wanted))
        # A constant may reach the solver as a plain number, so a difference gives its derivative.
        for unit in torch.eye(self.unknowns).to(x) if scores.requires_grad else ():
            slope = (self.predict(x.detach(), scores.detach() + NUDGE * unit, estimate) - readings.detach()) / NUDGE
            readings = readings + slope * ((scores - scores.detach()) @ unit)[:, None]
        if readings.requires_grad:
            readings.register_hook(count)
        return readings

    def _fields(self, x: Tensor, estimate: bool) -> Fields:
        fields = self.problem.conserving(self.batch.fields(x * self.batch.fit.varying))
        return (mixed if estimate else rounded)(self.problem, self.batch.fit, fields)

    def _parameters(self, scores: Tensor) -> Fields:
        given = self.batch.parameters_of(scores.new_zeros(len(scores), dtype=torch.long))
        return given | values_of(self.case.unknown, scores.detach())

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
        return ((self.read(solved) - self.values) / self.noise).square().nanmean().item() if len(self.values) else 0.0

    def is_poor(self, misfit: float) -> bool:
        return misfit > max(POOR_MISFIT, 1 + 4 * math.sqrt(2 / max(len(self.values), 1)))

    def in_units(self, log_density: float) -> float:
        """Of the readings in their own units, from that of `values`."""
        return log_density - self.batch.scale.log().sum().item()

    def ensemble(self, x: Tensor, scores: Tensor, solved: Fields | None = None) -> Ensemble:
        """Of the draws `x`, which may be `solved` already. One whose solve failed gives its place to another."""
        solved, times = solved or self.solved(x, scores), self.case.times
        sound = self.read(solved).isfinite().all(1).nonzero()[:, 0]
        require(len(sound), f"The simulator failed on every draw: {self.simulator.error}")
        rows = sound[torch.arange(len(x)) % len(sound)]
        solved = {name: value[rows] for name, value in solved.items()}
        ensemble = Ensemble(
            self.batch.state(solved), diagnostics={"misfit_over_noise": self.misfit(solved)}, solved=True
        )
        if self.case.needs_simulator:
            fields, parameters = self._fields(x[rows], False), self._parameters(scores[rows])
            rest = Wanted(self.problem.has_solver and not self.wanted.outputs, None, times, self.wanted.rebuilt)
            solved |= self.simulator(fields, parameters, rest) if rest.outputs or times else {}
            ensemble.trajectory = {name: solved[RUN + name] for name in self.problem.outputs if times}
            if not self.problem.has_solver:  # nothing else says at which time the outputs are
                solved |= {name: states[:, -1] for name, states in ensemble.trajectory.items()}
            inputs = self.problem.admissible(fields, parameters)
            ensemble.draws = self.batch.state(solved | {name: inputs[name] for name in self.problem.inputs})
            ensemble.constants = {unknown.name: parameters[unknown.name] for unknown in self.case.unknown}
        return ensemble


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
    remedy += ", or narrow the ranges of --unknown" * bool(sensing.unknowns)
    return f"Solved anew, the draws miss the readings by {misfit:.3g} times the noise's variance. {cause}. {remedy}."


def trial_inputs(prior: Prior, problem: Problem, case: Case, score: float = 0.0) -> tuple[Tensor, Fields, Fields]:
    """A mild draw of the Gaussian fit, its fields, and the case's parameters with each unknown at this `score`."""
    x = prior.fit.covariance.draws(CaseNoise([generator(0)], 1)).mul(0.5).requires_grad_(torch.is_grad_enabled())
    parameters = {name: torch.as_tensor(value).to(x)[None] for name, value in case.parameters.items()}
    scores = x.new_full((1, count_free(case.unknown)), score)
    fields = dict(zip(problem.fields, prior.fit.physical(x).unbind(1), strict=True))
    return x, fields, parameters | values_of(case.unknown, scores)


def has_gradient(prior: Prior, problem: Problem, case: Case) -> bool:
    """Whether autograd can follow what the readings need of the simulator. One call finds that out."""
    wanted, known = wanted_by(case, problem), _GRADIENTS.setdefault(problem, {(False, False): True})
    if (key := (wanted.outputs, bool(wanted.timed))) not in known:
        try:
            with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
                x, fields, parameters = trial_inputs(prior, problem, case)
                results = list(simulate(problem, fields, parameters, wanted).values())
                (gradient,) = torch.autograd.grad(sum(value.square().sum() for value in results), x)  # type: ignore[arg-type]
            known[key] = bool(gradient.isfinite().all() and gradient.any())
        except Exception:  # whatever the user's code raises; if it is broken, the simulator will say so
            known[key] = False
    return known[key]
