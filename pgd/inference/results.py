"""A case's finished draws, with the checks that need no truth."""

import numpy as np
import torch
from torch import Tensor

from pgd.errors import DivergenceError
from pgd.inference.batch import Batch
from pgd.inference.cases import Case, CaseResult
from pgd.inference.method import Ensemble
from pgd.inference.model import Choice
from pgd.inference.plausibility import rms, sample_warnings
from pgd.inference.prior import Prior
from pgd.inference.simulated.simulator import RUN, Wanted, simulate
from pgd.inference.unknown import doubts_of
from pgd.pdes import Fields, Problem, residual_of


def case_result(prior: Prior, choice: Choice, batch: Batch, fields: Fields, ess: Tensor, said: list[str]) -> CaseResult:
    """`batch` holds the one case, and `said` the warnings that it has had."""
    problem, case, x, method = batch.problem, batch.cases[0], batch.state(fields), choice.sampler
    misfit = batch.observation.read(x) - batch.values
    diagnostics = {"misfit": rms(misfit)} if misfit.numel() else {}
    for channel, block in batch.observation.blocks.items():
        diagnostics[f"misfit/{problem.fields[channel]}"] = rms((misfit * batch.scale)[:, block])
    if not (x.isfinite().all() and np.isfinite(list(diagnostics.values())).all()):
        remedy = "Check the readings' units, or raise --nugget."
        raise DivergenceError(f"Case {case.name}: the samples are not finite. {remedy}")
    explained = len(said) > len(case.warnings) or not method.follows_readings()
    warnings = said + ([] if explained else sample_warnings(batch, x, misfit)[:1])
    if problem.has_residual and not case.unknown:
        sizes, doubts = _check_residual(prior, choice, batch, fields)
        diagnostics, warnings = diagnostics | sizes, warnings + doubts
    if method.final_solve and not batch.solvable:
        warnings.append(f"No final solve: it needs --parameters ({', '.join(problem.parameter_shapes)}).")
    if batch.fit.masked:
        masks = zip(problem.fields, batch.fit.inside, strict=True)
        fields = {name: fields[name].where(inside, torch.nan) for name, inside in masks}
    return CaseResult(
        case.index,
        case.name,
        problem.grid,
        problem.fields,
        case.readings,
        samples={name: field.cpu().contiguous().numpy() for name, field in (fields | problem.derived(fields)).items()},
        ess=ess.float().cpu().numpy(),
        levels={problem.fields[channel]: pair for channel, pair in batch.fit.two_valued.items()},
        diagnostics=case.checks | diagnostics,
        warnings=warnings,
        units=problem.units or prior.units,
        set_aside=case.excluded,
        settings=choice.settings.plain(),
        method=choice.method,
        reason=choice.reason,
        time=case.time,
    )


def _check_residual(prior: Prior, choice: Choice, batch: Batch, fields: Fields) -> tuple[dict[str, float], list[str]]:
    """Its size on the draws, and any warning. Only a prior that was trained with a problem knows its scale."""

    def size_on(fields: Fields) -> float:
        first = fields[prior.fields[0]]
        return rms(
            residual_of(batch.problem, fields, batch.parameters_of(first.new_zeros(len(first), dtype=torch.long)))
        )

    if not np.isfinite(size := size_on(fields)):
        return {}, ["The problem's residual is not finite on the draws, so it is not reported."]
    sizes = {"residual": size} | ({"residual_relative": size / prior.residual_scale} if prior.problem_name else {})
    untried, true = choice.settings.guidance == "residual" and not choice.won_trial, prior.diffusion.held_out
    if untried and true is not None and size_on(batch.fields(batch.fit.normalise(true.to(batch.fit.mean)))) > size:
        return sizes, ["The draws obey the residual better than true cases do, so it may mislead. Check its terms."]
    return sizes, []


def add_run(result: CaseResult, ensemble: Ensemble, batch: Batch) -> None:
    """Gives a result the trajectory and the constants that its case asked for."""
    case, inside = batch.cases[0], dict(zip(batch.problem.fields, batch.fit.inside, strict=True))
    result.times = list(case.times)
    for name, states in ensemble.trajectory.items():
        result.trajectory[name] = states.where(inside[name], torch.nan).cpu().numpy()
    for unknown in case.unknown:
        result.constants[unknown.name] = ensemble.constants[unknown.name].cpu().numpy()
        result.constant_priors[unknown.name] = unknown.spread()
        if not ensemble.misses:  # draws that have not converged say nothing of the posterior
            result.warnings += doubts_of(unknown, result.constants[unknown.name])


def add_truth(result: CaseResult, truth: dict[str, np.ndarray] | None, problem: Problem, case: Case) -> None:
    """Gives a finished result its truth, if that is known, with the problem's derived quantities."""
    if truth is not None:
        derived = problem.derived({name: torch.from_numpy(field)[None] for name, field in truth.items()})
        result.truth = truth | {name: field[0].numpy() for name, field in derived.items()}
        known = problem.constants | case.parameters
        result.true_constants = {name: np.asarray(known[name], float) for name in result.constants if name in known}
        if result.times:
            run = simulate_truth(problem, truth, case.parameters, Wanted(False, times=tuple(result.times)))
            result.true_trajectory = {name: run[RUN + name] + 0 * truth[name] for name in problem.outputs}
            if not problem.has_solver:  # the outputs are then the last of these states
                result.truth |= {name: states[-1] for name, states in result.true_trajectory.items()}


@torch.no_grad()
def simulate_truth(
    problem: Problem, truth: dict[str, np.ndarray], parameters: dict[str, np.ndarray], wanted: Wanted
) -> dict[str, np.ndarray]:
    """What follows from one case's true inputs."""
    fields, given = (
        {name: torch.tensor(value).nan_to_num()[None] for name, value in part.items()} for part in (truth, parameters)
    )
    return {name: value[0].numpy() for name, value in simulate(problem, fields, given, wanted).items()}
