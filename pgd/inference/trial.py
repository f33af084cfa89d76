"""Chooses among the candidates by their scores on cases whose truth is known, where no rule can tell which is best."""

import math
import warnings
import weakref
from collections.abc import Callable, Hashable, MutableMapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pgd.errors import PgdError, PgdWarning
from pgd.inference.candidates import candidates, family_of, stored_trials
from pgd.inference.cases import Case, CaseResult
from pgd.inference.contest import contest
from pgd.inference.prior import Prior
from pgd.inference.simulated.offer import QUICK_NODES
from pgd.inference.simulated.particles import MOST_READINGS
from pgd.inference.simulated.sensing import POOR_MISFIT, has_gradient, wanted_by
from pgd.inference.simulated.simulator import Simulator
from pgd.observation import Readings, observe
from pgd.pdes import Problem

CASES = 4  # of a round; with two draws each, it costs a candidate about as much as one of the user's cases
ROUNDS = 2  # while the user waits
MISFIT_POWER = 0.15  # so that ten times a poor misfit costs two fifths, which no gain in time makes up for
NARROWEST = 2.0  # the most that narrow draws raise a loss by, as two may lie close by chance

Recover = Callable[[list[Case], dict[str, Any]], list[CaseResult]]  # with these options over the user's

_VERDICTS: MutableMapping[object, dict[Hashable, tuple[str, str]]] = weakref.WeakKeyDictionary()


class Standing(NamedTuple):
    """The `unbeaten` candidates, the best first, and the number of `cases` that they have seen.

    `losses` has each candidate's over the leader's, in its last round.
    """

    unbeaten: list[str]
    losses: dict[str, float]
    cases: int

    def beside(self, winner: str) -> dict[str, float]:
        """Each other family's least loss, over the winner's."""
        least: dict[str, float] = {}
        for name in sorted(self.losses, key=self.losses.__getitem__):
            least.setdefault(family_of(name), round(self.losses[name] / self.losses[winner], 2))
        return {family: loss for family, loss in least.items() if family != family_of(winner)}


def race(names: Sequence[str], score: Callable[[str, int], Tensor], rounds: int) -> Standing:
    """`score(name, round)` gives a candidate's losses `(case, field)`. Each field counts by its share of the least.

    After each round, those that lose a contest with the leader drop out.
    """
    scores, ratios, cases = {name: list[Tensor]() for name in names}, dict.fromkeys(names, math.inf), 0
    for number in range(rounds):
        for name, own in scores.items():
            own.append(score(name, number))
        if not (sound := {name: torch.cat(own) for name, own in scores.items() if own[-1].isfinite().all()}):
            break
        unit = torch.stack([own.mean(0) for own in sound.values()]).amin(0).clamp(min=1e-30)
        losses = {name: (own / unit).mean(1) for name, own in sound.items()}
        leader = min(losses.values(), key=torch.mean)
        ratios |= dict.fromkeys(scores, math.inf)
        ratios |= {name: float(own.mean() / leader.mean()) for name, own in losses.items()}
        scores, cases = {name: scores[name] for name, own in losses.items() if not _beats(leader, own)}, len(leader)
        if len(scores) == 1:
            break
    return Standing(sorted(scores, key=ratios.__getitem__), ratios, cases)


def _beats(leader: Tensor, other: Tensor) -> bool:
    """By each one's share of a case's two losses, so that one hard case does not drown the rest."""
    return contest(leader / (leader + other), other / (leader + other)).won


def losses_of(prior: Prior, cases: list[Case], truths: Tensor, name: str, recover: Recover, draws: int = 2) -> Tensor:
    """A candidate's losses `(case, field)`, from independent draws. One that diverges scores infinity.

    With `A` the draws' mean distance from the truth and `B` from one another, the loss is the fair CRPS `A - B / 2`,
    times `A / B` where that exceeds 1. The CRPS alone would charge intervals that are a fifth too narrow only 1 %.
    Nor does it see whether the fields belong together, so draws that miss noisy readings when solved anew pay for that.
    """
    try:
        results = recover(cases, {"candidate": candidates()[name], "draws": draws, "antithetic": False})
    except PgdError:
        return torch.full(truths.shape[:2], math.inf)
    drawn = torch.tensor(np.array([[result.samples[field] for field in prior.fields] for result in results])).unbind(2)
    off = torch.stack([(one - truths).abs().flatten(2).nanmean(2) for one in drawn]).mean(0)
    apart = torch.stack([(one - other).abs().flatten(2).nanmean(2) for one, other in combinations(drawn, 2)]).mean(0)
    misfit = torch.tensor([result.diagnostics.get("misfit_over_noise", 0.0) for result in results])[:, None]
    missing = (misfit / POOR_MISFIT).clamp(min=1) ** (MISFIT_POWER * all(case.noise_levels.all() for case in cases))
    return (off - apart / 2) * (off / apart).nan_to_num(1).clamp(1, NARROWEST) * missing


