"""Chooses among guidances by their scores on cases whose truth is known, where no rule can tell which is best.

The cases are draws of the prior, solved and read as the user's case is.
"""

import math
import warnings
import weakref
from collections.abc import Callable, Hashable, MutableMapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from pgd.errors import PgdError, PgdWarning
from pgd.inference.cases import Case, CaseResult
from pgd.inference.contest import contest
from pgd.inference.prior import Prior
from pgd.inference.simulated.sensing import wanted_by
from pgd.inference.simulated.simulator import Simulator
from pgd.observation import Readings, observe
from pgd.pdes import Problem

CASES = 5  # with two draws each, a trial costs each guidance about as much as one of the user's cases
NAMES = {"solver": "Gauss-Newton steps", "regression": "the regression", "covariance": "the joint network alone"}

Recover = Callable[[list[Case], dict[str, Any]], list[CaseResult]]  # with these options over the user's

_VERDICTS: MutableMapping[Problem, dict[Hashable, tuple[str, str]]] = weakref.WeakKeyDictionary()


def best_guidance(
    prior: Prior, problem: Problem, case: Case, guidances: Sequence[str], recover: Recover
) -> tuple[str, str]:
    """The first of the `guidances`, unless another beats it; and the reason. Cases read much alike share a trial."""
    noise = np.concatenate([case.used.sigma, case.indirect.sigma if case.indirect else []])
    kinds = frozenset([*case.used.field.tolist(), *(case.indirect.name.tolist() if case.indirect else ())])
    level = round(math.log(typical, 4)) if (typical := np.median(noise)) else None
    key = prior.sha256 or id(prior), tuple(guidances), kinds, round(math.log2(len(noise))), level
    if key not in (known := _VERDICTS.setdefault(problem, {})):
        with warnings.catch_warnings(action="ignore", category=PgdWarning):
            cases, truths = _held_out(prior, problem, case, recover)
            tried = tqdm(guidances, "trying guidances on draws of the prior", delay=5, leave=False)
            known[key] = _verdict({name: _scores(prior, cases, truths, name, recover) for name in tried})
    return known[key]


def _held_out(prior: Prior, problem: Problem, case: Case, recover: Recover) -> tuple[list[Case], Tensor]:
    """Cases with the sensors and the noise of this one, and their inputs `(case, input, ...)`."""
    unread = Case(0, "prior", Readings.empty(case.readings.points.shape[1]), case.parameters)
    (drawn,) = recover([unread], {"draws": CASES, "final_solve": False})
    fields = {name: torch.from_numpy(drawn.samples[name]).nan_to_num() for name in problem.fields}
    parameters = {name: torch.tensor(value).expand(CASES, *value.shape) for name, value in case.parameters.items()}
    solved = fields | Simulator(problem)(fields, parameters, wanted_by(case, problem))
    state, rng, cases = torch.stack([solved[name] for name in problem.fields], 1), np.random.default_rng(0), []
    placed = observe(case.used, problem.grid, prior.fit.inside.cpu(), case.operator).read(state.double()).numpy()
    others = case.indirect.read(problem, solved).numpy() if case.indirect else np.zeros((CASES, 0))
    sound = np.flatnonzero(np.isfinite(placed.sum(1) + others.sum(1)))
    for row in sound.tolist():
        readings = replace(case.used, value=rng.normal(placed[row], case.used.sigma))
        indirect = case.indirect and replace(case.indirect, value=rng.normal(others[row], case.indirect.sigma))
        cases.append(Case(row, str(row), readings, case.parameters, operator=case.operator, indirect=indirect))
    return cases, state[sound, : len(problem.inputs)]


def _scores(prior: Prior, cases: list[Case], truths: Tensor, guidance: str, recover: Recover) -> Tensor:
    """Each case's fair CRPS of the inputs, from two independent draws. One that diverges scores infinity."""
    try:
        results = recover(cases, {"guidance": guidance, "draws": 2, "antithetic": False})
    except PgdError:
        return torch.full((len(cases),), math.inf)
    draws = torch.tensor(np.array([[result.samples[name] for name in prior.inputs] for result in results]))
    one, other = draws.nan_to_num().unbind(2)
    scores = ((one - truths).abs() + (other - truths).abs() - (one - other).abs()) / 2
    return (scores.flatten(2).mean(2) / prior.fit.scale[: len(prior.inputs)].cpu()).mean(1)


def _verdict(scores: dict[str, Tensor]) -> tuple[str, str]:
    holder, *challengers = scores
    best = min(challengers, key=lambda name: float(scores[name].mean()))
    failed = not scores[holder].isfinite().all() and scores[best].isfinite().all()
    winner = best if failed or contest(scores[best], scores[holder]).won else holder
    figures = ", ".join(f"{score.mean():.2g} for {NAMES[name]}" for name, score in scores.items())
    outcome = "no other was clearly better" if winner == holder else "it was the best"
    return winner, f"{outcome} on {len(scores[holder])} draws of the prior, read alike; the CRPS was {figures}"
