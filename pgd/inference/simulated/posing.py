"""What `--times` and `--unknown` ask of each case, checked against the problem before any work."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from pgd.errors import PgdError, require
from pgd.inference.cases import Case
from pgd.inference.prior import Prior
from pgd.inference.simulated.sensing import trial_inputs, wanted_by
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
        require(
            self.problem.has_solver or self.problem.has_measure or not case.reads_outputs(self.problem),
            "This problem has no `solve`, so readings of its outputs need their times. Pass --trajectory.",
        )
        last = max([0.0, *case.times, *(case.indirect.times if case.indirect else ())])
        if not self._tried:
            self.unknown, self._tried = self._as_read(case, Wanted(times=(last,) if last else ())), True
        case.unknown = self.unknown
        if last > self._reached:
            wanted = replace(wanted_by(case, self.problem), outputs=False, timed=None, times=(last,))
            self._try(case, self._parameters(case, 0.0), wanted, f"The solver failed on its way to the time {last:g}")
            self._reached = last
        return case

    def _as_read(self, case: Case, wanted: Wanted) -> tuple[Unknown, ...]:
        """A few solves show how the simulator reads each: from its parameters, from its constants, or not at all."""
        names = [one.name for one in case.unknown if one.name not in self.problem.parameter_shapes]
        middle, high = self._parameters(case, 0.0), self._parameters(case, 1.0)
        held = {name: float(middle[name]) for name in names if name not in self.problem.constants}

        def solved(parameters: Fields, **constants: float) -> Fields:
            return self._try(case, middle | parameters, wanted, "The simulator failed", held | constants)

        usual, read = solved({}) if names else {}, []
        for unknown in case.unknown:
            name = unknown.name
            if name in names and not all(_changes(usual, solved({name: high[name]}))):
                if name in self.problem.constants:
                    for value in unknown.spread()[[0, 1, -1]].tolist():
                        self.problem.with_constants(**{name: value})  # refuses what the solver cannot take
                elif not any(_changes(usual, solved({name: high[name]}, **{name: float(high[name])}))):
                    raise no_such_name(name, self.problem)
                unknown = replace(unknown, rebuilds=True)
            read.append(unknown)
        return tuple(read)

    def _parameters(self, case: Case, score: float) -> Fields:
        return trial_inputs(self.prior, self.problem, case, score)[2]

    @torch.no_grad()
    def _try(
        self, case: Case, parameters: Fields, wanted: Wanted, failure: str, constants: dict[str, float] | None = None
    ) -> Fields:
        try:
            problem = self.problem.with_constants(**constants) if constants else self.problem
            results = simulate(problem, trial_inputs(self.prior, problem, case)[1], parameters, wanted)
        except Exception as error:  # whatever the user's code raises
            raise PgdError(f"{failure}: " + f"{type(error).__name__}: {error}".removeprefix("PgdError: ")) from error
        require(all(value.isfinite().all() for value in results.values()), f"{failure}: its values are not finite.")
        return results


def _changes(before: Fields, after: Fields) -> list[bool]:
    return [not torch.equal(before[name], after[name]) for name in before]
