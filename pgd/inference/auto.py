"""Picks a case's method from the prior and from that case's readings alone, and says why."""

from dataclasses import replace
from typing import Any

from pgd.commands.sampler import SIMULATED, Asked, Candidate, Settings
from pgd.errors import PgdError
from pgd.inference.candidates import known_best
from pgd.inference.cases import Case, task_posed
from pgd.inference.direct import Direct
from pgd.inference.model import Choice
from pgd.inference.options import settle
from pgd.inference.presets import STRUCTURAL, preset_for
from pgd.inference.prior import Prior
from pgd.inference.simulated.offer import simulator_offer
from pgd.observation import Readings
from pgd.pdes import Problem


def auto(prior: Prior, problem: Problem, case: Case, **options: Any) -> Choice:
    """The first offer, of the simulator and then of the prior's models. The user's `options` override it.

    A trial gives the option `candidate`. Otherwise it is the one that is known to be best, if there is one.
    """
    return _choose(prior, problem, task_posed([case], problem), case, options)


def choose_settings(
    problem: Problem, task: str, prior: Prior | None = None, readings: Readings | None = None, **options: Any
) -> Settings:
    """The flags' values for a task, and for these readings if there are any."""
    return _choose(prior, problem, task, None if readings is None else Case(0, "0", readings), options).settings


def _choose(prior: Prior | None, problem: Problem, task: str, case: Case | None, options: dict[str, Any]) -> Choice:
    candidate = options.pop("candidate") if isinstance(options.get("candidate"), Candidate) else None
    model = prior.diffusion if prior else None

    def first_offer(asked: Asked) -> Choice:
        own_sampler = asked.differ & {*STRUCTURAL, "sampler"}
        named = candidate if case else None
        asked = replace(asked, candidate=named or known_best(model, problem, task, None if own_sampler else case))
        guidance = asked.options.get("guidance")
        simulated = guidance in SIMULATED or (
            guidance == "solver" and (problem.has_measure or not problem.has_solver and problem.has_trajectory)
        )
        if case is None and simulated:  # the case decides whether these can run
            asked = asked.only(*set(asked.options) & {"draws", "network"})
        elif case is None and problem.has_simulator:
            asked = asked.only(*set(asked.options) - {"solves", "workers"})
        if prior is None:
            preset, reason = preset_for(None, problem, case, asked)
            return Choice(Direct(), settle(preset, problem, asked), reason)
        if case and (choice := simulator_offer(prior, problem, case, asked)):
            return choice
        return next(choice for model in prior.models if (choice := model.offer(prior, problem, case, asked)))

    usual = first_offer(Asked(task))  # an option at the value that it would have anyway asks for nothing
    asked = Asked.of(task, options, usual.settings)
    choice = first_offer(asked) if asked.options else usual
    if case and (case.indirect or case.needs_simulator) and not choice.sampler.reads_indirectly():
        names = ", ".join(dict.fromkeys(case.indirect.name if case.indirect else ()))
        what = "--trajectory, --times and --unknown" if case.needs_simulator else f"Readings of {names}"
        raise PgdError(f"{what} need auto, or --guidance regression or solver. Leave out the sampler.")
    return choice