def able_candidates(prior: Prior, problem: Problem, case: Case) -> list[str]:
    """The names of those that can take this case."""
    joint = not case.indirect and len(prior.models) == 1
    simulated = problem.has_simulator and wanted_by(case, problem).any
    gradient = simulated and has_gradient(prior, problem, case)
    # A solver's derivative, or a solve for outputs that are not read, leaves the residual nothing to add.
    needs_residual = problem.has_residual and (not problem.has_simulator or (simulated and not gradient))
    stored = stored_trials(prior.diffusion, problem)
    by_need = {"": joint, "residual": joint and needs_residual, "solver": joint and stored, "simulator": simulated}
    affordable = prior.grid.nodes <= QUICK_NODES and len(case.noise_levels) <= MOST_READINGS
    by_guidance = {"solver": gradient, "regression": affordable}
    readings = np.bincount(case.used.field).max(initial=0)
    return [
        name
        for name, one in candidates().items()
        if by_need[one.needs] and by_guidance.get(one.flags.get("guidance", ""), True) and one.takes(readings)
    ]


def best_candidate(prior: Prior, problem: Problem, case: Case, holder: str, recover: Recover) -> tuple[str, str]:
    """The `holder`, unless another beats it; and the reason. Cases that are read much alike share a trial."""
    kinds = frozenset([*case.used.field.tolist(), *(case.indirect.name.tolist() if case.indirect else ())])
    level = round(math.log(typical, 4)) if (typical := np.median(case.noise_levels)) else None
    readings = kinds, round(math.log2(len(case.noise_levels))), level
    key = prior.sha256 or id(prior), repr(problem.constants), holder, readings
    # A problem that the user names is made anew for each call.
    owner = type(problem) if problem.name == f"{type(problem).__module__}.{type(problem).__name__}" else problem
    if key not in (known := _VERDICTS.setdefault(owner, {})):
        with warnings.catch_warnings(action="ignore", category=PgdWarning):
            known[key] = _trial(prior, problem, case, holder, recover)
    return known[key]


def _trial(prior: Prior, problem: Problem, case: Case, holder: str, recover: Recover) -> tuple[str, str]:
    if len(names := list(dict.fromkeys([holder, *able_candidates(prior, problem, case)]))) == 1:
        return holder, "no other candidate can take these readings"
    cases, truths = _held_out(prior, problem, case, recover)
    with tqdm(desc="trying the candidates", unit=" runs", delay=5, leave=False) as bar:

        def score(name: str, number: int) -> Tensor:
            bar.update()
            return losses_of(prior, cases[number::ROUNDS], truths[number::ROUNDS], name, recover)

        standing = race(names, score, ROUNDS if len(cases) >= ROUNDS else 0)
    if not standing.cases:
        return holder, "no candidate got through a trial, so the usual one stays"
    winner = holder if holder in standing.unbeaten else standing.unbeaten[0]
    source = "draws of the prior" if prior.diffusion.held_out is None else "held-out cases"
    others = [f"{name} {'failed' if math.isinf(loss) else loss}" for name, loss in standing.beside(winner).items()]
    verdict = f"a trial on {standing.cases} {source} {'kept' if winner == holder else 'chose'} {winner}"
    return winner, f"{verdict}. The others' loss over its own: {', '.join(others)}"


def _held_out(prior: Prior, problem: Problem, case: Case, recover: Recover) -> tuple[list[Case], Tensor]:
    """The prior's held-out cases, or else draws of it, solved and read with this case's sensors; and their fields."""
    if (state := prior.diffusion.held_out) is None:
        unread = Case(0, "prior", Readings.empty(case.readings.points.shape[1]), case.parameters)
        (drawn,) = recover([unread], {"draws": ROUNDS * CASES, "final_solve": False})
        state = torch.tensor(np.stack([drawn.samples[name] for name in problem.fields], 1)).nan_to_num()
    solved, count = dict(zip(problem.fields, state.unbind(1), strict=True)), len(state)
    if problem.has_simulator:
        parameters = {name: torch.tensor(value).expand(count, *value.shape) for name, value in case.parameters.items()}
        solved |= Simulator(problem)(solved, parameters, wanted_by(case, problem))
    state, rng, cases = torch.stack([solved[name] for name in problem.fields], 1), np.random.default_rng(0), []
    placed = observe(case.used, problem.grid, prior.fit.inside.cpu(), case.operator).read(state.double()).numpy()
    others = case.indirect.read(problem, solved).numpy() if case.indirect else np.zeros((count, 0))
    sound = np.flatnonzero(np.isfinite(placed.sum(1) + others.sum(1)))
    for row in sound.tolist():
        readings = replace(case.used, value=rng.normal(placed[row], case.used.sigma))
        indirect = case.indirect and replace(case.indirect, value=rng.normal(others[row], case.indirect.sigma))
        cases.append(Case(row, str(row), readings, case.parameters, operator=case.operator, indirect=indirect))
    return cases, state[sound]
