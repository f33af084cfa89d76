"""What `--times` and `--unknown` ask of each case, checked against the problem before any work."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pgd.errors import PgdError, require
from pgd.inference.cases import Case
from pgd.inference.prior import Prior
from pgd.inference.simulated.sensing import trial_inputs
from pgd.inference.simulated.simulator import Wanted, simulate
from pgd.inference.unknown import Unknown, no_such_name, parse_unknown
from pgd.pdes import Fields, Problem

MOST_TIMES = 1000  # of one run; the solver stops at each, and a gradient keeps every state
SHOWN_TIMES = 20  # of the readings' times, where no others are asked for


def parse_times(given: Any, flag: str = "--times") -> tuple[float, ...]:
    """Distinct and rising, from numbers, or from text with commas."""
    try:
        times = np.unique(
            np.array(given.split(",") if isinstance(given, str) else [] if given is None else given, float)
        )
    except (ValueError, TypeError) as error:
        raise PgdError(f"{flag} takes numbers with commas between them, not {given!r}.") from error
    for time in times[~((times >= 0) & (times < math.inf))][:1]:
        raise PgdError(
            f"{flag}: times count from the initial state, so none may be negative or infinite, and one is {time:g}."
        )
    require(
        len(times) <= MOST_TIMES, f"{flag}: a run has {len(times)} times, and the limit is {MOST_TIMES}. Round them."
    )
    return tuple(times.tolist())


def shown_times(times: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(times[index] for index in np.unique(np.linspace(0, len(times) - 1, SHOWN_TIMES).round().astype(int)))


def require_trajectory(problem: Problem, flag: str) -> None:
    require(
        problem.has_trajectory and problem.outputs,
        f"{flag} needs a problem that evolves in time, with `outputs` and a `trajectory`. Name one with --problem.",
    )


class Posing:
    """Gives cases the `times` and the `unknown` constants, and takes away any values that they hold of those."""

    def __init__(self, prior: Prior, problem: Problem, times: Any = None, unknown: Any = None) -> None:
        self.prior, self.problem, self.times = prior, problem, parse_times(times)
        if self.times:
            require_trajectory(problem, "--times")
        require(
            not unknown or problem.has_simulator, "--unknown needs a problem with a solver. Name one with --problem."
        )
        self.unknown = parse_unknown(unknown, problem, prior.diffusion.parameter_quantiles)
        self._reached, self._tried = 0.0, not self.unknown

    def __call__(self, case: Case) -> Case:
        if not (self.times or self.unknown or case.needs_simulator):
            return case
        names = {unknown.name for unknown in self.unknown}
        parameters = {name: value for name, value in case.parameters.items() if name not in names}
        case = replace(case, parameters=parameters, times=self.times or case.times, unknown=self.unknown)
        missing = ", ".join(name for name in self.problem.parameter_shapes if name not in {*parameters, *names})
        require(not missing, f"The simulator needs {missing}. Give it with --parameters, or infer it with --unknown.")
        last = max([0.0, *case.times, *(case.indirect.times if case.indirect else ())])
        if not self._tried:
            self.unknown, self._tried = tuple(self._as_read(one, case, last) for one in self.unknown), True
        case.unknown = self.unknown
        if last > self._reached:
            self._try(case, 0.0, Wanted(False, times=(last,)), f"The solver cannot reach the time {last:g}")
            self._reached = last
        return case

    def _as_read(self, unknown: Unknown, case: Case, last: float) -> Unknown:
        """Two solves show whether the simulator reads it from its parameters."""
        if unknown.name in self.problem.parameter_shapes:
            return unknown
        wanted, others = Wanted(times=(last,) if last else ()), [one for one in case.unknown if one is not unknown]
        _, _, fixed = trial_inputs(self.prior, self.problem, replace(case, unknown=tuple(others)))
        alone = replace(
            case, parameters={name: value[0].cpu().numpy() for name, value in fixed.items()}, unknown=(unknown,)
        )
        low, high = (self._try(alone, score, wanted, "The simulator failed") for score in (-1.0, 1.0))
        if not any(torch.equal(low[name], high[name]) for name in low):
            return unknown
        if unknown.name not in self.problem.constants:
            if all(torch.equal(low[name], high[name]) for name in low):
                raise no_such_name(unknown.name, self.problem)
            return unknown
        for value in unknown.spread()[[0, 1, -1]].tolist():
            self.problem.with_constants(**{unknown.name: value})  # refuses what the solver cannot take
        return replace(unknown, rebuilds=True)

    @torch.no_grad()
    def _try(self, case: Case, score: float, wanted: Wanted, failure: str) -> Fields:
        _, fields, parameters = trial_inputs(self.prior, self.problem, case, score)
        try:
            results = simulate(self.problem, fields, parameters, wanted)
        except Exception as error:  # whatever the user's code raises
            raise PgdError(f"{failure}: " + f"{type(error).__name__}: {error}".removeprefix("PgdError: ")) from error
        require(all(value.isfinite().all() for value in results.values()), f"{failure}: its values are not finite.")
        return results
